//! Callers that contend for a few keys, and the check of all that they were told.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use dds_history::{Action, History, Outcome};
use ddslib::{Client, Config, Error, Table};

use super::{PATIENCE, wait_until};

const KEYS: u64 = 8;

#[derive(Default)]
struct Counters {
    stop: AtomicBool,
    last_value: AtomicU64,
}

struct Caller {
    client: Client,
    table: Table,
    origin: Instant,
    history: History,
    errors: Vec<Error>,
}

/// Puts, removes and gets on table `t`, from one thread for each client.
pub struct Load {
    counters: Arc<Counters>,
    callers: Vec<(Arc<AtomicU64>, JoinHandle<Caller>)>,
}

impl Load {
    /// Three clients that outwait any fault. Returns once they are at work.
    pub fn start(bricks: &str) -> Self {
        let connect = |_| Client::connect(Config::new(bricks).deadline(PATIENCE / 2)).unwrap();
        Self::of((0..3).map(connect))
    }

    pub fn of(clients: impl Iterator<Item = Client>) -> Self {
        let (origin, counters) = (Instant::now(), Arc::<Counters>::default());
        let spawn = |(seed, client): (u64, Client)| {
            let mut caller = Caller {
                table: client.open("t").wait().unwrap(),
                client,
                origin,
                history: History::default(),
                errors: Vec::new(),
            };
            let (counters, writes) = (counters.clone(), Arc::<AtomicU64>::default());
            let (count, mut random) = (writes.clone(), fastrand::Rng::with_seed(seed));
            let work = move || {
                while !counters.stop.load(SeqCst) {
                    let key = random.u64(..KEYS);
                    let wrote = caller.write(key, random.u8(..4) > 0, &counters);
                    count.fetch_add(wrote.into(), SeqCst);
                    caller.get(random.u64(..KEYS));
                }
                caller
            };
            (writes, thread::spawn(work))
        };
        let callers = (0..).zip(clients).map(spawn).collect();
        let load = Self { counters, callers };
        load.progresses();
        load
    }

    /// How many of a caller's writes have been acknowledged.
    pub fn writes(&self, caller: usize) -> u64 {
        self.callers[caller].0.load(SeqCst)
    }

    #[track_caller]
    pub fn caller_progresses(&self, caller: usize) {
        let goal = self.writes(caller) + 30;
        wait_until("more writes succeed", || self.writes(caller) >= goal);
    }

    #[track_caller]
    pub fn progresses(&self) {
        (0..self.callers.len()).for_each(|caller| self.caller_progresses(caller));
    }

    /// Waits for progress, reads every key, and asserts linearizability. Gives the callers' errors.
    #[track_caller]
    pub fn check(mut self) -> Vec<Error> {
        self.progresses();
        self.counters.stop.store(true, SeqCst);
        let (mut history, mut errors) = (History::default(), Vec::new());
        for (_, thread) in self.callers.drain(..) {
            let mut caller = thread.join().unwrap();
            (0..KEYS).for_each(|key| wait_until("the key is read", || caller.get(key)));
            history.merge(caller.history);
            errors.extend(caller.errors);
        }
        history
            .check()
            .unwrap_or_else(|violation| panic!("{violation}"));
        errors
    }

    /// For faults that callers may notice only as delay.
    #[track_caller]
    pub fn check_without_errors(self) {
        assert_eq!(self.check(), []);
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.counters.stop.store(true, SeqCst);
    }
}

impl Caller {
    fn now(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    fn outcome<T>(&mut self, result: Result<T, Error>) -> Outcome<T> {
        self.errors.extend(result.as_ref().err().cloned());
        match result {
            Ok(it) => Outcome::Ok(it),
            Err(Error::OutcomeUnknown(_)) => Outcome::Unknown,
            Err(_) => Outcome::Failed,
        }
    }

    fn write(&mut self, key: u64, is_put: bool, counters: &Counters) -> bool {
        let (invoked, key, errors) = (self.now(), key.to_string(), self.errors.len());
        let action = if is_put {
            let value = counters.last_value.fetch_add(1, SeqCst);
            let put = self.client.put(&self.table, &*key, value.to_le_bytes());
            Action::Put(value, self.outcome(put.wait().map(drop)))
        } else {
            let removed = self.client.remove(&self.table, &*key).wait();
            Action::Remove(self.outcome(removed.map(|it| it.was_present)))
        };
        self.history.record(key, invoked, self.now(), action);
        self.errors.len() == errors
    }

    fn get(&mut self, key: u64) -> bool {
        let (invoked, key) = (self.now(), key.to_string());
        let Outcome::Ok(record) = self.outcome(self.client.get(&self.table, &*key).wait()) else {
            return false;
        };
        let value = record.map(|it| u64::from_le_bytes(it.value[..].try_into().unwrap()));
        self.history
            .record(key, invoked, self.now(), Action::Get(value));
        true
    }
}
