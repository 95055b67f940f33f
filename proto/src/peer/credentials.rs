//! Mutual TLS between a cluster's processes, set up from one shared secret.
//!
//! The secret yields the key of a certificate authority, so every process arrives at the same authority
//! and issues itself a certificate from it. The certificates never expire, so clocks do not matter.

use std::io;
use std::sync::Arc;

use matinee_model::RoundTrip;
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{PrivatePkcs8KeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{CipherSuite, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::channels::{connect, open_channel};
use super::{Health, PATIENCE, PING_EVERY, Pings, Traffic, Watched, kernel};
use crate::Failure;

/// What a connection of a line offers in its handshake, before the `h2` of gRPC. See `line.proto`.
pub(super) const LINE_PROTOCOL: &[u8] = b"matinee-line/1";
/// What is encrypted before it is given to the kernel.
pub(super) const WRITE_BYTES: usize = 512 * 1024;
const PEER_NAME: &str = "peer.matinee.invalid";
const MIN_SECRET_BYTES: usize = 16;
/// What precedes the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410).
const ED25519_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// One of the connections that make up a line between two nodes.
pub type LineStream = tokio_rustls::TlsStream<Watched>;

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("the cluster's secret must be at least {MIN_SECRET_BYTES} random characters")]
    Short,
    #[error("cannot set up TLS from the cluster's secret: {0}")]
    Tls(Box<dyn std::error::Error + Send + Sync>),
}

#[derive(Clone)]
pub struct Credentials {
    client: ClientTlsConfig,
    line: TlsConnector,
    pub(super) acceptor: TlsAcceptor,
    ticket_key: [u8; 32],
    founding_id: [u8; 16],
    /// Of every connection that is made or taken with these.
    pub traffic: Traffic,
}

impl Credentials {
    pub fn from_secret(secret: &str) -> Result<Self, SecretError> {
        if secret.len() < MIN_SECRET_BYTES {
            return Err(SecretError::Short);
        }
        Self::derive(secret.as_bytes()).map_err(SecretError::Tls)
    }

    fn derive(secret: &[u8]) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let seed = blake3::derive_key("matinee 2026-12 peer authority", secret);
        let authority_key = KeyPair::try_from([&ED25519_PREFIX[..], &seed].concat())?;
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.distinguished_name = DistinguishedName::new();
        authority.distinguished_name.push(DnType::CommonName, "Matinee cluster");
        let root = authority.self_signed(&authority_key)?;

        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let own = CertificateParams::new([PEER_NAME.into()])?
            .signed_by(&key, &Issuer::new(authority, authority_key))?;

        let mut roots = RootCertStore::empty();
        roots.add(root.der().clone())?;
        let mut provider = Arc::unwrap_or_clone(provider());
        // It is faster than the library's first choice, and as strong as the keys are.
        provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
        let provider = Arc::new(provider);
        let (roots, protocols) = (Arc::new(roots), vec![LINE_PROTOCOL.to_vec(), b"h2".to_vec()]);
        let private_key = || PrivatePkcs8KeyDer::from(key.serialize_der()).into();

        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![own.der().clone()], private_key())?;
        server.ignore_client_order = true;
        server.alpn_protocols.clone_from(&protocols);
        // Resuming saves no round trip, and the tickets are larger than the certificates.
        server.send_tls13_tickets = 0;

        let mut line = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![own.der().clone()], private_key())?;
        line.alpn_protocols = protocols;

        let client = ClientTlsConfig::new()
            .domain_name(PEER_NAME)
            .ca_certificate(Certificate::from_pem(root.pem()))
            .identity(Identity::from_pem(own.pem(), key.serialize_pem()));
        let ticket_key = blake3::derive_key("matinee 2026-12 tickets", secret);
        let mut founding_id = [0; 16];
        founding_id.copy_from_slice(&blake3::derive_key("matinee 2026-12 cluster id", secret)[..16]);
        let (line, acceptor) = (Arc::new(line).into(), Arc::new(server).into());
        Ok(Self { client, line, acceptor, ticket_key, founding_id, traffic: Traffic::default() })
    }

    /// The id of a cluster founded with this secret. Coordinators that have lost everything thus arrive
    /// at the id that is on their nodes' disks.
    pub fn founding_id(&self) -> [u8; 16] {
        self.founding_id
    }

    /// The key with which every node of the cluster signs and checks tickets.
    pub fn ticket_key(&self) -> [u8; 32] {
        self.ticket_key
    }

    /// A channel to `host:port`. It connects when first used, and looks the host up anew each time.
    pub fn channel(&self, address: &str) -> Result<Channel, Failure> {
        Ok(self.watched_channel(address, Pings::On)?.0)
    }

    pub fn watched_channel(&self, address: &str, pings: Pings) -> Result<(Channel, Health), Failure> {
        let endpoint = endpoint(address)?.tls_config(self.client.clone()).map_err(|_| no_address(address))?;
        Ok(open_channel(endpoint, PING_EVERY, pings, self.traffic.clone()))
    }

    /// One more connection of the line to the node at `address`, which is thought to be `round_trip` away.
    /// `None` means that the node speaks only gRPC.
    pub async fn dial(&self, address: &str, round_trip: RoundTrip) -> Result<Option<LineStream>, Failure> {
        let (uri, health) = (endpoint(address)?.uri().clone(), Health::default());
        let dial = async {
            let stream = connect(uri, round_trip.patience(PING_EVERY)).await?;
            kernel::keep_warm(&stream);
            let name = ServerName::try_from(PEER_NAME).map_err(io::Error::other)?;
            let stream = Watched::new(stream, health.clone()).counted_in(&self.traffic);
            let handshake =
                self.line.connect_with(name, stream, |tls| tls.set_buffer_limit(Some(WRITE_BYTES)));
            health.patiently(PATIENCE, handshake).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
        };
        let stream = dial.await.map_err(|cause| Failure::Unavailable(cause.to_string()))?;
        Ok((stream.get_ref().1.alpn_protocol() == Some(LINE_PROTOCOL)).then(|| stream.into()))
    }
}

fn endpoint(address: &str) -> Result<Endpoint, Failure> {
    let endpoint = Endpoint::from_shared(format!("https://{address}")).ok();
    endpoint
        .filter(|endpoint| endpoint.uri().port().is_some() && endpoint.uri().path() == "/")
        .ok_or_else(|| no_address(address))
}

fn no_address(address: &str) -> Failure {
    Failure::Invalid(format!("{address:?} is not an address; write it like 10.0.0.1:7500"))
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}
