//! Counter-examples, written to be read.

use std::fmt::{self, Write};

use super::{Journal, Transaction};

/// How a journal is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anomaly {
    /// A value was found that nobody had put.
    NeverWritten,
    /// A value was found whose transaction was reported as failed.
    FailedWriteApplied,
    /// One key by itself is not linearizable.
    NotLinearizable,
    /// One write has two versions, or two writes of a key have one.
    WrongVersion,
    /// A transaction wrote over a state other than the one that it read.
    LostUpdate,
    /// The key was at no time as a transaction saw it.
    NoState,
    /// What the transactions saw of each other is a cycle, or runs against the clock.
    NoOrder,
}

/// An anomaly, its key if it has one, and the events that show it.
pub(super) struct Fault<'a>(pub Anomaly, pub Option<&'a [u8]>, pub Vec<usize>);

/// A counter-example. Its `Display` is meant to be read.
#[derive(Clone, Debug)]
pub struct Violation {
    /// How the journal is wrong.
    pub anomaly: Anomaly,
    text: String,
}

impl Violation {
    pub(super) fn new(journal: &Journal, Fault(anomaly, key, culprits): Fault<'_>) -> Self {
        const NEIGHBOURS: usize = 6;
        let mut text = String::from(match anomaly {
            Anomaly::NeverWritten => "read of a value that nobody had written",
            Anomaly::FailedWriteApplied => "a write reported as failed was applied",
            Anomaly::NotLinearizable => "stale read or lost write",
            Anomaly::WrongVersion => "versions and writes do not match one to one",
            Anomaly::LostUpdate => "lost update",
            Anomaly::NoState => "a read or condition saw a state that the key was not in",
            Anomaly::NoOrder => "not serializable: each of these must precede the next",
        });
        let all = &journal.transactions;
        let mut shown = Vec::from_iter(culprits.iter().copied().filter(|&it| it < all.len()));
        if let Some(key) = key {
            let _ = write!(text, ", on key \"{}\"", key.escape_ascii());
            let writes = |&it: &usize| all[it].writes.iter().any(|(other, _)| **other == *key);
            let mut writers = Vec::from_iter((0..all.len()).filter(writes));
            writers.sort_by_key(|&it| all[it].invoked);
            let end = shown.last().map_or(0, |&it| all[it].returned);
            writers.retain(|&it| all[it].invoked <= end);
            shown.extend(writers.iter().rev().take(2 * NEIGHBOURS));
            shown.sort_by_key(|&it| (all[it].invoked, it));
            shown.dedup();
        }
        for index in shown {
            let mark = if culprits.contains(&index) { '>' } else { ' ' };
            let _ = write!(text, "\n {mark} ");
            let _ = describe(journal, &all[index], &mut text);
        }
        Self { anomaly, text }
    }
}

fn describe(journal: &Journal, it: &Transaction, out: &mut String) -> fmt::Result {
    write!(out, "{:>12} .. {:<12}", it.invoked, it.returned)?;
    for (key, seen) in &it.reads {
        write!(out, " {} is {seen:?},", key.escape_ascii())?;
    }
    for (key, value) in &it.writes {
        let name = key.escape_ascii();
        match value.map(|value| (value, journal.lifetime(key, value))) {
            Some((value, Some(lifetime))) => write!(out, " put {name} = {value} {lifetime:?},")?,
            Some((value, None)) => write!(out, " put {name} = {value},")?,
            None => write!(out, " remove {name},")?,
        }
    }
    match it.version {
        Some(version) => write!(out, " version {version}"),
        None => write!(out, " {:?}", it.outcome),
    }
}

impl From<crate::Violation> for Violation {
    fn from(of_one_key: crate::Violation) -> Self {
        Self {
            anomaly: Anomaly::NotLinearizable,
            text: of_one_key.to_string(),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Violation {}
