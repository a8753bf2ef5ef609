//! Faults that need root: networks cut apart, and a disk that is really full.
#![allow(clippy::disallowed_methods)] // Real processes run in real time.

mod cuts;
mod full_disk;
#[allow(dead_code, unused_imports)] // The process tests use the rest.
#[path = "../processes/harness/mod.rs"]
mod harness;
mod hosts;
