//! A closed-loop load: a fixed number of requests in flight, on keys drawn uniformly.

use std::time::{Duration, Instant};

use ddslib::{Config, Core, Error, Key, Request, RequestId, Response, Table};
use hdrhistogram::Histogram;
use serde::Serialize;

/// Every value starts with a number that its key and the rest of it must match.
const STAMP_BYTES: usize = 8;
/// Loading keeps up to this many puts, or this many bytes, in flight.
const LOADING: (usize, usize) = (1000, 16 << 20);

/// What each request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    /// Reads a key, after all keys have been written once.
    Get,
    /// Writes a key.
    Put,
}

/// The shape of a load.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Options {
    /// What each request does.
    pub op: Op,
    /// How many different keys there are. Each is `bench:` and a number of at least ten digits.
    pub keys: u64,
    /// The bytes in a value.
    pub value_size: usize,
    /// How many requests are in flight.
    pub depth: usize,
    /// How long new requests are started for.
    pub seconds: f64,
}

/// What a load achieved.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What was asked for.
    #[serde(flatten)]
    pub options: Options,
    /// Requests that succeeded, with the right value if they read one.
    pub ops: u64,
    /// Those, per second from the first request to the last completion.
    pub ops_per_s: f64,
    /// Requests that failed or read a wrong value.
    pub errors: u64,
    /// What went wrong first.
    pub first_error: Option<String>,
    /// The median latency of the successes. In a closed loop it mostly reflects the depth.
    pub p50_micros: u64,
    /// Their 99th percentile.
    pub p99_micros: u64,
    /// The slowest of them.
    pub max_micros: u64,
}

/// How far a run has come.
#[derive(Clone, Copy, Debug)]
pub enum Progress {
    /// This many keys have been written for the gets to read.
    Loading(u64),
    /// The measurement has run this long.
    Running(Duration),
}

/// The key of this number.
pub fn key(number: u64) -> Key {
    const TEN_DIGITS: u64 = 10_000_000_000;
    if number >= TEN_DIGITS {
        return format!("bench:{number}").into();
    }
    let (mut key, mut rest) = (*b"bench:0000000000", number);
    for digit in key.iter_mut().rev().take(10) {
        (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
    }
    (&key).into()
}

/// Fills `value` with bytes that follow from the key's number and `stamp`.
pub fn fill(value: &mut [u8], number: u64, stamp: u64) {
    // A value too short for a stamp is the same for every write of its key.
    let stamp = if value.len() > STAMP_BYTES {
        stamp
    } else {
        number
    };
    let mut word = stamp;
    let mut next = || {
        let bytes = word.to_le_bytes();
        word = word.rotate_left(9) ^ number.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
        bytes
    };
    let (words, rest) = value.as_chunks_mut::<STAMP_BYTES>();
    words.iter_mut().for_each(|word| *word = next());
    rest.copy_from_slice(&next()[..rest.len()]);
}

/// Whether `value` is what [`fill`] makes for this key in a buffer like `scratch`.
pub fn is_right(value: &[u8], number: u64, scratch: &mut [u8]) -> bool {
    fill(
        scratch,
        number,
        value
            .first_chunk()
            .map_or(0, |stamp| u64::from_le_bytes(*stamp)),
    );
    value == scratch
}

/// Turns `core` once.
pub fn turn(core: &mut Core, patience: Duration) -> Result<(), Error> {
    core.turn(patience)
        .map_err(|error| Error::Unavailable(error.to_string()))
}

/// Runs one request on a `core` that has no other in flight.
pub fn call(core: &mut Core, request: Request) -> Result<Response, Error> {
    core.submit(RequestId(0), request);
    loop {
        turn(core, Duration::from_secs(1))?;
        if let Some(completion) = core.next_completion() {
            return completion.result;
        }
    }
}

/// Writes each of the first `keys` keys once.
pub fn preload(
    core: &mut Core,
    table: &Table,
    (keys, value_size): (u64, usize),
    progress: &mut dyn FnMut(Progress),
) -> Result<(), Error> {
    let depth = (LOADING.1 / value_size.max(1)).clamp(1, LOADING.0) as u64;
    let (mut value, mut submitted, mut done) = (vec![0; value_size], 0, 0);
    while done < keys {
        while submitted < keys.min(done + depth) {
            fill(&mut value, submitted, submitted);
            core.submit(
                RequestId(submitted),
                Request::put(table, key(submitted), &value),
            );
            submitted += 1;
        }
        turn(core, Duration::from_secs(1))?;
        while let Some(completion) = core.next_completion() {
            completion.result?;
            done += 1;
        }
        progress(Progress::Loading(done));
    }
    Ok(())
}

fn check(options: &Options) -> Result<Duration, Error> {
    let duration = Duration::try_from_secs_f64(options.seconds).ok();
    let duration = duration.filter(|it| !it.is_zero() && it.as_secs() <= 365 * 86_400);
    let cause = match duration {
        None => "seconds must be above 0, and at most a year",
        _ if options.keys == 0 => "keys must be at least 1",
        _ if !(1..=1 << 20).contains(&options.depth) => "depth must be from 1 to 1048576",
        _ if options.value_size > ddslib::MAX_VALUE_BYTES => "a value is at most 16 MiB",
        _ if options.op == Op::Put && options.depth * (options.value_size + 32) > 255 << 20 => {
            "depth times value size must stay under 255 MiB"
        }
        Some(duration) => return Ok(duration),
    };
    Err(Error::Invalid(cause.into()))
}

/// Runs a load on `table` of the cluster that `config` names, from this one thread.
pub fn run(
    config: Config,
    table: &str,
    options: Options,
    progress: &mut dyn FnMut(Progress),
) -> Result<Report, Error> {
    let duration = check(&options)?;
    let mut core = Core::new(config.max_in_flight(options.depth.max(LOADING.0)))?;
    let Response::Table(table) = call(&mut core, Request::open(table))? else {
        unreachable!("opening a table gives a table");
    };
    if options.op == Op::Get {
        preload(
            &mut core,
            &table,
            (options.keys, options.value_size),
            progress,
        )?;
    }
    let mut random = fastrand::Rng::with_seed(std::process::id().into());
    let mut latencies = Histogram::<u64>::new(2).expect("two digits are a valid precision");
    let (mut errors, mut first_error) = (0, None);
    let mut value = vec![0; options.value_size];
    let (began, mut now) = (Instant::now(), Duration::ZERO);
    // For each request id: its key's number, and when it was submitted.
    let mut in_flight = vec![(0, now); options.depth];
    let mut free: Vec<_> = (0..options.depth).collect();
    loop {
        if now >= duration && free.len() == options.depth {
            break;
        }
        while let Some(slot) = free.pop_if(|_| now < duration) {
            let number = random.u64(..options.keys);
            in_flight[slot] = (number, now);
            let request = match options.op {
                Op::Get => Request::get(&table, key(number)),
                Op::Put => {
                    fill(&mut value, number, random.u64(..));
                    Request::put(&table, key(number), &value)
                }
            };
            core.submit(RequestId(slot as u64), request);
        }
        turn(&mut core, Duration::from_millis(100))?;
        let before = std::mem::replace(&mut now, began.elapsed());
        while let Some(completion) = core.next_completion() {
            let (number, since) = in_flight[completion.id.0 as usize];
            free.push(completion.id.0 as usize);
            let fault = match completion.result {
                Ok(Response::Written(_)) => None,
                Ok(Response::Record(Some(it))) if is_right(&it.value, number, &mut value) => None,
                Ok(_) => Some(format!("key {:?} has a wrong value, or none", key(number))),
                Err(error) => Some(error.to_string()),
            };
            match fault {
                None => _ = latencies.record((now - since).as_micros() as u64),
                Some(fault) => (errors, first_error) = (errors + 1, first_error.or(Some(fault))),
            }
        }
        if before.as_millis() / 100 != now.as_millis() / 100 {
            progress(Progress::Running(now));
        }
    }
    Ok(Report {
        options,
        ops: latencies.len(),
        ops_per_s: (latencies.len() as f64 / now.as_secs_f64()).round(),
        errors,
        first_error,
        p50_micros: latencies.value_at_quantile(0.5),
        p99_micros: latencies.value_at_quantile(0.99),
        max_micros: latencies.max(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_passes_only_whole_and_under_its_own_key() {
        for size in [1, 8, 16, 150] {
            let (mut value, mut scratch) = (vec![0; size], vec![0; size]);
            fill(&mut value, 5, 77);
            assert!(is_right(&value, 5, &mut scratch));
            assert!(!is_right(&value, 6, &mut scratch));
            assert!(!is_right(&value[1..], 5, &mut scratch));
            value[size - 1] ^= 1;
            assert!(!is_right(&value, 5, &mut scratch));
        }
    }

    #[test]
    fn keys_take_sixteen_bytes() {
        assert_eq!(&*key(42), b"bench:0000000042");
    }
}
