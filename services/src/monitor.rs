//! A read-only HTTP port that tells how something is doing: one brick, or for the dashboard a cluster.

use std::net::SocketAddr;
use std::sync::Arc;

use ddslib::Meters;
use hyper::StatusCode;
use tokio::runtime::{Builder, Runtime};

use crate::door::{Admission, DEFAULT_PATIENCE, Door};
use crate::http::{self, BearerToken, PLAIN_TEXT, Refusal, Request, Response};
use crate::listener::Guard;
use crate::metrics::{Exposition, Labels};
use crate::{Exposure, StartError, Stopper};

/// A brick keeps these descriptors free for it.
const MOST_CLIENTS_OF_A_BRICK: usize = 16;

/// A port's settings.
pub struct Options {
    /// The `host:port` to listen on.
    pub listen: String,
    /// What all but the health checks must bear.
    pub token: Option<Vec<u8>>,
    /// TLS, and who may call.
    pub exposure: Exposure,
}

/// How a brick is doing.
pub struct BrickHealth {
    /// Why it should be restarted, if it should.
    pub unhealthy: Option<&'static str>,
    /// Why it does not serve, if it does not.
    pub unready: Option<&'static str>,
    /// Its figures.
    pub meters: Meters,
}

/// A port that is listening.
pub struct Monitor {
    door: Door,
    token: Arc<Token>,
    runtime: Runtime,
}

pub(crate) struct Token(Option<BearerToken>);

impl Token {
    pub fn check(&self, request: &Request) -> Result<(), Refusal> {
        self.0
            .as_ref()
            .map_or(Ok(()), |it| it.check(request.headers()))
    }
}

/// The answer to a health check.
pub(crate) fn verdict(fault: Option<&str>) -> Result<Response, Refusal> {
    match fault {
        None => Ok(http::respond(StatusCode::OK, PLAIN_TEXT, "ok\n")),
        Some(reason) => Err(Refusal::unavailable(reason)),
    }
}

fn answer_for(brick: BrickHealth, request: &Request, token: &Token) -> Result<Response, Refusal> {
    http::check_only_reads(request)?;
    match request.uri().path() {
        "/healthz" => verdict(brick.unhealthy),
        "/readyz" => verdict(brick.unhealthy.or(brick.unready)),
        "/metrics" => {
            token.check(request)?;
            let mut text = Exposition::default();
            text.flag(
                "dds_brick_ready",
                "1 while it takes its part in the cluster.",
                brick.unhealthy.or(brick.unready).is_none(),
            );
            text.bricks(&[(Labels::default(), &brick.meters)]);
            Ok(text.into_response())
        }
        _ => Err(Refusal::not_found()),
    }
}

impl Monitor {
    /// Listens.
    pub fn bind(options: Options) -> Result<Self, StartError> {
        let token = options.token.map(BearerToken::new).transpose()?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let admission = Admission::new(DEFAULT_PATIENCE, options.exposure);
        let door = Door::open(
            &options.listen,
            Guard::token(token.is_some()),
            &admission,
            &runtime,
        )?;
        Ok(Self {
            door,
            token: Arc::new(Token(token)),
            runtime,
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.door.address
    }

    /// A handle that stops it.
    pub fn stopper(&self) -> Stopper {
        self.door.admission.tasks.stopper()
    }

    pub(crate) fn serve<F>(self, answer: impl Fn(Request, Arc<Token>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<Response, Refusal>> + Send + 'static,
    {
        let (tasks, token) = (self.door.admission.tasks.clone(), self.token);
        let answer = move |request| answer(request, Arc::clone(&token));
        tasks.run(&self.runtime, http::serve(self.door, answer));
    }

    /// Serves one brick's health and metrics until it is stopped.
    pub fn serve_brick(mut self, look: impl Fn() -> BrickHealth + Send + Sync + 'static) {
        self.door.admission.seat_the_latest(MOST_CLIENTS_OF_A_BRICK);
        self.serve(move |request, token| std::future::ready(answer_for(look(), &request, &token)));
    }
}
