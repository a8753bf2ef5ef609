//! Has bricks check the checksums of their files, several at once.

use dds_maps::{BrickId, Position};
use dds_wire::check::{Check, Checked};
use dds_wire::message::Tag;

use super::Terms;
use super::call::Call;
use super::findings::{Findings, address};
use crate::FaultKind;
use crate::logic::cluster::{Cluster, Obstacle};

const BRICKS_AT_ONCE: usize = 64;

struct Walk {
    brick: BrickId,
    call: Call,
    checked_bytes: u64,
    share_done: f64,
    /// Once its files are read: the least that it has had left to mend.
    unmended: Option<u64>,
}

pub struct Disks {
    /// The name of the walk on every brick.
    number: u64,
    waiting: Vec<BrickId>,
    walks: Vec<Walk>,
    bricks: usize,
}

impl Disks {
    pub fn new(waiting: Vec<BrickId>, number: u64) -> Self {
        let (bricks, walks) = (waiting.len(), Vec::new());
        Self {
            number,
            waiting,
            walks,
            bricks,
        }
    }

    pub fn share_done(&self) -> f64 {
        let under_way = self.walks.iter().map(|it| 1.0 - it.share_done).sum::<f64>();
        1.0 - (self.waiting.len() as f64 + under_way) / self.bricks.max(1) as f64
    }

    /// Asks for the next steps. Gives `Some` at the end.
    pub fn advance(
        &mut self,
        terms: Terms,
        findings: &mut Findings,
        cluster: &mut Cluster,
    ) -> Option<()> {
        let now = cluster.now.steady;
        // Checking again is of no use before the repairs are done, or have stalled.
        let awaits_repairs = terms.repairs && findings.has_faults();
        let ended = self.walks.extract_if(.., |it| {
            it.call.is_overdue(terms, now)
                || it.unmended.is_some_and(|left| left == 0 || !awaits_repairs)
        });
        for walk in ended {
            findings.disk_bytes = findings.disk_bytes.saturating_add(walk.checked_bytes);
            if walk.unmended.is_none() {
                let (brick, why) = (
                    address(walk.brick, cluster),
                    cluster.explain(walk.call.obstacle),
                );
                findings.note_brick(format!(
                    "Brick {brick}: its files were not all checked, because {why}."
                ));
            }
        }
        while self.walks.len() < BRICKS_AT_ONCE
            && let Some(brick) = self.waiting.pop()
        {
            self.walks.push(Walk {
                brick,
                call: Call::new(now),
                checked_bytes: 0,
                share_done: 0.0,
                unmended: None,
            });
        }
        for walk in &mut self.walks {
            walk.call
                .pursue((walk.brick, Check::Disk(self.number)), terms, cluster);
            if walk.call.is_slow(now) && cluster.peers.failure(walk.brick).is_some() {
                // It may be back at another address.
                cluster.repair(terms.table, Position::MIN);
            }
        }
        self.walks.is_empty().then_some(())
    }

    pub fn on_checked(
        &mut self,
        (tag, checked): (Tag, Checked),
        findings: &mut Findings,
        cluster: &Cluster,
    ) {
        let now = cluster.now.steady;
        let mut walks = self.walks.iter_mut();
        let Some(walk) = walks.find_map(|it| it.call.answered(tag, now).map(|_| it)) else {
            return;
        };
        let report = match checked {
            Checked::Disk(report) => report,
            Checked::Declined(why) => return walk.call.obstacle = Obstacle::Declined(why),
            Checked::Replicas(_) => return,
        };
        for (name, offset) in report.damage {
            findings.note(walk.brick, FaultKind::DamagedFile { name, offset }, cluster);
        }
        // A brick that has restarted begins its walk anew.
        let unmended = (report.left_bytes == 0)
            .then(|| report.unmended.min(walk.unmended.unwrap_or(u64::MAX)));
        let done = report.checked_bytes as f64;
        let share_done = done / (done + report.left_bytes as f64).max(1.0);
        if (report.checked_bytes, share_done, unmended)
            != (walk.checked_bytes, walk.share_done, walk.unmended)
        {
            (walk.checked_bytes, walk.share_done, walk.unmended) =
                (report.checked_bytes, share_done, unmended);
            walk.call = Call::new(now);
        }
    }
}
