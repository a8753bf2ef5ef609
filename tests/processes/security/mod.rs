//! Certificates, what they allow, and what a port refuses.

mod browsers;
mod certs;
mod exposure;
mod rights;
mod tls;
