//! The library and the Redis gateway beside replicated Redis and etcd. The sides take turns.

use std::process::Command;

use dds_bench::Failure;
use dds_bench::work::Work;
use ddslib::{Durability, TableOptions};

use crate::etcd::Etcd;
use crate::instances::Instances;
use crate::plot::Plot;
use crate::process;
use crate::redis::{self, Commands, PIPELINED, Shards};
use crate::server::{Server, free_ports};
use crate::sheet::{Cell, Sheet, median, row};
use crate::{DEPTH, INSTANCES, Scale, VALUE_SIZE, loaded_table, start_cluster, two_replicas};

/// It is fastest with more in flight than we are given.
const ETCD_DEPTH: usize = 1000;

type Side<'a> = &'a mut dyn FnMut() -> Result<f64, Failure>;

/// Both sides' rates, their ratio, and the share of a core that the peer's generator took.
fn compare(name: &str, [ours, theirs]: [Side<'_>; 2], scale: Scale) -> Result<Vec<Cell>, Failure> {
    let (mut our_rates, mut their_rates, mut shares) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..scale.pick(5, 1) {
        our_rates.push(ours()?);
        let before = process::own_processor_time();
        their_rates.push(theirs()?);
        shares
            .push(100.0 * (process::own_processor_time() - before).div_duration_f64(scale.span(2)));
    }
    let ratio = median(&our_rates) / median(&their_rates);
    Ok(row![name, our_rates, their_rates, ratio, median(&shares)])
}

pub fn run(scale: Scale) -> Result<(), Failure> {
    let (keys, span) = (scale.pick(100_000, 2000), scale.span(2));
    let (cluster, records) = (start_cluster(4, &[])?, (keys, VALUE_SIZE));
    let table = |name, options| loaded_table(&cluster, (name, options), records);
    let (sync, buffered) = (
        table("sync", two_replicas(Durability::Sync))?,
        table("buffered", two_replicas(Durability::Buffered))?,
    );
    let mut sheet = Sheet::new(
        "peers",
        "Work | Ninja DDS, per second | The peer | Ratio | The peer's generator, % of a core",
    );
    let works = [
        (
            "Gets",
            Work::gets(&sync, records),
            "everysec",
            Commands::Get,
            PIPELINED,
        ),
        (
            "`sync` puts",
            Work::puts(&sync, records),
            "always",
            Commands::SetAndWait,
            PIPELINED,
        ),
        (
            "`buffered` puts",
            Work::puts(&buffered, records),
            "everysec",
            Commands::SetAndWait,
            PIPELINED,
        ),
        (
            "One `sync` put at a time",
            Work::puts(&sync, records),
            "always",
            Commands::SetAndWait,
            (1, 1),
        ),
    ];
    for (name, work, fsync, commands, shape) in works {
        let (redis, depth) = (redis::Replicated::start(fsync, keys)?, shape.0 * shape.1);
        // Writes batch best from one instance; reads need a second to keep both cores busy.
        let count = if commands == Commands::Get {
            INSTANCES
        } else {
            1
        };
        let mut instances = Instances::new(cluster.addresses(), count)?;
        instances.warm_up(&work, scale)?;
        let ours = &mut || instances.rate(&work, depth, span);
        let theirs = &mut || redis::rate(&redis.shards(), (commands, shape), span);
        sheet.push(compare(name, [ours, theirs], scale)?);
    }
    let (etcd, work) = (
        Etcd::start()?,
        Work::puts(&table("three", TableOptions::new())?, records),
    );
    let mut instances = Instances::new(cluster.addresses(), 1)?;
    let ours = &mut || instances.rate(&work, DEPTH, span);
    let theirs = &mut || etcd.rate(keys, ETCD_DEPTH, span);
    sheet.push(compare("3 replicas, beside etcd", [ours, theirs], scale)?);
    sheet.save(
        scale,
        &[
            Plot::Bars("Requests per second", 1..3),
            Plot::Bars("Times the peer's rate", 3..4),
        ],
    )
}

pub fn gateway(scale: Scale) -> Result<(), Failure> {
    let (keys, span, port) = (scale.pick(100_000, 2000), scale.span(2), free_ports(1)?);
    let cluster = start_cluster(4, &[])?;
    loaded_table(
        &cluster,
        ("redis", two_replicas(Durability::Sync)),
        (keys, VALUE_SIZE),
    )?;
    let flags = format!(
        "redis --listen 127.0.0.1:{port} --cluster {}",
        cluster.addresses()
    );
    let mut gateway = Server::start(
        Command::new(env!("CARGO_BIN_EXE_dds")).args(flags.split(' ')),
        port,
    )?;
    gateway.wait_until(|it| redis::info(it).is_ok())?;
    let mut sheet = Sheet::new(
        "redis",
        "Work | Gateway, per second | Redis | Ratio | The peer's generator, % of a core",
    );
    let (single, replicated) = (
        redis::single(keys)?,
        redis::Replicated::start("always", keys)?,
    );
    let works: [(_, _, &Shards<'_>, _); 2] = [
        ("GET", Commands::Get, &[(&single, 0..keys)], Commands::Get),
        (
            "SET",
            Commands::Set,
            &replicated.shards(),
            Commands::SetAndWait,
        ),
    ];
    for (name, our_commands, shards, their_commands) in works {
        let ours = &mut || redis::rate(&[(&gateway, 0..keys)], (our_commands, PIPELINED), span);
        let theirs = &mut || redis::rate(shards, (their_commands, PIPELINED), span);
        sheet.push(compare(name, [ours, theirs], scale)?);
    }
    sheet.save(scale, &[Plot::Bars("Commands per second", 1..3)])
}
