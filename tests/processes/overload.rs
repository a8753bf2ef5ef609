//! Rate limits, and bricks that do without the page cache.

use crate::harness::Cluster;

#[test]
fn a_rate_limit_is_set_kept_and_lifted() {
    let cluster = Cluster::start(2);
    cluster.run("create t").succeeds();
    cluster
        .run("alter t --rate-limit 0")
        .exits(2, "--rate-limit");
    cluster.run("alter t --burst 5").exits(2, "--rate-limit");
    cluster.run("alter t --rate-limit 1 --burst 2").succeeds();
    let table = &cluster.run("tables --json").succeeds().json()[0];
    assert_eq!(
        [&table["rate_limit"], &table["burst"], &table["replicas"]],
        [1, 2, 2]
    );
    cluster.run("put t key value").succeeds();
    let load = "bench t --op get --keys 100 --seconds 0.01";
    cluster.run(load).exits(3, "rate limit");
    cluster.run("alter t --no-rate-limit").succeeds();
    cluster.run(load).succeeds();
}

#[test]
fn values_are_read_back_without_any_cache() {
    let mut cluster = Cluster::start_with(1, "--cache 0 --no-page-cache");
    cluster.run("create t --durability buffered").succeeds();
    cluster
        .run("bench t --op get --keys 500 --value-size 5000 --seconds 0.1")
        .succeeds();
    cluster.run("put t key value").succeeds();
    cluster.kill([0]);
    cluster.restart([0]);
    assert_eq!(cluster.run("get t key").succeeds().text(), "value");
}
