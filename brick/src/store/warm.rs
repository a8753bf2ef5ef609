//! Brings what a batch of keys will need into the processor's caches.
//!
//! A lookup is a chain of cache misses, each waiting for the last. Taking one link of many chains in a
//! tight loop lets the processor wait for them all at once.

use std::hint::black_box;

use dds_maps::{Key, KeyHash, TableId};
use smallvec::SmallVec;

use super::bucket::Bucket;
use super::cache::Cache;
use super::place::Place;
use super::tables::Tables;

/// Enough to overlap the misses, and few enough that the first is still cached after the last.
pub const WARM_BATCH: usize = 64;
const LINE_BYTES: usize = 64;
/// Beyond this, the processor's own prefetching has caught on.
const WARMED_VALUE_BYTES: usize = 256;

/// Changes of the index that replay has made, and that are applied in warmed batches.
#[derive(Default)]
pub struct Changes(Vec<(TableId, Key, KeyHash, Place)>);

impl Changes {
    #[inline]
    pub fn push(&mut self, change: (TableId, Key, KeyHash, Place), tables: &mut Tables) {
        self.0.push(change);
        if self.0.len() == WARM_BATCH {
            self.apply(tables);
        }
    }

    pub fn apply(&mut self, tables: &mut Tables) {
        let buckets = (self.0.iter())
            .filter_map(|&(id, _, hash, _)| Some((tables.get(id)?.index.bucket_of(hash), hash)));
        warm_rows(&buckets.collect::<SmallVec<[_; WARM_BATCH]>>());
        for (table, key, hash, place) in self.0.drain(..) {
            tables.apply(table, &key, hash, place);
        }
    }
}

#[inline]
fn warm_rows(buckets: &[(&Bucket, KeyHash)]) {
    black_box(
        buckets
            .iter()
            .map(|&(bucket, hash)| bucket.touch_slot(hash))
            .sum::<u64>(),
    );
    let rows = buckets
        .iter()
        .filter_map(|&(bucket, hash)| bucket.likely_row(hash));
    let rows: SmallVec<[_; WARM_BATCH]> = rows.collect();
    black_box(rows.into_iter().fold(0, |sum, row| sum ^ row.touch()));
}

/// Warms the index for `keys`, and the cache for those that come with `true`.
pub fn warm<'a>(
    tables: &Tables,
    cache: &Cache,
    keys: impl Iterator<Item = (TableId, &'a [u8], bool)>,
) {
    let mut buckets = SmallVec::<[_; WARM_BATCH]>::new();
    let mut cached = SmallVec::<[KeyHash; WARM_BATCH]>::new();
    for (table, key, is_cached) in keys {
        if let Some(table) = tables.get(table) {
            let hash = table.index.hash(key);
            buckets.push((table.index.bucket_of(hash), hash));
            cached.extend(is_cached.then_some(hash));
        }
    }
    if buckets.len() < 2 {
        return;
    }
    warm_rows(&buckets);
    let values: SmallVec<[_; WARM_BATCH]> = cached.iter().map(|&it| cache.any_value(it)).collect();
    let mut sum = 0;

    for value in values {
        let value = &value[..value.len().min(WARMED_VALUE_BYTES)];
        let lines = value.iter().step_by(LINE_BYTES).chain(value.last());
        sum ^= lines.map(|&byte| u64::from(byte)).sum::<u64>();
    }
    black_box(sum);
}
