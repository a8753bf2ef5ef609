//! The sweeper: removes expired records that nobody touches.
//!
//! A brick may not drop one by its own clock, which may be wrong. So it coordinates an ordinary write
//! that names the keys and changes nothing, for which each member removes what has expired, or refuses
//! if its own clock disagrees. Each key is swept by the member that serves its reads. A sweep that gets
//! no clear answer is left to the members, like any write whose coordinator has died.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use dds_maps::{
    Age, BrickId, CoordinatorId, GroupId, GroupRef, IdMap, Moment, Position, Stance, Stream,
    TableId, Tally, Verdict, Version, WallMillis, WriteId,
};
use dds_wire::change::{Action, Op, Ops, TimeSource, Timing};
use dds_wire::codec;
use dds_wire::message::{Ask, Decline, Message, Prepare, Tag, Vote};

use crate::commit::Participant;
use crate::local::Local;

/// The pause between two passes over all tables. It varies, or members that are busy with their own
/// sweeps could refuse each other's every time.
const LAP_INTERVAL_MILLIS: Range<u64> = 50..350;
/// Records are left alone this long after their expiry, for members whose clocks lag a little.
const MARGIN_MILLIS: u64 = 200;
const BUCKETS_PER_TURN: usize = 8;
/// A sweep takes no further key past either of these.
const SWEEP_LIMIT: (usize, usize) = (1024, 256 << 10);
/// No more buckets are searched while this many sweeps await their votes.
const MAX_SWEEPS: usize = 8;
/// How long votes are awaited, and how long a slow member's clock is gone by.
const PATIENCE: Duration = Duration::from_secs(1);
/// No held write has this slot, so answers to our asks are not taken for answers to theirs.
const SWEEPER_SLOT: u32 = u32::MAX;

/// The expired keys found in one group.
#[derive(Default)]
struct Batch {
    /// Encoded [`Op`]s.
    ops: Vec<u8>,
    keys: usize,
    newest: Version,
}

struct Sweep {
    ask: Ask,
    tally: Tally,
    settled_below: u64,
    until: Moment,
}

pub struct Sweeper {
    last_id: WriteId,
    next_lap: Moment,
    /// Where the current lap goes on.
    cursor: Option<(TableId, Position)>,
    /// By the serial of their tags.
    sweeps: BTreeMap<u32, Sweep>,
    streams: IdMap<GroupId, Stream>,
    /// Groups with a member whose clock is behind ours: what it showed, and until when that is used.
    slow_clocks: IdMap<GroupId, (WallMillis, Moment)>,
    random: fastrand::Rng,
}

impl Sweeper {
    pub fn new(mut random: fastrand::Rng) -> Self {
        Self {
            last_id: WriteId {
                coordinator: CoordinatorId(random.u64(..)),
                sequence: 0,
            },
            next_lap: Moment(0),
            cursor: None,
            sweeps: BTreeMap::new(),
            streams: IdMap::default(),
            slow_clocks: IdMap::default(),
            random,
        }
    }

    /// Laps begin in whichever turn comes next, so only one under way needs a turn of its own.
    pub fn wake_at(&self) -> Moment {
        match self.cursor.is_some() && self.sweeps.len() < MAX_SWEEPS {
            true => Moment(0),
            false => Moment::NEVER,
        }
    }

    /// Does one turn's share of a lap.
    pub fn flush(&mut self, commit: &Participant, local: &mut Local) {
        while let Some(entry) = self
            .sweeps
            .first_entry()
            .filter(|it| it.get().until <= local.now)
        {
            let ask = entry.remove().ask;
            self.close(&ask);
        }
        if self.cursor.is_none() && local.now >= self.next_lap {
            self.cursor = Some((TableId(0), Position::MIN));
            self.streams
                .retain(|&id, _| local.replicas.get(id).is_some());
            self.slow_clocks.retain(|_, (_, until)| *until > local.now);
        }
        if self.cursor.is_some() && self.sweeps.len() < MAX_SWEEPS {
            self.next_lap = local.now + Duration::from_millis(self.random.u64(LAP_INTERVAL_MILLIS));
            let now = WallMillis::new(local.wall_millis().get().saturating_sub(MARGIN_MILLIS));
            for (group, batch) in self.search(now, commit, local) {
                self.prepare(group, &batch, self.time_in(group, now), local);
            }
        }
    }

    fn time_in(&self, group: GroupId, now: WallMillis) -> WallMillis {
        (self.slow_clocks.get(&group)).map_or(now, |&(slow, _)| slow.min(now))
    }

    fn search(
        &mut self,
        now: WallMillis,
        commit: &Participant,
        local: &mut Local,
    ) -> BTreeMap<GroupId, Batch> {
        let (mut batches, mut buckets) = (BTreeMap::<GroupId, Batch>::new(), 0);
        let Some((first, from)) = self.cursor.take() else {
            return batches;
        };
        for map in local
            .maps
            .active()
            .open_tables()
            .filter(|it| it.info.id >= first)
        {
            let table = map.info.id;
            let Some(index) = local.store.tables.get_mut(table).map(|it| &mut it.index) else {
                continue;
            };
            let mut next = Some(if table == first { from } else { Position::MIN });
            while let Some(position) = next {
                if buckets == BUCKETS_PER_TURN
                    || batches.values().any(|it| it.keys >= SWEEP_LIMIT.0 / 2)
                {
                    self.cursor = Some((table, position));
                    return batches;
                }
                next = index.visit_due(position, now, |hash, entry| {
                    let partition = map.groups.locate(hash.position()).0;
                    let group = GroupId { table, partition };
                    let is_ours = local.replicas.get(group).is_some_and(|it| {
                        it.is_intact && it.takes_writes().is_ok() && it.is_preferred_for(hash)
                    });
                    if is_ours
                        && entry.place.is_due(self.time_in(group, now))
                        && commit.locks.get(table, hash).is_none()
                    {
                        batches
                            .entry(group)
                            .or_default()
                            .add(entry.key, entry.place.version);
                    }
                });
                buckets += usize::from(next.is_some());
            }
        }
        batches
    }

    /// Sends a prepare to every member, or to none.
    fn prepare(&mut self, id: GroupId, batch: &Batch, now: WallMillis, local: &mut Local) {
        let map = local.maps.active();
        let Some(group) = map.group(id) else { return };
        let links: Vec<_> = group.bricks().map(|brick| local.net.link(brick)).collect();
        let Some(links) = links.into_iter().collect::<Option<Vec<_>>>() else {
            return;
        };
        self.last_id.sequence += 1;
        let sequence = self.last_id.sequence;
        let ask = Ask {
            tag: Tag {
                slot: SWEEPER_SLOT,
                serial: sequence as u32,
            },
            id: self.last_id,
            era: map.eras.current,
            group: GroupRef {
                id,
                epoch: group.epoch,
            },
            origin: id.partition,
            refuser: None,
        };
        let prepare = Message::Prepare(Prepare {
            tag: ask.tag,
            id: ask.id,
            era: ask.era,
            group: ask.group,
            span: None,
            version: Version::new(batch.newest.tick() + 1, 0),
            age: Age::YOUNGEST,
            forget_lag: sequence - self.streams.entry(id).or_default().open(sequence),
            timing: Some(Timing {
                now,
                source: TimeSource::Member,
            }),
            ops: Ops::Many(&batch.ops),
        });
        for link in links {
            local.net.links.send(link, &prepare);
        }
        let sweep = Sweep {
            ask,
            tally: Tally::new(group),
            settled_below: u64::MAX,
            until: local.now + PATIENCE,
        };
        self.sweeps.insert(ask.tag.serial, sweep);
    }

    pub fn on_vote(&mut self, from: BrickId, vote: &Vote, local: &mut Local) {
        let Some(sweep) = self.sweeps.get_mut(&vote.tag.serial) else {
            return;
        };
        let (ask, tally) = (sweep.ask, &mut sweep.tally);
        if let Err(why) = vote.held {
            tracing::debug!(%from, %why, "a sweep is refused");
        }
        if let Err(Decline::Clock(slow)) = vote.held {
            self.slow_clocks
                .insert(ask.group.id, (slow, local.now + PATIENCE));
        }
        let stance = vote.held.map_or(Stance::Refused, |_| Stance::Held);
        tally.record(from, ask.group.epoch, stance);
        sweep.settled_below = sweep.settled_below.min(vote.settled_below);
        if tally.said(None).next().is_some() {
            return;
        }
        let message = match tally.verdict() {
            Some(Verdict::Yes) => Message::Commit(ask.group.id, ask.id),
            _ => Message::Ask(Ask {
                refuser: tally.refuser(),
                ..ask
            }),
        };
        for holder in tally.said(Some(Stance::Held)) {
            if let Some(link) = local.net.link(holder) {
                local.net.links.send(link, &message);
            }
        }
        if let Some(stream) = self.streams.get_mut(&ask.group.id) {
            stream.all_settled_below(sweep.settled_below);
        }
        self.sweeps.remove(&vote.tag.serial);
        self.close(&ask);
    }

    fn close(&mut self, ask: &Ask) {
        if let Some(stream) = self.streams.get_mut(&ask.group.id) {
            stream.close(ask.id.sequence);
        }
    }
}

impl Batch {
    /// A key that does not fit is found again by the next lap.
    fn add(&mut self, key: &[u8], version: Version) {
        if self.keys < SWEEP_LIMIT.0 && self.ops.len() < SWEEP_LIMIT.1 {
            let (test, action) = (None, Action::Keep);
            codec::append(&mut self.ops, &Op { key, test, action });
            (self.keys, self.newest) = (self.keys + 1, self.newest.max(version));
        }
    }
}
