//! The buffer cache: the most recently used values, by their place in the log.

use std::hash::{BuildHasherDefault, Hasher};

use lru::LruCache;

use super::record::LogPos;

/// What an entry costs beyond its value: the list node, the table slot, and the allocator's share.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// Places differ in few, regular bits, so they need a hash that spreads each over the whole word.
#[derive(Default)]
struct PlaceHasher(u64);

impl Hasher for PlaceHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxhash_rust::xxh3::xxh3_64(bytes);
    }

    #[inline]
    fn write_u64(&mut self, place: u64) {
        let product = u128::from(place) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Cache {
    values: LruCache<LogPos, Box<[u8]>, BuildHasherDefault<PlaceHasher>>,
    bytes: usize,
    limit_bytes: usize,
}

impl Cache {
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            values: LruCache::unbounded_with_hasher(BuildHasherDefault::default()),
            bytes: 0,
            limit_bytes,
        }
    }

    #[inline]
    pub fn get(&mut self, at: LogPos) -> Option<&[u8]> {
        self.values.get(&at).map(|value| &**value)
    }

    /// Looks without counting it as a use, so that scans and copies do not push out the hot values.
    pub fn peek(&self, at: LogPos) -> Option<&[u8]> {
        self.values.peek(&at).map(|value| &**value)
    }

    #[inline]
    pub fn insert(&mut self, at: LogPos, value: &[u8]) {
        if value.len() + ENTRY_OVERHEAD_BYTES <= self.limit_bytes / 4 {
            self.put(at, value.into());
        }
    }

    #[inline]
    fn put(&mut self, at: LogPos, value: Box<[u8]>) {
        self.bytes += value.len() + ENTRY_OVERHEAD_BYTES;
        let mut evicted = self.values.put(at, value);
        loop {
            self.bytes -= evicted.map_or(0, |value| value.len() + ENTRY_OVERHEAD_BYTES);
            if self.bytes <= self.limit_bytes {
                return;
            }
            evicted = self.values.pop_lru().map(|(_, value)| value);
        }
    }

    #[inline]
    pub fn remove(&mut self, at: LogPos) -> Option<Box<[u8]>> {
        let value = self.values.pop(&at)?;
        self.bytes -= value.len() + ENTRY_OVERHEAD_BYTES;
        Some(value)
    }

    /// A record was copied to a new place.
    pub fn relocate(&mut self, from: LogPos, to: LogPos) {
        if let Some(value) = self.remove(from) {
            self.put(to, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_value_makes_room() {
        let mut cache = Cache::new(4 * (4 + ENTRY_OVERHEAD_BYTES));
        let at = |offset| LogPos::new(1, offset);
        (0..4).for_each(|offset| cache.insert(at(offset), b"four"));
        cache.get(at(0));
        cache.insert(at(4), b"four");
        cache.insert(at(5), b"too large");
        let cached = (0..6).filter(|&offset| cache.peek(at(offset)).is_some());
        assert_eq!(cached.collect::<Vec<_>>(), [0, 2, 3, 4]);
    }
}
