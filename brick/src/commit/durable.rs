//! Keeps held writes and outcomes alive across restarts and compaction.

use dds_maps::{Moment, Version};

use super::Participant;
use super::ledger::Fate;
use super::undecided::{Hold, Stage, Write};
use crate::store::{Item, LogPos, OldSegment, Place, Record, Store, Tables, WriteRef};

/// Outcomes go into records of about this many, so that none outgrows a segment.
const OUTCOMES_PER_RECORD: usize = 256;

/// Redoes one record of the log. Records of destroyed tables fall away.
pub fn restore(
    record: Record<'_>,
    placed: (LogPos, u32),
    commit: &mut Participant,
    tables: &mut Tables,
) {
    let logged = placed.0;
    match record {
        Record::Prepare {
            write,
            forget_lag,
            existed,
            item,
            ..
        } => {
            let Some(table) = tables.get(write.group.table) else {
                return;
            };
            let hash = table.index.hash(item.key);
            // The holder is this same write, which compaction has copied; or else the marker that
            // freed the key was in a damaged part of the log, and this brick will be repaired.
            if let Some(holder) = commit
                .locks
                .get_mut(write.group.table, hash)
                .map(|it| it.holder)
            {
                let earlier = commit.undecided.get(holder).reference;
                decide(&earlier, Fate::Refused, logged, commit, tables);
            }
            commit.ledger.arrive(&write, forget_lag, logged);
            let held = Write {
                reference: write,
                key: item.key.into(),
                hash,
                age: Version(0),
                link: None,
                stage: Stage::Held(Hold::new(Place::new(placed, &item), existed, Moment(0))),
            };
            commit.register_hold(held, logged);
        }
        Record::Commit { write, existed } => {
            decide(&write, Fate::Committed { existed }, logged, commit, tables);
        }
        Record::Refuse { write } => decide(&write, Fate::Refused, logged, commit, tables),
        Record::Entry { table, item } => {
            if let Some(hash) = tables.get(table).map(|it| it.index.hash(item.key)) {
                tables.apply(table, item.key, hash, Place::new(placed, &item));
            }
        }
        Record::Floor { table, version } => {
            if let Some(table) = tables.get_mut(table) {
                table.raise_floor(version);
                table.floor_logged_in = Some(logged.generation());
            }
        }
        Record::Drop { group } => drop(tables.drop_partition(group)),
        Record::Outcomes {
            group,
            replace,
            remembered,
        } => {
            commit.ledger.import(group, replace, &remembered, logged);
        }
        Record::End { .. } | Record::Batch { .. } | Record::Seal { .. } => {}
    }
}

/// A marker's prepare may be gone with an older segment. Then its data, if live, was copied later.
fn decide(
    write: &WriteRef,
    fate: Fate,
    logged: LogPos,
    commit: &mut Participant,
    tables: &mut Tables,
) {
    let table = write.group.table;
    if let Some(Fate::Undecided(slot)) = commit.ledger.line(write.group, write.id).map(|it| it.fate)
    {
        let Write {
            key, hash, stage, ..
        } = commit.undecided.remove(slot);
        commit.locks.unlock(table, hash);
        if let (Stage::Held(hold), Fate::Committed { .. }) = (stage, fate) {
            tables.apply(table, &key, hash, hold.place);
        }
    }
    if tables.get(table).is_some() {
        commit.ledger.set(write, fate, logged);
    }
}

/// Appends anew what `old` keeps that is not in the index: held writes and remembered outcomes.
pub fn carry_forward(old: &OldSegment, commit: &mut Participant, store: &mut Store) {
    let is_old = |at: LogPos| at.generation() <= old.generation();
    for held in commit
        .undecided
        .holds_mut()
        .filter(|it| is_old(it.hold.place.at))
    {
        let (write, from, existed) = (held.reference, held.hold.place, held.hold.existed);
        let item = Item {
            key: held.key,
            version: from.version,
            content: old.content(&from),
        };
        let (other_groups, forget_lag) = (&[][..], write.id.sequence);
        let record = Record::Prepare {
            write,
            other_groups,
            forget_lag,
            existed,
            item,
        };
        held.hold.place = Place::new(store.log.append(&record), &item);
        store.cache.relocate(held.hash, from.at, held.hold.place.at);
    }
    // Every book goes along, even with no outcome: it tells "forgotten" from "never seen".
    for (group, mut book) in commit.ledger.export(None, |line| is_old(line.logged)) {
        let outcomes = std::mem::take(&mut book.outcomes);
        let parts = outcomes.chunks(OUTCOMES_PER_RECORD);
        for part in parts.chain(outcomes.is_empty().then_some(&[][..])) {
            book.outcomes = part.to_vec();
            let (replace, remembered) = (false, vec![book.clone()]);
            store.log.append(&Record::Outcomes {
                group,
                replace,
                remembered,
            });
            commit
                .ledger
                .import(group, replace, std::slice::from_ref(&book), store.log.end());
        }
    }
}
