//! The handle that most programs use.

use std::sync::Arc;

use crate::request::AdminKind;
use crate::worker::Worker;
use crate::{
    Config, Cursor, Error, Key, Page, Pending, Queue, Record, Request, Response, Scan, Status,
    Table, TableOptions,
};

/// A connection to a cluster. Clones share its one thread and its sockets, so make one per process.
#[derive(Clone)]
pub struct Client {
    worker: Arc<Worker>,
}

/// Takes the payload out of the one variant that answers a request.
macro_rules! expect {
    ($variant:pat => $payload:expr) => {
        |response| match response {
            $variant => $payload,
            other => unreachable!("a request was answered by {other:?}"),
        }
    };
}

impl Client {
    /// Connects, blocking until a brick has answered. Takes a [`Config`], or just addresses such as
    /// `"127.0.0.1:7400"`.
    pub fn connect(config: impl Into<Config>) -> Result<Self, Error> {
        let worker = Arc::new(Worker::start(config.into())?);
        Pending::new(&worker, Request::admin(AdminKind::Connect), drop).wait()?;
        Ok(Self { worker })
    }

    /// Creates a table. Fails with [`Error::TableExists`] if the name is taken.
    pub fn create(&self, name: &str, options: TableOptions) -> Pending<Table> {
        let request = Request::create(name, options);
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Table(table) => table),
        )
    }

    /// Finds the table that has this name now.
    pub fn open(&self, name: &str) -> Pending<Table> {
        let request = Request::open(name);
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Table(table) => table),
        )
    }

    /// Destroys a table and all its records. Succeeds also if it is gone already.
    pub fn destroy(&self, table: &Table) -> Pending<()> {
        Pending::new(&self.worker, Request::destroy(table), drop)
    }

    /// Lists the tables, by name.
    pub fn tables(&self) -> Pending<Vec<Table>> {
        let request = Request::tables();
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Tables(tables) => tables),
        )
    }

    /// Describes the cluster's bricks and tables, and what is wrong with them.
    pub fn status(&self) -> Pending<Status> {
        let request = Request::status();
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Status(status) => *status),
        )
    }

    /// Reads a key. It sees every write that had succeeded, for any client, before it was made.
    pub fn get(&self, table: &Table, key: impl Into<Key>) -> Pending<Option<Record>> {
        let request = Request::get(table, key);
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Record(record) => record),
        )
    }

    /// Sets a key's value. On success every replica has it, as durably as the table demands.
    pub fn put(&self, table: &Table, key: impl Into<Key>, value: impl AsRef<[u8]>) -> Pending<()> {
        Pending::new(&self.worker, Request::put(table, key, value), drop)
    }

    /// Removes a key, and tells whether it was present.
    pub fn remove(&self, table: &Table, key: impl Into<Key>) -> Pending<bool> {
        let request = Request::remove(table, key);
        Pending::new(
            &self.worker,
            request,
            expect!(Response::Removed(was) => was),
        )
    }

    /// Reads a whole table, in no particular order. It is no snapshot: a key that is present
    /// throughout comes exactly once, with a value that it had during the scan.
    pub fn scan(&self, table: &Table) -> Scan {
        Scan::new(self, table)
    }

    /// Reads one page of a [scan](Self::scan).
    pub fn scan_page(&self, table: &Table, cursor: Cursor) -> Pending<Page> {
        let request = Request::scan_page(table, cursor);
        Pending::new(&self.worker, request, expect!(Response::Page(page) => page))
    }

    /// Makes a completion queue, for the split-phase style.
    pub fn queue(&self) -> Queue {
        Queue::new(&self.worker)
    }
}
