//! `dds web`: a web server, in the foreground.

use std::path::PathBuf;
use std::time::Duration;

use dds_services::web::{Options, Server, VisitCounter};
use tracing::level_filters::LevelFilter;

use super::brick::start_logging;
use super::service::{announce, read_secret};
use crate::cluster::{Cluster, parse_timeout};
use crate::failure::Outcome;

const COUNTER_PATH: &str = "/_visits";

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen; port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: String,
    /// The table that holds the site, created if need be
    #[arg(long, default_value = "site")]
    table: String,
    /// A file whose one line is the bearer token for PUT and DELETE; without it, the site is read-only
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// How long a client may keep the server waiting
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_timeout)]
    client_timeout: Duration,
    /// One of off, error, warn, info, debug and trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let mut options = Options::new(&args.listen, &args.table);
    options.token = (args.token_file.map(|it| read_secret(&it, "token"))).transpose()?;
    options.client_timeout = args.client_timeout;
    options.handlers = vec![(COUNTER_PATH.into(), Box::new(VisitCounter))];
    start_logging(args.log_level);
    let server = Server::bind(cluster.connect()?, options)?;
    announce(&server.address().to_string(), server.stopper())?;
    server.run();
    Ok(())
}
