//! Tells clients how much they may send: a fair share of the brick's prepares, and permits under a
//! table's rate limit. The library keeps the rest waiting, where it costs the brick nothing.

use std::time::Duration;

use dds_maps::{IdMap, Moment, Position, RateLimit, TableId};
use dds_wire::LinkId;
use dds_wire::message::Message;

use crate::local::Local;

/// A client counts as a writer for one or two of these after its last prepare.
const PERIOD: Duration = Duration::from_millis(100);
const LEAST_ALLOWANCE: u32 = 2;
/// Smaller batches waste the brick's time on system calls, so the budget stretches this far for them.
const WORTHWHILE_BATCH: u32 = 48;
const BUDGET_STRETCH: u32 = 4;
/// A client gets permits for this far ahead at most, so that others soon have their turn.
const LONGEST_LOAN: Duration = Duration::from_millis(10);

/// Past this none is lent, or callers that give up could run up a debt that shuts everyone out.
const DEEPEST_DEBT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
struct Writer {
    link: LinkId,
    /// The end of the period in which it last wrote.
    counted_until: Moment,
    allowance: u32,
}

/// A token bucket, in millionths of a permit. It is negative while permits are out on loan.
struct Bucket {
    level: i64,
    filled_at: Moment,
}

impl Bucket {
    const PERMIT: i64 = 1_000_000;

    /// Gives up to `wanted` permits, and how long they must wait to be used.
    fn take(&mut self, wanted: u32, limit: RateLimit, now: Moment) -> (u32, Duration) {
        let (rate, burst) = (i64::from(limit.per_second.max(1)), i64::from(limit.burst));
        let flow = |span: Duration| (span.as_micros() as i64).saturating_mul(rate);
        let level = self.level.saturating_add(flow(now - self.filled_at));
        let level = level.min(burst * Self::PERMIT);
        if level < -flow(DEEPEST_DEBT) {
            return (0, DEEPEST_DEBT / 4);
        }
        let count = ((level.max(flow(LONGEST_LOAN)) / Self::PERMIT).max(1)).min(wanted.into());
        (self.level, self.filled_at) = (level.saturating_sub(count * Self::PERMIT), now);
        let debt = self.level.min(0).unsigned_abs();
        (
            count as u32,
            Duration::from_micros(debt.div_ceil(rate as u64)),
        )
    }
}

fn allowance(budget: u32, writers: u32) -> u32 {
    let stretched =
        (budget.saturating_mul(BUDGET_STRETCH) / writers).min(WORTHWHILE_BATCH.min(budget));
    (budget / writers).max(stretched).max(LEAST_ALLOWANCE)
}

pub struct Admission {
    /// The unanswered prepares that all writers together are allowed.
    budget: u32,
    /// By the slots of their links.
    writers: Vec<Writer>,
    period_ends: Moment,
    /// The writers in the last period, and in this one so far.
    counts: [u32; 2],
    buckets: IdMap<TableId, Bucket>,
}

impl Admission {
    pub fn new(budget: u32) -> Self {
        Self {
            budget,
            writers: Vec::new(),
            period_ends: Moment(0),
            counts: [0; 2],
            buckets: IdMap::default(),
        }
    }

    /// Tells a client its allowance, if that has changed.
    #[inline]
    pub fn on_prepare(&mut self, link: LinkId, local: &mut Local) {
        let writer = self.writers.get(link.slot());
        if writer.is_none_or(|it| it.link != link || it.counted_until <= local.now) {
            self.count(link, local);
        }
    }

    #[cold]
    fn count(&mut self, link: LinkId, local: &mut Local) {
        if local.now >= self.period_ends {
            let is_next = local.now < self.period_ends + PERIOD;
            self.counts = [if is_next { self.counts[1] } else { 0 }, 0];
            self.period_ends = local.now + PERIOD;
        }
        self.counts[1] += 1;
        let allowance = allowance(self.budget, self.counts[0].max(self.counts[1]));
        self.writers
            .resize(self.writers.len().max(link.slot() + 1), Writer::default());
        let writer = Writer {
            link,
            counted_until: self.period_ends,
            allowance,
        };
        let before = std::mem::replace(&mut self.writers[link.slot()], writer);
        if (before.link, before.allowance) != (link, allowance) {
            local.net.links.send(link, &Message::Allowance(allowance));
        }
    }

    pub fn on_want_permits(
        &mut self,
        link: LinkId,
        table: TableId,
        wanted: u32,
        local: &mut Local,
    ) {
        let map = local.maps.active().open_table(table);
        let limit = map.and_then(|it| it.info.rate_limit);
        let keeper = map.and_then(|it| it.groups.locate(Position::MIN).1.bricks().next());
        if limit.is_none() || keeper != Some(local.net.me) {
            // The client may be behind.
            local.locate(link, table, Position::MIN, 1);
        }
        let (count, wait) = match limit {
            Some(limit) => {
                let full = Bucket {
                    level: i64::MAX,
                    filled_at: local.now,
                };
                self.buckets
                    .entry(table)
                    .or_insert(full)
                    .take(wanted, limit, local.now)
            }
            None => (wanted, Duration::ZERO),
        };
        let micros = u32::try_from(wait.as_micros()).unwrap_or(u32::MAX);
        local
            .net
            .links
            .send(link, &Message::Permits(table, count, micros));
    }

    pub fn follow_maps(&mut self, local: &Local) {
        let is_limited = |id| {
            (local.maps.active().open_table(id)).is_some_and(|it| it.info.rate_limit.is_some())
        };
        self.buckets.retain(|&id, _| is_limited(id));
    }
}

#[test]
fn a_bucket_gives_its_burst_at_once_and_then_its_rate() {
    let limit = RateLimit::new(1000, 50);
    let mut bucket = Bucket {
        level: i64::MAX,
        filled_at: Moment(0),
    };
    let mut take = |wanted, millis: u64| {
        let (count, wait) = bucket.take(wanted, limit, Moment(millis * 1000));
        (count, wait.as_millis())
    };
    assert_eq!(take(u32::MAX, 0), (50, 0));
    assert_eq!(
        [take(99, 0), take(3, 0), take(99, 13)],
        [(10, 10), (3, 13), (10, 10)]
    );
    assert_eq!(take(99, 3_600_000), (50, 0));
    let lent: u32 = (0..9999).map(|_| take(1, 3_600_000).0).sum();
    assert_eq!(lent, 1001);
}

#[test]
fn many_writers_get_worthwhile_batches_within_a_bound() {
    let allowances = [1, 8, 160, 1024, 10_000].map(|writers| allowance(2048, writers));
    assert_eq!(allowances, [2048, 256, 48, 8, 2]);
}
