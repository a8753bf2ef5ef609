//! From the mailboxes of users who are away to the mail relay.
//!
//! Every instance with a relay goes through the outbox. A binding keeps the others off a user whom
//! one is serving, and its expiry hands the work on if that one dies.

use std::time::{Duration, SystemTime};

use ddslib::Cursor;
use futures_util::{StreamExt, stream};
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

use super::denial::Denial;
use super::hub::Hub;
use super::text;
use super::user::{Message, Network, User};
use crate::StartError;

const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
const USERS_AT_ONCE: usize = 8;
/// Then it is another user's turn.
const MAILS_PER_VISIT: usize = 50;
const RELAY_TIMEOUT: Duration = Duration::from_secs(10);
/// Outlasts an attempt, so that two instances do not send the same message.
const BINDING_LIFETIME: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub struct Postman {
    relay: AsyncSmtpTransport<Tokio1Executor>,
    sender: Address,
}

enum Failure {
    ForNow(String),
    ForGood(String),
}

impl Postman {
    pub fn new(relay: &str, sender: &str) -> Result<Self, StartError> {
        let split = |(host, port): (_, &str)| Some((host, port.parse::<u16>().ok()?));
        let parts = relay.rsplit_once(':').and_then(split);
        let Some((host, port)) = parts.filter(|it| !it.0.is_empty() && it.1 != 0) else {
            let cause = format!("the mail relay {relay:?} is not host:port");
            return Err(StartError::Invalid(cause));
        };
        let bad_sender = |_| StartError::Invalid(format!("{sender:?} is not a mail address"));
        let relay =
            AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host.trim_matches(['[', ']']));
        Ok(Self {
            relay: relay.port(port).build(),
            sender: text::address(sender).map_err(bad_sender)?,
        })
    }

    /// Goes round until the gateway stops. A failure of the cluster leaves the work to the next round.
    pub async fn run(&self, hub: &Hub) {
        let mut next = None;
        loop {
            let pause = next.map_or(BETWEEN_ROUNDS, |_| Duration::ZERO);
            tokio::select! {
                biased;
                () = hub.admission.tasks.stopping() => return,
                () = tokio::time::sleep(pause) => {}
            }
            let page = hub.store.outbox(next.unwrap_or(Cursor::START)).await;
            let names;
            (names, next) = page.unwrap_or_default();
            let visit = async |name: String| drop(self.visit(hub, &name).await);
            stream::iter(names)
                .for_each_concurrent(USERS_AT_ONCE, visit)
                .await;
        }
    }

    /// Sends a user's messages one by one, each only once the one before is recorded as sent.
    async fn visit(&self, hub: &Hub, name: &str) -> Result<(), Denial> {
        let mut binding = hub.new_binding(Network::Mail)?;
        let mut rejected = None;
        for _ in (0..MAILS_PER_VISIT).take_while(|_| !hub.admission.tasks.is_stopping()) {
            let me = binding.clone();
            let take =
                move |user: &mut User, now_ms| user.next_mail(me.renewed(now_ms, BINDING_LIFETIME));
            let (_, Some((address, message))) = hub.store.change(name, take).await? else {
                return Ok(());
            };
            match self.post(name, &address, &message).await {
                Ok(()) => binding.confirmed = message.id,
                Err(Failure::ForGood(cause)) => {
                    tracing::warn!(
                        user = name,
                        ?cause,
                        "mail was rejected, and waits for a login"
                    );
                    rejected = Some(address);
                    break;
                }
                Err(Failure::ForNow(cause)) => {
                    tracing::warn!(user = name, ?cause, "mail will be tried again");
                    let wait = move |user: &mut User, now_ms| {
                        user.bind(binding.renewed(now_ms, RETRY_AFTER))
                    };
                    return hub.store.change(name, wait).await?.1;
                }
            }
        }
        let leave = move |user: &mut User, _| {
            user.unbind(&binding);
            rejected.iter().for_each(|it| user.note_rejection(it));
        };
        hub.store.change(name, leave).await.map(drop)
    }

    async fn post(&self, name: &str, address: &str, message: &Message) -> Result<(), Failure> {
        let mail = (self.compose(name, address, message))
            .ok_or_else(|| Failure::ForGood("no mail can be made of the record".into()))?;
        match tokio::time::timeout(RELAY_TIMEOUT, self.relay.send(mail)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) if error.is_permanent() => Err(Failure::ForGood(error.to_string())),
            Ok(Err(error)) => Err(Failure::ForNow(error.to_string())),
            Err(_) => Err(Failure::ForNow("the relay did not answer in time".into())),
        }
    }

    /// The text goes only into the body. A message that is sent twice has one `Message-ID`.
    fn compose(&self, name: &str, address: &str, message: &Message) -> Option<lettre::Message> {
        let Message { id, at_ms, .. } = message;
        let (from, domain) = (text::name(&message.from).ok()?, self.sender.domain());
        let recipient = xxhash_rust::xxh3::xxh3_64(name.as_bytes());
        let mail = lettre::Message::builder()
            .subject(format!("Message from {from}"))
            .from(Mailbox::new(Some(from), self.sender.clone()))
            .to(text::address(address).ok()?.into())
            .date(SystemTime::UNIX_EPOCH + Duration::from_millis(*at_ms))
            .message_id(Some(format!("<{at_ms}.{id}.{recipient:x}@{domain}>")))
            .header(ContentType::TEXT_PLAIN);
        mail.body(message.text.clone()).ok()
    }
}
