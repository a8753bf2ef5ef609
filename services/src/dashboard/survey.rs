//! Looks at the cluster, only when asked and at most twice a second however many ask.

use std::sync::Arc;
use std::time::Duration;

use ddslib::{Client, Error, Status};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

const FRESH_FOR: Duration = Duration::from_millis(500);
/// Bricks cannot see how long a get takes its caller, so each look makes a few.
const PROBES: usize = 3;
/// A probe that fails counts as having taken this long.
const PROBE_PATIENCE: Duration = Duration::from_millis(500);

pub struct Survey {
    pub status: Result<Status, Error>,
    /// When the status came, since the dashboard's start.
    pub at: Duration,
    /// How long each probe took.
    pub probes: Vec<Duration>,
}

impl Survey {
    /// Why the cluster cannot serve all its keys, or repair itself.
    pub fn unready(&self) -> Option<&'static str> {
        let Ok(status) = &self.status else {
            return Some("the cluster cannot be reached");
        };
        let mut partitions = status.tables.iter().flat_map(|it| &it.partitions);
        match status.leader {
            None => Some("the map authority has no leader"),
            Some(_) => partitions
                .any(|it| it.lost)
                .then_some("a partition is unavailable"),
        }
    }
}

pub struct Surveyor {
    client: Client,
    started: Instant,
    last: Mutex<Last>,
}

#[derive(Default)]
struct Last {
    /// With its end.
    survey: Option<(Arc<Survey>, Instant)>,
    probed: usize,
}

impl Surveyor {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            started: Instant::now(),
            last: Mutex::default(),
        }
    }

    pub async fn look(&self) -> Arc<Survey> {
        let Last {
            survey: last,
            probed,
        } = &mut *self.last.lock().await;
        if let Some((survey, _)) = last.as_ref().filter(|it| it.1.elapsed() < FRESH_FOR) {
            return Arc::clone(survey);
        }
        let status = self.client.status().await;
        let (at, mut probes) = (self.started.elapsed(), Vec::new());
        let tables = status.iter().flat_map(|it| &it.tables).map(|it| &it.table);
        let tables = Vec::from_iter(tables.filter(|it| it.rate_limit().is_none()));
        while !tables.is_empty() && probes.len() < PROBES && !probes.contains(&PROBE_PATIENCE) {
            *probed += 1;
            let (began, get) = (
                Instant::now(),
                self.client.get(
                    tables[*probed % tables.len()],
                    format!("dds:probe:{probed}"),
                ),
            );
            probes.push(match timeout(PROBE_PATIENCE, get).await {
                Ok(Ok(_)) => began.elapsed(),
                _ => PROBE_PATIENCE,
            });
        }
        let survey = Arc::new(Survey { status, at, probes });
        *last = Some((Arc::clone(&survey), Instant::now()));
        survey
    }
}
