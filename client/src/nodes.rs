//! The nodes that a client knows, and finding one that answers.

use std::error::Error as _;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use matinee_model::RoundTrip;
use matinee_proto::v1::admin_client::AdminClient;
use matinee_proto::v1::library_client::LibraryClient;
use matinee_proto::{Failure, peer};
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Response, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::{Error, ErrorKind};

const CONNECT_PATIENCE: Duration = Duration::from_secs(3);

/// A handle on a cluster. It connects when first used, and its clones share their connections.
#[derive(Clone)]
pub struct Client {
    nodes: Arc<[Node]>,
    /// The node that last answered.
    current: Arc<AtomicUsize>,
    token: Token,
}

#[derive(Clone)]
pub(crate) struct Node {
    pub url: String,
    endpoint: Endpoint,
    channel: Arc<OnceLock<(Channel, peer::Health)>>,
}

#[derive(Clone, Default)]
pub(crate) struct Token(Option<MetadataValue<Ascii>>);

/// One node, with the client's token.
#[derive(Clone)]
pub(crate) struct Connection {
    pub node: Node,
    token: Token,
}

type Service = InterceptedService<Channel, Token>;

impl Client {
    /// A client of the nodes at `urls`, such as `http://10.0.0.1:7400`. The first that answers is its home.
    ///
    /// For `https`, it trusts the system's certificates, or those in the file that `SSL_CERT_FILE` names.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let nodes: Arc<[_]> = urls.into_iter().map(|url| Node::at(url.as_ref())).collect::<Result<_, _>>()?;
        if nodes.is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "a client needs the URL of at least one node"));
        }
        Ok(Self { nodes, current: Arc::default(), token: Token::default() })
    }

    /// Adds the token that changes need, and that a private cluster needs for everything.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let mut value = MetadataValue::try_from(format!("Bearer {}", token.trim()))
            .map_err(|_| Error::new(ErrorKind::Invalid, "a token is one line of plain characters"))?;
        value.set_sensitive(true);
        Ok(Self { token: Token(Some(value)), ..self })
    }

    /// Every node, from the one that last answered.
    pub(crate) fn connections(&self) -> impl Iterator<Item = Connection> {
        let (before, after) = self.nodes.split_at(self.current.load(Ordering::Relaxed));
        after.iter().chain(before).map(|node| Connection { node: node.clone(), token: self.token.clone() })
    }

    pub(crate) fn first_connection(&self) -> Connection {
        Connection { node: self.nodes[0].clone(), token: self.token.clone() }
    }

    /// Makes a call that may be repeated, on each node in turn until one can answer it.
    pub(crate) async fn call<T, Call>(
        &self,
        call: impl Fn(Connection) -> Call,
    ) -> Result<(T, Connection), Error>
    where
        Call: Future<Output = Result<Response<T>, Status>>,
    {
        self.call_for_best(call, |_| false).await
    }

    /// The same, but an answer that `is_stale` is taken only if no other node has a better one.
    pub(crate) async fn call_for_best<T, Call>(
        &self,
        call: impl Fn(Connection) -> Call,
        is_stale: impl Fn(&T) -> bool,
    ) -> Result<(T, Connection), Error>
    where
        Call: Future<Output = Result<Response<T>, Status>>,
    {
        let (mut unreachable, mut unable, mut stale) = (None, None, None);
        for connection in self.connections() {
            match call(connection.clone()).await {
                Err(status) if is_unanswered(&status) => {
                    unreachable = unreachable.or(Some(connection.error(status)))
                }
                Err(status) if status.code() == Code::Unavailable => {
                    unable = unable.or(Some(Error::of(status)))
                }
                Ok(answer) if is_stale(answer.get_ref()) => {
                    stale = stale.or(Some((answer.into_inner(), connection)))
                }
                answer => {
                    let index = self.nodes.iter().position(|node| node.url == connection.node.url);
                    self.current.store(index.unwrap_or_default(), Ordering::Relaxed);
                    return Ok((answer.map_err(|status| connection.error(status))?.into_inner(), connection));
                }
            }
        }
        let none = || Error::new(ErrorKind::Unavailable, "no node answers");
        stale.ok_or_else(|| unable.or(unreachable).unwrap_or_else(none))
    }

    /// A node that is alive, for a call that must not be repeated.
    pub(crate) async fn reach(&self) -> Result<Connection, Error> {
        let check = |connection: Connection| async move {
            HealthClient::new(connection.service()).check(HealthCheckRequest::default()).await
        };
        Ok(self.call(check).await?.1)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.nodes.iter().map(|node| &node.url)).finish()
    }
}

impl Node {
    pub fn at(text: &str) -> Result<Self, Error> {
        let wrong = || {
            Error::new(
                ErrorKind::Invalid,
                format!("{text:?} is not a node's URL; write it like http://10.0.0.1:7400"),
            )
        };
        let url = text.trim().trim_end_matches('/');
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let endpoint = Endpoint::from_shared(url.clone()).map_err(|_| wrong())?;

        let uri = endpoint.uri();
        let is_whole = uri.authority().is_some_and(|authority| {
            !authority.host().is_empty()
                && (authority.port().is_some() || authority.as_str() == authority.host())
        });
        if !matches!(uri.scheme_str(), Some("http" | "https")) || !is_whole || uri.path() != "/" {
            return Err(wrong());
        }

        let endpoint = match uri.scheme_str() {
            Some("https") => {
                endpoint.tls_config(ClientTlsConfig::new().with_native_roots()).map_err(|_| {
                    Error::new(
                        ErrorKind::Invalid,
                        "this system trusts no certificates; name a file of some in SSL_CERT_FILE",
                    )
                })?
            }
            _ => endpoint,
        };
        Ok(Self { url, endpoint, channel: Arc::default() })
    }
}

impl Connection {
    /// Another node, with the same token.
    pub fn to(&self, node: Node) -> Self {
        Self { node, token: self.token.clone() }
    }

    pub fn library(&self) -> LibraryClient<Service> {
        LibraryClient::new(self.service()).max_decoding_message_size(peer::MAX_MESSAGE)
    }

    pub fn admin(&self) -> AdminClient<Service> {
        AdminClient::new(self.service())
    }

    /// Names the node where the trouble lies on the way to it.
    pub fn error(&self, status: Status) -> Error {
        if is_unanswered(&status) {
            let message = format!("no Matinee node answers at {}: {}", self.node.url, Failure::from(status));
            Error::new(ErrorKind::Unavailable, message)
        } else {
            Error::of(status)
        }
    }

    pub fn round_trip(&self) -> RoundTrip {
        self.node.channel.get().map(|(_, health)| health.round_trip()).unwrap_or_default()
    }

    fn service(&self) -> Service {
        matinee_proto::allocator::keep_freed_messages();
        let connect = || peer::connect_lazily(self.node.endpoint.clone(), CONNECT_PATIENCE);
        let (channel, _) = self.node.channel.get_or_init(connect);
        InterceptedService::new(channel.clone(), self.token.clone())
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// Whether the status comes from the transport, and not from a node.
fn is_unanswered(status: &Status) -> bool {
    status.source().is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_may_lack_its_scheme_but_not_its_host() {
        for text in ["http://a:7400", "a:7400", " http://a:7400/ "] {
            assert_eq!(Node::at(text).unwrap().url, "http://a:7400");
        }
        for text in ["", "http://", "ftp://a", "http://a:port", "http://a:99999", "http://a/v/film", "a b"] {
            assert!(Node::at(text).is_err(), "{text}");
        }
    }
}
