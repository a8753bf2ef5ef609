//! What `dds bench` gets from 4 bricks with 2 replicas.

use dds_bench::Failure;
use dds_bench::load::{Op, Options};
use ddslib::{Durability, TableOptions};

use crate::{Scale, VALUE_SIZE, clean_load, loaded_table, start_cluster};

pub fn run(scale: Scale) -> Result<(), Failure> {
    let (keys, seconds, runs) = scale.pick((100_000, 4.0, 5), (2000, 0.3, 1));
    let cluster = start_cluster(4, &[])?;
    for durability in [Durability::Sync, Durability::Buffered] {
        let options = TableOptions::new().replicas(2).durability(durability);
        loaded_table(
            &cluster,
            (&durability.to_string(), options),
            (keys, VALUE_SIZE),
        )?;
    }
    let works = [
        (Op::Get, "sync", 400),
        (Op::Put, "sync", 400),
        (Op::Put, "buffered", 400),
        (Op::Put, "sync", 1),
    ];
    println!("| Work | In flight | Median per second | Least | Most | Median latency |");
    for (op, table, depth) in works {
        let options = Options {
            op,
            keys,
            value_size: VALUE_SIZE,
            depth,
            seconds,
        };
        let reports = (0..runs).map(|_| clean_load(&cluster, table, options));
        let mut reports = reports.collect::<Result<Vec<_>, _>>()?;
        reports.sort_by(|a, b| a.ops_per_s.total_cmp(&b.ops_per_s));
        let [least, median, most] = [0, runs / 2, runs - 1].map(|at| reports[at].ops_per_s);
        let latency = reports[runs / 2].p50_micros;
        println!("| {op:?}, {table} | {depth} | {median} | {least} | {most} | {latency} µs |");
    }
    Ok(())
}
