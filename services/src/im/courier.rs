//! A session's task at the table: it renews the binding, fetches messages and records confirmations.
//! It never waits for the client, and the client never waits for it.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::denial::Denial;
use super::hub::{Account, Hub};
use super::user::{Binding, Message, User};

/// Two renewals in a row may fail before a binding expires.
const RENEWALS_PER_LIFETIME: u32 = 3;

/// The messages that the client has yet to confirm, or why the session is over.
pub type Inbox = Result<Vec<Message>, Denial>;

pub struct Courier {
    pub hub: Arc<Hub>,
    pub account: Account,
    pub binding: Binding,
    pub inbox: watch::Sender<Inbox>,
    /// The last message that the client has confirmed. It closes when the session ends.
    pub confirmed: watch::Receiver<u64>,
}

impl Courier {
    pub async fn run(mut self) {
        let (hub, name) = (Arc::clone(&self.hub), self.account.name.clone());
        let mut bell = hub.bells.listen(&name);
        // For what was accepted before anybody listened.
        bell.mark_changed();
        let pause = hub.binding_lifetime / RENEWALS_PER_LIFETIME;
        let mut renew_at = Instant::now() + pause;
        loop {
            let must_write = tokio::select! {
                biased;
                changed = self.confirmed.changed() => match changed {
                    Ok(()) => true,
                    Err(_) => break,
                },
                () = sleep_until(renew_at) => true,
                _ = bell.changed() => false,
            };
            self.binding.confirmed = *self.confirmed.borrow();
            let user = if must_write {
                renew_at = Instant::now() + pause;
                self.renew().await
            } else {
                self.look().await
            };
            match user {
                Ok(user) => {
                    let news = user.messages_after(self.binding.confirmed).cloned();
                    drop(self.inbox.send(Ok(news.collect())));
                }
                Err(Denial::Unavailable | Denial::OutcomeUnknown | Denial::Busy) => {}
                Err(denial) => {
                    drop(self.inbox.send(Err(denial)));
                    break;
                }
            }
        }
        hub.bells.stop_listening(&name, bell);
        self.leave().await;
    }

    async fn look(&self) -> Result<User, Denial> {
        let user = self.hub.store.user(&self.account.name).await?;
        user.filter(|it| self.account.is(it))
            .ok_or(Denial::AccountRemoved)
    }

    async fn renew(&self) -> Result<User, Denial> {
        let (binding, lifetime) = (self.binding.clone(), self.hub.binding_lifetime);
        let renew = move |user: &mut User, now_ms| user.bind(binding.renewed(now_ms, lifetime));
        Ok(self.hub.change(&self.account, renew).await?.0)
    }

    /// If this fails, the binding expires and its last messages are delivered again.
    async fn leave(mut self) {
        self.binding.confirmed = *self.confirmed.borrow();
        let unbind = move |user: &mut User, _| {
            user.unbind(&self.binding);
            Ok(())
        };
        let _ = self.hub.change(&self.account, unbind).await;
    }
}
