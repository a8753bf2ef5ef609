//! What the commands that run a service have in common.

use std::path::Path;
use std::{fs, io, thread};

use dds_services::{StartError, Stopper};

use super::brick::stop_signals;
use crate::failure::{Exit, Failure, Outcome};
use crate::output::print_and_go_on;

/// A client that is not yet authenticated cannot send a longer word.
const MAX_SECRET_BYTES: u64 = 16 << 10;

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Cluster(error) => error.into(),
            StartError::Listen { .. } | StartError::Invalid(_) => Exit::BadInput.because(error),
            StartError::System(_) => Exit::Failed.because(error),
        }
    }
}

/// Editors add a line end, and some a byte-order mark. Neither is part of the secret.
fn secret_in(content: &[u8]) -> Result<&[u8], &'static str> {
    let mut line = content
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(content);
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    match line {
        [] => Err("it is empty"),
        _ if content.len() as u64 > MAX_SECRET_BYTES => Err("it is over 16 KiB"),
        _ if line.contains(&0) => Err("it has zero bytes; save it as UTF-8"),
        _ if line.contains(&b'\n') || line.contains(&b'\r') => Err("it has several lines"),
        _ => Ok(line),
    }
}

/// `what` names the secret in an error.
pub fn read_secret(path: &Path, what: &str) -> Outcome<Vec<u8>> {
    let refuse =
        |why: &str| Exit::BadInput.because(format!("cannot use {path:?} as the {what}: {why}"));
    let mut content = Vec::new();
    let read = |file| {
        io::copy(
            &mut io::Read::take(file, MAX_SECRET_BYTES + 1),
            &mut content,
        )
    };
    (fs::File::open(path).and_then(read)).map_err(|error| refuse(&error.to_string()))?;
    secret_in(&content).map(Vec::from).map_err(refuse)
}

/// Lets SIGINT and SIGTERM stop a service, and then says that it is ready.
pub fn announce(addresses: &str, stopper: Stopper) -> Outcome {
    let mut signals = stop_signals()?;
    thread::spawn(move || signals.forever().for_each(|_| stopper.stop()));
    print_and_go_on(&format!("ready {addresses}\n"))
}

#[test]
fn a_secret_is_one_line_however_the_file_was_saved() {
    for content in ["s e ", "s e \n", "s e \r\n", "\u{feff}s e \r\n\r\n"] {
        assert_eq!(secret_in(content.as_bytes()), Ok(&b"s e "[..]));
    }
    for content in [&b""[..], b"\n", b"a\nb", b"\xff\xfea\0", &[b'x'; 20_000]] {
        assert!(secret_in(content).is_err());
    }
}
