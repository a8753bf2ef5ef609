//! Commands on a whole database. Each is a series of requests, mostly the pages of a scan.

use ddslib::{Cursor, Error, Page, Request, Response, ScanOptions, Status, Table, Write};

use super::databases::table_name;
use super::glob::Glob;
use super::limits;
use super::program::reply_too_large;
use super::reply::Reply;
use super::task::failure;

/// One `SCAN` reads no more pages than this, however few keys they have.
const PAGES_PER_SCAN: usize = 64;
/// `RANDOMKEY` picks among this many, which evens out the gaps between keys.
const RANDOM_CHOICES: usize = 16;

/// A flush removes this many keys at a time, to stay within its weight.
const FLUSHED_KEYS: usize = 512;
const MAX_REOPENINGS: u8 = 3;

pub enum Goal {
    /// From where, if there is anything to find, and about how many keys to look at.
    Scan(Listing, Option<Cursor>, usize),
    Keys(Listing),
    RandomKey,
    Count,
    Flush,
    FlushAll,
    /// `WAIT`, for this many.
    Copies(i64),
}

/// The keys that match a pattern, so far.
pub struct Listing {
    pattern: Glob,
    keys: Vec<Reply>,
    bytes: usize,
}

impl Listing {
    pub fn new(pattern: Glob) -> Self {
        Self {
            pattern,
            keys: Vec::new(),
            bytes: 0,
        }
    }

    fn add(&mut self, page: &Page) -> Result<(), Reply> {
        for (key, _) in page.records.iter().filter(|it| self.pattern.matches(&it.0)) {
            let key = Reply::bulk(key);
            self.bytes += key.size_bytes();
            self.keys.push(key);
        }
        (self.bytes <= limits::REPLY_BYTES)
            .then_some(())
            .ok_or_else(reply_too_large)
    }

    fn take(&mut self) -> Reply {
        Reply::Array(std::mem::take(&mut self.keys))
    }
}

/// The next request, or the reply.
pub type Step = Result<Request, Reply>;

pub struct Survey {
    goal: Goal,
    table: Table,
    /// Where the scan goes on.
    cursor: Option<Cursor>,
    pages: usize,
    seen: usize,
    /// For `FLUSHALL`, the name of database 0 and the number of the next one.
    next_database: (String, u8),
    has_removed: bool,
    reopenings: u8,
    /// `RANDOMKEY` has gone on from the table's beginning.
    has_wrapped: bool,
}

impl Survey {
    /// `FLUSHALL` is given the table of database 0.
    pub fn begin(goal: Goal, table: &Table, random: &mut fastrand::Rng) -> (Self, Step) {
        let mut survey = Self {
            cursor: match &goal {
                Goal::Scan(_, from, _) => *from,
                Goal::RandomKey => Cursor::at(random.u64(..Cursor::OFFSETS)),
                _ => Some(Cursor::START),
            },
            goal,
            table: table.clone(),
            pages: 0,
            seen: 0,
            next_database: (table.name().into(), 1),
            has_removed: false,
            reopenings: 0,
            has_wrapped: false,
        };
        let step = match survey.goal {
            // The handle may be older than the last change of the table's replicas.
            Goal::Copies(_) => Ok(Request::open(table.name())),
            _ => survey.go_on(),
        };
        (survey, step)
    }

    pub fn on_result(
        &mut self,
        result: Result<Response, Error>,
        random: &mut fastrand::Rng,
    ) -> Step {
        match result {
            Ok(Response::Page(page)) => return self.on_page(&page, random),
            Ok(Response::Status(status)) => return Err(self.copies(&status)),
            Ok(Response::Table(table)) => (self.table, self.cursor) = (table, Some(Cursor::START)),
            Ok(_) => self.has_removed = true,
            // Such a database is empty.
            Err(Error::NoSuchTable(_)) => self.cursor = None,
            Err(Error::TableDestroyed) if self.reopenings < MAX_REOPENINGS => {
                (self.reopenings, self.seen) = (self.reopenings + 1, 0);
                if let Goal::Scan(listing, ..) | Goal::Keys(listing) = &mut self.goal {
                    listing.take();
                }
                return Ok(Request::open(self.table.name()));
            }
            Err(error) if self.has_removed && !error.is_outcome_unknown() => {
                return Err(Reply::error(format!(
                    "UNKNOWN only some keys were removed: {error}"
                )));
            }
            Err(error) => return Err(failure(&error)),
        }
        self.go_on()
    }

    fn on_page(&mut self, page: &Page, random: &mut fastrand::Rng) -> Step {
        (self.cursor, self.pages, self.seen) =
            (page.next, self.pages + 1, self.seen + page.records.len());
        let mut keys = page.records.iter().map(|(key, _)| key);
        match &mut self.goal {
            _ if keys.len() == 0 => {}
            Goal::Scan(listing, ..) | Goal::Keys(listing) => listing.add(page)?,
            Goal::RandomKey => {
                return Err(keys
                    .nth(random.usize(..keys.len()))
                    .map_or(Reply::Null, Reply::bulk));
            }
            Goal::Flush | Goal::FlushAll => {
                return Ok(Request::commit(
                    keys.map(|key| Write::remove(&self.table, key)),
                ));
            }
            Goal::Count | Goal::Copies(_) => {}
        }
        self.go_on()
    }

    fn go_on(&mut self) -> Step {
        let options = ScanOptions::new().keys_only();
        let at_most = |keys: usize| u32::try_from(keys).unwrap_or(u32::MAX);
        let (cursor, options) = match (&mut self.goal, self.cursor) {
            // Every acknowledged write has `min-copies` copies. More take a look at the cluster.
            (Goal::Copies(wanted), _) => {
                let assured = i64::from(self.table.min_copies()) - 1;
                return if *wanted <= assured {
                    Err(Reply::Integer(assured))
                } else {
                    Ok(Request::status())
                };
            }
            (Goal::Scan(listing, _, count), Some(cursor))
                if self.seen < *count && self.pages < PAGES_PER_SCAN =>
            {
                (
                    cursor,
                    options
                        .prefix(listing.pattern.prefix())
                        .page_records(at_most(*count - self.seen)),
                )
            }
            (Goal::Scan(listing, ..), cursor) => {
                let offset = Reply::bulk(cursor.map_or(0, Cursor::offset).to_string());
                return Err(Reply::Array(vec![offset, listing.take()]));
            }
            (Goal::Keys(listing), Some(cursor)) => {
                (cursor, options.prefix(listing.pattern.prefix()))
            }
            (Goal::Keys(listing), None) => return Err(listing.take()),
            (Goal::RandomKey, None) if std::mem::replace(&mut self.has_wrapped, true) => {
                return Err(Reply::Null);
            }
            (Goal::RandomKey, cursor) => (
                cursor.unwrap_or(Cursor::START),
                options.page_records(at_most(RANDOM_CHOICES)),
            ),
            (Goal::Count, Some(cursor)) => (cursor, options),
            (Goal::Flush | Goal::FlushAll, Some(cursor)) => {
                (cursor, options.page_records(at_most(FLUSHED_KEYS)))
            }
            (Goal::Count, None) => return Err(Reply::count(self.seen)),
            (Goal::FlushAll, None) if usize::from(self.next_database.1) < limits::DATABASES => {
                let (first, number) = &mut self.next_database;
                *number += 1;
                return Ok(Request::open(&table_name(first, *number - 1)));
            }
            (Goal::Flush | Goal::FlushAll, None) => return Err(Reply::OK),
        };
        Ok(Request::scan_page(&self.table, cursor, &options))
    }

    /// Every member has every acknowledged write, so the smallest group tells.
    fn copies(&self, status: &Status) -> Reply {
        let ours = status.tables.iter().filter(|it| it.table == self.table);
        let sizes = ours
            .flat_map(|it| &it.partitions)
            .map(|it| it.members.len());
        Reply::count(sizes.min().unwrap_or(0).saturating_sub(1))
    }
}
