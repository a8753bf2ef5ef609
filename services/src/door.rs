//! A port of a service on tokio: it admits connections up to a limit, and gives each a task.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use crate::StartError;
use crate::lifecycle::Tasks;
use crate::listener::{ACCEPT_RETRY, affordable_clients, listen};
use crate::socket::Socket;

pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);

/// What all ports of a process share.
#[derive(Clone)]
pub struct Admission {
    seats: Arc<Semaphore>,
    /// How long a client may keep us waiting.
    pub patience: Duration,
    pub tasks: Tasks,
}

impl Admission {
    pub fn new(patience: Duration) -> Self {
        Self {
            seats: Arc::new(Semaphore::new(affordable_clients())),
            patience,
            tasks: Tasks::default(),
        }
    }
}

pub struct Door {
    listener: TcpListener,
    pub address: SocketAddr,
    pub admission: Admission,
}

impl Door {
    pub fn open(
        address: &str,
        admission: &Admission,
        runtime: &Runtime,
    ) -> Result<Self, StartError> {
        let _context = runtime.enter();
        let listener = TcpListener::from_std(listen(address)?)?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            admission: admission.clone(),
        })
    }

    /// Accepts until the service stops. A caller who finds no seat is sent `refusal`.
    pub async fn serve<F>(self, refusal: &[u8], converse: impl Fn(Socket) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Admission {
            seats,
            patience,
            tasks,
        } = self.admission;
        let mut stopping = std::pin::pin!(tasks.stopping());
        loop {
            let accepted = tokio::select! {
                accepted = self.listener.accept() => accepted,
                () = &mut stopping => return,
            };
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            match Arc::clone(&seats).try_acquire_owned() {
                Ok(seat) => tasks.spawn(converse(Socket::new(stream, seat, patience))),
                Err(_) => drop(stream.into_std().and_then(|mut it| it.write(refusal))),
            }
        }
    }
}
