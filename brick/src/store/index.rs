//! One table's hash index: from each key to its latest committed record in the log.
//!
//! Keys lie in buckets that each cover a range of scan order and split when full. So growth never
//! rehashes more than one bucket, a scan sorts one bucket at a time, and a partition, being a range of
//! scan order, needs no structure of its own.

use dds_maps::{Key, KeyHash, Partition, Position, Version};
use hashbrown::HashTable;

use super::record::{Content, Item, LogPos};

/// What a record costs in the log beyond its key and value, once compaction has copied it.
const RECORD_OVERHEAD_BYTES: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Value,
    Removed,
    Lost,
}

/// Where a record is, and what the index must know without reading it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub at: LogPos,
    pub version: Version,
    pub value_bytes: u32,
    /// The rest of the record's length.
    other_bytes: u16,
    pub kind: Kind,
}

impl Place {
    #[inline]
    pub fn new((at, record_bytes): (LogPos, u32), item: &Item<'_>) -> Self {
        let (kind, value_bytes) = match item.content {
            Content::Value(value) => (Kind::Value, value.len() as u32),
            Content::Removed => (Kind::Removed, 0),
            Content::Lost => (Kind::Lost, 0),
        };
        Self {
            at,
            version: item.version,
            value_bytes,
            other_bytes: (record_bytes - value_bytes) as u16,
            kind,
        }
    }

    pub fn record_bytes(&self) -> usize {
        self.value_bytes as usize + usize::from(self.other_bytes)
    }

    #[inline]
    pub fn is_present(&self) -> bool {
        self.kind != Kind::Removed
    }
}

pub struct Entry {
    pub key: Key,
    pub place: Place,
}

/// Entries lie densely and the hash table holds only their numbers, since its empty slots would
/// otherwise double the memory.
#[derive(Default)]
pub struct Bucket {
    entries: Vec<Entry>,
    slots: HashTable<u32>,
}

/// The low bits are the same throughout a bucket, and hashbrown starts from those.
#[inline]
fn slot_hash(hash: KeyHash) -> u64 {
    hash.0.rotate_right(32)
}

impl Bucket {
    fn of(entries: Vec<Entry>, seed: u64) -> Self {
        let hash_of = |&at: &u32| slot_hash(KeyHash::of(&entries[at as usize].key, seed));
        let mut slots = HashTable::with_capacity(entries.len());
        for at in 0..entries.len() as u32 {
            slots.insert_unique(hash_of(&at), at, hash_of);
        }
        Self { entries, slots }
    }

    /// The entry that a key with this hash most likely has, found without reading any entry.
    #[inline]
    pub fn likely_entry(&self, hash: KeyHash) -> Option<&Entry> {
        self.entries
            .get(*self.slots.find(slot_hash(hash), |_| true)? as usize)
    }

    #[inline]
    fn find(&self, key: &[u8], hash: KeyHash) -> Option<usize> {
        let is_it = |&at: &u32| *self.entries[at as usize].key == *key;
        self.slots
            .find(slot_hash(hash), is_it)
            .map(|&at| at as usize)
    }
}

/// The present keys and the bytes that they need.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Census {
    pub keys: u64,
    pub bytes: u64,
}

impl Census {
    #[inline]
    fn count(&mut self, key: &[u8], place: &Place, sign: i64) {
        if place.is_present() {
            let bytes = key.len() as u64 + u64::from(place.value_bytes) + RECORD_OVERHEAD_BYTES;
            self.keys = self.keys.wrapping_add_signed(sign);
            self.bytes = self.bytes.wrapping_add_signed(sign * bytes as i64);
        }
    }
}

pub struct Index {
    seed: u64,
    bucket_keys: usize,
    /// The first position of each bucket, ascending from zero.
    starts: Vec<Position>,
    buckets: Vec<Bucket>,
    census: Census,
}

impl Index {
    pub fn new(seed: u64, bucket_keys: usize) -> Self {
        Self {
            seed,
            bucket_keys,
            starts: vec![Position::MIN],
            buckets: vec![Bucket::default()],
            census: Census::default(),
        }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash::of(key, self.seed)
    }

    pub fn census(&self) -> Census {
        self.census
    }

    #[inline]
    fn bucket_at(&self, position: Position) -> usize {
        self.starts.partition_point(|&start| start <= position) - 1
    }

    #[inline]
    pub fn bucket_of(&self, hash: KeyHash) -> &Bucket {
        &self.buckets[self.bucket_at(hash.position())]
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: KeyHash) -> Option<&Place> {
        let bucket = self.bucket_of(hash);
        bucket.find(key, hash).map(|at| &bucket.entries[at].place)
    }

    /// Points `key` at `place`, and gives where it pointed before.
    #[inline]
    pub fn set(&mut self, key: &[u8], hash: KeyHash, place: Place) -> Option<Place> {
        self.census.count(key, &place, 1);
        let number = self.bucket_at(hash.position());
        let bucket = &mut self.buckets[number];
        if let Some(at) = bucket.find(key, hash) {
            let old = std::mem::replace(&mut bucket.entries[at].place, place);
            self.census.count(key, &old, -1);
            return Some(old);
        }
        let (Bucket { entries, slots }, seed) = (bucket, self.seed);
        if entries.len() == entries.capacity() {
            // Doubling would leave a quarter of the index's memory unused.
            entries.reserve_exact(entries.len() / 8 + 4);
        }
        let hash_of = |&at: &u32| slot_hash(KeyHash::of(&entries[at as usize].key, seed));
        slots.insert_unique(slot_hash(hash), entries.len() as u32, hash_of);
        entries.push(Entry {
            key: key.into(),
            place,
        });
        if entries.len() % self.bucket_keys == 0 {
            self.split(number);
        }
        None
    }

    #[cold]
    fn split(&mut self, number: usize) {
        let seed = self.seed;
        let position = |entry: &Entry| KeyHash::of(&entry.key, seed).position();
        let entries = &mut self.buckets[number].entries;
        let mut positions: Vec<_> = entries.iter().map(position).collect();
        let middle = *positions.select_nth_unstable(entries.len() / 2).1;
        if !positions.iter().any(|&other| other < middle) {
            return;
        }
        let (mut low, mut high): (Vec<_>, Vec<_>) = entries
            .drain(..)
            .partition(|entry| position(entry) < middle);
        low.shrink_to_fit();
        high.shrink_to_fit();
        self.buckets[number] = Bucket::of(low, seed);
        self.buckets.insert(number + 1, Bucket::of(high, seed));
        self.starts.insert(number + 1, middle);
    }

    /// Forgets `key` altogether.
    pub fn remove(&mut self, key: &[u8], hash: KeyHash) {
        let number = self.bucket_at(hash.position());
        let Bucket { entries, slots } = &mut self.buckets[number];
        let is_it = |&at: &u32| *entries[at as usize].key == *key;
        let Ok(slot) = slots.find_entry(slot_hash(hash), is_it) else {
            return;
        };
        let at = slot.remove().0;
        self.census
            .count(key, &entries.swap_remove(at as usize).place, -1);
        if let Some(moved) = entries.get(at as usize) {
            let hash = slot_hash(KeyHash::of(&moved.key, self.seed));
            let slot = slots.find_mut(hash, |&slot| slot as usize == entries.len());
            *slot.expect("every entry has a slot") = at;
        }
        if entries.len() <= entries.capacity() / 4 {
            entries.shrink_to_fit();
            self.buckets[number] = Bucket::of(std::mem::take(entries), self.seed);
            self.discard_if_empty(number);
        }
    }

    fn discard_if_empty(&mut self, number: usize) {
        if number > 0 && self.buckets[number].entries.is_empty() {
            self.buckets.remove(number);
            self.starts.remove(number);
        }
    }

    /// Forgets all keys of `partition`. Says whether there were any.
    pub fn remove_partition(&mut self, partition: Partition) -> bool {
        let (seed, mut any) = (self.seed, false);
        for number in (self.bucket_at(partition.first())..=self.bucket_at(partition.last())).rev() {
            let is_in = |it: &mut Entry| partition.contains(KeyHash::of(&it.key, seed).position());
            let entries = &mut self.buckets[number].entries;
            let before = entries.len();
            for gone in entries.extract_if(.., is_in) {
                self.census.count(&gone.key, &gone.place, -1);
            }
            if entries.len() < before {
                any = true;
                entries.shrink_to_fit();
                self.buckets[number] = Bucket::of(std::mem::take(entries), seed);
                self.discard_if_empty(number);
            }
        }
        any
    }

    /// The present keys from `from` on, in scan order, as far as one bucket reaches but not past
    /// `last`; and the position that they cover through.
    pub fn run(&self, from: Position, last: Position) -> (Vec<(Position, &Entry)>, Position) {
        let number = self.bucket_at(from);
        let next = self.starts.get(number + 1);
        let through = next.map_or(last, |next| last.min(Position(next.0 - 1)));
        let entries = self.buckets[number].entries.iter();
        let mut run: Vec<_> = (entries.filter(|entry| entry.place.is_present()))
            .map(|entry| (self.hash(&entry.key).position(), entry))
            .filter(|(position, _)| (from..=through).contains(position))
            .collect();
        run.sort_unstable_by_key(|&(position, _)| position);
        (run, through)
    }

    /// Every entry, removed keys too, in no order.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.buckets.iter().flat_map(|bucket| &bucket.entries)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_entry_takes_48_bytes() {
        assert_eq!(size_of::<Entry>(), 48);
    }

    proptest! {
        #[test]
        fn it_behaves_like_a_map(steps in prop::collection::vec((0u8..40, any::<u8>()), 0..600)) {
            let (mut index, mut model) = (Index::new(7, 8), BTreeMap::new());
            for (step, (action, key)) in steps.into_iter().enumerate() {
                let (key, version) = (&[key][..], Version(step as u64));
                let hash = index.hash(key);
                match action {
                    0 => {
                        let partition = Partition::cut_evenly(4)[usize::from(key[0]) % 4];
                        index.remove_partition(partition);
                        model.retain(|key: &Vec<u8>, _| !partition.contains(index.hash(key).position()));
                    }
                    1..12 => {
                        index.remove(key, hash);
                        model.remove(key);
                    }
                    _ => {
                        let item = Item { key, version, content: Content::Value(b"") };
                        let old = index.set(key, hash, Place::new((LogPos::default(), 9), &item));
                        prop_assert_eq!(old.map(|it| it.version), model.insert(key.to_vec(), version));
                    }
                }
            }
            let (mut scanned, mut from) = (Vec::new(), Some(Position::MIN));
            while let Some(position) = from {
                let (run, through) = index.run(position, Position::MAX);
                scanned.extend(run.iter().map(|(_, it)| (it.key.to_vec(), it.place.version)));
                from = through.next();
            }
            scanned.sort();
            prop_assert_eq!(index.census().keys, model.len() as u64);
            prop_assert_eq!(scanned, Vec::from_iter(model));
        }
    }
}
