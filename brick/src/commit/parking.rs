//! Gets that wait: for a lock (R1), or for their turn among claims.

use std::collections::VecDeque;

use dds_maps::{GroupRef, Key};
use dds_wire::LinkId;
use dds_wire::message::{Decline, Get, GetOptions, Tag};

const MAX_PARKED_GETS: usize = 16_384;

pub struct ParkedGet {
    pub link: LinkId,
    tag: Tag,
    group: GroupRef,
    key: Key,
    options: Option<GetOptions>,
}

impl ParkedGet {
    pub fn get(&self) -> Get<'_> {
        Get {
            tag: self.tag,
            group: self.group,
            key: &self.key,
            options: self.options,
        }
    }
}

/// Counts the gets that lie in its owner's lists, and keeps those whose wait is over.
#[derive(Default)]
pub struct Parking {
    woken: VecDeque<ParkedGet>,
    parked: usize,
}

impl Parking {
    pub fn len(&self) -> usize {
        self.parked
    }

    pub fn park(
        &mut self,
        list: &mut Vec<ParkedGet>,
        link: LinkId,
        get: &Get<'_>,
    ) -> Result<(), Decline> {
        if self.parked >= MAX_PARKED_GETS {
            return Err(Decline::Busy);
        }
        self.parked += 1;
        list.push(ParkedGet {
            link,
            tag: get.tag,
            group: get.group,
            key: get.key.into(),
            options: get.options,
        });
        Ok(())
    }

    #[inline]
    pub fn wake(&mut self, list: &mut Vec<ParkedGet>) {
        if !list.is_empty() {
            self.woken.extend(list.drain(..));
        }
    }

    pub fn next_woken(&mut self) -> Option<ParkedGet> {
        let get = self.woken.pop_front()?;
        self.parked -= 1;
        Some(get)
    }
}
