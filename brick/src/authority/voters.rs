//! Keeps three voters in the authority, or five once the cluster has five bricks.
//!
//! A new voter first learns, and one that is lost goes only when it can never return or has been
//! replaced. A brick that lost its Raft state has a new voter id, so its old votes are never trusted.

use dds_maps::{BrickInfo, VoterId};
use dds_wire::admin::Condition;

use super::consensus::Consensus;
use super::encoding::VoterChange;
use super::healing::View;

pub enum Verdict {
    Fine,
    /// A learner is catching up.
    Waiting,
    Change(VoterChange),
}

pub fn review(view: &View<'_>, consensus: &Consensus) -> Verdict {
    let brick_of = |voter: VoterId| view.map.bricks().find(|brick| brick.voter == voter);
    if let Some(learner) = consensus.learners().next() {
        return match brick_of(learner).map(|brick| view.roster.condition(brick.id)) {
            Some(Condition::Up) if consensus.is_caught_up(learner) => {
                Verdict::Change(VoterChange::Promote(learner))
            }
            Some(Condition::Up | Condition::Silent) => Verdict::Waiting,
            _ => Verdict::Change(VoterChange::Remove(learner)),
        };
    }
    let others = || consensus.voters().filter(|&voter| voter != consensus.voter);
    if let Some(voter) = others().find(|&voter| brick_of(voter).is_none()) {
        return Verdict::Change(VoterChange::Remove(voter));
    }
    let wanted = match view.map.bricks().len() {
        bricks @ ..3 => bricks,
        3..5 => 3,
        _ => 5,
    };
    let is_gone = |&voter: &VoterId| {
        brick_of(voter).is_none_or(|it| view.is_gone(it.id) && !view.roster.is_up(it.id))
    };
    let change = if 1 + others().filter(|voter| !is_gone(voter)).count() < wanted {
        let is_free = |it: &&BrickInfo| consensus.voters().all(|voter| voter != it.voter);
        let mut candidates = view.map.bricks().filter(is_free);
        let candidate = candidates.find(|brick| view.roster.is_up(brick.id));
        candidate.map(|brick| VoterChange::AddLearner(brick.voter))
    } else {
        others().find(is_gone).map(VoterChange::Remove)
    };
    change.map_or(Verdict::Fine, Verdict::Change)
}

/// A voter that could take over from a leader that is stopping.
pub fn successor(view: &View<'_>, consensus: &Consensus) -> Option<VoterId> {
    consensus.voters().find(|&voter| {
        let brick = consensus
            .brick_of(voter)
            .filter(|&brick| view.roster.is_up(brick));
        let stays = brick
            .and_then(|it| view.roster.beat(it))
            .is_some_and(|beat| !beat.stopping);
        voter != consensus.voter && stays
    })
}
