//! The web server and the IM gateway under real clients. Each test has two instances on three
//! bricks, and kills one instance and one brick on its way.
//!
//! `tests/services/install` fetches the mail relay.
#![allow(clippy::disallowed_methods)] // Real processes run in real time.

mod browser;
#[allow(dead_code, unused_imports)] // The process tests use the rest.
#[path = "../processes/harness/mod.rs"]
mod harness;
mod ii;
mod im;
mod pair;
mod web;
