//! Gets and scan pages.
//!
//! One member's reply is enough if it holds a read lease. Otherwise the members are asked in turn,
//! until one has a lease or all have replied in the same epoch.

use std::time::Duration;

use bytes::Bytes;
use dds_maps::{BrickId, Epoch, Key, KeyHash, Moment, Position, TableId};
use dds_wire::message::{self, Basis, Decline, Found, Get, Message, PageRecord, Scan, Tag};
use dds_wire::{LinkId, codec};
use slab::Slab;

use super::cluster::{Cluster, Obstacle, SLOW};
use super::outbox::{Outbox, Ticket};
use crate::table::TableRef;
use crate::{Cursor, Error, Page, Record, Response};

/// A member that has not replied after this long is pinged.
const PING_AFTER: Duration = Duration::from_millis(10);
/// A member that answers pings gets this long for the read, doubled with every member tried.
const FIRST_PATIENCE: Duration = Duration::from_millis(250);
/// After this many declines, the next try waits for a sweep.
const IMMEDIATE_TRIES: u32 = 4;

pub enum Target {
    Key(Key),
    Page(Position),
}

struct Read {
    ticket: Ticket,
    tag: Tag,
    table: TableId,
    target: Target,
    hash: KeyHash,
    started: Moment,
    deadline: Moment,
    asked: Option<(BrickId, LinkId, Moment)>,
    /// Members that declined or took too long. Each moves the choice on by one.
    tries: u32,
    timeouts: u32,
    /// Members that replied without a lease, and in which epoch.
    witnesses: Vec<(BrickId, Epoch)>,
    obstacle: Obstacle,
}

#[derive(Default)]
pub struct Reads(Slab<Read>);

/// A value that shares its frame's memory would keep the whole frame alive.
#[inline]
fn own(value: &[u8], frame: &Bytes) -> Bytes {
    match value.len() > frame.len() / 2 && value.len() > 1 << 16 {
        true => frame.slice_ref(value),
        false => Bytes::copy_from_slice(value),
    }
}

impl Read {
    /// Sends the read to the best member that is not slow. Says whether there was one.
    #[inline]
    fn send(&mut self, cluster: &mut Cluster) -> bool {
        let (now, position) = (cluster.now.steady, self.hash.position());
        let Some(route) = cluster.routes.find(self.table, position) else {
            return false;
        };
        let (group, members) = (route.reference(), &route.group.members);
        let first = self.hash.preferred_reader(members.len()) + self.tries as usize;
        // A leaving member can only be one more witness, so it comes last.
        let rounds = [false, true].into_iter().flat_map(|leaving| {
            let in_turn = (first..first + members.len()).map(|at| &members[at % members.len()]);
            in_turn.filter(move |member| member.leaving == leaving)
        });
        for brick in rounds.map(|member| member.brick) {
            if self.witnesses.contains(&(brick, group.epoch)) {
                continue;
            }
            let link = cluster.peers.link(brick, &mut cluster.links, now);
            let Some(link) = link.filter(|_| cluster.peers.silence(brick, now) < SLOW) else {
                if self.obstacle == Obstacle::NoRoute {
                    self.obstacle = Obstacle::NoAnswer(brick);
                }
                continue;
            };
            let tag = self.tag;
            let message = match self.target {
                Target::Key(ref key) => Message::Get(Get { tag, group, key }),
                Target::Page(from) => Message::Scan(Scan { tag, group, from }),
            };
            cluster.links.send(link, &message);
            self.asked = Some((brick, link, now));
            return true;
        }
        false
    }

    /// Whether a reply settles the read. If not, it is counted and the next member is asked.
    #[inline]
    fn accepts(&mut self, brick: BrickId, basis: Basis, cluster: &mut Cluster) -> bool {
        let Basis::Epoch(epoch) = basis else {
            return true;
        };
        self.witnesses.retain(|&(other, _)| other != brick);
        self.witnesses.push((brick, epoch));
        let route = cluster.routes.find(self.table, self.hash.position());
        let all_replied = route.is_some_and(|route| {
            let replied = |member| self.witnesses.contains(&(member, epoch));
            route.group.epoch == epoch && route.group.bricks().all(replied)
        });
        if !all_replied && self.asked.is_some_and(|(asked, ..)| asked == brick) {
            self.obstacle = Obstacle::NoLease;
            self.asked = None;
            self.send(cluster);
        }
        all_replied
    }

    /// Moves on from a member that is gone or slow, or tries again after a decline.
    fn review(&mut self, cluster: &mut Cluster) {
        let now = cluster.now.steady;
        match self
            .asked
            .filter(|&(_, link, _)| cluster.links.is_alive(link))
        {
            None => self.asked = None,
            Some((.., since)) if now - since < PING_AFTER => return,
            Some((brick, _, since)) => {
                cluster.peers.expect(brick, &mut cluster.links, now);
                if now - since >= FIRST_PATIENCE * (1 << self.timeouts.min(4)) {
                    self.timeouts += 1;
                    self.tries += 1;
                } else if cluster.peers.silence(brick, now) < SLOW {
                    return;
                }
                self.obstacle = Obstacle::NoAnswer(brick);
            }
        }
        if !self.send(cluster) {
            // Those that had no lease may have one by the next sweep.
            self.witnesses.clear();
        }
        cluster.repair(self.table, self.hash.position());
    }
}

impl Reads {
    #[inline]
    pub fn start(
        &mut self,
        ticket: Ticket,
        table: TableRef,
        target: Target,
        deadline: Moment,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        let hash = match &target {
            Target::Key(key) => KeyHash::of(key, table.seed),
            Target::Page(from) => from.hash(),
        };
        let entry = self.0.vacant_entry();
        let tag = cluster.new_tag(entry.key());
        let read = entry.insert(Read {
            ticket,
            tag,
            table: table.id,
            target,
            hash,
            started: cluster.now.steady,
            deadline,
            asked: None,
            tries: 0,
            timeouts: 0,
            witnesses: Vec::new(),
            obstacle: Obstacle::NoRoute,
        });
        if read.send(cluster) {
            return;
        }
        match cluster.routes.is_destroyed(table.id) {
            true => self.finish(tag, Err(Error::TableDestroyed), outbox),
            false => cluster.repair(table.id, hash.position()),
        }
    }

    #[inline]
    fn find(&mut self, tag: Tag) -> Option<&mut Read> {
        (self.0.get_mut(tag.slot as usize)).filter(|read| read.tag == tag)
    }

    #[inline]
    fn finish(&mut self, tag: Tag, result: Result<Response, Error>, outbox: &mut Outbox) {
        outbox.finish(self.0.remove(tag.slot as usize).ticket, result);
    }

    #[inline]
    pub fn on_found(
        &mut self,
        brick: BrickId,
        found: Found<'_>,
        frame: &Bytes,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        if let Some(read) = self.find(found.tag)
            && matches!(read.target, Target::Key(_))
            && read.accepts(brick, found.basis, cluster)
        {
            let record = found.value.map(|value| Record {
                value: own(value, frame),
                version: found.version.0,
            });
            self.finish(found.tag, Ok(Response::Record(record)), outbox);
        }
    }

    pub fn on_page(
        &mut self,
        brick: BrickId,
        page: message::Page<'_>,
        frame: &Bytes,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        let Some(read) = self.find(page.tag) else {
            return;
        };
        let advances = matches!(read.target, Target::Page(from) if from <= page.through);
        if !advances || !read.accepts(brick, page.basis, cluster) {
            return;
        }
        let (mut rest, mut records) = (page.records, Vec::new());
        while !rest.is_empty() {
            let Ok(record) = codec::take::<PageRecord>(&mut rest) else {
                let error = Error::Unavailable("a brick sent a malformed page".into());
                return self.finish(page.tag, Err(error), outbox);
            };
            let (value, version) = (own(record.value, frame), record.version.0);
            records.push((record.key.into(), Record { value, version }));
        }
        let next = page.through.next().map(Cursor);
        self.finish(page.tag, Ok(Response::Page(Page { records, next })), outbox);
    }

    pub fn on_declined(
        &mut self,
        brick: BrickId,
        tag: Tag,
        why: Decline,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        let Some(read) = self.find(tag) else { return };
        match why {
            Decline::Destroyed => self.finish(tag, Err(Error::TableDestroyed), outbox),
            Decline::Invalid | Decline::Unsupported => {
                self.finish(tag, Err(Error::Invalid(why.to_string())), outbox);
            }
            _ if read.asked.is_some_and(|(asked, ..)| asked == brick) => {
                read.obstacle = Obstacle::Declined(why);
                read.asked = None;
                read.tries += 1;
                if read.tries <= IMMEDIATE_TRIES {
                    read.send(cluster);
                }
            }
            _ => {}
        }
    }

    pub fn sweep(&mut self, cluster: &mut Cluster, outbox: &mut Outbox) {
        let mut failed = Vec::new();
        for (_, read) in &mut self.0 {
            if cluster.now.steady >= read.deadline {
                failed.push((read.tag, Error::Unavailable(cluster.explain(read.obstacle))));
            } else if read.asked.is_none() && cluster.routes.is_destroyed(read.table) {
                failed.push((read.tag, Error::TableDestroyed));
            } else if let Some(error) = cluster.hopeless(read.started) {
                failed.push((read.tag, error));
            } else {
                read.review(cluster);
            }
        }
        for (tag, error) in failed {
            self.finish(tag, Err(error), outbox);
        }
    }
}
