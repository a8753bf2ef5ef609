//! The public API against a real cluster inside the test's process.
#![allow(clippy::disallowed_methods)] // A real cluster runs in real time.

mod basics;
mod batches;
mod closures;
mod conditions;
mod expiry;
mod scans;
mod styles;
mod transactions;
mod updates;
