//! `dds status`.

use std::thread;
use std::time::{Duration, Instant};

use ddslib::{BrickStatus, Client, Config, Error, PartitionStatus, Status, TableStatus};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::tables;
use crate::cluster::Cluster;
use crate::failure::{Exit, Outcome};
use crate::output::{columns, escape, print_and_go_on};
use crate::units::{number, parse_seconds};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// However short the wait, one look at the cluster gets this long.
const SHORTEST_LOOK: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON object, which also lists every partition
    #[arg(long)]
    json: bool,
    /// Wait this long for all partitions to be at full strength with nothing moving; else exit 3
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    wait: Option<Duration>,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    let status = match args.wait {
        Some(patience) => watch(cluster, patience, |status| {
            status.is_some_and(|status| status.settled)
        })?,
        None => cluster.connect()?.status().wait()?,
    };
    print_and_go_on(&match args.json {
        true => format!("{}\n", to_json(&status)),
        false => to_text(&status),
    })?;
    match args.wait {
        Some(patience) if !status.settled => Err(Exit::Failed.because(format!(
            "the cluster has not settled within {} s",
            patience.as_secs_f64()
        ))),
        _ => Ok(()),
    }
}

/// Looks at the cluster until `is_enough` or the end of `patience`, and gives the last look.
/// `is_enough` gets `None` while the cluster cannot be reached.
pub fn watch(
    cluster: &Cluster,
    patience: Duration,
    mut is_enough: impl FnMut(Option<&Status>) -> bool,
) -> Result<Status, Error> {
    let end = Instant::now() + patience;
    let mut connected = None;
    loop {
        let left = end.saturating_duration_since(Instant::now());
        let deadline = cluster.timeout.min(left.max(SHORTEST_LOOK));
        let config = Config::new(&cluster.bricks).deadline(deadline);
        // Kept while it works, since it knows bricks beyond those that were named.
        let client = connected.take().map_or_else(|| Client::connect(config), Ok);
        let look = client.and_then(|client| {
            let status = client.status().wait()?;
            connected = Some(client);
            Ok(status)
        });
        let is_hopeless = matches!(look, Err(Error::Invalid(_)));
        if is_hopeless || is_enough(look.as_ref().ok()) || Instant::now() >= end {
            return look;
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn to_text(status: &Status) -> String {
    let verdict = match (status.settled, status.problems.is_empty()) {
        (true, true) => "is healthy.",
        (true, false) => "has all its data at full strength, but:",
        (false, true) => "is taking in a change.",
        (false, false) => "is degraded:",
    };
    let mut text = format!("Cluster {} {verdict}\n", status.cluster);
    for problem in &status.problems {
        text += &format!("  {}\n", escape(problem));
    }
    let bricks = status.bricks.iter().map(|brick| {
        let leads = status.leader.as_ref() == Some(&brick.address);
        let role = match brick.voter {
            true if leads => "leader",
            true => "voter",
            false => "-",
        };
        [
            brick.address.clone(),
            brick.state.to_string(),
            role.into(),
            number(brick.keys),
            HumanBytes(brick.live_bytes).to_string(),
            HumanBytes(brick.disk_bytes).to_string(),
        ]
    });
    text += "\n";
    text += &columns(["BRICK", "STATE", "ROLE", "KEYS", "LIVE", "DISK"], bricks);
    text += "\n";
    if status.tables.is_empty() {
        return text + "There are no tables.\n";
    }
    let rows = status.tables.iter().map(|status| {
        let (table, partitions) = (&status.table, &status.partitions);
        let whole = partitions.iter().filter(|it| it.whole).count();
        [
            table.name().into(),
            table.replicas().to_string(),
            table.durability().to_string(),
            format!("{whole} of {} at full strength", partitions.len()),
        ]
    });
    text + &columns(["TABLE", "REPLICAS", "DURABILITY", "PARTITIONS"], rows)
}

fn to_json(status: &Status) -> Value {
    let voters = status.bricks.iter().filter(|brick| brick.voter);
    json!({
        "cluster": status.cluster,
        "settled": status.settled,
        "problems": status.problems,
        "leader": status.leader,
        "voters": Vec::from_iter(voters.map(|brick| &brick.address)),
        "bricks": Vec::from_iter(status.bricks.iter().map(brick_json)),
        "tables": Vec::from_iter(status.tables.iter().map(table_json)),
    })
}

fn brick_json(brick: &BrickStatus) -> Value {
    json!({
        "id": brick.id,
        "address": brick.address,
        "state": brick.state.to_string(),
        "voter": brick.voter,
        "keys": brick.keys,
        "live_bytes": brick.live_bytes,
        "disk_bytes": brick.disk_bytes,
        "held_writes": brick.held_writes,
    })
}

fn table_json(status: &TableStatus) -> Value {
    let mut table = tables::to_json(&status.table);
    table["partitions"] = status.partitions.iter().map(partition_json).collect();
    table
}

fn partition_json(partition: &PartitionStatus) -> Value {
    json!({
        "name": partition.name,
        "epoch": partition.epoch,
        "members": partition.members,
        "joiner": partition.joiner,
        "whole": partition.whole,
    })
}
