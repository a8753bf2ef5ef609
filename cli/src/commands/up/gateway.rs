//! The Redis gateway of `dds up`, on a thread of this process.

use std::net::SocketAddr;
use std::thread::{self, JoinHandle};

use dds_services::redis::{Gateway, Options};
use dds_services::{StartError, Stopper};

use crate::cluster::Cluster;
use crate::commands::redis::{DEFAULT_ADDRESS, DEFAULT_TABLE};
use crate::failure::{Failure, Outcome};
use crate::output::note;

/// Dropping it stops the gateway.
pub struct Running {
    pub address: SocketAddr,
    stopper: Stopper,
    thread: Option<JoinHandle<()>>,
}

/// `flag` is the value of `--redis`. Without one, the cluster is of use even if this fails.
pub fn start(flag: Option<&str>, cluster: &Cluster) -> Outcome<Option<Running>> {
    if flag == Some("off") {
        return Ok(None);
    }
    let bound = Gateway::bind(Options {
        listen: flag.unwrap_or(DEFAULT_ADDRESS).into(),
        table: DEFAULT_TABLE.into(),
        password: None,
        cluster: cluster.config(),
    });
    let gateway = match bound {
        Ok(gateway) => gateway,
        Err(error) => {
            let is_fatal = flag.is_some() && matches!(error, StartError::Listen { .. });
            let Failure { exit, cause } = error.into();
            let advice =
                format!("{cause}; choose its address with --redis ADDR, or use --redis off");
            if is_fatal {
                return Err(exit.because(format!("no Redis gateway: {advice}")));
            }
            note(format!("No Redis gateway: {advice}."));
            return Ok(None);
        }
    };
    let (address, stopper) = (gateway.address(), gateway.stopper());
    let thread = Some(thread::spawn(move || {
        if let Err(error) = gateway.run() {
            note(format!("The Redis gateway has ended: {error}."));
        }
    }));
    Ok(Some(Running {
        address,
        stopper,
        thread,
    }))
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stopper.stop();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
