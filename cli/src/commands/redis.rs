//! `dds redis`: a Redis-protocol gateway, in the foreground.

use std::path::PathBuf;

use dds_services::redis::{Gateway, Options};
use tracing::level_filters::LevelFilter;

use super::brick::start_logging;
use super::service::{announce, read_secret};
use crate::cluster::Cluster;
use crate::failure::{Exit, Outcome};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:6379";
pub const DEFAULT_TABLE: &str = "redis";

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen; port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// The table of database 0, created if need be; database N is TABLE:N
    #[arg(long, default_value = DEFAULT_TABLE)]
    table: String,
    /// A file whose one line is the password that clients must give
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// One of off, error, warn, info, debug and trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let password = args
        .password_file
        .as_deref()
        .map(|it| read_secret(it, "password"))
        .transpose()?;
    start_logging(args.log_level);
    let gateway = Gateway::bind(Options {
        listen: args.listen,
        table: args.table,
        password,
        cluster: cluster.config(),
    })?;
    announce(&gateway.address().to_string(), gateway.stopper())?;
    gateway.run().map_err(|error| Exit::Failed.because(error))
}
