//! Requests and their results as values, for the split-phase styles.

use bytes::Bytes;
use dds_maps::{Key, MAX_KEY_BYTES, MAX_VALUE_BYTES, TableSpec};

use crate::table::TableRef;
use crate::{Cursor, Error, Page, Status, Table, TableOptions};

/// Something to ask of the cluster, through a [`Queue`](crate::Queue) or a [`Core`](crate::Core).
/// [`Client`](crate::Client) documents what each does.
#[derive(Clone, Debug)]
pub struct Request(pub(crate) Kind);

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Get(TableRef, Key),
    /// With no value, a remove.
    Write(TableRef, Key, Option<Bytes>),
    Scan(TableRef, Cursor),
    Admin(Box<AdminKind>),
}

#[derive(Clone, Debug)]
pub(crate) enum AdminKind {
    Connect,
    Create(TableSpec),
    Open(String),
    Destroy(TableRef),
    Tables,
    Status,
}

impl Request {
    /// Answered by [`Response::Record`].
    #[inline]
    pub fn get(table: &Table, key: impl Into<Key>) -> Self {
        Self(Kind::Get(table.reference(), key.into()))
    }

    /// Answered by [`Response::Done`].
    #[inline]
    pub fn put(table: &Table, key: impl Into<Key>, value: impl AsRef<[u8]>) -> Self {
        let value = Bytes::copy_from_slice(value.as_ref());
        Self(Kind::Write(table.reference(), key.into(), Some(value)))
    }

    /// Answered by [`Response::Removed`].
    pub fn remove(table: &Table, key: impl Into<Key>) -> Self {
        Self(Kind::Write(table.reference(), key.into(), None))
    }

    /// Answered by [`Response::Page`].
    pub fn scan_page(table: &Table, cursor: Cursor) -> Self {
        Self(Kind::Scan(table.reference(), cursor))
    }

    /// Answered by [`Response::Table`].
    pub fn create(name: &str, options: TableOptions) -> Self {
        let name = name.into();
        Self::admin(AdminKind::Create(TableSpec { name, ..options.0 }))
    }

    /// Answered by [`Response::Table`].
    pub fn open(name: &str) -> Self {
        Self::admin(AdminKind::Open(name.into()))
    }

    /// Answered by [`Response::Done`].
    pub fn destroy(table: &Table) -> Self {
        Self::admin(AdminKind::Destroy(table.reference()))
    }

    /// Answered by [`Response::Tables`].
    pub fn tables() -> Self {
        Self::admin(AdminKind::Tables)
    }

    /// Answered by [`Response::Status`].
    pub fn status() -> Self {
        Self::admin(AdminKind::Status)
    }

    pub(crate) fn admin(kind: AdminKind) -> Self {
        Self(Kind::Admin(Box::new(kind)))
    }

    /// The bytes of its key and value, if they are within the limits.
    #[inline]
    pub(crate) fn checked_bytes(&self) -> Result<usize, Error> {
        let (key, value) = match &self.0 {
            Kind::Get(_, key) => (key.len(), 0),
            Kind::Write(_, key, value) => (key.len(), value.as_ref().map_or(0, Bytes::len)),
            Kind::Scan(..) | Kind::Admin(_) => (0, 0),
        };
        for (what, bytes, limit) in [
            ("key", key, MAX_KEY_BYTES),
            ("value", value, MAX_VALUE_BYTES),
        ] {
            if bytes > limit {
                let cause = format!("a {what} of {bytes} bytes is over the limit of {limit}");
                return Err(Error::Invalid(cause));
            }
        }
        Ok(key + value)
    }
}

/// Ties a [`Completion`] to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// The end of one request.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// Which request.
    pub id: RequestId,
    /// How it went.
    pub result: Result<Response, Error>,
}

/// The result of a request that succeeded. Each constructor of [`Request`] names its variant.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Response {
    /// The change is made.
    Done,
    /// The key's record, if it is present.
    Record(Option<Record>),
    /// The key is gone. True if it was present.
    Removed(bool),
    /// The next part of a scan.
    Page(Page),
    /// The table.
    Table(Table),
    /// All tables, by name.
    Tables(Vec<Table>),
    /// The state of the cluster.
    Status(Box<Status>),
}

/// What a table holds for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The value.
    pub value: Bytes,
    /// Grows with every write to the key, also when it is removed and put again.
    pub version: u64,
}
