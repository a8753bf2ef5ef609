use super::*;

fn side(cluster: u64, max_clients: usize) -> Links {
    let hello = Hello {
        cluster: Some(ClusterId(cluster)),
        role: Role::Client,
    };
    Links::new(hello, max_clients)
}

fn carry(from: &mut Links, out: LinkId, to: &mut Links, into: LinkId) {
    let bytes = from.unsent(out).to_vec();
    from.sent(out, bytes.len());
    to.receive(into, &bytes);
}

/// A caller that has dialed `server` and said hello, with the link's id on each side.
fn call(server: &mut Links, cluster: u64) -> (Links, LinkId, LinkId) {
    let mut caller = side(cluster, 0);
    let (out, into) = (caller.dial("server"), server.accept());
    carry(&mut caller, out, server, into);
    (caller, out, into)
}

fn close_reason(links: &mut Links) -> String {
    match links.poll() {
        Some(LinkEvent::Closed(_, reason)) => reason.to_string(),
        other => panic!("expected a close, got {other:?}"),
    }
}

#[test]
fn what_arrived_before_the_end_is_still_delivered() {
    let mut server = side(1, 1);
    let (mut caller, out, into) = call(&mut server, 1);
    caller.send(out, &Message::Ping);
    carry(&mut caller, out, &mut server, into);
    server.lost(into, "reset".into());
    assert!(matches!(server.poll(), Some(LinkEvent::Opened(_))));
    assert!(matches!(server.poll(), Some(LinkEvent::Frame(..))));
    assert_eq!(close_reason(&mut server), "reset");
}

#[test]
fn another_cluster_is_turned_away() {
    let mut server = side(1, 1);
    call(&mut server, 2);
    assert!(close_reason(&mut server).contains("belongs to cluster 0000000000000002"));
}

#[test]
fn surplus_clients_are_turned_away_until_one_leaves() {
    let mut server = side(1, 1);
    let (.., first) = call(&mut server, 1);
    assert!(matches!(server.poll(), Some(LinkEvent::Opened(_))));
    call(&mut server, 1);
    assert_eq!(close_reason(&mut server), "too many clients are connected");
    server.lost(first, "gone".into());
    assert_eq!(close_reason(&mut server), "gone");
    call(&mut server, 1);
    assert!(matches!(server.poll(), Some(LinkEvent::Opened(_))));
}

#[test]
fn silent_callers_are_bounded_in_number_and_time() {
    let mut server = side(1, 1);
    let first = server.accept();
    let last = (0..MAX_HANDSHAKES).map(|_| server.accept()).max().unwrap();
    assert!(!server.is_alive(first) && server.is_alive(last));
    server.tick(Moment(0));
    server.tick(Moment(0) + HANDSHAKE_TIMEOUT);
    assert!(!server.is_alive(last));
}

#[test]
fn a_caller_that_does_not_read_is_not_served() {
    let mut server = side(1, 1);
    let (mut caller, out, into) = call(&mut server, 1);
    server.poll();
    server.send(into, &Message::Peer(&vec![0; PAUSE_BACKLOG_BYTES]));
    caller.send(out, &Message::Ping);
    carry(&mut caller, out, &mut server, into);
    assert!(server.poll().is_none());
    carry(&mut server, into, &mut caller, out);
    assert!(matches!(server.poll(), Some(LinkEvent::Frame(..))));
}
