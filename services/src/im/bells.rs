//! Telling a user's sessions to look into the mailbox.
//!
//! Instances do not connect to each other. Each has a record, its bell, which the others write and it
//! reads often. A ring may get lost, since sessions also look whenever they renew their bindings.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;

use super::store::Store;
use super::user::User;

const BETWEEN_LOOKS: Duration = Duration::from_millis(25);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

type Listeners = BTreeMap<String, watch::Sender<()>>;

pub struct Bells {
    pub instance: String,
    listeners: Mutex<Listeners>,
}

impl Bells {
    pub fn new(instance: String) -> Self {
        let listeners = Mutex::default();
        Self {
            instance,
            listeners,
        }
    }

    fn listeners(&self) -> MutexGuard<'_, Listeners> {
        (self.listeners.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    pub fn listen(&self, name: &str) -> watch::Receiver<()> {
        self.listeners().entry(name.into()).or_default().subscribe()
    }

    pub fn stop_listening(&self, name: &str, listener: watch::Receiver<()>) {
        let mut listeners = self.listeners();
        drop(listener);
        if listeners.get(name).is_some_and(watch::Sender::is_closed) {
            listeners.remove(name);
        }
    }

    fn ring_here(&self, name: &str) {
        if let Some(listeners) = self.listeners().get(name) {
            listeners.send_replace(());
        }
    }

    /// Rings wherever `user` is bound.
    pub async fn ring(&self, store: &Store, name: &str, user: &User) {
        self.ring_here(name);
        let mut instances: BTreeSet<_> = user.sessions().map(|it| &it.instance).collect();
        instances.remove(&self.instance);
        join_all(instances.into_iter().map(|it| store.ring(it, name))).await;
    }

    /// Passes on what other instances ring for, for ever.
    pub async fn answer(&self, store: &Store) {
        loop {
            tokio::time::sleep(BETWEEN_LOOKS).await;
            if self.listeners().is_empty() {
                continue;
            }
            match store.answer_bell(&self.instance).await {
                Ok(names) => names.iter().for_each(|name| self.ring_here(name)),
                Err(_) => tokio::time::sleep(AFTER_FAILURE).await,
            }
        }
    }
}
