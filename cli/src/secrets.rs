//! Passwords and tokens. They come from a file or the environment, since any user can read a command line.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::failure::{Exit, Outcome};

/// A client that is not yet authenticated cannot send a longer word.
const MAX_SECRET_BYTES: u64 = 16 << 10;

#[derive(clap::Args)]
pub struct Password {
    /// A file whose one line is the password of Redis clients; or put that in DDS_PASSWORD
    #[arg(long, env = "DDS_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Token {
    /// A file whose one line is the bearer token of HTTP clients; or put that in DDS_TOKEN
    #[arg(long, env = "DDS_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Password {
    pub fn read(&self) -> Outcome<Option<Vec<u8>>> {
        read(self.password_file.as_deref(), "DDS_PASSWORD", "password")
    }
}

impl Token {
    pub fn read(&self) -> Outcome<Option<Vec<u8>>> {
        read(self.token_file.as_deref(), "DDS_TOKEN", "token")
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

fn read(file: Option<&Path>, variable: &str, what: &str) -> Outcome<Option<Vec<u8>>> {
    let source = file.map_or(variable.into(), |path| format!("{path:?}"));
    let refuse =
        |why: &str| Exit::BadInput.because(format!("cannot use {source} as the {what}: {why}"));
    let mut content = Vec::new();
    match (file, env::var_os(variable)) {
        (Some(path), _) => {
            let read = fs::File::open(path)
                .and_then(|it| it.take(MAX_SECRET_BYTES + 1).read_to_end(&mut content));
            read.map_err(|error| refuse(&error.to_string()))?;
        }
        (None, Some(value)) => content.extend(value.as_bytes()),
        (None, None) => return Ok(None),
    }
    secret_in(&content)
        .map(|it| Some(it.into()))
        .map_err(refuse)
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
