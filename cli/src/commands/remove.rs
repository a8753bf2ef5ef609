//! `dds remove`.

use super::get::Target;
use crate::cluster::Cluster;
use crate::failure::Outcome;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { target }: Args, cluster: &Cluster) -> Outcome {
    let (client, table) = cluster.open(&target.table)?;
    match client.remove(&table, target.key()).wait()?.was_present {
        true => Ok(()),
        false => Err(target.not_found()),
    }
}
