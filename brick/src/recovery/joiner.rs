//! A joiner's side of a copy: pulls each partition that the maps give it, and reports how far it is.
//!
//! It works in rounds. A round's fetches all end before the next round begins, so a key's states
//! arrive in the order in which they were read.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use dds_maps::{
    BrickId, BrickInfo, Epoch, GroupId, GroupRef, Joiner, Key, Moment, Position, Version,
};
use dds_wire::LinkId;

use super::digest;
use crate::commit::Participant;
use crate::local::Local;
use crate::peer::{
    Advance, Fetched, Handover, JoinStage, Listing, PeerMessage, Progress, Session, Slice,
};
use crate::store::{Item, LogPos, Record};

/// Keys per digest. A single difference costs a listing of this many keys, and one value.
const SLICE_KEYS: usize = 32;
const FETCHES_AT_ONCE: usize = 3;
/// Copying leaves the log to the foreground while this much of it is not yet written.
const YIELD_BYTES: usize = 4 << 20;
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// With no reply for this long, the authority is asked to find another joiner.
const STUCK_AFTER: Duration = Duration::from_secs(5);
/// The pause before a round when the last found nothing to do.
const IDLE_ROUND: Duration = Duration::from_millis(2);
/// A move is in no hurry, so after each round of its first pass it rests this many times as long.
const REST_PER_ROUND: u32 = 6;
/// Below the silence after which a source stops slowing its writers.
const LONGEST_REST: Duration = Duration::from_millis(120);

/// One session with one source.
struct Pull {
    session: Session,
    source: BrickId,
    link: LinkId,
    /// Where comparing goes on. `None` once the whole partition is compared.
    cursor: Option<Position>,
    to_fetch: VecDeque<Key>,
    awaited: usize,
    is_close: bool,
    /// When the round under way began, if a rest is to follow it.
    rests_after: Option<Moment>,
    /// Takes effect once the keys that came with it are fetched.
    handover: Option<Handover>,
}

struct Join {
    epoch: Epoch,
    /// The group is at full strength without us, and no writer waits.
    is_move: bool,
    pull: Option<Pull>,
    attempts: usize,
    act_at: Moment,
    asked_at: Moment,
    answered_at: Moment,
    /// A stage that is reached once the log is synced this far.
    reaching: Option<(JoinStage, LogPos)>,
    /// The inherited floor, which is to count from then on.
    floor: Version,
    stage: Option<JoinStage>,
}

pub struct Joins {
    joins: BTreeMap<GroupId, Join>,
    fetch_keys: usize,
    random: fastrand::Rng,
    /// A stage has changed, and the leader should hear at once.
    has_news: bool,
    pub keys_copied: u64,
}

impl Pull {
    fn begin_round(&mut self, epoch: Epoch, local: &mut Local) {
        let group = self.session.group;
        let table = local.store.tables.get(group.table);
        let compare = self.cursor.zip(table).map(|(from, table)| {
            let (run, reach) = table.index.run(from, group.partition.last());
            let (mut slices, mut rest) = (Vec::new(), &run[..]);
            while slices
                .last()
                .is_none_or(|last: &Slice| last.through < reach)
            {
                let through = rest
                    .get(SLICE_KEYS)
                    .map_or(reach, |_| rest[SLICE_KEYS - 1].0);
                let mine;
                (mine, rest) = rest.split_at(rest.partition_point(|it| it.0 <= through));
                slices.push(Slice {
                    through,
                    digest: digest(mine),
                });
            }
            (from, slices)
        });
        let session = self.session;
        local.net.reply(
            self.link,
            &PeerMessage::Advance(Advance {
                session,
                epoch,
                compare,
            }),
        );
        self.awaited += 1;
    }

    /// Removes what the source lacks, and notes what we lack. `listings` ascend.
    fn reconcile(&mut self, listings: Vec<Listing>, local: &mut Local) {
        let group = self.session.group;
        let (Some(table), Some(first), Some(last)) = (
            local.store.tables.get(group.table),
            listings.first(),
            listings.last(),
        ) else {
            return;
        };
        let (mut mine, last) = (Vec::new(), last.through.min(group.partition.last()));
        let mut from = Some(first.from.max(group.partition.first()));
        while let Some(position) = from.filter(|&from| from <= last) {
            let (run, through) = table.index.run(position, last);
            mine.extend(run);
            from = through.next();
        }
        let mut surplus = Vec::new();
        for Listing {
            from,
            through,
            keys,
        } in listings
        {
            let listed = mine[mine.partition_point(|it| it.0 < from)..].iter();
            let listed = listed.take_while(|it| it.0 <= through);
            let mut listed: BTreeMap<_, _> =
                listed.map(|(_, it)| (it.key, it.place.version)).collect();
            let differing = keys
                .into_iter()
                .filter(|(key, it)| listed.remove(key) != Some(*it));
            self.to_fetch.extend(differing.map(|(key, _)| key));
            surplus.extend(
                listed
                    .into_iter()
                    .map(|(key, version)| (key.clone(), version)),
            );
        }
        for (ref key, version) in surplus {
            local
                .store
                .install(group.table, Item::removed(key, version));
        }
    }
}

impl Join {
    fn start_pull(&mut self, group: GroupId, number: u64, local: &mut Local) -> Option<Pull> {
        let map = local.maps.active();
        let (table, members) = (&map.table(group.table)?.info, &map.group(group)?.members);
        let intact = members.iter().filter(|member| map.is_intact(member, table));
        let sources: Vec<_> = intact.map(|member| member.brick).collect();
        let mut in_turn = sources
            .iter()
            .cycle()
            .skip(self.attempts % sources.len().max(1));
        let (source, link) = (0..sources.len())
            .filter_map(|_| in_turn.next())
            .find_map(|&source| Some((source, local.net.link(source)?)))?;
        Some(Pull {
            session: Session { group, number },
            source,
            link,
            cursor: Some(group.partition.first()),
            to_fetch: VecDeque::new(),
            awaited: 0,
            is_close: false,
            rests_after: None,
            handover: None,
        })
    }

    fn give_up_source(&mut self, now: Moment) {
        self.pull = None;
        self.attempts += 1;
        self.act_at = now + 5 * IDLE_ROUND;
    }

    /// Nothing may change the copy once the authority may have been told that it is complete.
    fn is_complete(&self) -> bool {
        self.stage == Some(JoinStage::Complete)
            || self
                .reaching
                .is_some_and(|(stage, _)| stage == JoinStage::Complete)
    }

    fn proceed(&mut self, fetch_keys: usize, commit: &mut Participant, local: &mut Local) {
        let (now, Some(pull)) = (local.net.awake, &mut self.pull) else {
            return;
        };
        if !local.net.links.is_alive(pull.link)
            || (pull.awaited > 0 && now - self.asked_at > REPLY_TIMEOUT)
        {
            return self.give_up_source(now);
        }
        let (group, session) = (pull.session.group, Some(pull.session));
        if now < self.act_at || local.store.log.unwritten_bytes() >= YIELD_BYTES {
            return;
        }
        while !pull.to_fetch.is_empty() && pull.awaited < FETCHES_AT_ONCE {
            let keys = pull
                .to_fetch
                .drain(..fetch_keys.min(pull.to_fetch.len()))
                .collect();
            local
                .net
                .reply(pull.link, &PeerMessage::Fetch(group.table, session, keys));
            (pull.awaited, self.asked_at) = (pull.awaited + 1, now);
        }
        if pull.awaited > 0 {
            return;
        }
        if let Some(handover) = pull.handover.take().filter(|it| it.epoch == self.epoch) {
            self.floor = local.store.inherit_floor(group.table, handover.floor);
            // One record, so that a crash leaves all of the inheritance or none.
            let (replace, remembered) = (true, handover.remembered.clone());
            local.store.log.append(&Record::Outcomes {
                group,
                replace,
                remembered,
            });
            commit
                .ledger
                .import(group, replace, &handover.remembered, local.store.log.end());
            let end = local.store.log.demand(dds_maps::Durability::Sync);
            self.reaching = Some((JoinStage::Complete, end));
            return;
        }
        if pull.is_close && self.stage.is_none() && self.reaching.is_none() {
            // Syncing the bulk now keeps it out of the write lease.
            self.reaching = Some((JoinStage::CaughtUp, local.store.log.sync_in_background()));
        }
        if let Some(began) = pull.rests_after.take() {
            self.act_at = now + LONGEST_REST.min(REST_PER_ROUND * (now - began));
        } else if local.store.has_room_for_copies() {
            pull.rests_after = (self.is_move && pull.cursor.is_some()).then_some(now);
            pull.begin_round(self.epoch, local);
            self.asked_at = now;
        }
    }
}

impl Joins {
    pub fn new(fetch_keys: usize, random: fastrand::Rng) -> Self {
        Self {
            joins: BTreeMap::new(),
            fetch_keys,
            random,
            has_news: false,
            keys_copied: 0,
        }
    }

    pub fn follow_maps(&mut self, me: &BrickInfo, local: &Local) {
        let (mut before, now) = (std::mem::take(&mut self.joins), local.net.awake);
        let is_me = |it: Joiner| (it.brick, it.run) == (me.id, me.run);
        for (id, table, group) in local
            .maps
            .active()
            .groups()
            .filter(|it| it.2.joiner.is_some_and(is_me))
        {
            let mut join = before.remove(&id).unwrap_or_else(|| Join {
                epoch: group.epoch,
                is_move: false,
                pull: None,
                attempts: self.random.usize(..64),
                act_at: now,
                asked_at: now,
                answered_at: now,
                reaching: None,
                floor: Version(0),
                stage: None,
            });
            if join.epoch != group.epoch {
                (join.epoch, join.reaching, join.stage) = (group.epoch, None, None);
                (join.act_at, join.answered_at) = (now, now);
                join.pull
                    .take_if(|pull| group.member(pull.source).is_none());
            }
            join.is_move = group.members.len() >= table.replicas.into() && !group.write_lease;
            self.joins.insert(id, join);
        }
    }

    /// The join that waits for a reply in `session`, which has now come.
    fn answered(&mut self, session: Session, now: Moment) -> Option<&mut Join> {
        let join = self.joins.get_mut(&session.group)?;
        let pull = join.pull.as_mut().filter(|pull| pull.session == session)?;
        pull.awaited = pull.awaited.checked_sub(1)?;
        join.asked_at = now;
        Some(join)
    }

    pub fn on_advanced(&mut self, session: Session, progress: Option<Progress>, local: &mut Local) {
        let (now, many) = (local.net.awake, 2 * self.fetch_keys);
        let Some(join) = self.answered(session, now) else {
            return;
        };
        let (Some(progress), Some(pull)) = (progress, &mut join.pull) else {
            return join.give_up_source(now);
        };
        join.answered_at = now;
        if pull.cursor.is_none() && progress.changed.is_empty() && progress.handover.is_none() {
            join.act_at = now + IDLE_ROUND;
        }
        let next = progress.compared_through.and_then(Position::next);
        pull.cursor = next.filter(|&next| session.group.partition.contains(next));
        pull.reconcile(progress.listings, local);
        // Resting now would let the changes pile up until writers have to wait.
        pull.rests_after.take_if(|_| progress.changed.len() >= many);
        pull.to_fetch.extend(progress.changed);
        (pull.is_close, pull.handover) = (progress.is_close, progress.handover);
    }

    pub fn on_fetched(&mut self, session: Session, fetched: Fetched<'_>, local: &mut Local) {
        let (now, group) = (local.net.awake, session.group);
        let Some(join) = self.answered(session, now) else {
            return;
        };
        let Some(pull) = &mut join.pull else { return };
        pull.to_fetch.extend(fetched.unserved);
        let mut installed = 0;
        for item in fetched.items.into_iter().filter(Item::is_within_limits) {
            if !group
                .partition
                .contains(local.position_of(group, item.key).1)
            {
                continue;
            }
            match local.store.try_install(group.table, item) {
                true => installed += 1,
                false => pull.to_fetch.push_back(item.key.into()),
            }
        }
        match installed {
            0 => join.act_at = now + 5 * IDLE_ROUND,
            _ => join.answered_at = now,
        }
        self.keys_copied += installed;
    }

    pub fn flush(&mut self, commit: &mut Participant, local: &mut Local) {
        let now = local.net.awake;
        for (&group, join) in &mut self.joins {
            let before = join.stage;
            if let Some((stage, _)) = join.reaching.take_if(|it| it.1 <= local.store.log.synced()) {
                join.stage = Some(stage);
                if let Some(table) = local.store.tables.get_mut(group.table) {
                    table.raise_floor(join.floor);
                }
            }
            if !join.is_complete() {
                if join.pull.is_none() && now >= join.act_at {
                    join.pull = join.start_pull(group, self.random.u64(..), local);
                }
                join.proceed(self.fetch_keys, commit, local);
                if now - join.answered_at > STUCK_AFTER {
                    join.stage = Some(JoinStage::Stuck);
                }
            }
            self.has_news |= join.stage != before;
        }
    }

    pub fn wake_at(&self, now: Moment) -> Moment {
        if self.joins.is_empty() {
            Moment::NEVER
        } else {
            now + IDLE_ROUND
        }
    }

    /// The sessions under way.
    pub fn sessions(&self) -> impl Iterator<Item = u64> {
        self.joins
            .values()
            .filter_map(|it| Some(it.pull.as_ref()?.session.number))
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn stages(&self) -> Vec<(GroupRef, JoinStage)> {
        let stages = self.joins.iter().filter_map(|(&id, join)| {
            Some((
                GroupRef {
                    id,
                    epoch: join.epoch,
                },
                join.stage?,
            ))
        });
        stages.collect()
    }
}
