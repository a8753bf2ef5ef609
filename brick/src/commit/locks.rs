//! The lock manager: one lock per key that has a held write.
//!
//! Conflicts go by wait-die. Only a write older than the holder may wait, so no cycle can form across
//! replicas, and a write keeps its age through retries, so it wins in the end. Once the oldest waiter
//! has the lock all others would have to die, so only the oldest is kept waiting at all.

use std::collections::VecDeque;

use dds_maps::{GroupRef, IdMap, Key, KeyHash, TableId};
use dds_wire::LinkId;
use dds_wire::message::{Decline, Tag};

const MAX_PARKED_GETS: usize = 16_384;

/// A get that waits for the write that holds its key (R1).
pub struct ParkedGet {
    pub link: LinkId,
    pub tag: Tag,
    pub group: GroupRef,
    pub key: Key,
}

/// The numbers are slots in [`super::undecided::Undecided`].
pub struct Lock {
    pub holder: u32,
    pub waiter: Option<u32>,
    gets: Vec<ParkedGet>,
}

/// Keyed by the seeded hash: two keys that collide merely share a lock.
#[derive(Default)]
pub struct Locks {
    locks: IdMap<(TableId, KeyHash), Lock>,
    woken: VecDeque<ParkedGet>,
    parked: usize,
}

impl Locks {
    #[inline]
    pub fn is_locked(&self, table: TableId, hash: KeyHash) -> bool {
        !self.locks.is_empty() && self.locks.contains_key(&(table, hash))
    }

    #[inline]
    pub fn get_mut(&mut self, table: TableId, hash: KeyHash) -> Option<&mut Lock> {
        self.locks.get_mut(&(table, hash))
    }

    #[inline]
    pub fn lock(&mut self, table: TableId, hash: KeyHash, holder: u32) {
        let (waiter, gets) = (None, Vec::new());
        let earlier = self.locks.insert(
            (table, hash),
            Lock {
                holder,
                waiter,
                gets,
            },
        );
        assert!(earlier.is_none(), "a key was locked twice");
    }

    /// Frees a lock and wakes its gets. Gives the write that waited for it.
    #[inline]
    pub fn unlock(&mut self, table: TableId, hash: KeyHash) -> Option<u32> {
        let lock = self.locks.remove(&(table, hash))?;
        if !lock.gets.is_empty() {
            self.woken.extend(lock.gets);
        }
        lock.waiter
    }

    pub fn park(&mut self, hash: KeyHash, get: ParkedGet) -> Result<(), Decline> {
        let lock = self.locks.get_mut(&(get.group.id.table, hash));
        let lock = lock
            .filter(|_| self.parked < MAX_PARKED_GETS)
            .ok_or(Decline::Busy)?;
        lock.gets.push(get);
        self.parked += 1;
        Ok(())
    }

    pub fn next_woken(&mut self) -> Option<ParkedGet> {
        let get = self.woken.pop_front()?;
        self.parked -= 1;
        Some(get)
    }
}
