//! What must hold at the end of every run, once the faults are over.

use std::time::Duration;

use ddslib::Error;

use crate::failure::{catch, violated};
use crate::ops::{Op, Scan, Slot};
use crate::world::{SECOND, World};
use crate::{Mark, backups, bank, expiry, verifying};

/// Outcomes are awaited to drain only where eras are this short.
const SHORT_ERA: Duration = Duration::from_secs(1);

/// Runs `story`, heals the world, and checks it. The tables' keys are below `keys`, but for the bank's.
pub fn conclude(world: &mut World, keys: u64, story: impl FnOnce(&mut World)) {
    let progress = catch(|| {
        story(world);
        recovers(world, keys);
    });
    // A wrong answer says more than the hang or the assertion that it may have led to.
    for client in 0..world.clients.len() {
        world.clients[client].crash(world.agenda.now, &mut world.history);
    }
    expiry::enter_lifetimes(world);
    let verdict = world.history.journal.check();
    verdict.unwrap_or_else(|violation| violated(violation));
    progress.unwrap_or_else(|failure| panic!("{failure}"));
}

fn recovers(world: &mut World, keys: u64) {
    world.workload.mix = None;
    world.heal();
    world.setup.client_deadline = 30 * SECOND;
    let client = world.add_client();
    world.settle(client);
    backups::checks::await_calm(world);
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
    world.wait_for("destroyed tables to leave the maps", |world| {
        world.observer.maps.tables().all(|it| !it.info.is_closed)
    });
    let has_swept = expiry::await_sweep(world);
    world.observer.mark(Mark::Swept, has_swept);
    replicas_agree(world);

    let (tables, accounts) = (
        world.workload.tables.clone(),
        bank::accounts(&world.workload.tables, keys),
    );
    let all_keys = || {
        tables
            .iter()
            .flat_map(|table| (0..keys).map(|key| Slot::new(table, key)))
    };
    let scans = tables
        .iter()
        .map(|table| Op::Scan(Scan::whole(table, keys + bank::ACCOUNTS)));
    let reads = all_keys()
        .map(Op::Get)
        .chain(scans)
        .chain([Op::Audit(accounts.clone())]);
    all_succeed(first_failure(world, client, reads.collect()));
    let put_all = |world: &mut World| {
        let mut puts = Vec::from_iter(all_keys().map(|slot| Op::put(slot, world.value(0))));
        puts.push(Op::Commit(
            accounts.iter().map(|it| it.put(world.value(0))).collect(),
        ));
        first_failure(world, client, puts)
    };
    let last_change = |world: &World| world.observer.maps.groups().map(|it| it.2.epoch).max();
    let (before, mut failure) = (last_change(world), put_all(world));
    // A run of merges and moves can keep a count from ending for as long as short eras keep an outcome.
    if matches!(failure, Some((_, Error::OutcomeUnknown(_))))
        && world.setup.config.tuning.era <= SHORT_ERA
        && last_change(world) > before
    {
        failure = put_all(world);
    }
    all_succeed(failure);
    backups::checks::conclude(world, client, keys);
    replicas_agree(world);
    verifying::all_tables_are_sound(world, client);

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

/// Runs `ops` together, to their ends.
fn first_failure(world: &mut World, client: usize, ops: Vec<Op>) -> Option<(Op, Error)> {
    let begun: Vec<_> = ops
        .into_iter()
        .map(|op| (world.begin(client, op.clone()), op))
        .collect();
    let failures = (begun.into_iter()).filter_map(|(id, op)| Some((op, world.finish(id).err()?)));
    Vec::from_iter(failures).into_iter().next()
}

fn all_succeed(failure: Option<(Op, Error)>) {
    if let Some((op, error)) = failure {
        panic!("after healing, {op:?} failed: {error}");
    }
}

fn replicas_agree(world: &mut World) {
    world.wait_for("all locks to go and all values to be mended", |world| {
        let mut bricks = world.machines.iter().filter_map(|it| it.inspect());
        bricks.all(|it| it.undecided() + it.lost_values() == 0)
    });
    for (id, table, group) in world.observer.maps.groups().filter(|it| !it.1.is_closed) {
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
