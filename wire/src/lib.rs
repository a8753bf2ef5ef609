//! How bricks and the client library talk.
//!
//! [`message`] and [`change`] say what, and [`codec`] and `frame` turn it into checksummed bytes. [`Links`] is the
//! state of all connections of one process, and [`Peers`] keeps one open to each brick that is
//! needed; neither does I/O. [`Transport`] moves their bytes over TCP with mio, and [`world`] reads
//! the clocks. The simulator replaces those two.
//!
//! This crate is internal to Ninja DDS. Programs use `ddslib`.

pub mod admin;
pub mod backup;
pub mod change;
pub mod check;
pub mod codec;
mod frame;
mod hello;
mod links;
pub mod message;
mod peers;
pub mod plain;
mod transport;
pub mod world;

pub use frame::{FrameError, MAX_FRAME_BYTES};
pub use hello::{Contact, Hello, Role, check_address};
pub use links::{CloseReason, LinkAction, LinkEvent, LinkId, Links};
pub use peers::Peers;
pub use transport::Transport;
