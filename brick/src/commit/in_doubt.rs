//! Settles held writes whose commit does not come, by asking the members and counting again.
//!
//! A timeout only ever leads to asking (R6). The count is the coordinator's own, so whoever finishes it
//! arrives at the same outcome.

use std::time::Duration;

use dds_maps::sabotage::{Rule, broken};
use dds_maps::{BrickId, Epoch, GroupRef, Moment, Stance, Tally, Verdict};
use dds_wire::LinkId;
use dds_wire::message::{Answer, Ask, Message};

use super::Participant;
use crate::local::Local;

const SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// How long a coordinator has before the members ask. Asking early would refuse a slow prepare.
const FIRST_PATIENCE: Duration = Duration::from_millis(400);
/// The slowest network for which that is lengthened enough, in bytes per microsecond.
const SLOW_NETWORK: u64 = 8;
const ASK_INTERVAL: Duration = Duration::from_millis(200);
const ASKS_PER_SWEEP: usize = 8192;

/// How long after holding a value of this size a member starts asking.
#[inline]
pub fn patience(value_bytes: u32) -> Duration {
    FIRST_PATIENCE + Duration::from_micros(u64::from(value_bytes) / SLOW_NETWORK)
}

#[derive(Default)]
pub struct InDoubt {
    next_sweep: Moment,
    /// The members whose answers were missing at the last sweep.
    awaited: Vec<BrickId>,
    /// The maps at the last sweep.
    epoch: Epoch,
}

impl InDoubt {
    pub fn awaited(&self) -> &[BrickId] {
        &self.awaited
    }

    pub fn wake_at(&self, commit: &Participant) -> Moment {
        match commit.undecided.len() + self.awaited.len() {
            0 => Moment::NEVER,
            _ => self.next_sweep,
        }
    }

    /// No commit will come from the coordinator on this link.
    pub fn on_closed(&mut self, link: LinkId, commit: &mut Participant) {
        for held in commit
            .undecided
            .holds_mut()
            .filter(|held| held.link == Some(link))
        {
            (held.hold.ask_at, self.next_sweep) = (Moment(0), Moment(0));
        }
    }

    /// Asks about the writes that are due.
    pub fn sweep(&mut self, commit: &mut Participant, local: &mut Local) {
        if local.now < self.next_sweep {
            return;
        }
        self.next_sweep = local.now + SWEEP_INTERVAL;
        self.awaited.clear();
        let (map, mut asks) = (local.maps.active(), 0);
        let swept_in = std::mem::replace(&mut self.epoch, map.epoch);
        for held in commit.undecided.holds_mut() {
            let (write, hold) = (held.reference, held.hold);
            let is_intact = local
                .replicas
                .get(write.group)
                .is_some_and(|it| it.is_intact);
            let Some(group) = map.group(write.group).filter(|_| is_intact) else {
                continue;
            };
            if group.epoch > swept_in {
                // A joiner may be waiting for this write, or the member that never voted may be gone.
                let is_asking = hold.inquiry.take().is_some();
                hold.ask_at = hold.ask_at.min(if is_asking {
                    local.now
                } else {
                    self.next_sweep
                });
            }
            if local.now >= hold.ask_at && asks < ASKS_PER_SWEEP {
                hold.ask_at = local.now + ASK_INTERVAL;
                let tally = hold
                    .inquiry
                    .get_or_insert_with(|| Box::new(Tally::new(group)));
                let ask = Message::Ask(Ask {
                    tag: held.tag,
                    id: write.id,
                    era: write.era,
                    group: GroupRef {
                        id: write.group,
                        epoch: tally.epoch(),
                    },
                    refuser: None,
                });
                for brick in tally.said(None) {
                    match local.net.link(brick) {
                        Some(link) => local.net.links.send(link, &ask),
                        None => hold.ask_at = self.next_sweep,
                    }
                    asks += 1;
                }
            }
            for brick in hold.inquiry.iter().flat_map(|tally| tally.said(None)) {
                if !self.awaited.contains(&brick) {
                    self.awaited.push(brick);
                }
            }
        }
        self.awaited
            .iter()
            .for_each(|&brick| local.net.expect(brick));
    }

    /// A member would not answer, most likely because one of us is behind.
    pub fn on_declined(&self, tag: super::HoldRef, commit: &mut Participant) {
        if let Some(held) = commit.undecided.hold_mut(tag) {
            held.hold.ask_at = held.hold.ask_at.min(self.next_sweep);
        }
    }

    pub fn on_answer(from: BrickId, answer: &Answer, commit: &mut Participant, local: &mut Local) {
        let Some(held) = commit.undecided.hold_mut(answer.tag) else {
            return;
        };
        let current = local.replicas.get(held.reference.group).map(|it| it.epoch);
        let is_current = current == Some(answer.epoch);
        let tally = held.hold.inquiry.as_deref_mut();
        let counted =
            tally.and_then(|it| it.record(from, answer.epoch, answer.stance).then_some(it));
        let all_answered = counted
            .as_ref()
            .is_some_and(|it| it.said(None).next().is_none());
        if broken(Rule::R6) && answer.stance != Stance::Committed {
            if all_answered {
                commit.settle(answer.tag.slot, false, local);
            }
        } else if counted
            .as_ref()
            .is_some_and(|it| it.verdict() == Some(Verdict::Yes))
        {
            commit.settle(answer.tag.slot, true, local);
        } else if answer.stance == Stance::Refused
            && ((counted.is_some() && is_current) || broken(Rule::R3))
        {
            // R3: in a later epoch, without that member, we may have said "held" and so made it commit.
            commit.settle(answer.tag.slot, false, local);
        }
    }
}
