//! Verifies a table. The bricks do the work, a step at a time; this asks for the steps.
//!
//! A pass has the `replicas` compared in scan order, and then the `disks` of all the members that it
//! met checked. Only a step has a deadline. What cannot be checked by then goes into the `findings`.

mod call;
mod disks;
mod findings;
mod replicas;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use dds_maps::{Moment, TableId};
use dds_wire::check::Checked;
use dds_wire::message::{Decline, Tag};
use slab::Slab;

use self::disks::Disks;
use self::findings::Findings;
use self::replicas::Replicas;
use super::cluster::Cluster;
use super::outbox::{Outbox, Outcome, Ticket};
use crate::{Error, Response, VerifyOptions, VerifyProgress};

/// A repair takes one pass and its proof another. The others are for repairs that a fault cut short.
const MAX_PASSES: u32 = 4;

/// What the steps of one verification go by.
#[derive(Clone, Copy)]
struct Terms {
    slot: usize,
    table: TableId,
    repairs: bool,
    /// How long a step is retried.
    patience: Duration,
}

enum Phase {
    Replicas(Replicas),
    Disks(Disks),
}

struct Run {
    ticket: Ticket,
    terms: Terms,
    options: VerifyOptions,
    started: Moment,
    passes: u32,
    phase: Phase,
    findings: Findings,
}

pub struct Verifier {
    runs: Slab<Run>,
    random: fastrand::Rng,
}

impl Run {
    /// Asks for the steps that are due. Gives the result once there is one.
    fn advance(&mut self, random: &mut fastrand::Rng, cluster: &mut Cluster) -> Option<Outcome> {
        if let Some(error) = cluster.routes.bar(self.terms.table) {
            return Some(Err(error));
        } else if let Some(error) = cluster.hopeless(self.started) {
            return Some(Err(error));
        }
        let (terms, findings) = (self.terms, &mut self.findings);
        loop {
            self.phase = match &mut self.phase {
                Phase::Replicas(replicas) => {
                    let bricks = replicas.advance(terms, findings, cluster)?;
                    Phase::Disks(Disks::new(bricks, random.u64(..)))
                }
                Phase::Disks(disks) => {
                    disks.advance(terms, findings, cluster)?;
                    if !terms.repairs || !findings.has_faults() || self.passes == MAX_PASSES {
                        return Some(Ok(Response::Verification(Box::new(findings.conclude()))));
                    }
                    self.passes += 1;
                    findings.begin_pass();
                    Phase::Replicas(Replicas::new(cluster.now.steady))
                }
            };
        }
    }

    fn on_checked(&mut self, tag: Tag, checked: Checked, cluster: &mut Cluster) {
        let (terms, findings) = (self.terms, &mut self.findings);
        let share = match &mut self.phase {
            Phase::Replicas(replicas) => {
                replicas.on_checked((tag, checked), terms, findings, cluster);
                replicas.share_done() / 2.0
            }
            Phase::Disks(disks) => {
                disks.on_checked((tag, checked), findings, cluster);
                0.5 + disks.share_done() / 2.0
            }
        };
        // Its panic must not end the thread that serves the client's other requests.
        (self.options.on_progress).take_if(|observe| {
            catch_unwind(AssertUnwindSafe(|| observe.0(VerifyProgress { share }))).is_err()
        });
    }
}

impl Verifier {
    pub fn new(random: fastrand::Rng) -> Self {
        let runs = Slab::new();
        Self { runs, random }
    }

    /// The next sweep takes its first step.
    pub fn start(
        &mut self,
        ticket: Ticket,
        (table, options): (TableId, VerifyOptions),
        patience: Duration,
        now: Moment,
    ) {
        let (slot, repairs) = (self.runs.vacant_key(), options.repairs);
        self.runs.insert(Run {
            ticket,
            terms: Terms {
                slot,
                table,
                repairs,
                patience,
            },
            options,
            started: now,
            passes: 1,
            phase: Phase::Replicas(Replicas::new(now)),
            findings: Findings::default(),
        });
    }

    pub fn on_checked(
        &mut self,
        tag: Tag,
        checked: Checked,
        cluster: &mut Cluster,
        outbox: &mut Outbox,
    ) {
        let slot = tag.slot as usize;
        let Some(run) = self.runs.get_mut(slot) else {
            return;
        };
        if checked == Checked::Declined(Decline::Forbidden) {
            let error = Error::Forbidden("verifying takes an admin's certificate".into());
            return outbox.finish(self.runs.remove(slot).ticket, Err(error));
        }
        run.on_checked(tag, checked, cluster);
        if let Some(outcome) = run.advance(&mut self.random, cluster) {
            outbox.finish(self.runs.remove(slot).ticket, outcome);
        }
    }

    pub fn sweep(&mut self, cluster: &mut Cluster, outbox: &mut Outbox) {
        let runs = self.runs.iter_mut();
        let finished =
            runs.filter_map(|(slot, run)| Some((slot, run.advance(&mut self.random, cluster)?)));
        for (slot, outcome) in finished.collect::<Vec<_>>() {
            outbox.finish(self.runs.remove(slot).ticket, outcome);
        }
    }
}
