//! The coordinator: takes each put or remove through attempts until one commits or time runs out.
//!
//! A new attempt starts only when the last is known to have failed. Writes to one key wait for each
//! other here rather than at the bricks, and those that wait together go as one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use bytes::Bytes;
use dds_maps::{
    BrickId, CoordinatorId, GroupId, IdMap, Key, KeyHash, Moment, TableId, Verdict, Version,
    WriteId,
};
use dds_wire::message::{Answer, Change, Decline, Message, Prepare, Tag, Vote};
use slab::Slab;
use smallvec::SmallVec;

use super::attempt::Attempt;
use super::cluster::{Cluster, Obstacle};
use super::outbox::{Outbox, Ticket};
use super::stream::Stream;
use crate::table::TableRef;
use crate::{Error, Response};

/// No prepare goes to a group with a member this silent: it would only lock the key at the others.
const TOO_SILENT: Duration = Duration::from_millis(100);
/// No prepare goes onto a link with this much unsent.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// Writes go as one only if their deadlines are this close, since the earliest then holds for all.
const MERGE_WINDOW: Duration = Duration::from_millis(100);
const SLOWEST_RETRY_MICROS: u64 = 16_000;

#[allow(clippy::large_enum_variant)] // The large state is the usual one: a box would cost every write.
enum State {
    /// Behind another write to its key.
    Queued,
    /// Ready for an attempt, once this moment has come and its group allows.
    Waiting(Moment),
    Attempting(Attempt),
}

struct Write {
    /// Earlier requests that this write stands for too, each with whether it was a remove.
    merged: Vec<(Ticket, bool)>,
    ticket: Ticket,
    table: TableId,
    key: Key,
    hash: KeyHash,
    value: Option<Bytes>,
    state: State,
    follower: Option<usize>,
    first_version: Option<Version>,
    failures: u32,
    started: Moment,
    deadline: Moment,
    obstacle: Obstacle,
}

pub struct Writes {
    writes: Slab<Write>,
    /// The newest write for each key. The hash is seeded, and keys that collide merely queue.
    newest: IdMap<(TableId, KeyHash), usize>,
    retries: BinaryHeap<Reverse<(Moment, usize)>>,
    streams: IdMap<GroupId, Stream>,
    last_id: WriteId,
    /// A hybrid logical clock: above the wall clock and above every version that we know of.
    clock: u64,
    random: fastrand::Rng,
}

impl Writes {
    pub fn new(mut random: fastrand::Rng) -> Self {
        Self {
            writes: Slab::new(),
            newest: IdMap::default(),
            retries: BinaryHeap::new(),
            streams: IdMap::default(),
            last_id: WriteId {
                coordinator: CoordinatorId(random.u64(..)),
                sequence: 0,
            },
            clock: 0,
            random,
        }
    }

    #[inline]
    pub fn start(
        &mut self,
        ticket: Ticket,
        table: TableRef,
        (key, value): (Key, Option<Bytes>),
        deadline: Moment,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        let (hash, slot) = (KeyHash::of(&key, table.seed), self.writes.vacant_key());
        let newest = self.newest.entry((table.id, hash)).or_insert(slot);
        let mut state = State::Waiting(cluster.now.steady);
        if let Some(ahead) = self.writes.get_mut(*newest) {
            if matches!(ahead.state, State::Queued)
                && ahead.key == key
                && deadline - ahead.deadline <= MERGE_WINDOW
            {
                let earlier = std::mem::replace(&mut ahead.ticket, ticket);
                ahead.merged.push((earlier, ahead.value.is_none()));
                ahead.value = value;
                return;
            }
            (ahead.follower, *newest, state) = (Some(slot), slot, State::Queued);
        }
        self.writes.insert(Write {
            merged: Vec::new(),
            ticket,
            table: table.id,
            key,
            hash,
            value,
            state,
            follower: None,
            first_version: None,
            failures: 0,
            started: cluster.now.steady,
            deadline,
            obstacle: Obstacle::NoRoute,
        });
        self.proceed(slot, cluster, outbox);
    }

    /// Starts the next attempt of a write that is due for one, or ends the write unapplied.
    #[inline]
    fn proceed(&mut self, slot: usize, cluster: &mut Cluster, outbox: &mut Outbox) {
        let now = cluster.now.steady;
        let is_due = |write: &&Write| matches!(write.state, State::Waiting(at) if at <= now);
        let Some(write) = self.writes.get(slot).filter(is_due) else {
            return;
        };
        if now >= write.deadline {
            let error = Error::Unavailable(cluster.explain(write.obstacle));
            return self.finish(slot, Err(error), outbox);
        }
        let Err(obstacle) = self.prepare(slot, cluster) else {
            return;
        };
        let write = &mut self.writes[slot];
        write.obstacle = obstacle;
        if cluster.routes.is_destroyed(write.table) {
            self.finish(slot, Err(Error::TableDestroyed), outbox);
        } else if let Some(error) = cluster.hopeless(write.started) {
            self.finish(slot, Err(error), outbox);
        } else {
            cluster.repair(write.table, write.hash.position());
        }
    }

    /// Sends a prepare to every member, or to none.
    #[inline]
    fn prepare(&mut self, slot: usize, cluster: &mut Cluster) -> Result<(), Obstacle> {
        let (write, now) = (&mut self.writes[slot], cluster.now.steady);
        let (tag, era) = (cluster.new_tag(slot), cluster.routes.era);
        let route = cluster.routes.find(write.table, write.hash.position());
        let route = route
            .filter(|_| cluster.knows_era())
            .ok_or(Obstacle::NoRoute)?;
        if route.group.write_lease {
            return Err(Obstacle::Declined(Decline::WriteLease));
        }
        if route.group.members.len() < usize::from(route.table.min_copies) {
            return Err(Obstacle::Declined(Decline::TooFewCopies));
        }
        let (mut links, mut missing) = (SmallVec::new(), None);
        for brick in route.group.bricks() {
            match cluster.peers.link(brick, &mut cluster.links, now) {
                Some(link)
                    if cluster.peers.silence(brick, now) < TOO_SILENT
                        && cluster.links.backlog(link) < MAX_BACKLOG_BYTES =>
                {
                    links.push(link);
                }
                _ => missing = Some(Obstacle::NoAnswer(brick)),
            }
        }
        missing.map_or(Ok(()), Err)?;

        self.clock = (self.clock + 1).max(cluster.now.wall_micros.min(Version::MAX_WALL_TICKS));
        let noise = self.random.u64(..1 << Version::RANDOM_BITS);
        let version = Version(self.clock << Version::RANDOM_BITS | noise);
        self.last_id.sequence += 1;
        let id = self.last_id;
        let forget_below = self.streams.entry(route.id).or_default().open(id.sequence);
        let key = &write.key;
        let message = Message::Prepare(Prepare {
            tag,
            id,
            era,
            group: route.reference(),
            other_groups: &[],
            version,
            seniority: (version.0).saturating_sub(write.first_version.get_or_insert(version).0),
            forget_lag: id.sequence - forget_below,
            change: match &write.value {
                Some(value) => Change::Put { key, value },
                None => Change::Remove { key },
            },
        });
        for &link in &links {
            cluster.links.send(link, &message);
        }
        write.state = State::Attempting(Attempt::new((tag, id, era), &route, links, now));
        Ok(())
    }

    #[inline]
    fn attempt(&mut self, tag: Tag) -> Option<&mut Attempt> {
        match &mut self.writes.get_mut(tag.slot as usize)?.state {
            State::Attempting(attempt) if attempt.tag == tag => Some(attempt),
            _ => None,
        }
    }

    #[inline]
    pub fn on_vote(&mut self, brick: BrickId, vote: Vote, cluster: &mut Cluster, out: &mut Outbox) {
        cluster.learn_era(vote.era);
        if let Err(Decline::NotNewer(version)) = vote.held {
            self.clock = self.clock.max(version.0 >> Version::RANDOM_BITS);
        }
        let Some(attempt) = self.attempt(vote.tag) else {
            return;
        };
        let group = attempt.prepared.id;
        if let Some(settled) = attempt.on_vote(brick, &vote) {
            self.streams
                .entry(group)
                .or_default()
                .all_settled_below(settled);
        }
        self.count(vote.tag.slot as usize, cluster, out);
    }

    pub fn on_answer(
        &mut self,
        from: BrickId,
        it: Answer,
        cluster: &mut Cluster,
        out: &mut Outbox,
    ) {
        if let Some(attempt) = self.attempt(it.tag) {
            attempt.on_answer(from, &it);
            self.count(it.tag.slot as usize, cluster, out);
        }
    }

    pub fn on_declined(&mut self, tag: Tag, why: Decline, cluster: &mut Cluster, out: &mut Outbox) {
        match self.attempt(tag) {
            Some(_) if why == Decline::Destroyed => {
                let error = Error::OutcomeUnknown("the table was destroyed meanwhile".into());
                self.finish(tag.slot as usize, Err(error), out);
            }
            Some(attempt) => attempt.on_declined(cluster.now.steady),
            None => {}
        }
    }

    /// Acts on the verdict of a write's attempt, if there is one.
    #[inline]
    fn count(&mut self, slot: usize, cluster: &mut Cluster, outbox: &mut Outbox) {
        let write = &mut self.writes[slot];
        let State::Attempting(attempt) = &mut write.state else {
            return;
        };
        match attempt.tally.verdict() {
            None => attempt.break_tie(write.hash.position(), cluster),
            Some(Verdict::Yes) => {
                attempt.commit(cluster);
                // The group may have shrunk since the prepare. Then we ask again once it has grown.
                let enough_copies = attempt.tally.epoch() == attempt.prepared.epoch
                    || (cluster.routes.find(write.table, write.hash.position())).is_none_or(|at| {
                        attempt.tally.members().len() >= at.table.min_copies.into()
                    });
                if enough_copies {
                    let existed = attempt.existed;
                    self.finish(slot, Ok(existed), outbox);
                }
            }
            Some(Verdict::No) => match attempt.refusal.unwrap_or(Decline::Late) {
                Decline::Destroyed => self.finish(slot, Err(Error::TableDestroyed), outbox),
                Decline::DiskFull => self.finish(slot, Err(Error::DiskFull), outbox),
                why @ (Decline::Invalid | Decline::Unsupported) => {
                    self.finish(slot, Err(Error::Invalid(why.to_string())), outbox);
                }
                why => self.retry(slot, why, cluster.now.steady),
            },
        }
    }

    fn retry(&mut self, slot: usize, why: Decline, now: Moment) {
        let write = &mut self.writes[slot];
        let longest = (250 << write.failures.min(10)).min(SLOWEST_RETRY_MICROS);
        let at = match write.failures {
            0 => now,
            _ => now + Duration::from_micros(self.random.u64(..longest)),
        };
        write.failures += 1;
        write.obstacle = Obstacle::Declined(why);
        let failed = std::mem::replace(&mut write.state, State::Waiting(at));
        self.close(&failed);
        self.retries.push(Reverse((at, slot)));
    }

    #[inline]
    fn close(&mut self, state: &State) {
        if let State::Attempting(attempt) = state
            && let Some(stream) = self.streams.get_mut(&attempt.prepared.id)
        {
            stream.close(attempt.id.sequence);
        }
    }

    /// Ends a write, with whether its key existed or with an error, and lets the next one go.
    #[inline]
    fn finish(&mut self, slot: usize, mut outcome: Result<bool, Error>, outbox: &mut Outbox) {
        let write = self.writes.remove(slot);
        self.close(&write.state);
        let mut complete = |(ticket, is_remove): (Ticket, bool)| {
            let result = match &mut outcome {
                Ok(existed) => Ok(match (std::mem::replace(existed, !is_remove), is_remove) {
                    (existed, true) => Response::Removed(existed),
                    (_, false) => Response::Done,
                }),
                Err(error) => Err(error.clone()),
            };
            outbox.finish(ticket, result);
        };
        write.merged.into_iter().for_each(&mut complete);
        complete((write.ticket, write.value.is_none()));
        match write.follower {
            Some(next) => {
                self.writes[next].state = State::Waiting(Moment(0));
                self.writes[next].obstacle = write.obstacle;
                self.retries.push(Reverse((Moment(0), next)));
            }
            None => drop(self.newest.remove(&(write.table, write.hash))),
        }
    }

    pub fn next_retry(&self) -> Moment {
        (self.retries.peek()).map_or(Moment::NEVER, |Reverse((at, _))| *at)
    }

    pub fn retry_due(&mut self, cluster: &mut Cluster, outbox: &mut Outbox) {
        while self.next_retry() <= cluster.now.steady
            && let Some(Reverse((_, slot))) = self.retries.pop()
        {
            self.proceed(slot, cluster, outbox);
        }
    }

    pub fn sweep(&mut self, cluster: &mut Cluster, outbox: &mut Outbox) {
        let (mut waiting, mut unknown) = (Vec::new(), Vec::new());
        for (slot, write) in &mut self.writes {
            match &mut write.state {
                State::Queued => {}
                State::Waiting(_) => waiting.push(slot),
                // A stale client's refusals may be just behind the news, and are a better answer.
                State::Attempting(attempt)
                    if attempt.is_overdue(cluster.now.steady)
                        && cluster.routes.is_destroyed(write.table) =>
                {
                    unknown.push((slot, Obstacle::Declined(Decline::Destroyed)));
                }
                State::Attempting(attempt) if cluster.now.steady < write.deadline => {
                    attempt.review(write.hash.position(), cluster);
                }
                State::Attempting(attempt) => match attempt.tally.verdict() {
                    Some(_) => unknown.push((slot, Obstacle::Declined(Decline::TooFewCopies))),
                    None => unknown.push((slot, attempt.obstacle())),
                },
            }
        }
        for (slot, obstacle) in unknown {
            self.writes[slot].obstacle = obstacle;
            self.finish(
                slot,
                Err(Error::OutcomeUnknown(cluster.explain(obstacle))),
                outbox,
            );
        }
        for slot in waiting {
            self.proceed(slot, cluster, outbox);
        }
    }

    pub fn forget(&mut self, table: TableId) {
        self.streams.retain(|group, _| group.table != table);
    }
}
