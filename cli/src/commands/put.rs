//! `dds put`.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use ddslib::MAX_VALUE_BYTES;

use super::get::Target;
use crate::cluster::Cluster;
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The value, or - to read it from standard input
    #[arg(allow_hyphen_values = true)]
    value: OsString,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let (client, table) = cluster.open(&args.target.table)?;
    let value = match args.value.as_bytes() {
        b"-" => read_value()?,
        _ => args.value.into_vec(),
    };
    client.put(&table, args.target.key(), value).wait()?;
    Ok(())
}

fn read_value() -> Outcome<Vec<u8>> {
    let mut value = Vec::new();
    let mut input = io::stdin().take(MAX_VALUE_BYTES as u64 + 1);
    let cause = match input.read_to_end(&mut value) {
        Ok(..=MAX_VALUE_BYTES) => return Ok(value),
        Ok(_) => format!("the value is over the limit of {MAX_VALUE_BYTES} bytes"),
        Err(error) => format!("cannot read standard input: {error}"),
    };
    Err(Exit::BadInput.because(cause))
}
