//! Keeping other sites' pages from acting through a visitor's browser.

use hyper::{HeaderMap, StatusCode, header};

use super::Refusal;

/// Browsers name the page that a request comes from. Other clients name none, and may pass.
pub fn check_origin(headers: &HeaderMap) -> Result<(), Refusal> {
    let Some(origin) = headers.get(header::ORIGIN) else {
        return Ok(());
    };
    let origin = origin.as_bytes();
    // HTTPS is what a page has behind a proxy that ends TLS.
    let site = (origin.strip_prefix(b"http://")).or_else(|| origin.strip_prefix(b"https://"));
    match site.zip(headers.get(header::HOST)) {
        Some((site, host)) if site.eq_ignore_ascii_case(host.as_bytes()) => Ok(()),
        _ => Err(Refusal::new(
            StatusCode::FORBIDDEN,
            "the Origin header names another site than Host does",
        )),
    }
}
