//! Far more load than the machine can carry must not make a healthy brick look dead.

use dds_bench::Failure;
use dds_bench::load::{Op, Options};
use ddslib::{Durability, Status, TableOptions};

use crate::{Scale, VALUE_SIZE, clean_load, loaded_table, start_cluster};

/// Any step towards a removal gives a group a new epoch.
fn epochs(status: &Status) -> Vec<u64> {
    let partitions = status.tables.iter().flat_map(|table| &table.partitions);
    partitions.map(|partition| partition.epoch).collect()
}

pub fn run(scale: Scale) -> Result<(), Failure> {
    let (keys, seconds) = scale.pick((100_000, 300.0), (2000, 2.0));
    let cluster = start_cluster(8, &[])?;
    let works = [
        (Op::Get, "read", Durability::Sync),
        (Op::Put, "sync", Durability::Sync),
        (Op::Put, "buffered", Durability::Buffered),
    ];
    for (_, name, durability) in works {
        loaded_table(
            &cluster,
            (name, TableOptions::new().durability(durability)),
            (0, 0),
        )?;
    }
    let before = epochs(&cluster.settle()?);
    std::thread::scope(|scope| {
        let loads = works.map(|(op, name, _)| {
            let options = Options {
                op,
                keys,
                value_size: VALUE_SIZE,
                depth: 4000,
                seconds,
            };
            let cluster = &cluster;
            (
                name,
                scope.spawn(move || clean_load(cluster, name, options)),
            )
        });
        loads.into_iter().try_for_each(|(name, load)| {
            let report = load.join().map_err(|_| "a load panicked")??;
            let (rate, slowest) = (report.ops_per_s, report.max_micros / 1000);
            println!("{name}: {rate} per second for {seconds} s, the slowest in {slowest} ms");
            Ok::<_, Failure>(())
        })
    })?;
    let after = epochs(&cluster.settle()?);
    match before
        .iter()
        .zip(&after)
        .filter(|(before, after)| before != after)
        .count()
    {
        0 => println!("none of {} groups changed", after.len()),
        changed => return Err(format!("{changed} groups changed under load").into()),
    }
    Ok(())
}
