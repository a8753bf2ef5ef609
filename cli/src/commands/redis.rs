//! `dds redis`: a Redis-protocol gateway, in the foreground.

use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use dds_services::redis::{Gateway, Options, StartError};
use tracing::level_filters::LevelFilter;

use super::brick::{start_logging, stop_signals};
use crate::cluster::Cluster;
use crate::failure::{Exit, Failure, Outcome};
use crate::output::print_and_go_on;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:6379";
pub const DEFAULT_TABLE: &str = "redis";
/// A client that is not yet authenticated cannot send a longer word.
const MAX_PASSWORD_BYTES: u64 = 16 << 10;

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

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Cluster(error) => error.into(),
            StartError::Listen { .. } => Exit::BadInput.because(error),
            StartError::System(_) => Exit::Failed.because(error),
        }
    }
}

/// Editors add a line end, and some a byte-order mark. Neither is part of the password.
fn password_in(content: &[u8]) -> Result<&[u8], &'static str> {
    let mut line = content
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(content);
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    match line {
        [] => Err("it is empty"),
        _ if content.len() as u64 > MAX_PASSWORD_BYTES => Err("it is over 16 KiB"),
        _ if line.contains(&0) => Err("it has zero bytes; save it as UTF-8"),
        _ if line.contains(&b'\n') || line.contains(&b'\r') => Err("it has several lines"),
        _ => Ok(line),
    }
}

fn read_password(path: &Path) -> Outcome<Vec<u8>> {
    let refuse =
        |why: &str| Exit::BadInput.because(format!("cannot use {path:?} as the password: {why}"));
    let mut content = Vec::new();
    let read = |file| {
        io::copy(
            &mut io::Read::take(file, MAX_PASSWORD_BYTES + 1),
            &mut content,
        )
    };
    (fs::File::open(path).and_then(read)).map_err(|error| refuse(&error.to_string()))?;
    password_in(&content).map(Vec::from).map_err(refuse)
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let password = args
        .password_file
        .as_deref()
        .map(read_password)
        .transpose()?;
    start_logging(args.log_level);
    let gateway = Gateway::bind(Options {
        listen: args.listen,
        table: args.table,
        password,
        cluster: cluster.config(),
    })?;
    let (mut signals, stopper) = (stop_signals()?, gateway.stopper());
    thread::spawn(move || signals.forever().for_each(|_| stopper.stop()));
    print_and_go_on(&format!("ready {}\n", gateway.address()))?;
    gateway.run().map_err(|error| Exit::Failed.because(error))
}

#[test]
fn a_password_is_one_line_however_the_file_was_saved() {
    for content in ["s e ", "s e \n", "s e \r\n", "\u{feff}s e \r\n\r\n"] {
        assert_eq!(password_in(content.as_bytes()), Ok(&b"s e "[..]));
    }
    for content in [&b""[..], b"\n", b"a\nb", b"\xff\xfea\0", &[b'x'; 20_000]] {
        assert!(password_in(content).is_err());
    }
}
