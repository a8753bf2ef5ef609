//! `dds recover`: the two commands for disasters. Each says what may be lost, and asks.

use ddslib::Order;

use crate::cluster::Cluster;
use crate::failure::{Exit, Outcome};
use crate::output::{confirm, note};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    disaster: Disaster,
    /// Do not ask first
    #[arg(long, short, global = true)]
    yes: bool,
}

#[derive(clap::Subcommand)]
enum Disaster {
    /// Found the map authority anew, when most of its voters are lost for good
    Authority,
    /// Bring back a partition whose replicas are all lost for good
    Partition(Salvage),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("way").required(true).args(["promote", "give_up"]))]
struct Salvage {
    /// The table
    table: String,
    /// The partition's bits, or `root`, as `dds status` lists them
    partition: String,
    /// Go on from the old copy on this brick
    #[arg(long, value_name = "ADDR")]
    promote: Option<String>,
    /// Go on with the partition empty
    #[arg(long)]
    give_up: bool,
}

pub fn run(args: Args, cluster: &Cluster) -> Outcome {
    match args.disaster {
        Disaster::Authority => authority(args.yes, cluster),
        Disaster::Partition(salvage) => partition(salvage, args.yes, cluster),
    }
}

fn authority(is_sure: bool, cluster: &Cluster) -> Outcome {
    let client = cluster.connect()?;
    let lost = client.missing_bricks().wait()?;
    note(format!(
        "These bricks do not answer, and will be written off: {}.",
        lost.join(", ")
    ));
    note(
        "What only they know may be lost: the last tables created or destroyed, and the writes \
         acknowledged after they had removed a replica that survives. Make sure that they stay off.",
    );
    if !is_sure {
        confirm("recover the map authority without them")?;
    }
    client.order(Order::recover_authority(&lost)).wait()?;
    note("The map authority has a leader again. `dds status` shows what else needs repair.");
    Ok(())
}

fn partition(args: Salvage, is_sure: bool, cluster: &Cluster) -> Outcome {
    let ((client, table), name) = (cluster.open(&args.table)?, &args.partition);
    let (order, loss) = match &args.promote {
        Some(brick) => (
            Order::promote(&table, name, brick)?,
            format!("every write that the copy on {brick} lacks, and removed keys may come back"),
        ),
        None => (Order::give_up(&table, name)?, "all its records".into()),
    };
    let status = client.status().wait()?;
    let tables = status.tables.iter().filter(|it| it.table == table);
    let Some(partition) = tables
        .flat_map(|it| &it.partitions)
        .find(|it| it.name == *name)
    else {
        return Err(Exit::BadInput.because(format!(
            "the table has no partition {name}: `dds status` lists them"
        )));
    };
    if !partition.lost {
        return Err(Exit::Failed.because(format!(
            "partition {name} has an intact replica that is not known to be down"
        )));
    }
    note(format!(
        "Partition {name} of table {:?} will lose {loss}.",
        table.name()
    ));
    note(format!(
        "If {} should return, the data there is overwritten. Transactions that wait for this partition \
         will be settled by the votes of the others, even one that it had refused.",
        partition.members.join(" or ")
    ));
    if !is_sure {
        confirm(&format!("recover partition {name} at that cost"))?;
    }
    client.order(order).wait()?;
    note(format!(
        "Partition {name} is back, and is being copied to its other replicas."
    ));
    Ok(())
}
