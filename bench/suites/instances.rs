//! Service instances: clients with a thread and connections of their own.

use std::thread;
use std::time::Duration;

use dds_bench::Failure;
use dds_bench::generator::{Pace, Tally, generate};
use dds_bench::work::Work;
use ddslib::{Config, Core};

/// What each of the paper's instances keeps in flight.
pub const PAPERS_DEPTH: usize = 100;
/// Time enough to connect, fetch the maps and warm the caches.
const WARM_UP: Duration = Duration::from_millis(300);

pub struct Instances(Vec<Core>);

impl Instances {
    pub fn new(config: impl Into<Config>, count: usize) -> Result<Self, Failure> {
        let config = config.into();
        let cores = (0..count).map(|_| Core::new(config.clone()));
        Ok(Self(cores.collect::<Result<_, _>>()?))
    }

    /// Runs each at the pace that its number is given, and lets errors pass.
    pub fn run_each(
        &mut self,
        work: &Work,
        pace: impl Fn(usize) -> Pace,
        span: Duration,
    ) -> Result<Vec<Tally>, Failure> {
        thread::scope(|scope| {
            let threads = Vec::from_iter(self.0.iter_mut().enumerate().map(|(number, core)| {
                let pace = pace(number);
                scope.spawn(move || generate(core, work, (pace, span), &mut |_, _| ()))
            }));
            let tallies = threads.into_iter().map(|it| it.join());
            tallies
                .map(|it| Ok(it.map_err(|_| "an instance panicked")??))
                .collect()
        })
    }

    /// Shares `pace` out among them. An error fails the suite; a refusal for overload does not.
    pub fn run(&mut self, work: &Work, pace: Pace, span: Duration) -> Result<Tally, Failure> {
        let each = match pace {
            Pace::Closed(depth) => Pace::Closed(depth / self.0.len()),
            Pace::Open(rate) => Pace::Open(rate / self.0.len() as f64),
        };
        let mut all = Tally::default();
        (self.run_each(work, |_| each, span)?.iter()).for_each(|it| all.merge(it));
        match &all.first_error {
            Some(error) => Err(format!("{} errors, the first: {error}", all.errors).into()),
            None => Ok(all),
        }
    }

    pub fn warm_up(&mut self, work: &Work) -> Result<(), Failure> {
        let pace = Pace::Closed(PAPERS_DEPTH * self.0.len());
        self.run(work, pace, WARM_UP).map(drop)
    }

    /// Successes per second with `depth` in flight in all.
    pub fn rate(&mut self, work: &Work, depth: usize, span: Duration) -> Result<f64, Failure> {
        Ok(self.run(work, Pace::Closed(depth), span)?.rate())
    }
}
