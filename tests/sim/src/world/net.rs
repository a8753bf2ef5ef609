//! TCP as the logic meets it: ordered byte streams that stall, split anywhere and break.
//!
//! A cut holds packets back rather than dropping them, so they arrive late when it is mended.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use dds_wire::{LinkAction, LinkId, Links};

use super::Node;
use super::clock::{Agenda, Event, Micros};

enum Packet {
    Connect,
    Bytes(Vec<u8>),
    Close,
}

struct End {
    node: Node,
    /// `None` before the connection is accepted and after this end is closed.
    link: Option<LinkId>,
    inbox: VecDeque<(Micros, Packet)>,
    /// Nothing that is sent now arrives earlier.
    not_before: Micros,
}

#[derive(Default)]
pub struct Net {
    /// The usual one-way delay.
    pub latency: Micros,
    pub addresses: BTreeMap<String, Node>,
    connections: Vec<[End; 2]>,
    /// The connection and side of each open link.
    open: BTreeMap<(Node, LinkId), (usize, usize)>,
    /// From whom to whom nothing gets through.
    cuts: BTreeSet<(Node, Node)>,
    /// Ends with packets that could not be delivered.
    held: BTreeSet<(usize, usize)>,
    /// A hash of every byte sent, and of when.
    pub trace: u64,
    pub bytes_sent: usize,
}

impl Net {
    fn send(&mut self, (connection, side): (usize, usize), packet: Packet, agenda: &mut Agenda) {
        let to = &mut self.connections[connection][1 - side];
        to.not_before = to.not_before.max(agenda.now + agenda.delay(self.latency));
        if to.inbox.back().is_none_or(|(at, _)| *at < to.not_before) {
            agenda.at(to.not_before, Event::Arrival(connection, 1 - side));
        }
        if let Packet::Bytes(bytes) = &packet {
            self.bytes_sent += bytes.len();
            self.trace = xxhash_rust::xxh3::xxh3_64_with_seed(bytes, self.trace ^ agenda.now);
        }
        to.inbox.push_back((to.not_before, packet));
    }

    fn forget(&mut self, node: Node, link: LinkId) -> Option<(usize, usize)> {
        let (connection, side) = self.open.remove(&(node, link))?;
        self.connections[connection][side].link = None;
        Some((connection, side))
    }

    /// Dials, closes and sends as the logic asked.
    pub fn flush(&mut self, node: Node, links: &mut Links, agenda: &mut Agenda) {
        while let Some(action) = links.next_action() {
            match action {
                LinkAction::Dial(link, address) => match self.addresses.get(&address) {
                    Some(&to) => {
                        let end = |node, link| End {
                            node,
                            link,
                            inbox: VecDeque::new(),
                            not_before: 0,
                        };
                        let from = (self.connections.len(), 0);
                        self.connections
                            .push([end(node, Some(link)), end(to, None)]);
                        self.open.insert((node, link), from);
                        self.send(from, Packet::Connect, agenda);
                    }
                    None => links.lost(link, "no such host".into()),
                },
                LinkAction::Close(link, last_words) => {
                    if let Some(from) = self.forget(node, link) {
                        self.send(from, Packet::Bytes(last_words), agenda);
                        self.send(from, Packet::Close, agenda);
                    }
                }
            }
        }
        while let Some(link) = links.next_unsent() {
            let Some(&from) = self.open.get(&(node, link)) else {
                continue;
            };
            let mut bytes = links.unsent(link).to_vec();
            links.sent(link, bytes.len());
            if agenda.one_in(32) {
                let rest = bytes.split_off(agenda.rng.usize(..=bytes.len()));
                self.send(
                    from,
                    Packet::Bytes(std::mem::replace(&mut bytes, rest)),
                    agenda,
                );
            }
            self.send(from, Packet::Bytes(bytes), agenda);
        }
    }

    pub fn node_at(&self, connection: usize, side: usize) -> Node {
        self.connections[connection][side].node
    }

    /// Keeps this end's packets until the next [`Self::retry`].
    pub fn hold(&mut self, connection: usize, side: usize) {
        self.held.insert((connection, side));
    }

    /// Hands over what has arrived. Without `links` no process is there, and the sender is told so.
    pub fn deliver(
        &mut self,
        at: (usize, usize),
        mut links: Option<&mut Links>,
        agenda: &mut Agenda,
    ) {
        let (connection, side) = at;
        let (from, to) = (
            self.node_at(connection, 1 - side),
            self.node_at(connection, side),
        );
        if self.cuts.contains(&(from, to)) {
            return self.hold(connection, side);
        }
        loop {
            let end = &mut self.connections[connection][side];
            let Some((_, packet)) = end.inbox.pop_front_if(|(at, _)| *at <= agenda.now) else {
                return;
            };
            match (packet, end.link, links.as_deref_mut()) {
                (Packet::Connect, _, Some(links)) => {
                    let link = *end.link.insert(links.accept());
                    self.open.insert((to, link), at);
                }
                (Packet::Bytes(bytes), Some(link), Some(links)) => links.receive(link, &bytes),
                (Packet::Close, Some(link), Some(links)) => {
                    links.lost(link, "the connection was closed".into());
                    self.forget(to, link);
                }
                (Packet::Close, ..) => {}
                _ if self.connections[connection][1 - side].link.is_none() => {}
                _ => self.send(at, Packet::Close, agenda),
            }
        }
    }

    /// Something has been mended, so held packets may get through.
    pub fn retry(&mut self, agenda: &mut Agenda) {
        for (connection, side) in std::mem::take(&mut self.held) {
            let at = agenda.now + agenda.delay(4 * self.latency);
            agenda.at(at, Event::Arrival(connection, side));
        }
    }

    pub fn cut(&mut self, from: Node, to: Node) {
        self.cuts.insert((from, to));
    }

    pub fn mend(&mut self, from: Node, to: Node, agenda: &mut Agenda) {
        self.cuts.remove(&(from, to));
        self.retry(agenda);
    }

    pub fn mend_all(&mut self, agenda: &mut Agenda) {
        self.cuts.clear();
        self.retry(agenda);
    }

    /// The open ends of `node`, each with who is at the other.
    pub fn ends_of(&self, node: Node) -> Vec<((usize, usize), Node)> {
        let ends = self.open.iter().filter(|((owner, _), _)| *owner == node);
        ends.map(|(_, &(it, side))| ((it, side), self.node_at(it, 1 - side)))
            .collect()
    }

    /// Delays whatever is sent from this end before `until`.
    pub fn stall(&mut self, (connection, side): (usize, usize), until: Micros) {
        let to = &mut self.connections[connection][1 - side];
        to.not_before = to.not_before.max(until);
    }

    /// Tells this end that its connection is gone. What it has sent may still arrive.
    pub fn reset(&mut self, (connection, side): (usize, usize), agenda: &mut Agenda) {
        let end = &mut self.connections[connection][side];
        end.inbox = [(agenda.now, Packet::Close)].into();
        agenda.at(agenda.now, Event::Arrival(connection, side));
        self.send((connection, side), Packet::Close, agenda);
    }

    /// Drops what is on its way from this end.
    pub fn lose_sent(&mut self, (connection, side): (usize, usize)) {
        self.connections[connection][1 - side].inbox.clear();
    }

    /// The process at `node` is gone. Its peers are told only if its machine still runs.
    pub fn hang_up(&mut self, node: Node, tells_peers: bool, agenda: &mut Agenda) {
        for (end @ (connection, side), _) in self.ends_of(node) {
            if let Some(link) = self.connections[connection][side].link {
                self.forget(node, link);
            }
            if tells_peers {
                self.send(end, Packet::Close, agenda);
            }
        }
    }
}
