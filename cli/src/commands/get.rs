//! `dds get`, and the arguments that it shares with `put` and `remove`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;

use crate::cluster::Cluster;
use crate::failure::{Exit, Failure, Outcome};
use crate::output::{note, print};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Target {
    /// The table
    pub table: String,
    /// The key, as raw bytes
    #[arg(allow_hyphen_values = true)]
    key: OsString,
}

impl Target {
    pub fn key(&self) -> &[u8] {
        self.key.as_bytes()
    }

    pub fn not_found(&self) -> Failure {
        Exit::NotFound.because(format!("table {:?} has no key {:?}", self.table, self.key))
    }
}

pub fn run(Args { target }: Args, cluster: &Cluster) -> Outcome {
    let (client, table) = cluster.open(&target.table)?;
    let record = client.get(&table, target.key()).wait()?;
    let value = record.ok_or_else(|| target.not_found())?.value;
    print(&value)?;
    // The prompt gets its own line, and the output stays exact.
    if io::stdout().is_terminal() && !value.ends_with(b"\n") {
        note("");
    }
    Ok(())
}
