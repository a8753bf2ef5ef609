//! Keeps held writes and outcomes alive across restarts and compaction.
//!
//! A write of several keys is a record for each, so that a value can be read alone, and then a `Hold`
//! without which they count for nothing. They may lie in several segments, which compaction takes one
//! at a time. So replay takes a `Hold` with whatever parts are left before it, and adds the parts of a
//! later one to them.

use std::collections::BTreeSet;

use dds_maps::{Age, Moment, TableId, Version};
use smallvec::{SmallVec, smallvec};

use super::Participant;
use super::ledger::Fate;
use super::proposal::{Plan, Proposal};
use super::undecided::{Hold, Part, Role, Stage, Write};
use crate::store::{
    Changes, Content, Item, Log, LogPos, OldSegment, Place, Record, Store, Tables, WriteRef,
};

/// Outcomes go into records of about this many, so that none outgrows a segment.
const OUTCOMES_PER_RECORD: usize = 256;

/// Appends one part of a write that a `Hold` will follow.
fn stage(
    log: &mut Log,
    (table, version): (TableId, Version),
    key: &[u8],
    change: Option<Item<'_>>,
) -> Role {
    match change {
        Some(item) => Role::Change(Place::new(
            log.append(&Record::Staged { table, item }),
            &item,
        )),
        None => Role::Check(
            log.append(&Record::Checked {
                table,
                version,
                key,
            })
            .0,
        ),
    }
}

/// Appends the records of a write that is to be held, and gives its parts.
#[inline]
pub fn log_hold(
    proposal: &Proposal<'_, '_>,
    plan: &Plan<'_>,
    store: &mut Store,
) -> SmallVec<[Part; 1]> {
    let (prepare, write, existed) = (proposal.prepare, proposal.write, plan.existed);
    let (version, forget_lag) = (prepare.version, prepare.forget_lag);
    let is_simple =
        prepare.span.is_none() && matches!(&plan.intents[..], [it] if it.change.is_some());
    let mut parts = SmallVec::with_capacity(plan.intents.len());
    for intent in &plan.intents {
        let role = match intent.change.filter(|_| is_simple) {
            Some(item) => {
                let record = Record::Prepare {
                    write,
                    forget_lag,
                    existed,
                    item,
                };
                Role::Change(Place::new(store.log.append(&record), &item))
            }
            None => stage(
                &mut store.log,
                (write.group.table, version),
                intent.key,
                intent.change,
            ),
        };
        if let (
            Role::Change(place),
            Some(Item {
                content: Content::Value(value),
                ..
            }),
        ) = (role, intent.change)
            && proposal.replica.is_preferred_for(intent.hash)
        {
            store.cache.insert(intent.hash, place.at, value);
        }
        let (key, hash) = (intent.key.into(), intent.hash);
        parts.push(Part { key, hash, role });
    }
    if !is_simple {
        let (parts, ties) = (
            parts.len() as u32,
            prepare.span.as_ref().map(|it| it.ties.clone()),
        );
        store.log.append(&Record::Hold {
            write,
            version,
            parts,
            forget_lag,
            existed,
            ties,
        });
    }
    parts
}

fn part_of(table: TableId, key: &[u8], role: Role, tables: &Tables) -> Option<Part> {
    let hash = tables.get(table)?.index.hash(key);
    let key = key.into();
    Some(Part { key, hash, role })
}

/// Redoes the log, record by record. Records of destroyed tables fall away.
#[derive(Default)]
pub struct Restorer {
    /// The parts since the last record of another kind, each with the table and version of its write.
    staged: Vec<((TableId, Version), Part)>,
    changes: Changes,
}

impl Restorer {
    /// After the last record.
    pub fn finish(mut self, tables: &mut Tables) {
        self.changes.apply(tables);
        tables.raise_floors();
    }

    pub fn restore(
        &mut self,
        record: Record<'_>,
        placed: (LogPos, u32),
        commit: &mut Participant,
        tables: &mut Tables,
    ) {
        let (of, key, role) = match record {
            Record::Staged { table, item } => (
                (table, item.version),
                item.key,
                Role::Change(Place::new(placed, &item)),
            ),
            Record::Checked {
                table,
                version,
                key,
            } => ((table, version), key, Role::Check(placed.0)),
            record => {
                return restore(
                    record,
                    placed,
                    std::mem::take(&mut self.staged),
                    commit,
                    (tables, &mut self.changes),
                );
            }
        };
        (self.staged).extend(part_of(of.0, key, role, tables).map(|part| (of, part)));
    }
}

fn restore(
    record: Record<'_>,
    placed: (LogPos, u32),
    staged: Vec<((TableId, Version), Part)>,
    commit: &mut Participant,
    (tables, changes): (&mut Tables, &mut Changes),
) {
    let logged = placed.0;
    let hold = |parts, version, existed, ties| Hold {
        parts,
        version,
        existed,
        ties,
        ask_at: Moment(0),
        inquiry: None,
    };
    match record {
        Record::Prepare {
            write,
            forget_lag,
            existed,
            item,
        } => {
            let role = Role::Change(Place::new(placed, &item));
            if let Some(part) = part_of(write.group.table, item.key, role, tables) {
                let hold = hold(smallvec![part], item.version, existed, None);
                hold_again((write, forget_lag, logged), hold, commit);
            }
        }
        Record::Hold {
            write,
            version,
            parts,
            forget_lag,
            existed,
            ties,
        } => {
            // Parts before these are from a write that a crash cut short.
            let own = staged.into_iter().rev().take(parts as usize);
            let own =
                own.filter_map(|(of, part)| (of == (write.group.table, version)).then_some(part));
            if tables.get(write.group.table).is_some() {
                let hold = hold(own.collect(), version, existed, ties.map(Box::new));
                hold_again((write, forget_lag, logged), hold, commit);
            }
        }
        Record::Commit { write, existed } => {
            decide(
                &write,
                Fate::Committed { existed },
                logged,
                commit,
                (tables, changes),
            );
        }
        Record::Refuse { write } => {
            decide(&write, Fate::Refused, logged, commit, (tables, changes))
        }
        Record::Entry { table, item } => {
            if let Some(hash) = tables.get(table).map(|it| it.index.hash(item.key)) {
                changes.push(
                    (table, item.key.into(), hash, Place::new(placed, &item)),
                    tables,
                );
            }
        }
        Record::Floor { table, version } => {
            if let Some(table) = tables.get_mut(table) {
                table.raise_floor(version);
                table.floor_logged_in = Some(logged.generation());
            }
        }
        Record::Drop { group } => {
            changes.apply(tables);
            tables.drop_partition(group);
        }
        Record::Outcomes {
            group,
            replace,
            remembered,
        } => {
            commit.ledger.import(group, replace, &remembered, logged);
        }
        Record::End { .. }
        | Record::Batch { .. }
        | Record::Seal { .. }
        | Record::Staged { .. }
        | Record::Checked { .. }
        | Record::Kept { .. } => {}
    }
}

fn hold_again(
    (write, forget_lag, logged): (WriteRef, u64, LogPos),
    mut hold: Hold,
    commit: &mut Participant,
) {
    if let Some(earlier) = take_hold(&write, commit) {
        let moved: BTreeSet<_> = hold.parts.iter().map(|part| part.key.clone()).collect();
        let left = earlier.parts.into_iter();
        hold.parts
            .extend(left.filter(|it| !moved.contains(&it.key)));
    }
    // The marker that freed such a lock was in a damaged part of the log: this brick will be repaired.
    for part in &hold.parts {
        while let Some(lock) = commit.locks.get(write.group.table, part.hash)
            && lock.conflicts_with(part.is_change())
        {
            let other = commit.undecided.get(lock.holders[0]).reference;
            take_hold(&other, commit);
            commit.ledger.set(&other, Fate::Refused, logged);
        }
    }
    commit.ledger.arrive(&write, forget_lag, logged);
    let held = Write {
        reference: write,
        age: Age::OLDEST,
        link: None,
        stage: Stage::Held(hold),
    };
    commit.register_hold(held, logged);
}

/// Takes a write off its locks, if it is held. The caller gives it a new fate.
fn take_hold(write: &WriteRef, commit: &mut Participant) -> Option<Hold> {
    let Fate::Undecided(slot) = commit.ledger.line(write.group, write.id)?.fate else {
        return None;
    };
    let Stage::Held(hold) = commit.undecided.remove(slot).stage else {
        unreachable!("nothing waits during replay");
    };
    for part in &hold.parts {
        commit.locks.unlock(write.group.table, part.hash, slot);
    }
    Some(hold)
}

/// A marker's prepare may be gone with an older segment. Then its data, if live, was copied later.
fn decide(
    write: &WriteRef,
    fate: Fate,
    logged: LogPos,
    commit: &mut Participant,
    (tables, changes): (&mut Tables, &mut Changes),
) {
    let table = write.group.table;
    if let (Some(hold), Fate::Committed { .. }) = (take_hold(write, commit), fate) {
        for Part { key, hash, role } in hold.parts {
            if let Role::Change(place) = role {
                changes.push((table, key, hash, place), tables);
            }
        }
    }
    if tables.get(table).is_some() {
        commit.ledger.set(write, fate, logged);
    }
}

/// Appends anew what `old` keeps that is not in the index: held writes and remembered outcomes.
pub fn carry_forward(old: &OldSegment, commit: &mut Participant, store: &mut Store) {
    let is_old = |at: LogPos| at.generation() <= old.generation();
    for held in commit.undecided.holds_mut() {
        let (write, hold, mut parts) = (held.reference, held.hold, 0);
        let (version, existed, forget_lag) = (hold.version, hold.existed, write.id.sequence);
        for part in hold.parts.iter_mut().filter(|part| is_old(part.at())) {
            let (from, change) = match part.role {
                Role::Change(place) => (place.at, Some(place.item(&part.key, old.content(&place)))),
                Role::Check(at) => (at, None),
            };
            part.role = stage(
                &mut store.log,
                (write.group.table, version),
                &part.key,
                change,
            );
            store.cache.relocate(part.hash, from, part.at());
            parts += 1;
        }
        if parts > 0 {
            let ties = hold.ties.as_deref().cloned();
            store.log.append(&Record::Hold {
                write,
                version,
                parts,
                forget_lag,
                existed,
                ties,
            });
        }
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
