//! Serves gets and scan pages.
//!
//! A read waits for the writes that were held on its keys when it came (R1), since those may have been
//! acknowledged already. It need not wait for later ones.

use std::collections::VecDeque;

use dds_maps::sabotage::{Rule, broken};
use dds_maps::{GroupRef, Key, KeyHash, MAX_KEY_BYTES, Position};
use dds_wire::message::{Basis, Decline, Found, Get, Message, Page, PageRecord, Scan, Tag};
use dds_wire::{LinkId, codec};

use crate::commit::{HoldRef, ParkedGet, Participant};
use crate::disk::{DiskJob, Owner};
use crate::local::Local;
use crate::replicas::Replica;
use crate::store::{Content, Gathered, Reader, Wanted};

const MAX_WAITING_SCANS: usize = 1024;
const SCANS_PER_TURN: usize = 4;
/// A link with this much unsent gets a refusal in place of a value that has come from the disk.
const MAX_BACKLOG_BYTES: usize = 32 << 20;

struct Reply {
    link: LinkId,
    tag: Tag,
    basis: Basis,
    /// For a page, how far it reaches.
    through: Option<Position>,
}

struct WaitingScan {
    link: LinkId,
    scan: Scan,
    holds: Vec<HoldRef>,
}

pub struct Reads {
    reader: Reader<Reply>,
    scans: VecDeque<WaitingScan>,
    /// A turn ended with scans that it could have served.
    has_backlog: bool,
    page_bytes: usize,
}

#[inline]
fn admit(group: GroupRef, local: &Local) -> Result<(Replica, Basis), Decline> {
    let replica = local.replicas.admit(group, local.maps.active())?;
    if !replica.is_leaving && local.lease.is_valid(local.now) {
        Ok((replica, Basis::Lease))
    } else if replica.write_lease {
        // The next epoch may have a new member, which could take writes without any of these.
        Err(Decline::WriteLease)
    } else {
        Ok((replica, Basis::Epoch(group.epoch)))
    }
}

impl Reads {
    pub fn new(page_bytes: usize) -> Self {
        Self {
            reader: Reader::new(Owner::Reads),
            scans: VecDeque::new(),
            has_backlog: false,
            page_bytes,
        }
    }

    #[inline]
    pub fn on_get(
        &mut self,
        link: LinkId,
        get: Get<'_>,
        commit: &mut Participant,
        local: &mut Local,
    ) {
        if let Err(why) = self.get(link, get, Some(commit), local) {
            local.decline(link, get.tag, local.position_of(get.group.id, get.key), why);
        }
    }

    /// With no `commit`, the read has done its waiting.
    #[inline]
    fn get(
        &mut self,
        link: LinkId,
        Get { tag, group, key }: Get<'_>,
        commit: Option<&mut Participant>,
        local: &mut Local,
    ) -> Result<(), Decline> {
        let (replica, basis) = admit(group, local)?;
        let (table, hash) = (group.id.table, KeyHash::of(key, replica.seed));
        if key.len() > MAX_KEY_BYTES || !group.id.partition.contains(hash.position()) {
            return Err(Decline::Invalid);
        }
        if let Some(commit) =
            commit.filter(|it| it.locks.is_locked(table, hash) && !broken(Rule::R1))
        {
            let key = key.into();
            return commit.locks.park(
                hash,
                ParkedGet {
                    link,
                    tag,
                    group,
                    key,
                },
            );
        }
        let (version, value) = match local.store.tables.find(table, key, hash) {
            Err(floor) => (floor, None),
            Ok(place) => match local.store.cache.get(hash, place.at) {
                Some(value) => (place.version, Some(value)),
                None if self.reader.is_full() => return Err(Decline::Busy),
                None => {
                    let reply = Reply {
                        link,
                        tag,
                        basis,
                        through: None,
                    };
                    let wanted = vec![Wanted::new(key.into(), hash, place)];
                    self.reader.gather(reply, table, wanted, &local.store);
                    return Ok(());
                }
            },
        };
        let found = Found {
            tag,
            basis,
            version,
            value,
        };
        local.net.links.send(link, &Message::Found(found));
        Ok(())
    }

    pub fn on_scan(&mut self, link: LinkId, scan: Scan, commit: &Participant, local: &mut Local) {
        let admitted = admit(scan.group, local).and_then(|_| {
            if !scan.group.id.partition.contains(scan.from) {
                return Err(Decline::Invalid);
            }
            (self.scans.len() < MAX_WAITING_SCANS)
                .then_some(())
                .ok_or(Decline::Busy)
        });
        match admitted {
            Ok(()) => {
                let holds = commit.undecided.holds_in(scan.group.id).collect();
                self.scans.push_back(WaitingScan { link, scan, holds });
            }
            Err(why) => local.decline(link, scan.tag, (scan.group.id, scan.from), why),
        }
    }

    fn scan(&mut self, link: LinkId, scan: Scan, local: &Local) -> Result<(), Decline> {
        let (_, basis) = admit(scan.group, local)?;
        let (id, last) = (scan.group.id.table, scan.group.id.partition.last());
        let table = local.store.tables.get(id).ok_or(Decline::Destroyed)?;
        if self.reader.is_full() {
            return Err(Decline::Busy);
        }
        let (run, mut through) = table.index.run(scan.from, last);
        let (mut wanted, mut bytes, mut previous) = (Vec::new(), 0, scan.from);
        for (position, entry) in run {
            // A cursor cannot stand between two keys with the same hash.
            if bytes >= self.page_bytes && position > previous {
                through = previous;
                break;
            }
            wanted.push(Wanted::new(
                Key::clone(&entry.key),
                position.hash(),
                entry.place,
            ));
            (bytes, previous) = (bytes + entry.place.record_bytes(), position);
        }
        let (tag, through) = (scan.tag, Some(through));
        (self.reader).gather(
            Reply {
                link,
                tag,
                basis,
                through,
            },
            id,
            wanted,
            &local.store,
        );
        Ok(())
    }

    pub fn on_disk_done(&mut self, job: DiskJob, succeeded: bool, local: &mut Local) {
        self.reader.on_done(job, succeeded, &mut local.store);
    }

    /// Serves the reads whose wait is over, for a lock or for the disk.
    pub fn flush(&mut self, commit: &mut Participant, local: &mut Local) {
        while let Some(ParkedGet {
            link,
            tag,
            group,
            ref key,
        }) = commit.locks.next_woken()
        {
            let served = match local.net.links.backlog(link) < MAX_BACKLOG_BYTES {
                true => self.get(link, Get { tag, group, key }, None, local),
                false => Err(Decline::Busy),
            };
            if let Err(why) = served {
                local.decline(link, tag, local.position_of(group.id, key), why);
            }
        }
        let mut served = 0;
        for _ in 0..self.scans.len() {
            let Some(mut waiting) = self.scans.pop_front() else {
                break;
            };
            while waiting
                .holds
                .pop_if(|hold| !commit.undecided.is_held(*hold))
                .is_some()
            {}
            let WaitingScan { link, scan, .. } = waiting;
            if !local.net.links.is_alive(link) {
                continue;
            } else if !waiting.holds.is_empty() || served == SCANS_PER_TURN {
                self.scans.push_back(waiting);
                continue;
            }
            served += 1;
            if let Err(why) = self.scan(link, scan, local) {
                local.decline(link, scan.tag, (scan.group.id, scan.from), why);
            }
        }
        self.has_backlog = served == SCANS_PER_TURN;
        self.reader.flush(&mut local.store, &mut local.disk);
        while let Some(gathered) = self.reader.next_finished() {
            if let Err(why) = reply(&gathered, local) {
                let Reply { link, tag, .. } = gathered.purpose;
                local.net.links.send(link, &Message::Declined(tag, why));
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.has_backlog || self.reader.has_finished()
    }
}

fn reply(gathered: &Gathered<Reply>, local: &mut Local) -> Result<(), Decline> {
    let Reply {
        link,
        tag,
        basis,
        through,
    } = gathered.purpose;
    if gathered.interrupted || local.net.links.backlog(link) >= MAX_BACKLOG_BYTES {
        return Err(Decline::Busy);
    }
    let mut records = Vec::new();
    for wanted in &gathered.records {
        let item = wanted.item();
        let (key, version, Content::Value(value)) = (item.key, item.version, item.content) else {
            return Err(Decline::Damaged);
        };
        if through.is_some() {
            codec::append(
                &mut records,
                &PageRecord {
                    key,
                    version,
                    value,
                },
            );
            continue;
        }
        local
            .store
            .cache
            .insert(wanted.hash, wanted.place.at, value);
        let value = Some(value);
        (local.net.links).send(
            link,
            &Message::Found(Found {
                tag,
                basis,
                version,
                value,
            }),
        );
    }
    if let Some(through) = through {
        let records = &records;
        (local.net.links).send(
            link,
            &Message::Page(Page {
                tag,
                basis,
                through,
                records,
            }),
        );
    }
    Ok(())
}
