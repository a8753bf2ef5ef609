//! Hashing passwords with Argon2id, which is slow and takes 19 MiB on purpose.

use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use tokio::sync::Semaphore;

use super::denial::Denial;

pub const MOST_BYTES: usize = 256;
const AT_ONCE: usize = 2;
const LOGINS: usize = 256;

pub struct Passwords {
    turns: Arc<Semaphore>,
    places_in_line: Semaphore,
}

impl Passwords {
    pub fn new() -> Self {
        Self {
            turns: Arc::new(Semaphore::new(AT_ONCE)),
            places_in_line: Semaphore::new(LOGINS),
        }
    }

    async fn work<T: Send + 'static>(
        &self,
        password: &str,
        work: impl FnOnce(&[u8]) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        if !(1..=MOST_BYTES).contains(&password.len()) {
            return Err(Denial::BadPassword);
        }
        let _place = self
            .places_in_line
            .try_acquire()
            .map_err(|_| Denial::Busy)?;
        let (turn, password) = (
            Arc::clone(&self.turns).acquire_owned().await,
            password.to_owned(),
        );
        let working = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(password.as_bytes())
        });
        working.await.unwrap_or(Err(Denial::Stopping))
    }

    pub async fn hash(&self, password: &str) -> Result<String, Denial> {
        let hash = |password: &[u8]| {
            let hash = Argon2::default().hash_password(password);
            hash.map(|it| it.to_string()).map_err(|_| Denial::Busy)
        };
        self.work(password, hash).await
    }

    pub async fn verify(&self, password: &str, hash: &str) -> Result<(), Denial> {
        let hash = PasswordHash::new(hash).map_err(|_| Denial::Unreadable)?;
        let verify = move |password: &[u8]| {
            (Argon2::default().verify_password(password, &hash)).map_err(|_| Denial::WrongPassword)
        };
        self.work(password, verify).await
    }
}
