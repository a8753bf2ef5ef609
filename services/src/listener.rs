//! Listening, and how many clients a process can afford.

use std::io;
use std::net::{TcpListener, ToSocketAddrs};
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};

use crate::StartError;

pub const MOST_CLIENTS: usize = 10_000;
const BACKLOG: i32 = 4096;
/// Descriptors that clients may not take: the library needs one for each brick.
const RESERVED_DESCRIPTORS: usize = 256;
/// The pause after a failure to accept, such as for lack of descriptors.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Takes all the descriptors that the process may have, and gives the number of clients they allow.
pub fn affordable_clients() -> usize {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit
        .maximum
        .map(|most| most.min(1 << 20))
        .max(limit.current);
    let _ = setrlimit(Resource::Nofile, limit);
    let descriptors = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |it| it as usize);
    (descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2)).min(MOST_CLIENTS)
}

/// A listener that does not block.
pub fn listen(address: &str) -> Result<TcpListener, StartError> {
    let attempt = || {
        let resolved = address.to_socket_addrs()?.next();
        let listener = TcpListener::bind(resolved.ok_or(io::ErrorKind::AddrNotAvailable)?)?;
        rustix::net::listen(&listener, BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    };
    attempt().map_err(|error| StartError::Listen {
        address: address.into(),
        error,
    })
}
