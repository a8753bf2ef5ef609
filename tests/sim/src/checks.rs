//! What must hold at the end of every run, once the faults are over.

use std::time::Duration;

use crate::failure::{catch, violated};
use crate::world::{Op, SECOND, World};

/// Outcomes are awaited to drain only where eras are this short.
const SHORT_ERA: Duration = Duration::from_secs(1);

/// Runs `story`, heals the world, and checks it. The tables' keys are below `keys`.
pub fn conclude(world: &mut World, keys: u64, story: impl FnOnce(&mut World)) {
    let progress = catch(|| {
        story(world);
        recovers(world, keys);
    });
    // A wrong answer says more than the hang or the assertion that it may have led to.
    for client in 0..world.clients.len() {
        world.clients[client].crash(world.agenda.now, &mut world.history);
    }
    world
        .history
        .check()
        .unwrap_or_else(|violation| violated(violation));
    progress.unwrap_or_else(|failure| panic!("{failure}"));
}

fn recovers(world: &mut World, keys: u64) {
    world.workload.mix = None;
    world.heal();
    world.setup.client_deadline = 30 * SECOND;
    let client = world.add_client();
    world.settle(client);
    world.wait_for("all requests to end", |it| {
        it.clients.iter().all(|it| it.in_flight() == 0)
    });
    world.wait_for("freed space to be noticed", |world| {
        world
            .machines
            .iter()
            .filter_map(|it| it.inspect())
            .all(|it| !it.is_disk_full())
    });
    // A full memory of outcomes turns new coordinators away until some eras have passed.
    let roomy = world.setup.config.tuning.max_outcomes / 2;
    world.wait_for("room for outcomes", |world| {
        world
            .machines
            .iter()
            .filter_map(|it| it.inspect())
            .all(|it| it.remembered() <= roomy)
    });
    replicas_agree(world);

    let tables = world.workload.tables.clone();
    let all_keys = || {
        tables
            .iter()
            .flat_map(|table| (0..keys).map(|key| (table.clone(), key)))
    };
    let gets = all_keys().map(|(table, key)| Op::Get(table, key));
    let scans = tables.iter().map(|table| Op::Scan(table.clone(), keys));
    all_succeed(world, client, gets.chain(scans).collect());
    let puts = all_keys()
        .map(|(table, key)| Op::Put(table, key, world.value(0)))
        .collect();
    all_succeed(world, client, puts);
    replicas_agree(world);

    if world.setup.config.tuning.era <= SHORT_ERA {
        world.wait_for("remembered outcomes to drain", |world| {
            world
                .machines
                .iter()
                .filter_map(|it| it.inspect())
                .all(|it| it.remembered() == 0)
        });
    }
}

fn all_succeed(world: &mut World, client: usize, ops: Vec<Op>) {
    let begun: Vec<_> = ops
        .into_iter()
        .map(|op| (world.begin(client, op.clone()), op))
        .collect();
    for (id, op) in begun {
        if let Err(error) = world.finish(id) {
            panic!("after healing, {op:?} failed: {error}");
        }
    }
}

fn replicas_agree(world: &mut World) {
    world.wait_for("all locks to go and all values to be mended", |world| {
        let mut bricks = world.machines.iter().filter_map(|it| it.inspect());
        bricks.all(|it| it.undecided() + it.lost_values() == 0)
    });
    for (id, table, group) in world.observer.maps.groups() {
        let copies = group.bricks().map(|member| {
            let brick = world
                .machine_of(member)
                .and_then(|it| world.machines[it].inspect());
            brick.expect("every member runs").keys(id)
        });
        let copies: Vec<_> = copies.collect();
        if let Some(pair) = copies.windows(2).find(|pair| pair[0] != pair[1]) {
            let only = |side: usize| {
                Vec::from_iter(pair[side].iter().filter(|it| !pair[1 - side].contains(it)))
            };
            let (name, partition, one, other) = (&table.name, id.partition, only(0), only(1));
            violated(format!(
                "diverged replicas of {name}/{partition}\n  {one:?}\n  {other:?}"
            ));
        }
    }
}
