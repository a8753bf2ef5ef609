//! Files whose space is reserved for coming segments.
//!
//! The log writes only into these, so a full disk shows here, early and harmlessly. Puts stop first,
//! then removes; the last two spares are for outcomes and for compaction, which frees more.

use std::time::Duration;

use dds_maps::Moment;

use crate::disk::{Disk, DiskError, DiskOp, FileId, Owner};

const WANTED: usize = 4;
/// Recycled files sync faster than new ones, so one more than is wanted is kept.
const MOST: usize = 5;
const FULL_DISK_RETRY: Duration = Duration::from_millis(200);

/// A file of the log's pool.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogFile {
    pub number: u32,
    pub bytes: u32,
}

impl LogFile {
    pub fn id(self) -> FileId {
        FileId::Log(self.number)
    }
}

pub struct Spares {
    files: Vec<LogFile>,
    next_number: u32,
    /// The size that spares should have, and the configured one, which large records raise it from.
    wanted_bytes: u32,
    least_bytes: u32,
    /// The size that the file being allocated had and will have.
    allocating: Option<(LogFile, u32)>,
    /// The last allocation failed, and this is when to try again.
    full_until: Option<Moment>,
    /// The size that it failed to reserve.
    refused_bytes: Option<u32>,
}

impl Spares {
    pub fn new(files: Vec<LogFile>, next_number: u32, least_bytes: u32) -> Self {
        Self {
            files,
            next_number,
            wanted_bytes: least_bytes,
            least_bytes,
            allocating: None,
            full_until: None,
            refused_bytes: None,
        }
    }

    #[inline]
    pub fn want_at_least(&mut self, bytes: u32) {
        self.wanted_bytes = self.wanted_bytes.max(bytes);
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| u64::from(file.bytes)).sum()
    }

    /// How many spares have at least `bytes`.
    #[inline]
    pub fn count(&self, bytes: u32) -> usize {
        self.files.iter().filter(|file| file.bytes >= bytes).count()
    }

    pub fn is_disk_full(&self) -> bool {
        self.full_until.is_some()
    }

    pub fn take(&mut self, bytes: u32) -> Option<LogFile> {
        let fitting = (0..self.files.len()).filter(|&at| self.files[at].bytes >= bytes);
        let at = fitting.min_by_key(|&at| self.files[at].bytes)?;
        Some(self.files.remove(at))
    }

    /// Takes back the file of a segment that is no longer part of the log.
    pub fn recycle(&mut self, file: LogFile) {
        self.files.push(file);
    }

    /// Starts the next allocation, if one is due, and deletes what is too many.
    pub fn maintain(&mut self, disk: &mut Disk, now: Moment) {
        while self.files.len() > MOST
            && let Some(smallest) = (0..self.files.len()).min_by_key(|&at| self.files[at].bytes)
        {
            let surplus = self.files.remove(smallest);
            disk.submit(Owner::Cleanup, vec![DiskOp::Delete(surplus.id())]);
        }

        // A file reserved for a large value that then did not fit holds the room of several others.
        if let Some(refused) = self
            .refused_bytes
            .take()
            .filter(|&it| it > self.wanted_bytes)
        {
            for file in self.files.extract_if(.., |file| file.bytes == refused) {
                disk.submit(Owner::Cleanup, vec![DiskOp::Delete(file.id())]);
            }
        }
        if self.allocating.is_some() || self.full_until.is_some_and(|retry| now < retry) {
            return;
        }
        if self.count(self.wanted_bytes) >= WANTED {
            self.full_until = None;
            return;
        }
        // An allocation that failed halfway leaves a file of unknown size, listed as empty.
        let file = match self.files.iter().position(|file| file.bytes == 0) {
            Some(at) => self.files.remove(at),
            None => {
                self.next_number += 1;
                let number = self.next_number - 1;
                LogFile { number, bytes: 0 }
            }
        };
        self.allocating = Some((file, self.wanted_bytes));
        let (file, bytes) = (file.id(), self.wanted_bytes.into());
        disk.submit(Owner::Spares, vec![DiskOp::Allocate { file, bytes }]);
    }

    pub fn on_done(&mut self, result: Result<(), DiskError>, now: Moment) {
        let Some((file, bytes)) = self.allocating.take() else {
            return;
        };
        match result {
            Ok(()) => {
                self.files.push(LogFile { bytes, ..file });
                self.full_until = None;
            }
            Err(error) => {
                if self.full_until.is_none() {
                    tracing::warn!(%error, "cannot reserve space for the log");
                }
                self.files.push(file);
                // There may be room for small records yet.
                (self.wanted_bytes, self.refused_bytes) = (self.least_bytes, Some(bytes));
                self.full_until = Some(now + FULL_DISK_RETRY);
            }
        }
    }
}
