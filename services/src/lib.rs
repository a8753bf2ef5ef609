//! Network services on Ninja DDS. They keep no state of their own, so any number of each can serve
//! the same data, and they use only the public interface of `ddslib`.
//!
//! | Module | Its job |
//! |---|---|
//! | [`redis`], [`web`], [`im`] | The services. To learn the library, read `web/site.rs` and `im/store.rs` |
//! | `lifecycle` | Starting and stopping |
//! | `listener` | Listening, and how many clients a process can afford |
//! | `door`, `socket` | For the services on tokio: admitting connections, and dropping slow ones |
//! | `http` | HTTP on such connections |
//! | `tables` | Opening or creating a service's tables |

mod door;
mod http;
pub mod im;
mod lifecycle;
mod listener;
pub mod redis;
mod socket;
mod tables;
pub mod web;

pub use crate::lifecycle::{StartError, Stopper};
