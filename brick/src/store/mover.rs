//! Copies what is live in an old segment to the end of the log, for `compaction`.

use dds_maps::{Key, TableId, Version};

use super::cache::Cache;
use super::cuts::Cut;
use super::log::Log;
use super::old_segment::OldSegment;
use super::place::Place;
use super::record::{Content, Item, LogPos, Record};
use super::tables::Tables;

pub struct Mover<'a> {
    pub log: &'a mut Log,
    pub tables: &'a mut Tables,
    pub cache: &'a mut Cache,
}

impl Mover<'_> {
    #[inline]
    pub fn move_if_live(&mut self, (id, item): (TableId, Item<'_>), at: LogPos, is_entry: bool) {
        let Some(table) = self.tables.get_mut(id) else {
            return;
        };
        let hash = table.index.hash(item.key);
        if !table.cuts.is_empty() {
            let keep = || Place::new(self.log.append(&Record::Kept { table: id, item }), &item);
            table.cuts.relocate((hash.position(), item.key), at, keep);
        }
        if table
            .index
            .get(item.key, hash)
            .is_none_or(|place| place.at != at)
        {
            return;
        }
        // A prepare took effect only at its commit marker, and the old value may have been copied in
        // between. So only an entry is sure to have no older value behind it.
        if item.content == Content::Removed && is_entry {
            table.index.remove(item.key, hash);
            table.raise_floor(item.version);
        } else {
            self.copy(id, item, at);
        }
    }

    #[inline]
    fn copy(&mut self, table: TableId, item: Item<'_>, from: LogPos) {
        let Some(hash) = self.tables.get(table).map(|it| it.index.hash(item.key)) else {
            return;
        };
        let place = Place::new(self.log.append(&Record::Entry { table, item }), &item);
        self.tables.apply(table, item.key, hash, place);
        self.cache.relocate(hash, from, place.at);
    }

    /// After damage the records cannot be walked, but the index knows where the live ones are.
    pub fn salvage(&mut self, segment: &OldSegment) {
        let generation = segment.generation();
        // The other replicas have sound cuts.
        let cuts = self.tables.iter_mut().flat_map(|it| it.1.cuts.iter_mut());
        cuts.for_each(Cut::end);
        let entries = self.tables.iter().flat_map(|(id, table)| {
            let left = table
                .index
                .entries()
                .filter(|it| it.place.at.generation() == generation);
            left.map(move |entry| (id, entry.key.clone(), entry.place))
        });
        let entries: Vec<(TableId, Key, Place)> = entries.collect();
        tracing::warn!(
            generation,
            "a segment is damaged: salvaging its records one by one"
        );
        for (table, ref key, place) in entries {
            let content = segment.content(&place);
            let lost_in = self.tables.get(table).filter(|_| content == Content::Lost);
            let cached = lost_in.and_then(|it| self.cache.peek(it.index.hash(key), place.at));
            let cached = cached.map(<[u8]>::to_vec);
            let content = cached.as_deref().map_or(content, Content::Value);
            self.copy(table, place.item(key, content), place.at);
        }
    }

    pub fn carry_floors(&mut self, generation: u32) {
        for (id, table) in self.tables.iter_mut() {
            if table.floor_to_log() > Version(0)
                && table.floor_logged_in.is_none_or(|it| it <= generation)
            {
                let (at, _) = self.log.append(&Record::Floor {
                    table: id,
                    version: table.floor_to_log(),
                });
                table.floor_logged_in = Some(at.generation());
            }
        }
    }
}
