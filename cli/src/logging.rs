//! The log of a brick or a service, on standard error.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::level_filters::LevelFilter;

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct Logging {
    /// One of off, error, warn, info, debug and trace
    #[arg(
        long,
        env = "DDS_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log_level: LevelFilter,
    /// Lines for people, or a JSON object on each
    #[arg(
        long,
        env = "DDS_LOG_FORMAT",
        value_name = "FORMAT",
        value_enum,
        default_value = "text"
    )]
    log_format: Format,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Format {
    Text,
    Json,
}

impl Logging {
    /// For a command whose own output is what matters.
    pub const WARNINGS: Self = Self {
        log_level: LevelFilter::WARN,
        log_format: Format::Text,
    };
    pub fn start(&self) {
        let log = tracing_subscriber::fmt()
            .with_max_level(self.log_level)
            .with_target(false)
            .with_writer(io::stderr)
            // It would report a closed standard error there, with a macro that then panics.
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => {
                log.json().flatten_event(true).init();
                IS_JSON.store(self.log_level >= LevelFilter::ERROR, Ordering::Relaxed);
            }
        }
    }
}

/// Whether standard error is a JSON log, which a line of text would break.
pub fn is_json() -> bool {
    IS_JSON.load(Ordering::Relaxed)
}
