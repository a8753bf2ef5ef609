//! Decides how each group changes next: who leaves, who joins, and when a write lease begins and ends.
//!
//! A group takes one step per epoch. A member leaves in two, "leaving" and then gone (R8); a brick
//! joins in three, joiner, write lease, member.

use std::time::Duration;

use dds_maps::placement::Loads;
use dds_maps::sabotage::{Rule, broken};
use dds_maps::{
    BrickId, ClusterMap, Durability, Epoch, Group, GroupId, GroupRef, IdMap, Joiner, MapUpdate,
    Member, Moment, TableInfo,
};
use dds_wire::admin::Condition;

use super::leases::Leases;
use super::roster::Roster;
use crate::peer::JoinStage;

const WRITE_LEASE: Duration = Duration::from_secs(1);
/// A joiner that failed gets no partition and no write lease for this long.
const BENCH: Duration = Duration::from_secs(2);
const JOINS_PER_BRICK: usize = 16;

/// What the leader has to go by.
pub struct View<'a> {
    pub map: &'a ClusterMap,
    pub roster: &'a Roster,
    pub leases: &'a Leases,
    pub now: Moment,
    pub awake: Moment,
    pub rebuild_after: Duration,
}

impl View<'_> {
    /// Whether `brick` can no longer serve a read on maps older than `epoch`.
    pub fn is_past(&self, brick: BrickId, epoch: Epoch) -> bool {
        self.roster.has_applied(brick, epoch) || self.leases.are_over(brick, epoch, self.now)
    }

    /// Another brick has taken the address of one that is down: its disk was replaced.
    pub fn is_replaced(&self, id: BrickId) -> bool {
        let Some(brick) = self.map.brick(id) else {
            return true;
        };
        self.roster.condition(id) == Condition::Down
            && (self.map.bricks()).any(|it| it.address == brick.address && self.roster.is_up(it.id))
    }

    /// Whether it is no use waiting for `brick` any longer.
    pub fn is_gone(&self, brick: BrickId) -> bool {
        let away = |since| self.awake - since >= self.rebuild_after;
        self.is_replaced(brick) || self.roster.get(brick).is_none_or(|it| away(it.useful_at))
    }

    fn is_sound(&self, member: &Member, table: &TableInfo) -> bool {
        self.roster.is_up(member.brick) && self.map.is_intact(member, table)
    }

    /// Whether it can be copied from, which a brick that is stopping waits to be.
    fn can_serve(&self, member: &Member, table: &TableInfo) -> bool {
        matches!(
            self.roster.condition(member.brick),
            Condition::Up | Condition::Stopping
        ) && self.map.is_intact(member, table)
    }

    /// Whether a brick that is stopping will be out of `group` soon, with the group still writable.
    pub fn can_spare_one(&self, table: &TableInfo, group: &Group) -> bool {
        let sound = group
            .members
            .iter()
            .filter(|it| self.is_sound(it, table))
            .count();
        let joiner = group.joiner.map(|joiner| joiner.brick);
        let in_doubt = group
            .members
            .iter()
            .filter(|it| !self.map.is_intact(it, table));
        let coming = joiner.into_iter().chain(group.former.iter().copied());
        let mut coming = coming.chain(in_doubt.map(|member| member.brick));
        sound + usize::from(coming.any(|it| self.roster.is_up(it))) >= table.min_copies.into()
    }

    /// When every member may have lost a tail, the one with least to doubt carries on, and the others
    /// copy it. Any member of a `sync` group has every acknowledged write, held or committed. A
    /// damaged log has lost something for certain, so that choice is left to an operator.
    ///
    /// An intact member whose disk was replaced is not waited for. That is only a guess from its
    /// address, so then the one that carries on must not have lost buffered writes.
    fn absolve_one(&self, table: &TableInfo, group: &mut Group) {
        let intact = || {
            group
                .members
                .iter()
                .filter(|it| self.map.is_intact(it, table))
        };
        if intact().any(|it| !self.is_replaced(it.brick)) {
            return;
        }
        let has_intact = intact().next().is_some();
        let rank = |member: &Member| {
            let brick = self.map.brick(member.brick)?;
            let lost_power = table.durability == Durability::Buffered
                && brick.doubts.power_cut > member.complete_in;
            let is_copy = brick.doubts.live_copy > member.complete_in;
            let rank = (
                (is_copy, lost_power),
                !self.roster.is_up(brick.id),
                brick.run,
            );
            let is_eligible = brick.doubts.damage <= member.complete_in
                && !self.is_replaced(brick.id)
                && !((is_copy || lost_power) && has_intact);
            is_eligible.then_some(rank)
        };
        let ranked = group
            .members
            .iter_mut()
            .filter_map(|it| Some((rank(it)?, it)));
        if let Some(((_, false, run), member)) = ranked.min_by_key(|&((a, b, _), _)| (a, b)) {
            member.complete_in = run;
        }
    }

    /// Marks the members that must go. Nobody goes unless a sound one stays.
    fn mark_leavers(&self, table: &TableInfo, group: &mut Group) {
        let sound = group
            .members
            .iter()
            .filter(|it| self.is_sound(it, table))
            .count();
        let serving = group
            .members
            .iter()
            .filter(|it| self.can_serve(it, table))
            .count();
        for member in &mut group.members {
            member.leaving = match self.roster.condition(member.brick) {
                _ if serving == 0 => false,
                _ if !self.map.is_intact(member, table) => true,
                Condition::Up => false,
                Condition::Silent => member.leaving,
                Condition::Stopping => sound >= table.min_copies.into(),
                Condition::Down | Condition::CutOff | Condition::DiskHung => sound > 0,
            };
        }
    }

    /// Removes the leavers that have stopped serving, once one that stays has seen them marked and so
    /// confirms that it is still intact.
    fn remove_leavers(&self, table: &TableInfo, group: &mut Group) {
        let epoch = group.epoch;
        let is_confirmed = group.members.iter().any(|it| {
            !it.leaving && self.can_serve(it, table) && self.roster.has_applied(it.brick, epoch)
        });
        let Group {
            members, former, ..
        } = group;
        members.retain(|it| {
            let goes =
                is_confirmed && it.leaving && (self.is_past(it.brick, epoch) || broken(Rule::R8));
            former.extend(goes.then_some(it.brick));
            !goes
        });
    }

    fn is_benched(&self, brick: BrickId) -> bool {
        (self.roster.get(brick)).is_some_and(|it| self.awake < it.benched_until)
    }

    fn may_join(&self, brick: BrickId) -> bool {
        let has_room = self
            .roster
            .beat(brick)
            .is_some_and(|it| !it.usage.disk_full && !it.stopping);
        self.roster.is_up(brick) && !self.is_benched(brick) && has_room
    }
}

/// What one pass over the groups came to.
#[derive(Default)]
pub struct Plan {
    /// Joiners to rest, and until when.
    pub benched: Vec<(BrickId, Moment)>,
    /// Every group is whole, so the next pass can wait until something changes.
    pub is_calm: bool,
    loads: Option<Loads>,
    joins: IdMap<BrickId, usize>,
}

#[derive(Default)]
pub struct Healer {
    /// When each write lease was first seen.
    write_leases: IdMap<GroupId, (Epoch, Moment)>,
}

impl Healer {
    /// Adds the next step of every group that has one to `update`.
    pub fn plan(&mut self, view: &View<'_>, update: &mut MapUpdate) -> Plan {
        let mut plan = Plan {
            is_calm: true,
            ..Plan::default()
        };
        for joiner in view.map.groups().filter_map(|(.., group)| group.joiner) {
            *plan.joins.entry(joiner.brick).or_default() += 1;
        }
        self.write_leases
            .retain(|&id, it| view.map.group(id).is_some_and(|now| now.epoch == it.0));
        for (id, table, group) in view.map.groups() {
            let is_sound = |member: &Member| view.is_sound(member, table) && !member.leaving;
            let is_whole =
                group.members.len() >= table.replicas.into() && group.members.iter().all(is_sound);
            if is_whole && group.joiner.is_none() && group.former.is_empty() {
                continue;
            }
            plan.is_calm = false;
            let mut next = group.clone();
            view.absolve_one(table, &mut next);
            view.mark_leavers(table, &mut next);
            if next == *group {
                view.remove_leavers(table, &mut next);
            }
            match (next == *group, group.joiner) {
                (false, _) => next.write_lease = false,
                (true, Some(joiner)) => {
                    self.advance_join(view, (id, table), joiner, &mut next, &mut plan)
                }
                (true, None) => choose_joiner(view, (id, table), &mut next, &mut plan),
            }
            // An ex-member may have the last good copy of a value that the members have lost.
            let is_undamaged = |brick| {
                view.roster
                    .beat(brick)
                    .is_some_and(|it| it.usage.damaged_records == 0)
            };
            let is_safe = is_whole && group.bricks().all(is_undamaged);
            next.former
                .retain(|&brick| !is_safe && !view.is_replaced(brick));
            if next != *group {
                update.set_group(id, next);
            }
        }
        plan
    }

    fn advance_join(
        &mut self,
        view: &View<'_>,
        (id, table): (GroupId, &TableInfo),
        Joiner { brick, run }: Joiner,
        group: &mut Group,
        plan: &mut Plan,
    ) {
        let epoch = group.epoch;
        let stage = view.roster.join_stage(brick, GroupRef { id, epoch });
        let lease_is_over = group.write_lease
            && view.awake - self.write_leases.entry(id).or_insert((epoch, view.awake)).1
                >= WRITE_LEASE;
        let is_present = view.map.brick(brick).is_some_and(|it| it.run == run)
            && matches!(
                view.roster.condition(brick),
                Condition::Up | Condition::Silent
            );
        if is_present && group.write_lease && stage == Some(JoinStage::Complete) {
            group.members.push(Member {
                brick,
                complete_in: run,
                leaving: false,
            });
            group.former.retain(|&former| former != brick);
            (group.joiner, group.write_lease) = (None, false);
        } else if !is_present || stage == Some(JoinStage::Stuck) {
            plan.benched
                .extend(is_present.then_some((brick, view.awake + BENCH)));
            (group.joiner, group.write_lease) = (None, false);
        } else if lease_is_over {
            // It keeps what it has, and writers get their turn before it tries again.
            plan.benched.push((brick, view.awake + BENCH));
            group.write_lease = false;
        } else if stage == Some(JoinStage::CaughtUp) && !view.is_benched(brick) {
            // With a member missing, held writes could not settle and the lease would only run out.
            group.write_lease |= view.roster.is_up(brick)
                && (group.members.iter()).all(|it| view.can_serve(it, table) && !it.leaving);
        }
    }
}

/// An ex-member needs only what it missed, so it is waited for, unless writes have stopped.
fn choose_joiner(
    view: &View<'_>,
    (id, table): (GroupId, &TableInfo),
    group: &mut Group,
    plan: &mut Plan,
) {
    let missing = usize::from(table.replicas).saturating_sub(group.members.len());
    if missing == 0 || !group.members.iter().any(|it| view.can_serve(it, table)) {
        return;
    }
    let is_free = |brick: &BrickId| plan.joins.get(brick).is_none_or(|&it| it < JOINS_PER_BRICK);
    let awaited = group
        .former
        .iter()
        .filter(|&&brick| !view.is_gone(brick) && !view.is_benched(brick))
        .count();
    let chosen = if group.former.iter().any(|&brick| view.may_join(brick)) {
        group
            .former
            .iter()
            .copied()
            .filter(is_free)
            .find(|&brick| view.may_join(brick))
    } else if awaited < missing || group.members.len() < table.min_copies.into() {
        let bricks = view.map.bricks().map(|brick| brick.id).filter(is_free);
        let bricks = bricks.filter(|&brick| group.member(brick).is_none() && view.may_join(brick));
        plan.loads
            .get_or_insert_with(|| Loads::of(view.map))
            .place(id, bricks)
    } else {
        None
    };
    if let Some(brick) = chosen.and_then(|brick| view.map.brick(brick)) {
        *plan.joins.entry(brick.id).or_default() += 1;
        group.joiner = Some(Joiner {
            brick: brick.id,
            run: brick.run,
        });
    }
}
