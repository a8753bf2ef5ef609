//! Makes keys and signs certificates.

use std::fmt;

use dds_wire::{BRICK_NAME, Rights, Scope};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};
use time::{Duration, OffsetDateTime};

use crate::failure::{Exit, Failure, Outcome};

/// What a certificate is for.
pub enum Purpose {
    Member(Rights),
    /// A service's port, under these names. It grants nothing in the cluster.
    Service(Vec<String>),
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Service(hosts) => write!(f, "a service at {}", hosts.join(", ")),
            Self::Member(Rights::Brick) => f.write_str("the bricks"),
            Self::Member(Rights::Admin) => f.write_str("an operator"),
            Self::Member(Rights::Client(Scope { tables, writes })) => {
                let verb = if *writes {
                    "reads and writes"
                } else {
                    "only reads"
                };
                let tables = tables
                    .as_ref()
                    .map_or("all tables".into(), |it| it.join(", "));
                write!(f, "a client that {verb} {tables}")
            }
        }
    }
}

impl From<rcgen::Error> for Failure {
    fn from(error: rcgen::Error) -> Self {
        Exit::BadInput.because(format!("cannot make the certificate: {error}"))
    }
}

/// It is valid from long ago, so that a clock which is behind shuts nobody out.
fn named(name: &str, hosts: Vec<String>) -> Outcome<CertificateParams> {
    let mut terms = CertificateParams::new(hosts)?;
    terms.distinguished_name = DistinguishedName::new();
    terms.distinguished_name.push(DnType::CommonName, name);
    Ok(terms)
}

fn own_terms() -> Outcome<CertificateParams> {
    let mut terms = named("Ninja DDS authority", Vec::new())?;
    terms.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    terms.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(terms)
}

/// A new authority's key and certificate, in PEM.
pub fn found() -> Outcome<(String, String)> {
    let key = KeyPair::generate()?;
    Ok((key.serialize_pem(), own_terms()?.self_signed(&key)?.pem()))
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

impl Authority {
    pub fn open(key: &str, certificate: String) -> Outcome<Self> {
        let key = KeyPair::from_pem(key.trim_start_matches('\u{feff}'));
        let key = key.map_err(|_| Exit::BadInput.because("the authority's key is malformed"))?;
        let certificate = certificate.trim_start_matches('\u{feff}').into();
        Ok(Self {
            issuer: Issuer::new(own_terms()?, key),
            certificate,
        })
    }

    /// A new key, its certificate and the authority's, in PEM.
    pub fn issue(&self, name: &str, purpose: &Purpose, days: u32) -> Outcome<String> {
        let (hosts, uses, grants) = match purpose {
            Purpose::Member(it @ Rights::Brick) => (
                vec![BRICK_NAME.into()],
                vec![ServerAuth, ClientAuth],
                it.to_names(),
            ),
            Purpose::Member(rights) => (Vec::new(), vec![ClientAuth], rights.to_names()),
            Purpose::Service(hosts) => (hosts.clone(), vec![ServerAuth], Vec::new()),
        };
        let is_name = |host: &str| {
            host.split('.').all(|label| {
                !label.is_empty()
                    && label
                        .bytes()
                        .all(|it| it.is_ascii_alphanumeric() || b"-_*".contains(&it))
            })
        };
        if let Some(host) = hosts
            .iter()
            .find(|it| it.parse::<std::net::IpAddr>().is_err() && !is_name(it))
        {
            return Err(
                Exit::BadInput.because(format!("{host:?} is not a host's name or IP address"))
            );
        }
        let (mut terms, key) = (named(name, hosts)?, KeyPair::generate()?);
        for grant in grants {
            terms
                .subject_alt_names
                .push(SanType::URI(grant.try_into()?));
        }
        terms.not_after = OffsetDateTime::now_utc() + Duration::days(days.into());
        (terms.extended_key_usages, terms.key_usages) =
            (uses, vec![KeyUsagePurpose::DigitalSignature]);
        (terms.is_ca, terms.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        let certificate = terms.signed_by(&key, &self.issuer)?;
        Ok(key.serialize_pem() + &certificate.pem() + &self.certificate)
    }
}
