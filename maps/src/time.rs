//! Time as a value that drivers hand to the logic.

use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// A reading of one process's monotonic clock, in microseconds. It means nothing elsewhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    /// Later than any reading.
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(
            self.0
                .saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)),
        )
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is not earlier.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// Both clocks, read together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Never goes back, and counts time spent suspended.
    pub steady: Moment,
    /// Microseconds since 1970. It may step; only the moment of a record's expiry rests on it.
    pub wall_micros: u64,
}

/// Milliseconds since 1970, the unit of expiry times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WallMillis(NonZeroU64);

impl WallMillis {
    /// Zero counts as one, so that "never" takes no room of its own.
    #[inline]
    pub fn new(millis: u64) -> Self {
        Self(NonZeroU64::new(millis).unwrap_or(NonZeroU64::MIN))
    }

    /// The millisecond in which a wall clock's reading lies.
    #[inline]
    pub fn of_micros(micros: u64) -> Self {
        Self::new(micros / 1000)
    }

    /// The number.
    #[inline]
    pub fn get(self) -> u64 {
        self.0.get()
    }

    /// So much later, or the end of time.
    #[inline]
    #[must_use]
    pub fn plus(self, millis: u64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}

impl From<WallMillis> for SystemTime {
    fn from(time: WallMillis) -> Self {
        // Unix counts seconds in 63 bits, which any milliseconds fit into.
        UNIX_EPOCH + Duration::from_millis(time.get())
    }
}
