//! One instance of the library, and the record of what it was asked and what it answered.

use std::collections::BTreeMap;

use dds_history::{Action, History, Outcome};
use ddslib::logic::Logic;
use ddslib::{Completion, Cursor, Error, Page, Request, RequestId, Response, Table};

use super::clock::Micros;
use crate::failure::violated;

/// Keys are numbers, and so are values, which padding brings to any length.
#[derive(Clone, Debug)]
pub enum Op {
    Get(Table, u64),
    Put(Table, u64, Value),
    Remove(Table, u64),
    /// A scan of a table whose keys are all below this.
    Scan(Table, u64),
    Admin(Request),
}

#[derive(Clone, Copy, Debug)]
pub struct Value {
    pub id: u64,
    pub padding: usize,
}

impl Value {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = format!("<{:08}>", self.id).into_bytes();
        bytes.resize(bytes.len() + self.padding, self.id as u8);
        bytes
    }

    /// The id of a value that has been read.
    pub fn id_of(bytes: &[u8]) -> u64 {
        let id = bytes
            .get(1..9)
            .and_then(|it| str::from_utf8(it).ok()?.parse().ok());
        let padding = bytes.len().saturating_sub(10);
        id.filter(|&id| Value { id, padding }.bytes() == bytes)
            .unwrap_or_else(|| violated(format!("a corrupt value: {}", bytes.escape_ascii())))
    }
}

pub type Reply = Result<Response, Error>;

struct Pending {
    op: Op,
    invoked: Micros,
    /// The keys that a scan has given so far.
    seen: Vec<u64>,
}

pub struct Client {
    /// `None` once it has crashed.
    pub logic: Option<Box<Logic>>,
    pending: BTreeMap<RequestId, Pending>,
}

fn name(table: &Table, key: u64) -> String {
    format!("{}/{key}", table.name())
}

fn outcome<T>(reply: &Reply, value: T) -> Outcome<T> {
    match reply {
        Ok(_) => Outcome::Ok(value),
        Err(error) if error.is_outcome_unknown() => Outcome::Unknown,
        Err(_) => Outcome::Failed,
    }
}

impl Pending {
    fn record(&self, reply: &Reply, now: Micros, history: &mut History) {
        let (table, key, action) = match (&self.op, reply) {
            (Op::Put(table, key, value), _) => {
                (table, key, Action::Put(value.id, outcome(reply, ())))
            }
            (Op::Remove(table, key), _) => {
                let was_present = matches!(reply, Ok(Response::Written(it)) if it.was_present);
                (table, key, Action::Remove(outcome(reply, was_present)))
            }
            (Op::Get(table, key), Ok(Response::Record(record))) => (
                table,
                key,
                Action::Get(record.as_ref().map(|it| Value::id_of(&it.value))),
            ),
            _ => return,
        };
        history.record(
            name(table, *key),
            self.invoked,
            now.max(self.invoked),
            action,
        );
    }

    /// A scan counts as a get of every key, present or not. Gives the request for its next page.
    fn record_page(&mut self, page: &Page, now: Micros, history: &mut History) -> Option<Request> {
        let Op::Scan(table, keys) = &self.op else {
            return None;
        };
        for (key, record) in &page.records {
            let key = <[u8; 8]>::try_from(&key[..]).map_or(u64::MAX, u64::from_be_bytes);
            if key >= *keys || self.seen.contains(&key) {
                violated(format!(
                    "a scan gave {} twice, or made it up",
                    name(table, key)
                ));
            }
            self.seen.push(key);
            let found = Action::Get(Some(Value::id_of(&record.value)));
            history.record(name(table, key), self.invoked, now, found);
        }
        if page.next.is_none() {
            for key in (0..*keys).filter(|key| !self.seen.contains(key)) {
                history.record(name(table, key), self.invoked, now, Action::Get(None));
            }
        }
        page.next
            .map(|cursor| Request::scan_page(table, cursor, &Default::default()))
    }
}

impl Client {
    pub fn new(config: ddslib::Config, seed: u64) -> Self {
        let logic = Logic::new(config, seed).expect("the addresses are well formed");
        Self {
            logic: Some(Box::new(logic)),
            pending: BTreeMap::new(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    pub fn submit(&mut self, id: RequestId, op: Op, now: Micros) {
        let request = match &op {
            Op::Get(table, key) => Request::get(table, *key),
            Op::Put(table, key, value) => Request::put(table, *key, value.bytes()),
            Op::Remove(table, key) => Request::remove(table, *key),
            Op::Scan(table, _) => Request::scan_page(table, Cursor::START, &Default::default()),
            Op::Admin(request) => request.clone(),
        };
        self.logic
            .as_mut()
            .expect("the client runs")
            .submit(id, request);
        // It sends nothing that could arrive in this microsecond, so it follows all that has returned.
        self.pending.insert(
            id,
            Pending {
                op,
                invoked: now + 1,
                seen: Vec::new(),
            },
        );
    }

    /// The next operation that has ended, now recorded in `history`.
    pub fn next_reply(
        &mut self,
        now: Micros,
        history: &mut History,
    ) -> Option<(RequestId, Op, Reply)> {
        let logic = self.logic.as_mut()?;
        loop {
            let Completion { id, result, .. } = logic.next_completion()?;
            let mut pending = self.pending.remove(&id).expect("a request completes once");
            if let Ok(Response::Page(page)) = &result
                && let Some(next) = pending.record_page(page, now, history)
            {
                logic.submit(id, next);
                self.pending.insert(id, pending);
                continue;
            }
            pending.record(&result, now, history);
            return Some((id, pending.op, result));
        }
    }

    /// Records the writes in flight as of unknown outcome.
    pub fn crash(&mut self, now: Micros, history: &mut History) {
        self.logic = None;
        let unknown = Err(Error::OutcomeUnknown("the client crashed".into()));
        for pending in std::mem::take(&mut self.pending).into_values() {
            pending.record(&unknown, now, history);
        }
    }
}
