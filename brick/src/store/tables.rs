//! The committed state of all tables, as far as it is kept in memory.
//!
//! Replay and the running brick change it through the same calls, in the order of the log. That is why
//! a restart arrives at the same state.

use std::collections::BTreeSet;

use dds_maps::{ClusterMap, GroupId, IdMap, Key, KeyHash, TableId, Version};

use super::cuts::Cuts;
use super::index::{Census, Index};
use super::place::{Kind, Place};

pub struct Table {
    pub index: Index,
    pub cuts: Cuts,
    /// No key that is missing from the index ever had a greater version.
    pub floor: Version,
    /// No absent key ever had a greater version. A joiner, which copies no tombstones, inherits this.
    pub highest_removed: Version,
    /// The segment whose record keeps `floor`, or `None` if the log is behind.
    pub floor_logged_in: Option<u32>,
    /// The latest floor that a copy has brought, which counts only once it is on disk.
    pub coming_floor: Version,

    /// It is destroyed, and its index stays empty.
    is_closed: bool,
}

impl Table {
    pub fn floor_to_log(&self) -> Version {
        self.floor.max(self.coming_floor)
    }

    pub fn raise_floor(&mut self, version: Version) {
        if version > self.floor {
            self.floor = version;
            self.highest_removed = self.highest_removed.max(version);
            self.floor_logged_in = None;
        }
    }
}

pub struct Tables {
    tables: IdMap<TableId, Table>,
    bucket_keys: usize,
    /// The keys whose entries are [`Kind::Lost`].
    lost: BTreeSet<(TableId, Key)>,
}

impl Tables {
    pub fn new(map: &ClusterMap, bucket_keys: usize) -> Self {
        let mut tables = Self {
            tables: IdMap::default(),
            bucket_keys,
            lost: BTreeSet::new(),
        };
        tables.follow(map);
        tables
    }

    /// Adds the tables that are new in `map`, and forgets those that are destroyed.
    pub fn follow(&mut self, map: &ClusterMap) {
        self.tables.retain(|&id, _| map.table(id).is_some());
        self.lost.retain(|&(id, _)| map.open_table(id).is_some());
        for info in map.tables().map(|table| &table.info) {
            if self
                .get(info.id)
                .is_none_or(|it| it.is_closed != info.is_closed)
            {
                let table = Table {
                    index: Index::new(info.seed, self.bucket_keys),
                    cuts: Cuts::default(),
                    floor: info.floor,
                    highest_removed: info.floor,
                    floor_logged_in: None,
                    coming_floor: Version(0),

                    is_closed: info.is_closed,
                };
                self.tables.insert(info.id, table);
            }
        }
    }

    /// After replay. The last run may have reported a floor that it had not logged, and must not
    /// seem to have taken it back.
    pub fn raise_floors(&mut self) {
        for table in self.tables.values_mut() {
            table.raise_floor(table.highest_removed);
        }
    }

    #[inline]
    pub fn get(&self, id: TableId) -> Option<&Table> {
        self.tables.get(&id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: TableId) -> Option<&mut Table> {
        self.tables.get_mut(&id)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (TableId, &mut Table)> {
        self.tables.iter_mut().map(|(&id, table)| (id, table))
    }

    pub fn iter(&self) -> impl Iterator<Item = (TableId, &Table)> {
        self.tables.iter().map(|(&id, table)| (id, table))
    }

    /// The place of `key` if it is present. If not, the version that a new write must exceed.
    #[inline]
    pub fn find(&self, id: TableId, key: &[u8], hash: KeyHash) -> Result<Place, Version> {
        let table = self.get(id).ok_or(Version(0))?;
        match table.index.get(key, hash) {
            Some(place) if place.is_present() => Ok(place),
            Some(tombstone) => Err(tombstone.version.max(table.floor)),
            None => Err(table.floor),
        }
    }

    /// Makes `place` the state of `key`.
    #[inline]
    pub fn apply(&mut self, id: TableId, key: &[u8], hash: KeyHash, place: Place) {
        let Some(table) = self.tables.get_mut(&id).filter(|it| !it.is_closed) else {
            return;
        };
        let old = table.index.set(key, hash, place);
        if !table.cuts.is_empty() {
            table.cuts.note_change((hash.position(), key), old, &place);
        }
        if old.is_some_and(|old| old.kind == Kind::Lost) {
            self.lost.remove(&(id, key.into()));
        }
        match place.kind {
            Kind::Value => {}
            Kind::Removed => table.highest_removed = table.highest_removed.max(place.version),
            Kind::Lost => drop(self.lost.insert((id, key.into()))),
        }
    }

    /// Forgets the keys of a partition. Says whether there were any.
    pub fn drop_partition(&mut self, group: GroupId) -> bool {
        let Some(Table { index, cuts, .. }) = self.tables.get_mut(&group.table) else {
            return false;
        };
        cuts.drop_partition(group.partition);
        let is_in = |key: &Key| group.partition.contains(index.hash(key).position());
        self.lost
            .retain(|(table, key)| *table != group.table || !is_in(key));
        index.remove_partition(group.partition)
    }

    pub fn lost(&self) -> &BTreeSet<(TableId, Key)> {
        &self.lost
    }

    /// The bytes of the records that only cuts need.
    pub fn cut_bytes(&self) -> u64 {
        let cuts = self.tables.values().flat_map(|table| table.cuts.iter());
        cuts.map(|cut| cut.burden().log_bytes).sum()
    }

    pub fn census(&self) -> Census {
        let each = self.tables.values().map(|table| table.index.census());
        each.fold(Census::default(), |sum, one| Census {
            keys: sum.keys + one.keys,
            bytes: sum.bytes + one.bytes,
        })
    }
}
