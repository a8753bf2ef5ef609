//! The library as a state machine: requests, bytes and the time go in; bytes and completions come out.
//!
//! It is public only for the simulator. `reads`, `writes` and `admin` each keep their own requests;
//! they reach bricks through `cluster`, which repairs the cached maps in `routes`.

mod admin;
mod attempt;
mod cluster;
mod outbox;
mod reads;
mod routes;
mod stream;
mod writes;

use std::time::Duration;

use bytes::Bytes;
use dds_maps::{Moment, Now};
use dds_wire::message::Message;
use dds_wire::{CloseReason, LinkEvent, LinkId, Links};

use self::admin::Admin;
use self::cluster::Cluster;
use self::outbox::{Outbox, Ticket};
use self::reads::{Reads, Target};
use self::writes::Writes;
use crate::request::Kind;
use crate::{Completion, Config, Error, Request, RequestId};

/// How often requests are looked over for timeouts. One pass costs less than a timer for each.
const SWEEP_INTERVAL: Duration = Duration::from_millis(5);

/// One instance of the library.
pub struct Logic {
    cluster: Cluster,
    outbox: Outbox,
    submitted: Vec<(Ticket, Kind)>,
    reads: Reads,
    writes: Writes,
    admin: Admin,
    deadline: Duration,
    next_sweep: Moment,
}

impl Logic {
    /// All its randomness comes from `seed`, which no two instances may share.
    pub fn new(config: Config, seed: u64) -> Result<Self, Error> {
        config.check()?;
        let mut random = fastrand::Rng::with_seed(seed);
        Ok(Self {
            cluster: Cluster::new(&config.seeds, random.fork()),
            outbox: Outbox::new(config.max_in_flight),
            submitted: Vec::new(),
            reads: Reads::default(),
            writes: Writes::new(random.fork()),
            admin: Admin::new(random.fork()),
            deadline: config.deadline,
            next_sweep: Moment(0),
        })
    }

    /// Its connections, for the driver.
    pub fn links(&mut self) -> &mut Links {
        &mut self.cluster.links
    }

    /// Takes a request, to be started by the next turn.
    #[inline]
    pub fn submit(&mut self, id: RequestId, request: Request) {
        if let Some(ticket) = self.outbox.admit(id, request.checked_bytes()) {
            self.submitted.push((ticket, request.0));
        }
    }

    /// Takes a finished request.
    #[inline]
    pub fn next_completion(&mut self) -> Option<Completion> {
        self.outbox.pop()
    }

    /// Whether a finished request waits to be taken.
    pub fn has_completions(&self) -> bool {
        self.outbox.has_completions()
    }

    /// When the next turn is due if no bytes arrive.
    pub fn wake_at(&self) -> Moment {
        if !self.submitted.is_empty() || self.has_completions() {
            Moment(0)
        } else if self.outbox.is_idle() {
            Moment::NEVER
        } else {
            self.next_sweep.min(self.writes.next_retry())
        }
    }

    /// The first part of a turn, for a driver that wants to send before it waits.
    pub fn start_submitted(&mut self, now: Now) {
        self.cluster.now = now;
        let (cluster, outbox) = (&mut self.cluster, &mut self.outbox);
        let deadline = now.steady + self.deadline;
        for (ticket, kind) in self.submitted.drain(..) {
            if let Err(error) = cluster.check_handle(&kind) {
                outbox.finish(ticket, Err(error));
                continue;
            }
            match kind {
                Kind::Get(table, key) => {
                    (self.reads).start(ticket, table, Target::Key(key), deadline, cluster, outbox);
                }
                Kind::Scan(table, cursor) => {
                    let target = Target::Page(cursor.0);
                    self.reads
                        .start(ticket, table, target, deadline, cluster, outbox);
                }
                Kind::Write(table, key, value) => {
                    (self.writes).start(ticket, table, (key, value), deadline, cluster, outbox);
                }
                Kind::Admin(kind) => self.admin.start(ticket, *kind, deadline, cluster, outbox),
            }
        }
    }

    /// Handles everything that has arrived or come due.
    pub fn turn(&mut self, now: Now) {
        self.cluster.now = now;
        while let Some(event) = self.cluster.links.poll() {
            match event {
                LinkEvent::Frame(link, frame) => self.on_frame(link, &frame),
                LinkEvent::Opened(link) => self.cluster.opened(link),
                LinkEvent::Closed(link, reason) => self.cluster.closed(link, &reason),
            }
        }
        self.start_submitted(now);
        let (cluster, outbox) = (&mut self.cluster, &mut self.outbox);
        self.writes.retry_due(cluster, outbox);
        if cluster.take_changed() || now.steady >= self.next_sweep {
            self.next_sweep = now.steady + SWEEP_INTERVAL;
            cluster.tick();
            self.admin.sweep(cluster, outbox);
            self.writes.sweep(cluster, outbox);
            self.reads.sweep(cluster, outbox);
        }
    }

    fn on_frame(&mut self, link: LinkId, frame: &Bytes) {
        let (cluster, outbox) = (&mut self.cluster, &mut self.outbox);
        let Some(brick) = cluster.links.brick_of(link) else {
            return;
        };
        let mut rest = &frame[..];
        while let Some(message) = cluster.links.next_message(link, &mut rest) {
            match message {
                Message::Found(found) => self.reads.on_found(brick, found, frame, cluster, outbox),
                Message::Page(page) => self.reads.on_page(brick, page, frame, cluster, outbox),
                Message::Vote(vote) => self.writes.on_vote(brick, vote, cluster, outbox),
                Message::Answer(answer) => self.writes.on_answer(brick, answer, cluster, outbox),
                Message::Declined(tag, why) => {
                    // Serial numbers are unique across both, so only the owner takes it up.
                    self.reads.on_declined(brick, tag, why, cluster, outbox);
                    self.writes.on_declined(tag, why, cluster, outbox);
                }
                Message::Routes(routes) => cluster.learn(*routes),
                Message::Destroyed(table) => {
                    cluster.forget(table);
                    self.writes.forget(table);
                }
                Message::AdminDone(tag, reply) => self.admin.on_reply(tag, *reply, cluster, outbox),
                Message::Pong => {}
                Message::Goodbye(why) => return cluster.links.told_goodbye(link, why),
                _ => return (cluster.links).close(link, CloseReason::Policy("unexpected message")),
            }
        }
    }
}
