//! The chat page, and the door to its WebSocket.

mod conversation;

use std::sync::Arc;

use headers::{HeaderMapExt, SecWebsocketAccept, SecWebsocketVersion, Upgrade};
use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode};

use super::hub::Hub;
use crate::http::{self, Refusal, Request, Response};

/// Should a message ever be taken for markup, it could still run nothing and fetch nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

pub fn answer(hub: &Arc<Hub>, request: Request) -> Result<Response, Refusal> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Err(Refusal::not_allowed("no such method", "GET, HEAD"));
    }
    let (content_type, content) = match request.uri().path() {
        "/" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/chat.css" => ("text/css; charset=utf-8", include_str!("chat.css")),
        "/chat.js" => ("text/javascript; charset=utf-8", include_str!("chat.js")),
        "/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/socket" => return upgrade(hub, request),
        _ => return Err(Refusal::not_found()),
    };
    let mut response = http::respond(StatusCode::OK, content_type, content);
    let policy = HeaderValue::from_static(CONTENT_POLICY);
    (response.headers_mut()).insert(header::CONTENT_SECURITY_POLICY, policy);
    Ok(response)
}

fn upgrade(hub: &Arc<Hub>, request: Request) -> Result<Response, Refusal> {
    let headers = request.headers();
    http::check_origin(headers)?;
    let is_websocket = |it: &HeaderValue| it.as_bytes().eq_ignore_ascii_case(b"websocket");
    let is_handshake = headers.get(header::UPGRADE).is_some_and(is_websocket)
        && headers.typed_get() == Some(SecWebsocketVersion::V13);
    let key = headers.typed_get::<headers::SecWebsocketKey>();
    let Some(key) = key.filter(|_| is_handshake) else {
        let reason = "this path takes a WebSocket of version 13";
        return Err(Refusal::new(StatusCode::UPGRADE_REQUIRED, reason)
            .with(header::UPGRADE, HeaderValue::from_static("websocket")));
    };
    let its_hub = Arc::clone(hub);
    hub.admission.tasks.spawn(async move {
        if let Ok(upgraded) = hyper::upgrade::on(request).await {
            conversation::converse(&its_hub, upgraded).await;
        }
    });
    let mut response = http::empty(StatusCode::SWITCHING_PROTOCOLS);
    let headers = response.headers_mut();
    headers.typed_insert(headers::Connection::upgrade());
    headers.typed_insert(Upgrade::websocket());
    headers.typed_insert(SecWebsocketAccept::from(key));
    Ok(response)
}
