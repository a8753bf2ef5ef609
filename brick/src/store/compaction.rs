//! Reclaims space by copying what is live in the oldest segment to the end of the log.
//!
//! Always the oldest: then no older record remains that a dropped tombstone or marker was hiding, so
//! nothing can come back from the dead. With the log at one and a half times the live data, a byte is
//! copied at most twice for each that is written. A segment's file is reused only once its copies are
//! on disk and the brick's identity says that the log no longer includes it.

use std::time::Duration;

use dds_maps::Moment;

use super::cache::Cache;

use super::log::Log;
use super::mover::Mover;
use super::old_segment::{OldSegment, Stop, Walk};
use super::record::{LogPos, Record, SegmentHeader};
use super::tables::Tables;
use super::warm::{WARM_BATCH, warm};
use crate::disk::{Disk, DiskError, DiskJob, DiskOp, Owner};

/// How much of a segment one turn looks at, at most.
const STEP_BYTES: u32 = 128 << 10;
/// Unless it is behind, it looks at this many bytes for each that is put. At full speed it would take
/// the processor from requests in bursts.
const STRIDE: u32 = 3;
/// And at so much in each such interval, whatever is put.
const IDLE_STEP: (u32, Duration) = (16 << 10, Duration::from_millis(1));
/// Compaction leaves the disk to the foreground while this much waits to be written.
const YIELD_BYTES: usize = 4 << 20;
/// When the log is far too long, puts get one byte for this many that compaction gets through.
const PACE: i64 = 4;
const READ_RETRY: Duration = Duration::from_secs(1);

enum Phase {
    Idle,
    /// A read has failed, and is tried again at this moment.
    Resting(Moment),
    Reading(SegmentHeader),
    /// Held writes and outcomes must move on before the copying starts.
    Read(OldSegment),
    Copying(OldSegment, Walk),
}

pub struct Compactor {
    phase: Phase,
    /// Segments before this generation have been copied out,
    next_generation: u32,
    /// and their copies end here.
    copies_end: LogPos,
    /// Segments up to this generation are compacted whether or not that frees much.
    urgent_through: u32,
    /// The disk is full, and the whole log is being gone through once.
    is_lapping: bool,
    /// What the last such lap left beyond the live bytes.
    unreclaimable_bytes: u64,
    /// The bytes that puts may append while they are paced.
    credit: i64,
    is_pacing: bool,
    /// How much the next step looks at, and when one is due without any put.
    allowance: u32,
    idle_step_at: Moment,
    /// The capacity of the segments that are copied out and not yet trimmed.
    emptied_bytes: u64,
}

impl Compactor {
    pub fn new(log: &Log) -> Self {
        Self {
            phase: Phase::Idle,
            next_generation: log.segments()[0].header.generation,
            copies_end: LogPos::default(),
            urgent_through: 0,
            is_lapping: false,
            unreclaimable_bytes: 0,
            credit: 0,
            is_pacing: false,
            allowance: 0,
            idle_step_at: Moment(0),
            emptied_bytes: 0,
        }
    }

    /// Damage in this segment should be out of the log before the next start finds it.
    pub fn hurry_past(&mut self, generation: u32) {
        self.urgent_through = self.urgent_through.max(generation);
    }

    /// How many segments must yet leave the log for that.
    pub fn urgent_segments(&self, log: &Log) -> usize {
        (log.segments()).partition_point(|it| it.header.generation <= self.urgent_through)
    }

    /// Whether a put may go ahead without letting the log outgrow compaction.
    #[inline]
    pub fn admits(&self) -> bool {
        !self.is_pacing || self.credit > 0
    }

    /// A put of `bytes` goes ahead.
    #[inline]
    pub fn charge(&mut self, bytes: u32) {
        self.credit -= if self.is_pacing { bytes.into() } else { 0 };
        self.allowance = self
            .allowance
            .saturating_add(STRIDE.saturating_mul(bytes))
            .min(STEP_BYTES);
    }

    /// The generation with which the log may now begin.
    pub fn first_needed(&self, log: &Log) -> Option<u32> {
        (self.emptied_bytes > 0 && log.synced() >= self.copies_end).then_some(self.next_generation)
    }

    pub fn trim(&mut self, log: &mut Log, generation: u32) {
        let before = log.capacity_bytes();
        log.trim(generation);
        self.emptied_bytes -= before - log.capacity_bytes();
    }

    /// When the next step is due, if no put brings it on.
    pub fn wake_at(&self, log: &Log) -> Moment {
        match self.has_work(log) {
            true if self.is_behind(log) => Moment(0),
            true => self.idle_step_at,
            false => Moment::NEVER,
        }
    }

    fn is_behind(&self, log: &Log) -> bool {
        self.is_pacing || self.next_generation <= self.urgent_through || log.spares.is_disk_full()
    }

    fn has_work(&self, log: &Log) -> bool {
        matches!(self.phase, Phase::Copying(..)) && log.unwritten_bytes() < YIELD_BYTES
    }

    /// Whether it is still freeing space, so that a full disk may not stay full.
    pub fn is_reclaiming(&self) -> bool {
        !matches!(self.phase, Phase::Idle) || self.emptied_bytes > 0
    }

    /// Starts on the oldest segment if that is due.
    pub fn consider(&mut self, log: &mut Log, live_bytes: u64, disk: &mut Disk, now: Moment) {
        if matches!(self.phase, Phase::Resting(until) if now >= until) {
            self.phase = Phase::Idle;
        }
        let newest = *log.newest();
        let (used, slack) = (
            log.capacity_bytes() - self.emptied_bytes,
            u64::from(newest.capacity),
        );
        let was_pacing =
            std::mem::replace(&mut self.is_pacing, used > live_bytes * 17 / 10 + 4 * slack);
        if !was_pacing {
            self.credit = slack as i64 / PACE;
        }
        // Copying a second segment before the first is freed could use up the last spares.
        let must_wait =
            self.emptied_bytes > 0 && (log.spares.count(1) < 3 || self.emptied_bytes > slack);
        if !matches!(self.phase, Phase::Idle) || must_wait {
            return;
        }
        // On a full disk every byte counts, but a lap frees only what has died since the last one.
        if self.next_generation > self.urgent_through {
            let dead_bytes = used.saturating_sub(live_bytes);
            if std::mem::take(&mut self.is_lapping) {
                self.unreclaimable_bytes = dead_bytes;
            }
            self.unreclaimable_bytes = self.unreclaimable_bytes.min(dead_bytes);
            if log.spares.is_disk_full() && dead_bytes > self.unreclaimable_bytes + slack / 2 {
                self.is_lapping = true;
                self.hurry_past(newest.header.generation - 1);
            }
        }
        if used <= live_bytes * 3 / 2 + 2 * slack && self.next_generation > self.urgent_through {
            return;
        }
        if self.next_generation == newest.header.generation {
            if self.urgent_through == self.next_generation && log.spares.count(1) >= 3 {
                log.seal();
            }
        } else if log.written().generation() > self.next_generation
            && let Some(oldest) = log.segment(self.next_generation)
            && let Some(file) = oldest.file
        {
            let read = DiskOp::read(file.id(), 0, oldest.capacity as usize);
            disk.submit(Owner::Compactor, vec![read]);
            self.phase = Phase::Reading(oldest.header);
        }
    }

    pub fn on_read(&mut self, job: DiskJob, result: Result<(), DiskError>, now: Moment) {
        let bytes = job.ops.into_iter().next().map(DiskOp::into_bytes);
        self.phase = match (&self.phase, bytes, result) {
            (&Phase::Reading(header), Some(bytes), Ok(())) => {
                Phase::Read(OldSegment { header, bytes })
            }
            (.., Ok(())) => Phase::Idle,
            (.., Err(error)) => {
                tracing::error!(%error, "compaction cannot go on");
                Phase::Resting(now + READ_RETRY)
            }
        };
    }

    /// The segment that was just read. Pass it to [`Self::start_copying`].
    pub fn take_read(&mut self) -> Option<OldSegment> {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Read(segment) => return Some(segment),
            other => self.phase = other,
        }
        None
    }

    pub fn start_copying(&mut self, segment: OldSegment, tables: &Tables) {
        let walk = Walk::new(&segment, tables);
        self.phase = Phase::Copying(segment, walk);
    }

    /// Does a bounded share of the copying.
    pub fn step(&mut self, log: &mut Log, tables: &mut Tables, cache: &mut Cache, now: Moment) {
        if !self.has_work(log) {
            return;
        }
        let mut step_bytes = std::mem::take(&mut self.allowance);
        if self.is_behind(log) {
            step_bytes = STEP_BYTES;
        } else if now >= self.idle_step_at {
            (step_bytes, self.idle_step_at) = (step_bytes.max(IDLE_STEP.0), now + IDLE_STEP.1);
        }
        let Phase::Copying(segment, walk) = &mut self.phase else {
            return;
        };
        let mut mover = Mover { log, tables, cache };
        let (start, generation) = (walk.offset, segment.generation());
        let (mut batch, mut stop) = (Vec::with_capacity(WARM_BATCH), None);
        while stop.is_none() && walk.offset - start < step_bytes {
            while stop.is_none() && batch.len() < WARM_BATCH && walk.offset - start < step_bytes {
                match walk.next(segment) {
                    Ok((record, offset)) => {
                        let is_entry = matches!(record, Record::Entry { .. });
                        let at = LogPos::new(generation, offset);
                        batch.extend(record.item().map(|item| (item, at, is_entry)));
                    }
                    Err(why) => stop = Some(why),
                }
            }
            let are_live = walk.is_selective();
            let keys = batch
                .iter()
                .map(|&((table, item), ..)| (table, item.key, are_live));
            warm(mover.tables, mover.cache, keys);
            for (item, at, is_entry) in batch.drain(..) {
                mover.move_if_live(item, at, is_entry);
            }
        }
        if stop == Some(Stop::Damaged) {
            mover.salvage(segment);
        }
        let is_finished = stop.is_some();
        let capacity = mover.log.segment(generation).map_or(0, |it| it.capacity);
        let passed = if is_finished { capacity } else { walk.offset }.saturating_sub(start);
        self.credit = (self.credit + i64::from(passed) / PACE).min(i64::from(capacity) / PACE);
        if is_finished {
            mover.carry_floors(generation);
            let mut generations = log.segments().iter().map(|it| it.header.generation);
            let next = generations.find(|&next| next > generation);
            self.next_generation = next.expect("the newest segment is never compacted");
            self.emptied_bytes += u64::from(capacity);
            self.copies_end = log.sync_in_background();
            self.phase = Phase::Idle;
        }
    }
}
