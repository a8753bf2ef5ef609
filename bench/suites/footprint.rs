//! One brick's memory with a table ten times its cache, and its disk under endless overwrites.

use std::time::Duration;

use dds_bench::Failure;
use dds_bench::load::{Op, Options};
use ddslib::TableOptions;

use crate::{Scale, clean_load, loaded_table, start_cluster};

const VALUE_SIZE: usize = 1000;
const KEY_SIZE: usize = 16;

fn megabytes(bytes: u64) -> f64 {
    (bytes as f64 / 1e5).round() / 10.0
}

pub fn run(scale: Scale) -> Result<(), Failure> {
    let (cache_bytes, seconds) = scale.pick((50_000_000, 20.0), (1_000_000, 1.0));
    let cluster = start_cluster(1, &["--cache", &cache_bytes.to_string()])?;
    let idle = cluster.peak_memory_bytes(0)?;
    let keys = 10 * cache_bytes / VALUE_SIZE as u64;
    let live_bytes = keys * (KEY_SIZE + VALUE_SIZE) as u64;
    loaded_table(&cluster, ("t", TableOptions::new()), (0, VALUE_SIZE))?;
    let options = |op, seconds| Options {
        op,
        keys,
        value_size: VALUE_SIZE,
        depth: 400,
        seconds,
    };
    let gets = clean_load(&cluster, "t", options(Op::Get, seconds / 4.0))?;
    let (puts, most_disk_bytes) = std::thread::scope(|scope| {
        let puts = scope.spawn(|| clean_load(&cluster, "t", options(Op::Put, seconds)));
        let mut most = 0;
        while !puts.is_finished() {
            most = most.max(cluster.disk_bytes(0)?);
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok::<_, Failure>((puts.join().map_err(|_| "the load panicked")??, most))
    })?;
    let peak = cluster.peak_memory_bytes(0)?;
    println!(
        "{keys} keys, {} MB live, {} MB of cache",
        megabytes(live_bytes),
        megabytes(cache_bytes)
    );
    println!("{} checked reads per second", gets.ops_per_s);
    println!(
        "memory: {} MB idle, {} MB at its peak",
        megabytes(idle),
        megabytes(peak)
    );
    println!(
        "disk: at most {} MB, {:.2} times the live data, over {:.1} overwrites of each key",
        megabytes(most_disk_bytes),
        most_disk_bytes as f64 / live_bytes as f64,
        puts.ops as f64 / keys as f64,
    );
    Ok(())
}
