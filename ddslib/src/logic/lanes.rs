//! Keeps one client's writes to one key in order, and lets those that wait together go as one.
//!
//! They wait for each other here rather than at the bricks, where all but one would be refused. A
//! transaction queues in the lane of every key that it changes. All lanes are in the order of
//! submission, so no cycle can form.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::time::Duration;

use dds_maps::{IdMap, KeyHash, Moment, TableId, WallMillis};
use slab::Slab;
use smallvec::{SmallVec, smallvec};

use super::outbox::{Outbox, Outcome, Ticket};
use crate::job::{Commit, Job, Step, Target};
use crate::table::TableRef;
use crate::write::Effect;
use crate::{Response, Write, Written};

/// Steps go as one only if their deadlines are this close, since the earliest then holds for all.
const MERGE_WINDOW: Duration = Duration::from_millis(100);
/// Each needs a version of its own within one tick.
const MAX_MERGED: usize = 512;

/// The hash is seeded, and keys that collide merely queue.
type Lane = (TableId, KeyHash);

pub fn lane_of(table: TableRef, key: &[u8]) -> Lane {
    (table.id, KeyHash::of(key, table.seed))
}

enum Work {
    /// Changes of one key.
    Steps(Target, SmallVec<[(Ticket, Step); 1]>),
    Other(Ticket, Box<Job>),
}

/// What a turn that has come consists of.
pub enum Duty {
    /// One write that stands for all its steps.
    Write(Commit),
    /// Steps that need the key's record. Their tickets are the doer's to finish.
    Update(Target, Vec<(Ticket, Step)>),
    Other(Job),
}

struct Turn {
    lanes: SmallVec<[Lane; 1]>,
    /// In how many lanes another turn is still ahead.
    behind: usize,
    followers: SmallVec<[usize; 2]>,
    deadline: Moment,
    /// `None` once it has begun.
    work: Option<Work>,
    /// From then on, who waits for its outcome; for a write, each with whether it puts.
    tickets: SmallVec<[(Ticket, bool); 1]>,
}

#[derive(Default)]
pub struct Lanes {
    turns: Slab<Turn>,
    newest: IdMap<Lane, usize>,
    /// Turns that have come. Until they begin, more steps can join them.
    due: VecDeque<usize>,
}

/// Whether a step needs no knowledge of the key, and leaves no doubt whether it is present.
fn is_blind(step: &Step, now: WallMillis) -> bool {
    match step {
        Step::Write(None, Effect::Put(_, Some(lifetime))) => !lifetime.is_over(now),
        Step::Write(test, _) => test.is_none(),
        Step::Update(_) => false,
    }
}

impl Lanes {
    /// Queues a step.
    #[inline]
    pub fn push_step(&mut self, ticket: Ticket, target: Target, step: Step, deadline: Moment) {
        let lane = lane_of(target.0, &target.1);
        if let Some(last) = self.newest.get(&lane).map(|&slot| &mut self.turns[slot])
            && let Some(Work::Steps((_, key), steps)) = &mut last.work
            && *key == target.1
            && steps.len() < MAX_MERGED
            && deadline - last.deadline <= MERGE_WINDOW
        {
            steps.push((ticket, step));
            return;
        }
        self.push(
            smallvec![lane],
            Work::Steps(target, smallvec![(ticket, step)]),
            deadline,
        )
    }

    /// Queues a job that changes keys in `lanes`.
    pub fn push_job(
        &mut self,
        ticket: Ticket,
        lanes: SmallVec<[Lane; 1]>,
        job: Job,
        deadline: Moment,
    ) {
        self.push(lanes, Work::Other(ticket, Box::new(job)), deadline)
    }

    #[inline]
    fn push(&mut self, lanes: SmallVec<[Lane; 1]>, work: Work, deadline: Moment) {
        let (slot, mut behind) = (self.turns.vacant_key(), 0);
        for &lane in &lanes {
            if let Some(ahead) = self.newest.insert(lane, slot).filter(|&it| it != slot) {
                self.turns[ahead].followers.push(slot);
                behind += 1;
            }
        }
        self.turns.insert(Turn {
            lanes,
            behind,
            followers: SmallVec::new(),
            deadline,
            work: Some(work),
            tickets: SmallVec::new(),
        });
        self.due.extend((behind == 0).then_some(slot));
    }

    /// Begins a turn that has come. Gives its slot, what is to be done for it, and by when.
    #[inline]
    pub fn begin_next(&mut self, now: WallMillis) -> Option<(usize, Duty, Moment)> {
        let slot = self.due.pop_front()?;
        let turn = &mut self.turns[slot];
        let duty = match turn.work.take().expect("a turn comes once") {
            Work::Other(ticket, job) => {
                turn.tickets.push((ticket, false));
                Duty::Other(*job)
            }
            Work::Steps(target, steps)
                if matches!(steps[..], [(_, Step::Write(..))])
                    || steps.iter().all(|it| is_blind(&it.1, now)) =>
            {
                let (mut write, merged) = (
                    Write::of(target.0, target.1, Effect::Keep),
                    steps.len() as u64 - 1,
                );
                for (ticket, step) in steps {
                    if let Step::Write(test, effect) = step {
                        (write.test, write.effect) = (test, effect);
                    }
                    turn.tickets
                        .push((ticket, matches!(write.effect, Effect::Put(..))));
                }
                Duty::Write(Commit {
                    merged,
                    ..Commit::new([write].into())
                })
            }
            Work::Steps(target, steps) => Duty::Update(target, steps.into_vec()),
        };
        Some((slot, duty, turn.deadline))
    }

    /// Ends a turn, and gives its outcome to all that it stood for.
    #[inline]
    pub fn end(&mut self, slot: usize, mut outcome: Outcome, outbox: &mut Outbox) {
        let Turn {
            lanes,
            followers,
            mut tickets,
            ..
        } = self.turns.remove(slot);
        let (last, merged) = (tickets.pop(), tickets.len() as u64);
        for (number, (ticket, is_put)) in (0..).zip(tickets) {
            let its_outcome = match &mut outcome {
                Ok(Response::Written(whole)) => Ok(Response::Written(Written {
                    version: whole.version - merged + number,
                    was_present: std::mem::replace(&mut whole.was_present, is_put),
                    stamped: whole.stamped,
                })),
                other => other.clone(),
            };
            outbox.finish(ticket, its_outcome);
        }
        if let Some((ticket, _)) = last {
            outbox.finish(ticket, outcome);
        }
        for lane in lanes {
            if let Entry::Occupied(newest) = self.newest.entry(lane)
                && *newest.get() == slot
            {
                newest.remove();
            }
        }
        for follower in followers {
            let behind = &mut self.turns[follower].behind;
            *behind -= 1;
            self.due.extend((*behind == 0).then_some(follower));
        }
    }
}
