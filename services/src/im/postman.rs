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
use super::hub::{Account, Hub};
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
/// The end of the year 9999. Formatting a later date panics.
const LATEST_DATE_MS: u64 = 253_402_300_799_000;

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
        // Unlike a read, this takes a user who was removed off the outbox.
        let (user, ()) = hub.store.change(name, |_, _| ()).await?;
        let account = Account::of(name, &user);
        let mut binding = hub.new_binding(Network::Mail)?;
        let mut rejected = None;
        for _ in (0..MAILS_PER_VISIT).take_while(|_| !hub.admission.tasks.is_stopping()) {
            let me = binding.clone();
            let take = move |user: &mut User, now_ms| {
                Ok(user.next_mail(me.renewed(now_ms, BINDING_LIFETIME)))
            };
            let (_, Some((address, message))) = hub.change(&account, take).await? else {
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
                    return hub.change(&account, wait).await.map(drop);
                }
            }
        }
        let leave = move |user: &mut User, _| {
            user.unbind(&binding);
            rejected.iter().for_each(|it| user.note_rejection(it));
            Ok(())
        };
        hub.change(&account, leave).await.map(drop)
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
            .date(SystemTime::UNIX_EPOCH + Duration::from_millis(LATEST_DATE_MS.min(*at_ms)))
            .message_id(Some(format!("<{at_ms}.{id}.{recipient:x}@{domain}>")))
            .header(ContentType::TEXT_PLAIN);
        mail.body(message.text.clone()).ok()
    }
}

#[test]
fn any_name_and_time_make_a_mail_to_one_recipient() {
    let postman = Postman::new("127.0.0.1:25", "im@example.com").unwrap();
    for from in ["ada", "\\", "a\\", "[a]", "^{|}`_-0"] {
        let message = Message {
            id: 1,
            from: from.into(),
            at_ms: u64::MAX,
            text: "Bcc: b@example.com".into(),
        };
        let mail = postman
            .compose(from, "a@example.com", &message)
            .expect(from);
        assert_eq!(mail.envelope().to(), ["a@example.com".parse().unwrap()]);
        assert_eq!(mail.envelope().from(), Some(&postman.sender));
        assert!(mail.formatted().ends_with(b"\r\n\r\nBcc: b@example.com"));
    }
}
