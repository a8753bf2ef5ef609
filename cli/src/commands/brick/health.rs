//! The `--metrics` port of a brick. It has a thread of its own, so it answers even if the brick does not.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use dds_brick::Vitals;
use dds_services::monitor::{BrickHealth, Monitor};

/// A brick whose loop has not turned for this long is stuck.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// The brick's last word, and when it came.
#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Option<(Vitals, Instant)>>>);

impl Board {
    pub fn post(&self, vitals: Vitals) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((vitals, Instant::now()));
    }

    fn read(&self) -> BrickHealth {
        let Some((vitals, at)) = self
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
        else {
            return BrickHealth {
                unhealthy: None,
                unready: Some("it is reading its log"),
                meters: Default::default(),
            };
        };
        let unhealthy = match vitals.is_healthy {
            false => Some("its disk does not answer"),
            true => (at.elapsed() >= LONGEST_SILENCE).then_some("its loop is stuck"),
        };
        BrickHealth {
            unhealthy,
            unready: vitals.unready,
            meters: vitals.meters,
        }
    }

    /// For as long as the process lives.
    pub fn show_on(&self, monitor: Monitor) {
        let board = self.clone();
        thread::spawn(move || monitor.serve_brick(move || board.read()));
    }
}
