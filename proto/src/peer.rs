//! Connections between a cluster's processes: mutual TLS, set up from one shared secret.
//!
//! The secret yields the key of a certificate authority, so every process arrives at the same authority
//! and issues itself a certificate from it. The certificates never expire, so clocks do not matter.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{CipherSuite, RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server};

use crate::Failure;

/// The most that a stream sends ahead of its reader.
pub const STREAM_WINDOW: u32 = 1024 * 1024;
/// As large as HTTP/2 allows, so that streams that nobody reads do not stop the others.
pub const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
pub const MAX_FRAME: u32 = 1024 * 1024;
/// A node's inventory is the largest message, at about 25 bytes a replica.
pub const MAX_MESSAGE: usize = 64 * 1024 * 1024;
/// A backup takes about 200 bytes a title.
pub const MAX_BACKUP: usize = 1024 * 1024 * 1024;

/// What is encrypted before it is given to the kernel.
const WRITE_BYTES: usize = 512 * 1024;
const PEER_NAME: &str = "peer.matinee.invalid";
const PING_EVERY: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(4);
const MIN_SECRET_BYTES: usize = 16;
/// What precedes the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410).
const ED25519_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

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
    acceptor: TlsAcceptor,
    ticket_key: [u8; 32],
    founding_id: [u8; 16],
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
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(
                vec![own.der().clone()],
                PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
            )?;
        server.ignore_client_order = true;
        server.alpn_protocols = vec![b"h2".to_vec()];

        let client = ClientTlsConfig::new()
            .domain_name(PEER_NAME)
            .ca_certificate(Certificate::from_pem(root.pem()))
            .identity(Identity::from_pem(own.pem(), key.serialize_pem()))
            .timeout(PATIENCE);
        let ticket_key = blake3::derive_key("matinee 2026-12 tickets", secret);
        let mut founding_id = [0; 16];
        founding_id.copy_from_slice(&blake3::derive_key("matinee 2026-12 cluster id", secret)[..16]);
        Ok(Self { client, acceptor: Arc::new(server).into(), ticket_key, founding_id })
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
        let wrong =
            || Failure::Invalid(format!("{address:?} is not an address; write it like 10.0.0.1:7500"));
        let endpoint = Endpoint::from_shared(format!("https://{address}")).map_err(|_| wrong())?;
        if endpoint.uri().port().is_none() || endpoint.uri().path() != "/" {
            return Err(wrong());
        }
        let endpoint = tune(endpoint.tls_config(self.client.clone()).map_err(|_| wrong())?);
        Ok(endpoint.connect_timeout(PING_EVERY).connect_lazy())
    }

    /// The connections to `listener` that prove that they have the secret.
    pub fn admit(&self, listener: TcpListener) -> ReceiverStream<io::Result<TlsStream<TcpStream>>> {
        let (admitted, connections) = mpsc::channel(16);
        let acceptor = self.acceptor.clone();
        tokio::spawn(async move {
            while !admitted.is_closed() {
                let (stream, from) = accept(&listener).await;
                let handshake = acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(WRITE_BYTES)));
                let admitted = admitted.clone();
                tokio::spawn(async move {
                    match tokio::time::timeout(PATIENCE, handshake).await {
                        Ok(Ok(stream)) => drop(admitted.send(Ok(stream)).await),
                        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                            tracing::warn!(%from, %error, "turned away a peer that lacks this cluster's secret");
                        }
                        _ => tracing::debug!(%from, "a peer left before its handshake was done"),
                    }
                });
            }
        });
        ReceiverStream::new(connections)
    }
}

/// One channel to each address.
pub struct Channels {
    credentials: Credentials,
    open: Mutex<HashMap<String, Channel>>,
}

impl Channels {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, open: Mutex::default() }
    }

    pub fn to(&self, address: &str) -> Result<Channel, Failure> {
        let mut open = self.open.lock();
        if let Some(channel) = open.get(address) {
            return Ok(channel.clone());
        }
        let channel = self.credentials.channel(address)?;
        open.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }

    pub fn forget(&self, address: &str) {
        self.open.lock().remove(address);
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}

/// The next connection. Errors, such as running out of files, pass with time.
pub async fn accept(listener: &TcpListener) -> (TcpStream, std::net::SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) if stream.set_nodelay(true).is_ok() => return (stream, from),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Sets a channel up for video, and to notice a server that has frozen or been cut off.
pub fn tune(endpoint: Endpoint) -> Endpoint {
    endpoint
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_FRAME)
        .http2_keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(PATIENCE)
}

/// The server that matches [`tune`].
pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_FRAME)
        .max_concurrent_streams(100_000)
        .http2_max_pending_accept_reset_streams(Some(100_000))
        .http2_keepalive_interval(Some(PING_EVERY))
        .http2_keepalive_timeout(Some(PATIENCE))
}
