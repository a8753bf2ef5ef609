//! The writes that this brick holds, or that wait for a lock.

use dds_maps::{Epoch, GroupId, Key, KeyHash, Moment, Tally, Version};
use dds_wire::LinkId;
use dds_wire::message::Tag;
use slab::Slab;

use crate::store::{Place, WriteRef};

/// Names one write for as long as it is undecided. It doubles as the tag of asks about it.
pub type HoldRef = Tag;

pub struct Write {
    pub reference: WriteRef,
    pub key: Key,
    pub hash: KeyHash,
    /// The version of its first attempt. The lower one wins a conflict.
    pub age: Version,
    /// The coordinator's link. A write found at restart has none.
    pub link: Option<LinkId>,
    pub stage: Stage,
}

pub enum Stage {
    Waiting(Box<Waiter>),
    Held(Hold),
}

/// The rest of a prepare that waits for its lock.
pub struct Waiter {
    pub tag: Tag,
    pub epoch: Epoch,
    pub version: Version,
    pub value: Option<Vec<u8>>,
}

pub struct Hold {
    pub place: Place,
    /// As it was prepared. The place may come to say that the value is lost.
    pub value_bytes: u32,
    pub existed: bool,
    /// When to ask the members, if no commit has come.
    pub ask_at: Moment,
    /// Their answers so far.
    pub inquiry: Option<Box<Tally>>,
}

impl Hold {
    #[inline]
    pub fn new(place: Place, existed: bool, ask_at: Moment) -> Self {
        Self {
            place,
            value_bytes: place.value_bytes,
            existed,
            ask_at,
            inquiry: None,
        }
    }
}

#[derive(Default)]
pub struct Undecided {
    writes: Slab<(u32, Write)>,
    last_serial: u32,
    waiting_bytes: usize,
    held_bytes: usize,
}

fn waiting_bytes(write: &Write) -> usize {
    match &write.stage {
        Stage::Waiting(waiter) => waiter.value.as_ref().map_or(0, Vec::len),
        Stage::Held(_) => 0,
    }
}

fn held_bytes(write: &Write) -> usize {
    match &write.stage {
        Stage::Waiting(_) => 0,
        Stage::Held(hold) => write.key.len() + hold.value_bytes as usize,
    }
}

impl Undecided {
    /// The keys and values of the held writes.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// The values of the writes that wait, which unlike held ones are in memory.
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    #[inline]
    pub fn insert(&mut self, write: Write) -> u32 {
        self.last_serial = self.last_serial.wrapping_add(1);
        self.waiting_bytes += waiting_bytes(&write);
        self.held_bytes += held_bytes(&write);
        self.writes.insert((self.last_serial, write)) as u32
    }

    #[inline]
    pub fn remove(&mut self, slot: u32) -> Write {
        let (_, write) = self.writes.remove(slot as usize);
        self.waiting_bytes -= waiting_bytes(&write);
        self.held_bytes -= held_bytes(&write);
        write
    }

    #[inline]
    pub fn get(&self, slot: u32) -> &Write {
        &self.writes[slot as usize].1
    }

    pub fn iter(&self) -> impl Iterator<Item = (HoldRef, &Write)> {
        self.writes.iter().map(|(slot, (serial, write))| {
            let (slot, serial) = (slot as u32, *serial);
            (Tag { slot, serial }, write)
        })
    }

    pub fn holds_in(&self, group: GroupId) -> impl Iterator<Item = HoldRef> {
        let is_it =
            move |it: &Write| it.reference.group == group && matches!(it.stage, Stage::Held(_));
        self.iter()
            .filter(move |(_, write)| is_it(write))
            .map(|(hold, _)| hold)
    }

    /// Every held write, with the link of its coordinator.
    pub fn holds_mut(&mut self) -> impl Iterator<Item = HeldMut<'_>> {
        (self.writes.iter_mut()).filter_map(|(slot, entry)| HeldMut::of(slot as u32, entry))
    }

    pub fn hold_mut(&mut self, tag: HoldRef) -> Option<HeldMut<'_>> {
        HeldMut::of(tag.slot, self.writes.get_mut(tag.slot as usize)?).filter(|it| it.tag == tag)
    }

    pub fn is_held(&self, hold: HoldRef) -> bool {
        (self.writes.get(hold.slot as usize)).is_some_and(|(serial, _)| *serial == hold.serial)
    }
}

/// A held write, of which only the [`Hold`] may change.
pub struct HeldMut<'a> {
    pub tag: HoldRef,
    pub reference: WriteRef,
    pub key: &'a Key,
    pub hash: KeyHash,
    pub link: Option<LinkId>,
    pub hold: &'a mut Hold,
}

impl<'a> HeldMut<'a> {
    fn of(slot: u32, (serial, write): &'a mut (u32, Write)) -> Option<Self> {
        let Stage::Held(hold) = &mut write.stage else {
            return None;
        };
        Some(Self {
            tag: Tag {
                slot,
                serial: *serial,
            },
            reference: write.reference,
            key: &write.key,
            hash: write.hash,
            link: write.link,
            hold,
        })
    }
}
