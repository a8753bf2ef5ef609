//! `dds brick`: one storage node, in the foreground.

use std::path::PathBuf;
use std::time::Duration;
use std::{io, process, thread};

use dds_brick::{Config, Server, Stopper};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::level_filters::LevelFilter;

use crate::cluster::DEFAULT_ADDRESS;
use crate::failure::{Exit, Outcome};
use crate::output::print;
use crate::units::{parse_seconds, parse_size};

/// A brick of `dds up` that takes longer than this to shut down is ended as if by a crash.
pub const LONGEST_SHUTDOWN: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The data directory, created if need be
    #[arg(long)]
    dir: PathBuf,
    /// Where to listen; port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Found a new cluster, unless the directory belongs to one
    #[arg(long, conflicts_with = "join")]
    init: bool,
    /// Any bricks of the cluster to join
    #[arg(long, value_name = "ADDR[,ADDR]", value_delimiter = ',')]
    join: Vec<String>,
    /// The address at which others reach this brick [default: that of --listen]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// What this brick is likely to fail together with; replicas go to different racks [default: its host]
    #[arg(long, value_name = "NAME")]
    rack: Option<String>,
    /// Its share of the data against that of a usual brick, from 0.01 to 100
    #[arg(long, value_name = "FACTOR", default_value = "1")]
    weight: f64,
    /// Memory for cached values, such as 64M or 1GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size::<usize>)]
    #[arg(default_value = "256M")]
    cache: usize,
    /// Keep the log out of the system's page cache, so that --cache is all that it uses
    #[arg(long)]
    no_page_cache: bool,
    /// The size of a log file, from 4K to 1G
    #[arg(long, value_name = "SIZE", value_parser = parse_size::<u32>)]
    #[arg(default_value = "8M")]
    segment_size: u32,
    /// Turn away clients past this number
    #[arg(long, value_name = "N", default_value_t = Config::DEFAULT_MAX_CLIENTS)]
    #[arg(value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    max_clients: usize,
    /// How long a brick may stay away before its replicas are rebuilt elsewhere
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(default_value = "60")]
    rebuild_after: Duration,
    /// The size past which a partition splits
    #[arg(long, value_name = "SIZE", value_parser = parse_size::<u64>)]
    #[arg(default_value = "100M")]
    split_size: u64,
    /// How long the background scrub takes to check all that the brick stores; 0 turns it off
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(default_value = "86400")]
    scrub_period: Duration,
    /// One of off, error, warn, info, debug and trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// Shut down when standard input closes, which it does however the parent ends
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Args {
    fn config(&self) -> Config {
        Config {
            seeds: self.join.iter().map(|seed| seed.trim().into()).collect(),
            init: self.init,
            cache_bytes: self.cache,
            uses_page_cache: !self.no_page_cache,
            segment_bytes: self.segment_size,
            max_clients: self.max_clients,
            rebuild_after: self.rebuild_after,
            rack: self.rack.clone().unwrap_or_default(),
            weight: (self.weight * 100.0).round() as u32,
            split_bytes: self.split_size,
            scrub_period: self.scrub_period,
            ..Config::new(self.advertise.as_deref().unwrap_or(""))
        }
    }
}

/// Catches SIGINT and SIGTERM from now on, and keeps them until they are asked for.
pub fn stop_signals() -> Outcome<Signals> {
    Signals::new([SIGINT, SIGTERM])
        .map_err(|error| Exit::Failed.because(format!("cannot catch signals: {error}")))
}

pub fn start_logging(level: LevelFilter) {
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(io::stderr)
        // It would report a closed standard error there, with a macro that then panics.
        .log_internal_errors(false)
        .init();
}

pub fn run(args: Args) -> Outcome {
    let mut signals = stop_signals()?;
    start_logging(args.log_level);

    let server = Server::bind(&args.dir, &args.listen, args.config())?;
    let stopper = server.stopper();
    thread::spawn(move || signals.forever().for_each(|_| stopper.stop()));
    if args.stop_with_stdin {
        let stopper = server.stopper();
        thread::spawn(move || stop_with_stdin(&stopper));
    }
    let ready = format!("ready {}\n", server.address());
    Ok(server.run(|| {
        if let Err(failure) = print(ready) {
            tracing::warn!("ready, but {}", failure.cause);
        }
    })?)
}

fn stop_with_stdin(stopper: &Stopper) {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    // Twice, to skip the handover: the other bricks are stopping too.
    stopper.stop();
    stopper.stop();
    thread::sleep(LONGEST_SHUTDOWN);
    process::exit(Exit::Failed as i32);
}

#[test]
fn the_flags_default_to_the_bricks_own_settings() {
    #[derive(clap::Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }
    let Line { args } = clap::Parser::parse_from(["brick", "--dir", "data"]);
    let (ours, theirs) = (args.config(), Config::new(""));
    assert_eq!(format!("{ours:?}"), format!("{theirs:?}"));
}
