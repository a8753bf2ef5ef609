//! What all connections share: the library, the databases' tables, and the room for running commands.

use std::collections::VecDeque;

use ddslib::{Core, Request, RequestId};

use super::commands::Facts;
use super::databases::Databases;
use super::limits;

/// Who has made a request.
#[derive(Clone, Copy)]
pub enum Sender {
    /// A connection, for the command that has this place in its batch.
    Command {
        connection: usize,
        place: usize,
    },
    Database(u8),
}

const NO_CONNECTION: u64 = u32::MAX as u64;

impl From<RequestId> for Sender {
    #[inline]
    fn from(RequestId(id): RequestId) -> Self {
        match (id >> 32, id as u32) {
            (NO_CONNECTION, database) => Self::Database(database as u8),
            (connection, place) => Self::Command {
                connection: connection as usize,
                place: place as usize,
            },
        }
    }
}

pub struct Backend {
    pub core: Core,
    pub databases: Databases,
    pub facts: Facts,
    pub random: fastrand::Rng,
    /// Of the commands that are running.
    weight: usize,
    /// The connections that wait for that to fall.
    crowded_out: VecDeque<usize>,
}

impl Backend {
    pub fn new(core: Core, databases: Databases, facts: Facts, random: fastrand::Rng) -> Self {
        Self {
            core,
            databases,
            facts,
            random,
            weight: 0,
            crowded_out: VecDeque::new(),
        }
    }

    #[inline]
    pub fn submit(&mut self, sender: Sender, request: Request) {
        let id = match sender {
            Sender::Command { connection, place } => (connection as u64) << 32 | place as u64,
            Sender::Database(database) => NO_CONNECTION << 32 | u64::from(database),
        };
        self.core.submit(RequestId(id), request);
    }

    pub fn wait_for_table(&mut self, database: u8, connection: usize) {
        if let Some(request) = self.databases.wait_for(database, connection) {
            self.submit(Sender::Database(database), request);
        }
    }

    /// Takes room for commands of `connection`. If there is none, it waits in line.
    pub fn take_room(&mut self, weight: usize, connection: usize) -> bool {
        let has_room = self.weight < limits::GATEWAY_WEIGHT;
        match has_room {
            true => self.weight += weight,
            false => self.crowded_out.push_back(connection),
        }
        has_room
    }

    pub fn give_room(&mut self, weight: usize) {
        self.weight -= weight;
    }

    /// The connection that has waited longest, if there is room for it now.
    pub fn next_let_in(&mut self) -> Option<usize> {
        (self.crowded_out).pop_front_if(|_| self.weight < limits::GATEWAY_WEIGHT)
    }
}
