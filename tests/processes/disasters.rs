//! `dds recover`, after more is lost than a cluster survives by itself.

use serde_json::Value;

use crate::harness::{Cluster, wait_until};

fn root(cluster: &Cluster) -> Value {
    cluster.run("status --json").json()["tables"][0]["partitions"][0].take()
}

#[test]
fn one_survivor_of_three_brings_the_cluster_back() {
    let mut cluster = Cluster::start(3);
    cluster.run("create t").succeeds();
    cluster.run("put t kept value").succeeds();
    cluster
        .run("recover authority --yes")
        .exits(3, "has a leader");
    cluster.kill([0, 1]);
    wait_until("the survivor has no leader", || {
        cluster.run("status --json").json()["leader"].is_null()
    });
    let unconfirmed = cluster.run("recover authority").exits(2, "--yes");
    unconfirmed
        .exits(2, &cluster.address(0))
        .exits(2, "may be lost");
    cluster
        .run("recover authority --yes")
        .exits(0, "has a leader again");
    [0, 1].into_iter().for_each(|brick| cluster.wipe(brick));
    cluster.restart([0, 1]);
    wait_until("three bricks vote", || {
        cluster.settle()["voters"].as_array().unwrap().len() == 3
    });
    assert_eq!(cluster.run("get t kept").succeeds().text(), "value");
    cluster.run("put t new value").succeeds();
}

#[test]
fn an_old_copy_is_promoted() {
    let mut cluster = Cluster::start(5);
    cluster
        .run("create t --replicas 2 --partitions 1")
        .succeeds();
    cluster.run("put t early value").succeeds();
    // Its sync takes the commit of the first to the disks.
    cluster.run("put t second value").succeeds();
    let [old, last] = [0, 1].map(|it| cluster.brick_at(&root(&cluster)["members"][it]));
    let promote = format!(
        "recover partition t root --promote {}",
        cluster.address(old)
    );
    cluster
        .run(&format!("{promote} --yes"))
        .exits(3, "intact replica");
    cluster.kill([old]);
    cluster.run("put t late value").succeeds();
    cluster.kill([last]);
    cluster.restart([old]);
    wait_until("status names the old copy", || {
        let root = root(&cluster);
        root["lost"] == true && root["old_copies"][0] == cluster.address(old)
    });
    cluster.run(&promote).exits(2, "will lose every write");
    cluster.run(&format!("{promote} --yes")).succeeds();
    assert_eq!(cluster.run("get t early").succeeds().text(), "value");
    cluster.run("get t late").exits(1, "");
    cluster.run("put t late again").succeeds();
}

#[test]
fn a_partition_is_given_up() {
    let mut cluster = Cluster::start(3);
    cluster
        .run("create t --replicas 1 --partitions 1")
        .succeeds();
    cluster.run("put t key value").succeeds();
    cluster.kill([cluster.brick_at(&root(&cluster)["members"][0])]);
    wait_until("the partition is lost", || root(&cluster)["lost"] == true);
    let give_up = "recover partition t root --give-up";
    cluster.run(give_up).exits(2, "will lose all its records");
    cluster.run(&format!("{give_up} --yes")).succeeds();
    cluster.run("get t key").exits(1, "");
    cluster.run("put t key again").succeeds();
}
