//! Sends a [`Work`] at a pace, checks the answers, and counts the successes.

use std::time::{Duration, Instant};

use ddslib::{Core, Error, RequestId};
use hdrhistogram::Histogram;

use crate::load::turn;
use crate::work::{Requests, Work};

/// An open loop that has fallen behind catches up by this many requests a turn, so that it still
/// collects answers.
const MOST_PER_TURN: u64 = 4096;

/// When requests are sent.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// This many are kept in flight.
    Closed(usize),
    /// This many a second, evenly spaced, however slowly they are answered. Latency counts from when a
    /// request was due, so a stall shows in all the requests that it has held up.
    Open(f64),
}

/// What one or more generators have achieved.
pub struct Tally {
    latencies: Histogram<u64>,
    /// From the first request to the last completion.
    pub elapsed: Duration,
    /// Requests that were turned away unsent, for overload.
    pub refusals: u64,
    /// Requests that failed otherwise, or read a wrong value.
    pub errors: u64,
    /// What went wrong first.
    pub first_error: Option<String>,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            latencies: Histogram::new(2).expect("two digits are a valid precision"),
            elapsed: Duration::ZERO,
            refusals: 0,
            errors: 0,
            first_error: None,
        }
    }
}

impl Tally {
    /// Requests that succeeded, with the right value if they read one.
    pub fn successes(&self) -> u64 {
        self.latencies.len()
    }

    /// Successes per second.
    pub fn rate(&self) -> f64 {
        self.successes() as f64 / self.elapsed.as_secs_f64()
    }

    /// The latency that this share of the successes stayed within.
    pub fn micros(&self, quantile: f64) -> u64 {
        self.latencies.value_at_quantile(quantile)
    }

    /// Adds a generator that ran at the same time.
    pub fn merge(&mut self, other: &Self) {
        self.latencies += &other.latencies;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.refusals += other.refusals;
        self.errors += other.errors;
        self.first_error = self.first_error.take().or(other.first_error.clone());
    }

    fn fail(&mut self, cause: impl FnOnce() -> String) {
        self.errors += 1;
        self.first_error.get_or_insert_with(cause);
    }
}

/// Starts requests for `span`, and waits for the last. After each turn `watch` gets the time and the
/// tally so far.
pub fn generate(
    core: &mut Core,
    work: &Work,
    (pace, span): (Pace, Duration),
    watch: &mut dyn FnMut(Duration, &Tally),
) -> Result<Tally, Error> {
    let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
    let (mut requests, mut tally) = (Requests::new(work, seed), Tally::default());
    // For each request id: its key's number, and when it was due.
    let mut in_flight = slab::Slab::<(u64, Duration)>::new();
    let (began, mut now, mut sent) = (Instant::now(), Duration::ZERO, 0);
    while now < span || !in_flight.is_empty() {
        let due_at = |number: u64| match pace {
            Pace::Closed(_) => now,
            Pace::Open(rate) => Duration::from_secs_f64(number as f64 / rate),
        };
        let due = match pace {
            _ if now >= span => 0,
            Pace::Closed(depth) => (depth - in_flight.len()) as u64,
            Pace::Open(rate) => ((now.as_secs_f64() * rate) as u64 + 1 - sent).min(MOST_PER_TURN),
        };
        for _ in 0..due {
            let (number, request) = requests.next();
            let id = in_flight.insert((number, due_at(sent)));
            core.submit(RequestId(id as u64), request);
            sent += 1;
        }
        let patience = match pace {
            Pace::Open(_) if now < span => due_at(sent).saturating_sub(now),
            _ => Duration::from_millis(100),
        };
        turn(core, patience)?;
        now = began.elapsed();
        while let Some(completion) = core.next_completion() {
            let (number, since) = in_flight.remove(completion.id.0 as usize);
            match completion.result {
                Ok(response) if requests.accepts(number, &response) => {
                    _ = (tally.latencies).record(now.saturating_sub(since).as_micros() as u64);
                }
                Ok(_) => tally.fail(|| format!("key number {number} has a wrong value, or none")),
                Err(Error::Overloaded) => tally.refusals += 1,
                Err(error) => tally.fail(|| error.to_string()),
            }
        }
        watch(now, &tally);
    }
    tally.elapsed = now;
    Ok(tally)
}
