//! The paper's first experiment: reads and writes against the number of bricks.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use dds_bench::cluster::Cluster;
use dds_bench::generator::Pace;
use dds_bench::work::Work;
use dds_bench::{Failure, process};
use ddslib::{Durability, Status};
use rustix::process::{Pid, Signal, kill_process};

use crate::instances::{Instances, PAPERS_DEPTH};
use crate::plot::Plot;
use crate::server::free_ports;
use crate::sheet::{Cell, Sheet, row};
use crate::{Scale, VALUE_SIZE, loaded_table, start_cluster, two_replicas};

/// Reads and writes per second on 128 bricks, with 208 processors.
const PAPERS_RATES: [f64; 2] = [61_432.0, 13_582.0];
/// Time for every brick's figures to reach the leader.
const HEARTBEATS: Duration = Duration::from_millis(300);

/// Any step towards a removal gives a group a new epoch.
pub fn epochs(status: &Status) -> Vec<u64> {
    let partitions = status.tables.iter().flat_map(|table| &table.partitions);
    partitions.map(|partition| partition.epoch).collect()
}

/// The messages of all bricks so far, and the keys that each has served.
fn counts(cluster: &Cluster) -> Result<(u64, Vec<u64>), Failure> {
    sleep(HEARTBEATS);
    let bricks = cluster.settle()?.bricks;
    Ok((
        bricks.iter().map(|it| it.messages).sum(),
        bricks.iter().map(|it| it.keys_served).collect(),
    ))
}

/// Requests per second; processor time and messages for each; and the bricks' mean over the busiest.
fn measure(
    cluster: &Cluster,
    instances: &mut Instances,
    work: &Work,
    (depth, span): (usize, Duration),
) -> Result<[f64; 4], Failure> {
    let time = || Ok::<_, Failure>(cluster.processor_time()? + process::own_processor_time());
    instances.warm_up(work)?;
    let (before, time_before) = (counts(cluster)?, time()?);
    let tally = instances.run(work, Pace::Closed(depth), span)?;
    let (time, requests) = (time()? - time_before, tally.successes() as f64);
    let after = counts(cluster)?;
    let each = Vec::from_iter(after.1.iter().zip(before.1).map(|it| (it.0 - it.1) as f64));
    let (all, most) = (
        each.iter().sum::<f64>(),
        each.iter().copied().fold(1.0, f64::max),
    );
    Ok([
        tally.rate(),
        time.as_secs_f64() * 1e6 / requests,
        (after.0 - before.0) as f64 / requests,
        all / each.len() as f64 / most,
    ])
}

pub fn run(scale: Scale) -> Result<(), Failure> {
    let (sizes, keys) = scale.pick(
        (&[2, 4, 8, 16, 32, 64, 128][..], 200_000),
        (&[2, 4][..], 2000),
    );
    let mut sheet = Sheet::new(
        "scaling",
        "Bricks | Gets/s | Buffered puts/s | Sync puts/s | Get, µs | Buffered put, µs | Sync put, µs \
         | Get, messages | Buffered put, messages | Sync put, messages \
         | Gets, balance | Buffered puts, balance | Sync puts, balance",
    );
    let mut largest = Vec::new();
    for &bricks in sizes {
        let cluster = start_cluster(bricks, &[])?;
        let (records, load) = ((keys, VALUE_SIZE), (bricks * PAPERS_DEPTH, scale.span(3)));
        let options = |durability| two_replicas(durability).fixed_partitions();
        let buffered = loaded_table(
            &cluster,
            ("buffered", options(Durability::Buffered)),
            records,
        )?;
        let sync = loaded_table(&cluster, ("sync", options(Durability::Sync)), (0, 0))?;
        let works = [
            Work::gets(&buffered, records),
            Work::puts(&buffered, records),
            Work::puts(&sync, records),
        ];
        let before = epochs(&cluster.settle()?);
        let with = |count| {
            let mut instances = Instances::new(cluster.address(0), count)?;
            instances.connect(&works[0])?;
            let figures = works
                .iter()
                .map(|work| measure(&cluster, &mut instances, work, load));
            figures.collect::<Result<Vec<_>, Failure>>()
        };
        let figures = with(bricks)?;
        let cells = (0..4).flat_map(|kind| figures.iter().map(move |it| Cell::from(it[kind])));
        sheet.push(row![bricks].into_iter().chain(cells).collect());
        if Some(&bricks) == sizes.last() {
            largest = vec![(bricks, load.0, figures), (1, load.0, with(1)?)];
        }
        if epochs(&cluster.settle()?) != before {
            eprint!("{}", cluster.news());
            return Err(format!("with {bricks} bricks, a group changed under load").into());
        }
    }
    sheet.save(
        scale,
        &[
            Plot::Steps("Requests per second, all on the same cores", 1..4),
            Plot::Steps("Processor time per request, with the clients'", 4..7),
            Plot::Steps("Messages per request, with all heartbeats", 7..10),
            Plot::Steps("Keys served by the mean brick over the busiest", 10..13),
        ],
    )?;
    let mut sheet = Sheet::new(
        "largest",
        "Load | Gets/s | Buffered puts/s | Sync puts/s | Gets, times the paper's | Puts, times the paper's",
    );
    for (instances, depth, figures) in largest {
        let [gets, buffered, sync] = [0, 1, 2].map(|work| figures[work][0]);
        let name = format!("{instances} × {} in flight", depth / instances);
        sheet.push(row![
            name,
            gets,
            buffered,
            sync,
            gets / PAPERS_RATES[0],
            buffered / PAPERS_RATES[1]
        ]);
    }
    sheet.save(
        scale,
        &[Plot::Bars("The largest cluster against the paper's", 4..6)],
    )
}

/// The memory of the bricks of `dds up`, and the share of one core that they take together.
fn idle_cost(up: u32, span: Duration) -> Result<(Vec<f64>, f64), Failure> {
    let children = std::fs::read_to_string(format!("/proc/{up}/task/{up}/children"))?;
    let bricks = children
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<Vec<u32>, _>>()?;
    let time = || {
        bricks
            .iter()
            .map(|&it| process::processor_time(it))
            .sum::<Result<Duration, _>>()
    };
    let before = time()?;
    sleep(span);
    let busy = (time()? - before).div_duration_f64(span);
    let megabytes = bricks
        .iter()
        .map(|&it| Ok(process::memory_bytes(it)? as f64 / 1e6));
    Ok((megabytes.collect::<Result<_, Failure>>()?, busy))
}

/// How long `dds up` takes to start a large cluster, and what that costs when idle.
pub fn up(scale: Scale) -> Result<(), Failure> {
    let (bricks, directory) = (
        scale.pick(128, 4),
        tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?,
    );
    let mut sheet = Sheet::new(
        "up",
        "Start | Ready after, s | Memory of a brick, MB | Idle, % of a core",
    );
    for start in ["First", "Second"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dds"));
        let flags = format!(
            "up --redis off --bricks {bricks} --port {}",
            free_ports(bricks)?
        );
        command.args(flags.split(' ')).current_dir(&directory);
        let (began, mut line) = (Instant::now(), String::new());
        let mut up = command.stdout(Stdio::piped()).spawn()?;
        let output = up
            .stdout
            .as_mut()
            .map(|it| BufReader::new(it).read_line(&mut line));
        let (took, cost) = (began.elapsed(), idle_cost(up.id(), scale.span(3)));
        kill_process(Pid::from_child(&up), Signal::TERM)?;
        if !up.wait()?.success() || !line.starts_with("ready") {
            return Err(format!("dds up failed: {output:?} {line}").into());
        }
        let (megabytes, busy) = cost?;
        sheet.push(row![start, took.as_secs_f64(), megabytes, 100.0 * busy]);
    }
    sheet.save(
        scale,
        &[
            Plot::Bars("Seconds until ready", 1..2),
            Plot::Bars("Memory of the median brick, MB", 2..3),
        ],
    )
}
