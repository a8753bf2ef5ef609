//! `redis-cli` and `redis-benchmark`.

use std::process::Command;

use crate::harness::{Output, Process};
use crate::resp::{Connection, Words};
use crate::servers::Gateway;

/// Runs a tool that must succeed without a warning.
#[track_caller]
fn run(gateway: &Gateway, tool: &str, line: &str, input: &str) -> Output {
    let mut command = Command::new(tool);
    command.args(["-h", "127.0.0.1", "-p", &gateway.port.to_string()]);
    let mut process = Process::start(command.args(line.split_whitespace()));
    process.feed(input);
    let output = process.finish().succeeds();
    assert_eq!(output.stderr, "");
    output
}

#[test]
fn redis_cli_shares_its_data_with_dds() {
    let gateway = Gateway::start();
    let cli = |line, input| run(&gateway, "redis-cli", line, input).text().to_owned();
    assert_eq!(cli("set greeting hello", ""), "OK\n");
    let read = gateway.cluster.run("get t greeting").succeeds();
    assert_eq!(read.text().trim_end(), "hello");
    gateway.cluster.run("put t answer 41").succeeds();
    assert_eq!(cli("incr answer", ""), "42\n");
    assert_eq!(cli("-3 --no-raw get absent", ""), "(nil)\n");
    assert_eq!(cli("-n 1 exists answer", ""), "0\n");
    let replies = cli("", "multi\nincr answer\nget greeting\nexec\n");
    assert_eq!(replies, "OK\nQUEUED\nQUEUED\n43\nhello\n");
}

#[test]
fn redis_cli_loads_in_bulk_and_scans() {
    let gateway = Gateway::start();
    let keys = Vec::from_iter((1000..3000).map(|number| format!("key:{number}")));
    let input = String::from_iter(keys.iter().map(|key| format!("SET {key} value\r\n")));
    let report = run(&gateway, "redis-cli", "--pipe", &input);
    let report = report.text();
    assert!(report.contains("errors: 0, replies: 2000"), "{report}");

    let listing = run(&gateway, "redis-cli", "--scan --pattern key:1*", "");
    let mut found = Vec::from_iter(listing.text().lines());
    found.sort_unstable();
    assert_eq!(found, keys[..1000]);
}

#[test]
fn redis_benchmark_runs_and_no_increment_is_lost() {
    let gateway = Gateway::start();
    // With its 50 connections on one key, and then with pipelines too.
    for flags in ["-n 500", "-n 1000 -P 10"] {
        let line = format!("-t set,get,incr,mset,ping --csv {flags}");
        let report = run(&gateway, "redis-benchmark", &line, "");
        let rows = report.text().lines().skip(1);
        let names = Vec::from_iter(rows.map(|row| row.split('"').nth(1).unwrap()));
        let expected = "PING_INLINE, PING_MBULK, SET, GET, INCR, MSET (10 keys)";
        assert_eq!(names.join(", "), expected);
    }
    let count = Connection::new(gateway.port).call(Words::of("GET counter:__rand_int__"));
    assert_eq!(count.bulk(), Some(&b"1500"[..]), "{count:?}");
}
