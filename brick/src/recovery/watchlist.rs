//! The keys that change behind a joiner's back, kept by its source.
//!
//! If writers outrun the joiner they are slowed, and more so with every round after the first pass. So
//! a copy always ends, and the last round, under the write lease, is short.

use std::collections::BTreeMap;
use std::time::Duration;

use dds_maps::{GroupId, IdMap, Key, Moment, Position};

use crate::peer::Session;

/// In units of one fetch: how many changed keys may wait at first, and in the end.
const FIRST_ALLOWANCE: usize = 16;
const LAST_ALLOWANCE: usize = 2;
/// A key counts once more for each this many bytes of its value.
const BYTES_PER_KEY: usize = 1024;
/// Writers are not held up for a joiner that has been silent this long.
const SILENT_JOINER: Duration = Duration::from_millis(200);

/// What fetching a key with such a value costs, in keys with small ones.
pub fn weight_of(value_bytes: u32) -> usize {
    1 + value_bytes as usize / BYTES_PER_KEY
}

pub struct Watch {
    number: u64,
    /// Keys past this will be compared yet, so their changes need no note.
    pub compared_through: Option<Position>,
    /// Each with its weight.
    changed: BTreeMap<Key, usize>,
    weight: usize,
    allowance: usize,
    pub heard_at: Moment,
}

pub struct Watchlist {
    watches: IdMap<GroupId, Watch>,
    fetch_keys: usize,
}

impl Watchlist {
    pub fn new(fetch_keys: usize) -> Self {
        let watches = IdMap::default();
        Self {
            watches,
            fetch_keys,
        }
    }

    /// Starts watching for `session`, in place of any other of its group.
    pub fn open(&mut self, session: Session) {
        let watch = Watch {
            number: session.number,
            compared_through: None,
            changed: BTreeMap::new(),
            weight: 0,
            allowance: FIRST_ALLOWANCE * self.fetch_keys,
            heard_at: Moment(0),
        };
        self.watches.insert(session.group, watch);
    }

    pub fn get_mut(&mut self, session: Session) -> Option<&mut Watch> {
        (self.watches.get_mut(&session.group)).filter(|watch| watch.number == session.number)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(GroupId) -> bool) {
        self.watches.retain(|&group, _| keep(group));
    }

    /// Whether writes to `group` must wait for its joiner.
    #[inline]
    pub fn is_overflowing(&self, group: GroupId, awake: Moment) -> bool {
        !self.watches.is_empty()
            && self.watches.get(&group).is_some_and(|watch| {
                watch.weight >= watch.allowance && awake - watch.heard_at < SILENT_JOINER
            })
    }

    /// A write to `key` was committed.
    #[inline]
    pub fn note(&mut self, group: GroupId, key: Key, position: Position, value_bytes: u32) {
        if !self.watches.is_empty()
            && let Some(watch) = self.watches.get_mut(&group)
            && Some(position) <= watch.compared_through
        {
            let weight = weight_of(value_bytes);
            watch.weight += weight;
            watch.weight -= watch.changed.insert(key, weight).unwrap_or(0);
            if watch.changed.len() > 16 * FIRST_ALLOWANCE * self.fetch_keys {
                // The joiner is gone, or will start over and find most of the data the same.
                self.watches.remove(&group);
            }
        }
    }

    /// How much one round compares, and how much of the changes it takes. Writers may wait for it.
    pub fn round_weight(&self) -> usize {
        4 * self.fetch_keys
    }

    /// Takes one round's worth of changed keys, and says whether they were all.
    pub fn drain(&mut self, session: Session) -> (Vec<Key>, bool) {
        let (least, most) = (LAST_ALLOWANCE * self.fetch_keys, self.round_weight());
        let Some(watch) = self.get_mut(session) else {
            return (Vec::new(), false);
        };
        if watch.compared_through == Some(session.group.partition.last()) {
            watch.allowance = least.max(watch.allowance * 3 / 4);
        }
        let (mut keys, before) = (Vec::new(), watch.weight);
        while before - watch.weight < most
            && let Some((key, weight)) = watch.changed.pop_first()
        {
            watch.weight -= weight;
            keys.push(key);
        }
        (keys, watch.changed.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use dds_maps::{Partition, TableId};

    use super::*;

    #[test]
    fn a_few_large_values_hold_writers_up_like_many_small_ones() {
        let group = GroupId {
            table: TableId(1),
            partition: Partition::ROOT,
        };
        let (session, mut list) = (Session { group, number: 1 }, Watchlist::new(1024));
        list.open(session);
        list.get_mut(session).unwrap().compared_through = Some(Position::MAX);
        (0..100).for_each(|key| list.note(group, Key::from(key), Position(0), 150));
        assert!(!list.is_overflowing(group, Moment(0)));
        (0..100).for_each(|key| list.note(group, Key::from(key), Position(0), 1 << 20));
        assert!(list.is_overflowing(group, Moment(0)));
        let (keys, were_all) = list.drain(session);
        assert_eq!((keys.len(), were_all), (4, false));
    }
}
