//! Which transactions took effect, and at which versions.
//!
//! One of unknown outcome took effect if any of its values was seen. Then all its writes did, and all
//! its conditions held.

use std::collections::BTreeMap;

use super::report::{Anomaly, Fault};
use super::{Journal, Seen};
use crate::Outcome;

/// By transaction.
pub(super) struct Commits<'a> {
    pub is_certain: Vec<bool>,
    pub versions: Vec<Option<u64>>,
    /// Who put each value of each key.
    pub writers: BTreeMap<(&'a [u8], u64), usize>,
}

pub(super) fn find(journal: &Journal) -> Result<Commits<'_>, Fault<'_>> {
    let all = &journal.transactions;
    let mut writers = BTreeMap::new();
    for (writer, it) in all.iter().enumerate() {
        for (key, value) in &it.writes {
            if let Some(value) = *value {
                let earlier = writers.insert((&**key, value), writer);
                assert!(earlier.is_none(), "{value} was put twice");
            }
        }
    }
    let mut is_certain = Vec::from_iter(all.iter().map(|it| it.outcome == Outcome::Ok(())));
    let mut versions = Vec::from_iter(all.iter().map(|it| it.version));
    let mut readers = Vec::from_iter((0..all.len()).rev().filter(|&it| is_certain[it]));
    while let Some(reader) = readers.pop() {
        for (key, seen) in &all[reader].reads {
            let Seen::Value(value, version) = *seen else {
                continue;
            };
            let Some(&writer) = writers.get(&(&**key, value)) else {
                return Err(Fault(Anomaly::NeverWritten, Some(key), vec![reader]));
            };
            let fault = |anomaly| Err(Fault(anomaly, Some(key), vec![writer, reader]));
            if all[writer].outcome == Outcome::Failed {
                return fault(Anomaly::FailedWriteApplied);
            }
            if version.is_some_and(|it| *versions[writer].get_or_insert(it) != it) {
                return fault(Anomaly::WrongVersion);
            }
            if !std::mem::replace(&mut is_certain[writer], true) {
                readers.push(writer);
            }
        }
    }
    Ok(Commits {
        is_certain,
        versions,
        writers,
    })
}
