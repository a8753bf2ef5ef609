//! Client libraries with their default settings. The assertions are in the scripts under `clients/`.

use std::path::Path;
use std::process::Command;

use crate::harness::Process;
use crate::servers::{Gateway, Redis};

const INSTALLED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/redis-clients");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/redis/clients");

/// Redis goes first, to show that the script expects what Redis does.
fn passes(interpreter: &str, script: &str) {
    let is_installed = Path::new(INSTALLED).join("node_modules").exists();
    assert!(is_installed, "run {SCRIPTS}/install first");
    let (redis, gateway) = (Redis::start(""), Gateway::start());
    for (server, port) in [("Redis", redis.port()), ("the gateway", gateway.port)] {
        println!("against {server}");
        let mut command = Command::new(interpreter);
        command.arg(format!("{SCRIPTS}/{script}"));
        command.arg(format!("redis://127.0.0.1:{port}"));
        command.env("NODE_PATH", format!("{INSTALLED}/node_modules"));
        assert_eq!(Process::run(&mut command).succeeds().text(), "passed\n");
    }
}

fn python() -> String {
    format!("{INSTALLED}/python/bin/python")
}

#[test]
fn redis_py() {
    passes(&python(), "redis_py.py");
}

#[test]
fn django_cache() {
    passes(&python(), "django_cache.py");
}

#[test]
fn node_redis() {
    passes("node", "node_redis.js");
}

#[test]
fn ioredis() {
    passes("node", "ioredis.js");
}
