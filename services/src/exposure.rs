//! How a service faces the network.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::StartError;

/// The settings that all services have for their ports.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Exposure {
    /// With one, the service speaks only TLS.
    pub certificate: Option<ServerCertificate>,
    /// Listen beyond loopback even with no authentication.
    pub insecure: bool,
    /// The names by which a proxy may ask an HTTP port on loopback, besides `localhost` and its addresses.
    pub allowed_hosts: Vec<String>,
}

/// A certificate with its chain and its key.
#[derive(Clone)]
pub struct ServerCertificate(pub(crate) Arc<ServerConfig>);

/// The parser's own words could quote a key.
fn unusable(path: &Path, what: &str) -> impl Fn(pem::Error) -> StartError {
    move |error| {
        let why = match error {
            pem::Error::Io(error) => error.to_string(),
            _ => "it has none in PEM".into(),
        };
        StartError::Invalid(format!("cannot use {path:?} as the {what}: {why}"))
    }
}

impl ServerCertificate {
    /// Reads PEM files, which may be the same. The server's own certificate comes first in `chain`.
    pub fn from_files(chain: &Path, key: &Path) -> Result<Self, StartError> {
        let certificates = CertificateDer::pem_file_iter(chain)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .and_then(|all| {
                (!all.is_empty())
                    .then_some(all)
                    .ok_or(pem::Error::NoItemsFound)
            })
            .map_err(unusable(chain, "TLS certificate"))?;
        let secret = PrivateKeyDer::from_pem_file(key).map_err(unusable(key, "TLS key"))?;
        // It lacks only a post-quantum key exchange, and the provider that has one needs a large C build.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|it| {
                it.with_no_client_auth()
                    .with_single_cert(certificates, secret)
            });
        config.map(|it| Self(it.into())).map_err(|error| {
            StartError::Invalid(format!(
                "cannot use {chain:?} with the key {key:?}: {error}"
            ))
        })
    }
}
