//! `dds tables`.

use ddslib::Table;
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::failure::Outcome;
use crate::output::{columns, note, print};

#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let tables = cluster.connect()?.tables().wait()?;
    if args.json {
        let tables: Value = tables.iter().map(to_json).collect();
        return print(format!("{tables}\n"));
    }
    if tables.is_empty() {
        note("There are no tables. Make one with `dds create TABLE`.");
        return Ok(());
    }
    let rows = tables.iter().map(|table| {
        [
            table.name().into(),
            table.replicas().to_string(),
            table.min_copies().to_string(),
            table.durability().to_string(),
        ]
    });
    let header = ["TABLE", "REPLICAS", "MIN-COPIES", "DURABILITY"];
    print(columns(header, rows))
}

pub fn to_json(table: &Table) -> Value {
    json!({
        "name": table.name(),
        "replicas": table.replicas(),
        "min_copies": table.min_copies(),
        "durability": table.durability().to_string(),
        "rate_limit": table.rate_limit().map(|it| it.per_second),
        "burst": table.rate_limit().map(|it| it.burst),
    })
}
