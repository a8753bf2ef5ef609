//! A member's side of two-phase commit: prepares, commits and asks.
//!
//! A write that is admitted gets its key's lock from `locks`, goes into the log, and is `undecided`
//! until a commit comes or `in_doubt` has asked the other members. The `gate` keeps its vote back until
//! the log is safe, and the `ledger` remembers how it ended. `durable` carries all this across
//! compaction and restarts.

mod durable;
mod gate;
mod in_doubt;
mod ledger;
mod locks;
mod promise;
mod undecided;

use dds_maps::sabotage::{Rule, broken};
use dds_maps::{
    Durability, Era, Eras, GroupId, GroupRef, KeyHash, MAX_KEY_BYTES, MAX_VALUE_BYTES, Stance,
    Version, WriteId,
};
use dds_wire::LinkId;
use dds_wire::message::{Answer, Ask, Decline, Prepare, Tag, Vote};

pub use self::durable::{carry_forward, restore};
use self::gate::{Gate, Word};
pub use self::in_doubt::InDoubt;
use self::ledger::Ledger;
pub use self::ledger::{Fate, Line};
use self::locks::Locks;
pub use self::locks::ParkedGet;
pub use self::promise::Promise;
pub use self::undecided::HoldRef;
use self::undecided::{Hold, Stage, Undecided, Waiter, Write};
use crate::Tuning;
use crate::local::Local;
use crate::replicas::Replica;
use crate::store::{Content, Item, LogPos, Place, Record, WriteRef};

const MAX_WAITING_BYTES: usize = 64 << 20;

/// A prepare that has been admitted.
struct Proposal<'a> {
    link: LinkId,
    tag: Tag,
    write: WriteRef,
    replica: Replica,
    key: &'a [u8],
    hash: KeyHash,
    value: Option<&'a [u8]>,
    version: Version,
    age: Version,
    forget_lag: u64,
    settled_below: u64,
}

pub struct Participant {
    pub undecided: Undecided,
    pub locks: Locks,
    pub ledger: Ledger,
    gate: Gate,
    max_undecided: usize,
    max_outcomes: usize,
}

/// An era from the future would pin its outcomes for ever.
fn check_era(era: Era, eras: Eras) -> Result<(), Decline> {
    let is_plausible = era.0 <= eras.current.0.saturating_add(Eras::GRACE);
    is_plausible.then_some(()).ok_or(Decline::Behind)
}

/// A refusal of a prepare needs no disk: that prepare will not come again.
fn refuse(link: LinkId, tag: Tag, why: Decline, settled_below: u64, local: &mut Local) {
    let (held, era) = (Err(why), local.maps.active().eras.current);
    Word::Vote(Vote {
        tag,
        held,
        settled_below,
        era,
    })
    .send(link, &mut local.net.links);
}

impl Participant {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            undecided: Undecided::default(),
            locks: Locks::default(),
            ledger: Ledger::default(),
            gate: Gate::default(),
            max_undecided: tuning.max_undecided,
            max_outcomes: tuning.max_outcomes,
        }
    }

    #[inline]
    pub fn on_prepare(&mut self, link: LinkId, prepare: &Prepare<'_>, local: &mut Local) {
        let mut settled_below = 0;
        let accepted = self
            .admit(link, prepare, &mut settled_below, local)
            .and_then(|proposal| {
                match self
                    .locks
                    .is_locked(proposal.write.group.table, proposal.hash)
                {
                    false => self.hold(&proposal, local),
                    true => self.wait_or_die(&proposal, local),
                }
            });
        if let Err(why) = accepted {
            let (group, position) = local.position_of(prepare.group.id, prepare.change.parts().0);
            local.mend_maps(link, group, position, why);
            refuse(link, prepare.tag, why, settled_below, local);
        }
    }

    #[inline]
    fn admit<'a>(
        &mut self,
        link: LinkId,
        prepare: &Prepare<'a>,
        settled_below: &mut u64,
        local: &mut Local,
    ) -> Result<Proposal<'a>, Decline> {
        let (map, group) = (local.maps.active(), prepare.group.id);
        let replica = local.replicas.admit_prepare(prepare.group, map)?;
        let (key, value) = prepare.change.parts();
        let (hash, value_bytes) = (KeyHash::of(key, replica.seed), value.map_or(0, <[u8]>::len));
        if key.len() > MAX_KEY_BYTES
            || value_bytes > MAX_VALUE_BYTES
            || prepare.version > Version::ceiling(local.wall_micros)
            || !group.partition.contains(hash.position())
        {
            return Err(Decline::Invalid);
        }
        if !prepare.other_groups.is_empty() {
            return Err(Decline::Unsupported);
        }
        check_era(prepare.era, map.eras)?;
        let write = WriteRef {
            group,
            id: prepare.id,
            era: prepare.era,
        };
        // A coordinator that has a book must get through, since its prepares let the book shrink.
        if self.ledger.len() >= self.max_outcomes && !self.ledger.has_book(&write) {
            return Err(Decline::Busy);
        }
        let arrival = self
            .ledger
            .arrive(&write, prepare.forget_lag, local.store.log.synced());
        *settled_below = arrival.settled_below;
        if (arrival.is_late && !broken(Rule::R2)) || write.era < map.eras.oldest_accepted() {
            return Err(Decline::Late);
        }
        replica.takes_writes()?;
        if self.undecided.len() >= self.max_undecided
            || self.ledger.len() >= 2 * self.max_outcomes
            || local.watchlist.is_overflowing(group, local.net.awake)
        {
            return Err(Decline::Busy);
        }
        local
            .store
            .make_room(key.len() + value_bytes, value.is_some())?;
        Ok(Proposal {
            link,
            tag: prepare.tag,
            write,
            replica,
            key,
            hash,
            value,
            version: prepare.version,
            age: Version(prepare.version.0.saturating_sub(prepare.seniority)),
            forget_lag: prepare.forget_lag,
            settled_below: arrival.settled_below,
        })
    }

    /// Locks the key, logs the write, and votes for it once the log is safe.
    #[inline]
    fn hold(&mut self, proposal: &Proposal<'_>, local: &mut Local) -> Result<(), Decline> {
        let &Proposal {
            link,
            tag,
            write,
            key,
            hash,
            version,
            forget_lag,
            settled_below,
            ..
        } = proposal;
        let (store, table) = (&mut local.store, write.group.table);
        let (existed, current) = match store.tables.find(table, key, hash) {
            Ok(place) => (true, place.version),
            Err(floor) => (false, floor),
        };
        if version <= current {
            return Err(Decline::NotNewer(current));
        }
        let content = proposal.value.map_or(Content::Removed, Content::Value);
        let (item, other_groups) = (
            Item {
                key,
                version,
                content,
            },
            &[][..],
        );
        let record = Record::Prepare {
            write,
            other_groups,
            forget_lag,
            existed,
            item,
        };
        let place = Place::new(store.log.append(&record), &item);
        if let Some(value) = proposal
            .value
            .filter(|_| proposal.replica.is_preferred_for(hash))
        {
            store.cache.insert(hash, place.at, value);
        }
        let ask_at = local.now + in_doubt::patience(place.value_bytes);
        let held = Write {
            reference: write,
            key: key.into(),
            hash,
            age: proposal.age,
            link: Some(link),
            stage: Stage::Held(Hold::new(place, existed, ask_at)),
        };
        self.register_hold(held, store.log.end());
        let (held, era) = (Ok(existed), local.maps.active().eras.current);
        let vote = Word::Vote(Vote {
            tag,
            held,
            settled_below,
            era,
        });
        self.gate
            .hold_back(link, vote, proposal.replica.durability, &mut store.log);
        Ok(())
    }

    /// Locks the key of a held write that is in the log by `logged`, and enters it in the ledger.
    #[inline]
    fn register_hold(&mut self, write: Write, logged: LogPos) {
        let (reference, hash) = (write.reference, write.hash);
        let slot = self.undecided.insert(write);
        self.locks.lock(reference.group.table, hash, slot);
        self.ledger.set(&reference, Fate::Undecided(slot), logged);
    }

    fn wait_or_die(&mut self, proposal: &Proposal<'_>, local: &mut Local) -> Result<(), Decline> {
        let &Proposal {
            link,
            tag,
            write,
            hash,
            version,
            age,
            value,
            ..
        } = proposal;
        let lock = self
            .locks
            .get_mut(write.group.table, hash)
            .ok_or(Decline::Locked)?;
        let is_older_than = |slot| {
            let other = self.undecided.get(slot);
            (age, write.id) < (other.age, other.reference.id)
        };
        if !is_older_than(lock.holder)
            || !lock.waiter.is_none_or(is_older_than)
            || self.undecided.waiting_bytes() >= MAX_WAITING_BYTES
        {
            return Err(Decline::Locked);
        }
        let (epoch, value) = (proposal.replica.epoch, value.map(<[u8]>::to_vec));
        let slot = self.undecided.insert(Write {
            reference: write,
            key: proposal.key.into(),
            hash,
            age,
            link: Some(link),
            stage: Stage::Waiting(Box::new(Waiter {
                tag,
                epoch,
                version,
                value,
            })),
        });
        self.ledger
            .set(&write, Fate::Undecided(slot), LogPos::default());
        if let Some(younger) = lock.waiter.replace(slot) {
            self.turn_away(younger, Decline::Locked, local);
        }
        Ok(())
    }

    /// Refuses a write that waits.
    fn turn_away(&mut self, slot: u32, why: Decline, local: &mut Local) {
        let write = self.undecided.remove(slot);
        if let Some(lock) = self.locks.get_mut(write.reference.group.table, write.hash) {
            lock.waiter.take_if(|waiter| *waiter == slot);
        }
        self.refuse_waiter(&write, why, local);
    }

    fn refuse_waiter(&mut self, write: &Write, why: Decline, local: &mut Local) {
        self.ledger
            .set(&write.reference, Fate::Refused, LogPos::default());
        if let (Stage::Waiting(waiter), Some(link)) = (&write.stage, write.link) {
            local.mend_maps(link, write.reference.group, write.hash.position(), why);
            refuse(link, waiter.tag, why, 0, local);
        }
    }

    /// Gives a freed lock to the write that waited, if that may still be accepted (R7).
    #[cold]
    fn grant(&mut self, slot: u32, local: &mut Local) {
        let write = self.undecided.remove(slot);
        let (Stage::Waiting(waiter), Some(link)) = (&write.stage, write.link) else {
            unreachable!("only a prepare waits for a lock");
        };
        let group = GroupRef {
            id: write.reference.group,
            epoch: waiter.epoch,
        };
        let admitted = local.replicas.admit_prepare(group, local.maps.active());
        let held = admitted.and_then(|replica| {
            replica.takes_writes()?;
            let value_bytes = waiter.value.as_ref().map(Vec::len);
            local.store.make_room(
                write.key.len() + value_bytes.unwrap_or(0),
                value_bytes.is_some(),
            )?;
            let proposal = Proposal {
                link,
                tag: waiter.tag,
                write: write.reference,
                replica,
                key: &write.key,
                hash: write.hash,
                value: waiter.value.as_deref(),
                version: waiter.version,
                age: write.age,
                forget_lag: write.reference.id.sequence,
                settled_below: 0,
            };
            self.hold(&proposal, local)
        });
        if let Err(why) = held {
            self.refuse_waiter(&write, why, local);
        }
    }

    #[inline]
    pub fn on_commit(&mut self, group: GroupId, id: WriteId, local: &mut Local) {
        if let Some(Fate::Undecided(slot)) = self.ledger.line(group, id).map(|line| line.fate)
            && matches!(self.undecided.get(slot).stage, Stage::Held(_))
        {
            self.settle(slot, true, local);
        }
    }

    /// Commits a held write, or gives it up. The marker may be lazy: without it, we would ask again.
    #[inline]
    fn settle(&mut self, slot: u32, commit: bool, local: &mut Local) {
        let Write {
            reference: write,
            key,
            hash,
            stage,
            ..
        } = self.undecided.remove(slot);
        let Stage::Held(Hold { place, existed, .. }) = stage else {
            unreachable!("only a held write is settled");
        };
        let (store, table) = (&mut local.store, write.group.table);
        let fate = if commit {
            store.log.append(&Record::Commit { write, existed });
            store.apply(table, &key, hash, place);
            local
                .watchlist
                .note(write.group, key, hash.position(), place.value_bytes);
            Fate::Committed { existed }
        } else {
            store.log.append(&Record::Refuse { write });

            Fate::Refused
        };
        self.ledger.set(&write, fate, store.log.end());
        if let Some(waiter) = self.locks.unlock(table, hash) {
            self.grant(waiter, local);
        }
    }

    pub fn on_ask(&mut self, link: LinkId, ask: &Ask, local: &mut Local) {
        let write = WriteRef {
            group: ask.group.id,
            id: ask.id,
            era: ask.era,
        };
        let (stance, existed, logged) = match self.take_stance(ask, &write, local) {
            Ok(stance) => stance,
            Err(why) => {
                return local.decline(
                    link,
                    ask.tag,
                    (write.group, write.group.partition.first()),
                    why,
                );
            }
        };
        let (tag, epoch) = (ask.tag, ask.group.epoch);
        let answer = Word::Answer(Answer {
            tag,
            epoch,
            stance,
            existed,
        });
        // A commit is a fact whether or not its marker survives.
        match stance == Stance::Committed || logged <= local.store.log.synced() {
            true => answer.send(link, &mut local.net.links),
            false => self
                .gate
                .hold_back(link, answer, Durability::Sync, &mut local.store.log),
        }
    }

    /// Gives the stance, whether the key existed, and how far the log must be synced to keep it.
    fn take_stance(
        &mut self,
        ask: &Ask,
        write: &WriteRef,
        local: &mut Local,
    ) -> Result<(Stance, bool, LogPos), Decline> {
        let map = local.maps.active();
        if !broken(Rule::R4) {
            local.replicas.admit(ask.group, map)?;
        }
        check_era(write.era, map.eras)?;
        if self.gate.len() >= 2 * self.max_undecided {
            return Err(Decline::Busy);
        }
        // R3: the ask's epoch is our own, and so is that of the refusal which it reports.
        let fellow_refused = (ask.refuser.zip(map.group(write.group)))
            .is_some_and(|(refuser, group)| group.member(refuser).is_some());
        let Some(line) = self.ledger.line(write.group, write.id) else {
            if self.ledger.may_have_forgotten(write, map.eras.horizon) && !broken(Rule::R11) {
                return Ok((Stance::Forgotten, false, LogPos::default()));
            } else if self.ledger.len() >= 3 * self.max_outcomes {
                return Err(Decline::Busy);
            }
            local.store.log.append(&Record::Refuse { write: *write });
            if !broken(Rule::R2) {
                self.ledger.set(write, Fate::Refused, local.store.log.end());
            }
            return Ok((Stance::Refused, false, local.store.log.end()));
        };
        match line.fate {
            Fate::Committed { existed } => return Ok((Stance::Committed, existed, line.logged)),
            Fate::Refused => return Ok((Stance::Refused, false, line.logged)),
            Fate::Undecided(slot) => match &self.undecided.get(slot).stage {
                Stage::Waiting(_) => self.turn_away(slot, Decline::Locked, local),
                Stage::Held(_) if fellow_refused => self.settle(slot, false, local),
                Stage::Held(hold) => return Ok((Stance::Held, hold.existed, line.logged)),
            },
        }
        Ok((Stance::Refused, false, local.store.log.end()))
    }

    /// After a change of the maps: refuses the waiters of changed groups, drops the writes of groups
    /// that this brick has left, and forgets what has fallen behind the horizon.
    pub fn follow_maps(&mut self, local: &mut Local) {
        let (mut waiters, mut abandoned) = (Vec::new(), Vec::new());
        for (tag, write) in self.undecided.iter() {
            let epoch = local.replicas.get(write.reference.group).map(|it| it.epoch);
            match &write.stage {
                Stage::Waiting(waiter) if Some(waiter.epoch) != epoch => waiters.push(tag.slot),
                Stage::Held(_) if epoch.is_none() => abandoned.push(tag.slot),
                _ => {}
            }
        }
        for slot in waiters {
            self.turn_away(slot, Decline::Stale, local);
        }
        for slot in abandoned {
            self.settle(slot, false, local);
        }
        let map = local.maps.active();
        self.ledger
            .forget_before(map.eras.horizon, |group| map.table(group.table).is_some());
    }

    /// About how much of the log [`carry_forward`] would write again.
    pub fn pinned_bytes(&self) -> u64 {
        (self.undecided.held_bytes() + 64 * self.undecided.len() + 8 * self.ledger.len()) as u64
    }

    /// Sends the votes and answers that the log has caught up with.
    pub fn release(&mut self, local: &mut Local) {
        self.gate.release(&local.store.log, &mut local.net.links);
    }
}
