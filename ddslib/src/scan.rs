//! Reading a whole table, a page at a time.

use dds_maps::{Key, Position};

use crate::{Client, Error, Pending, Record, Table};

/// A place in a scan. It stays valid when bricks fail or partitions change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor(pub(crate) Position);

impl Cursor {
    /// The beginning of any table.
    pub const START: Self = Self(Position::MIN);
}

/// Some records of a table, in no particular order. It may be empty before the scan ends.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The records.
    pub records: Vec<(Key, Record)>,
    /// Where to go on, or `None` after the last page.
    pub next: Option<Cursor>,
}

/// A blocking iterator over a table, from [`Client::scan`]. It ends after its first error.
pub struct Scan {
    client: Client,
    table: Table,
    records: std::vec::IntoIter<(Key, Record)>,
    /// Fetched while the caller works through `records`.
    next_page: Option<Pending<Page>>,
}

impl Scan {
    pub(crate) fn new(client: &Client, table: &Table) -> Self {
        Self {
            client: client.clone(),
            table: table.clone(),
            records: Vec::new().into_iter(),
            next_page: Some(client.scan_page(table, Cursor::START)),
        }
    }
}

impl Iterator for Scan {
    type Item = Result<(Key, Record), Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(record) = self.records.next() {
                return Some(Ok(record));
            }
            let page = match self.next_page.take()?.wait() {
                Ok(page) => page,
                Err(error) => return Some(Err(error)),
            };
            self.next_page = (page.next).map(|cursor| self.client.scan_page(&self.table, cursor));
            self.records = page.records.into_iter();
        }
    }
}
