//! Decides how each group changes next, one step per epoch.
//!
//! A member leaves in two steps, "leaving" and then gone (R8). A group with nobody to lose is passed on
//! to `joining`.

use std::time::Duration;

use dds_maps::sabotage::{Rule, broken};
use dds_maps::{
    BrickId, ClusterMap, Durability, Epoch, Group, MapUpdate, Member, Moment, TableInfo,
};
use dds_wire::admin::Condition;

use super::joining::Joining;
use super::leases::Leases;
use super::roster::Roster;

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

    /// A new brick has taken the address of one that is down: its disk was replaced.
    pub fn is_replaced(&self, id: BrickId) -> bool {
        self.map.brick(id).is_none()
            || (self.roster.condition(id) == Condition::Down
                && self.map.successors(id).any(|new| self.roster.is_up(new)))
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
    pub fn can_serve(&self, member: &Member, table: &TableInfo) -> bool {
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
    /// address, so then neither a live copy nor a `buffered` member that lost power carries on.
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
            // A torn tail may be rot in what was acknowledged. A failed sync of a `sync` table cannot
            // have lost any of that, but one of a `buffered` table is the likelier loss.
            let is_torn = brick.doubts.torn_tail > member.complete_in;
            let lost_pages = table.durability == Durability::Buffered
                && brick.doubts.failed_disk > member.complete_in;
            let rank = (
                (is_copy, lost_power, lost_pages, is_torn),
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

    pub fn may_join(&self, brick: BrickId) -> bool {
        let has_room = self
            .roster
            .beat(brick)
            .is_some_and(|it| !it.usage.disk_full && !it.stopping);
        self.roster.is_up(brick) && has_room
    }
}

/// Adds the next step of every group that has one to `update`. Says whether all are whole, so that
/// the next pass can wait until something changes.
pub fn plan(joining: &mut Joining, view: &View<'_>, update: &mut MapUpdate) -> bool {
    let (mut pass, mut is_calm) = (joining.begin_pass(view), true);
    for (id, table, group) in view.map.groups() {
        let is_sound = |member: &Member| view.is_sound(member, table) && !member.leaving;
        let is_whole =
            group.members.len() >= table.replicas.into() && group.members.iter().all(is_sound);
        if is_whole && group.joiner.is_none() && group.former.is_empty() {
            continue;
        }
        is_calm = false;
        let mut next = group.clone();
        view.absolve_one(table, &mut next);
        view.mark_leavers(table, &mut next);
        if next == *group {
            view.remove_leavers(table, &mut next);
        }
        match next == *group {
            true => pass.step((id, table), &mut next),
            false => next.write_lease = false,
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
    is_calm
}
