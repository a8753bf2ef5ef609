//! `dds alter`.

use ddslib::Order;

use crate::cluster::Cluster;
use crate::failure::Outcome;
use crate::output::note;
use crate::units::counted;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").multiple(true).required(true).args(["replicas", "min_copies"]))]
pub struct Args {
    /// The table
    table: String,
    /// How many bricks hold each key, from 1 to 7 [default: as now]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Refuse writes with fewer replicas than this [default: one less than --replicas, at least 1]
    #[arg(long, value_name = "N")]
    min_copies: Option<u8>,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let (client, table) = cluster.open(&args.table)?;
    let replicas = args.replicas.unwrap_or(table.replicas());
    client
        .order(Order::set_replicas(&table, replicas, args.min_copies))
        .wait()?;
    note(format!(
        "Table {:?} is set to {}. `dds status --wait` tells when all partitions have followed.",
        table.name(),
        counted(replicas.into(), "replica"),
    ));
    Ok(())
}
