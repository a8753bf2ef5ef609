//! What the clients ask for: mostly a few hot keys, so that requests meet.

use ddslib::{Request, Response, Table, TableOptions};

use crate::world::{Micros, Op, Reply, World};

#[derive(Clone, Copy, Debug, Default)]
pub struct Mix {
    /// Every table's keys are below this. Half of all requests go to the first two.
    pub keys: u64,
    /// The most requests that one client has in flight.
    pub depth: usize,
    /// The usual pause between a client's requests.
    pub pause: Micros,
    pub max_padding: usize,
    /// Out of a hundred requests.
    pub reads: u32,
    /// Tables are created and destroyed too.
    pub churns_tables: bool,
}

#[derive(Default)]
pub struct Workload {
    /// `None` while the clients rest.
    pub mix: Option<Mix>,
    /// The tables that are never destroyed.
    pub tables: Vec<Table>,
    /// The latest table that is. It stays in use after that.
    passing: Option<Table>,
}

impl Workload {
    /// Starts a client that follows the mix.
    pub fn add_client(world: &mut World) {
        let client = world.add_client();
        world.schedule_work(client, 0);
    }

    pub fn work(world: &mut World, client: usize) {
        let Some(mix) = world
            .workload
            .mix
            .filter(|_| world.clients[client].logic.is_some())
        else {
            return;
        };
        if world.clients[client].in_flight() < mix.depth {
            let op = Self::choose(world, mix);
            world.submit(client, op);
        }
        // Bursts make requests overlap even when each takes far less than the pause.
        let pause = match world.agenda.one_in(3) {
            true => world.agenda.rng.u64(..=world.setup.net_latency),
            false => world.agenda.rng.u64(..3 * mix.pause),
        };
        world.schedule_work(client, pause);
    }

    fn choose(world: &mut World, mix: Mix) -> Op {
        if mix.churns_tables && world.agenda.one_in(60) {
            let name = format!("passing-{}", world.fresh_id());
            return Op::Admin(match &world.workload.passing {
                Some(table) if !world.agenda.one_in(3) => Request::destroy(table),
                _ => Request::create(&name, TableOptions::new().partitions(1)),
            });
        }
        let (rng, workload) = (&mut world.agenda.rng, &world.workload);
        let table = workload.passing.as_ref().filter(|_| rng.u8(..5) == 0);
        let table = table
            .unwrap_or(&workload.tables[rng.usize(..workload.tables.len())])
            .clone();
        let keys = if rng.bool() {
            mix.keys.min(2)
        } else {
            mix.keys
        };
        let (key, padding) = (rng.u64(..keys), rng.usize(..=mix.max_padding));
        match (rng.u32(..100) < mix.reads, rng.u8(..20)) {
            (true, 0) => Op::Scan(table, mix.keys),
            (true, _) => Op::Get(table, key),
            (false, 0..5) => Op::Remove(table, key),
            (false, _) => Op::Put(table, key, world.value(padding)),
        }
    }

    pub fn on_reply(&mut self, reply: Reply) {
        if let Ok(Response::Table(table)) = reply {
            self.passing = Some(table);
        }
    }
}
