//! The Redis gateway against real things: Redis's own server and tools, and client libraries.
//!
//! `tests/redis/clients/install` fetches the libraries.
#![allow(clippy::disallowed_methods)] // Real processes run in real time.

mod differential;
mod generator;
#[allow(dead_code, unused_imports)] // The process tests use the rest.
#[path = "../processes/harness/mod.rs"]
mod harness;
mod libraries;
mod resp;
mod servers;
mod tools;
