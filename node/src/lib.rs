//! A node: one site's disks, and the streams that it serves from them or relays from other nodes.
//!
//! This file is the wiring, and the only one that knows every piece. The folders are layers, and each imports only
//! those after it: `api`, `orders`, `library`, `delivery`, `cluster`, `lines`. `tests/layers.rs` holds them to that.
//!
//! This crate is internal and may change in any release: use `matinee-client`.

mod api;
mod clock;
mod cluster;
mod config;
mod counters;
mod delivery;
mod library;
mod lines;
mod orders;
mod stopping;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;
use matinee_proto::internal::peer_server::PeerServer;
use matinee_proto::peer::{self, Pings};
use matinee_store::Store;
pub use matinee_store::{DiskError, Plan as StorePlan};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::api::access::Access;
pub use crate::api::access::{BadTokens, Tokens};
use crate::api::grpc::{self, AdminService, LibraryService};
use crate::api::http::{self, Titles};
use crate::api::listener::Ports;
pub use crate::api::listener::{Tls, TlsError};
use crate::api::metrics::{self, MetricsPage};
use crate::api::pages::{self, Dashboard, History};
use crate::api::peer::PeerService;
pub use crate::api::proxy::Network;
use crate::api::status::ClusterStatus;
use crate::api::ticket::Tickets;
use crate::cluster::{LeaderClient, Member, Mirror, MirrorFile, Neighbours, Reporter, Rest, Site, SiteFile};
pub use crate::config::{Config, Error};
use crate::delivery::home::Home;
use crate::delivery::pins::Filler;
use crate::delivery::serving::{self, Holds, Source};
use crate::delivery::{AccessLog, Audience, Delivery, Owners, Throttle, limits};
use crate::library::upload::{Receiver, Uploads};
use crate::library::{Finder, Indexes, Library};
use crate::lines::{Lines, Peers};
use crate::orders::Orders;
use crate::stopping::Stopping;

/// How long a node that is stopping lets HTTP responses run on, as they cannot be moved.
const FAREWELL: Duration = Duration::from_secs(3);

/// Runs a node until `stop` resolves or something fatal happens.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let clients = listen(config.listen, "--listen").await?;
    let others = listen(config.peer_listen, "--peer-listen").await?;
    let s3 = OptionFuture::from(config.s3_listen.map(|address| listen(address, "--s3-listen")))
        .await
        .transpose()?;
    let pieces = Pieces::open(&config)?;
    tracing::info!(name = %config.name, address = %config.listen, "node started");

    let mut workers = Workers::default();
    pieces.start_upkeep(&config, &mut workers);
    pieces.join_cluster(&config, &mut workers);
    pieces.serve_nodes(&config, others, &mut workers);
    pieces.serve_clients(config, clients, s3, &mut workers)?;
    tokio::select! {
        outcome = workers.first_to_end() => outcome,
        () = pieces.hand_over(stop) => Ok(()),
    }
}

async fn listen(address: SocketAddr, flag: &'static str) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, flag, cause })
}

/// The tasks that last as long as the node. When one ends the node does, and they all end when this is dropped.
#[derive(Default)]
struct Workers(JoinSet<Result<(), Error>>);

impl Workers {
    fn start(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.start_fallible(work.map(Ok));
    }

    fn start_fallible(&mut self, work: impl Future<Output = Result<(), Error>> + Send + 'static) {
        self.0.spawn(work);
    }

    async fn first_to_end(&mut self) -> Result<(), Error> {
        match self.0.join_next().await {
            Some(Ok(outcome)) => outcome,
            Some(Err(cause)) if cause.is_panic() => std::panic::resume_unwind(cause.into_panic()),
            Some(Err(_)) | None => Ok(()),
        }
    }
}

/// What more than one worker needs. It never leaves this file: each worker is given only the pieces that it uses.
struct Pieces {
    stopping: Arc<Stopping>,
    peers: Arc<Peers>,
    lines: Arc<Lines>,
    leader: Arc<LeaderClient>,
    reporter: Arc<Reporter>,
    neighbours: Arc<Neighbours>,
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    holds: Arc<Holds>,
    delivery: Arc<Delivery>,
    filler: Arc<Filler>,
    library: Arc<Library>,
    mirror: Arc<Mirror>,
    mirror_file: Arc<MirrorFile>,
    site_file: Arc<SiteFile>,
}

impl Pieces {
    /// Builds the layers from the bottom up.
    fn open(config: &Config) -> Result<Self, Error> {
        let (name, capacity) = (&config.name, &config.store.capacity);
        let stopping = Arc::new(Stopping::new(name.clone()));

        // An address that is malformed is refused now, before the disks are touched.
        let peers = Arc::new(Peers::new(config.credentials.clone(), config.is_edge));
        for address in config.coordinators.iter().chain([&config.advertise]) {
            peers.channels.to(address)?;
        }
        let lines = Arc::new(Lines::new(name.clone(), peers.clone()));

        let reporter = Arc::new(Reporter::default());
        let store = Store::open(name.clone(), &config.store, reporter.clone())?;
        let leader =
            Arc::new(LeaderClient::new(name.clone(), peers.clone(), Rest::new(config.is_edge).into()));
        let (mirror, site) =
            (Arc::<Mirror>::default(), Arc::new(Site::new(name.clone(), config.credentials.traffic.clone())));
        let mirror_file = MirrorFile::open(mirror.clone(), store.clone()).into();
        let site_file = SiteFile::open(site.clone(), leader.clone(), store.clone()).into();
        let neighbours =
            Arc::new(Neighbours::new(leader.clone(), peers.clone(), lines.clone(), capacity.downlink));

        let throttle = Throttle::start(name.clone(), store.bandwidth.subscribe(), capacity.uplink);
        let (holds, audience) = (Arc::<Holds>::default(), Audience::new(config.viewings_per_address));
        let access_log =
            config.access_log.clone().map(AccessLog::open).transpose().map_err(Error::AccessLog)?;
        let home = Home::new(
            site.clone(),
            leader.clone(),
            reporter.clone(),
            peers.clone(),
            lines.clone(),
            store.clone(),
            throttle.clone(),
        );
        let delivery = Arc::new(Delivery {
            name: name.clone(),
            home: home.clone(),
            reporter: reporter.clone(),
            site: site.clone(),
            store: store.clone(),
            throttle: throttle.clone(),
            audience: audience.clone(),
            access_log,
            owners: Owners::default(),
            begun: 0.into(),
        });

        let filler = Arc::new(Filler::new(delivery.clone(), leader.clone(), mirror.clone()));

        let finder = Finder {
            leader: leader.clone(),
            reporter: reporter.clone(),
            mirror: mirror.clone(),
            site: site.clone(),
            store: store.clone(),
            home,
            audience,
            indexes: Indexes::new(delivery.clone()).into(),
        };
        let uploads = Uploads {
            name: name.clone(),
            leader: leader.clone(),
            peers: peers.clone(),
            holds: holds.clone(),
            site,
            store: store.clone(),
            throttle: throttle.clone(),
            paused: Arc::default(),
        };
        let library =
            Arc::new(Library::new(leader.clone(), delivery.clone(), filler.clone(), finder, uploads));

        Ok(Self {
            stopping,
            peers,
            lines,
            leader,
            reporter,
            neighbours,
            store,
            throttle,
            holds,
            delivery,
            filler,
            library,
            mirror,
            mirror_file,
            site_file,
        })
    }

    fn start_upkeep(&self, config: &Config, workers: &mut Workers) {
        let (store, mender) = (
            self.store.clone(),
            delivery::mend::Mender { delivery: self.delivery.clone(), is_edge: config.is_edge },
        );
        workers.start(async move { store.keep_up(&mender).await });
        workers.start(self.delivery.home.clone().keep_reviewing());
        workers.start(self.library.viewings.clone().release_quiet_ones());
        workers.start(self.mirror_file.clone().keep_saving());
        workers.start(self.site_file.clone().keep_saving(self.mirror.clone()));
        workers.start(self.filler.clone().keep_filling());
        workers.start(limits::keep_to_rules(self.delivery.clone(), config.store.capacity.uplink));
        if config.is_edge {
            let (lines, holds, rest) = (self.lines.clone(), self.holds.clone(), self.leader.rest.clone());
            workers.start(limits::keep_awake(self.delivery.clone(), lines, holds, rest));
        } else {
            workers.start(self.library.clone().keep_sweeping(config.abandon_after));
        }
    }

    fn join_cluster(&self, config: &Config, workers: &mut Workers) {
        let member = Member {
            name: config.name.clone(),
            advertise: config.advertise.clone(),
            url: config.url.clone(),
            is_edge: config.is_edge,
            coordinators: config.coordinators.clone(),
            leader: self.leader.clone(),
            reporter: self.reporter.clone(),
            peers: self.peers.clone(),
            site: self.delivery.site.clone(),
            store: self.store.clone(),
        };
        let orders = Orders {
            leader: self.leader.clone(),
            reporter: self.reporter.clone(),
            neighbours: self.neighbours.clone(),
            store: self.store.clone(),
            throttle: self.throttle.clone(),
            delivery: self.delivery.clone(),
            mirror: self.mirror.clone(),
            filler: self.filler.clone(),
        };
        workers.start_fallible(member.attend(orders).map(|fatal| Err(fatal.into())));
        workers.start(self.neighbours.clone().keep_calling());
        workers.start(cluster::keep_measuring(
            self.lines.clone(),
            self.leader.clone(),
            self.reporter.clone(),
        ));
    }

    /// Once `stop` resolves, gRPC viewers and other nodes go elsewhere at their next bytes, and new HTTP
    /// requests are sent to another node.
    async fn hand_over(&self, stop: impl Future<Output = ()>) {
        stop.await;
        self.stopping.begin();
        tracing::info!("handing over");
        let deadline = Instant::now() + FAREWELL;
        while self.library.viewings.has_open_responses() && Instant::now() < deadline {
            sleep(Duration::from_millis(20)).await;
        }
        let records = async { tokio::join!(self.mirror_file.save(), self.site_file.save()) };
        _ = tokio::join!(self.store.parts().flush(), timeout(FAREWELL, records));
    }

    fn serve_nodes(&self, config: &Config, socket: TcpListener, workers: &mut Workers) {
        let source = Arc::new(Source {
            store: self.store.clone(),
            throttle: self.throttle.clone(),
            holds: self.holds.clone(),
            stopping: self.stopping.clone(),
        });
        let receiver = Arc::new(Receiver {
            store: self.store.clone(),
            throttle: self.throttle.clone(),
            lines: self.lines.clone(),
            neighbours: self.neighbours.clone(),
        });
        let service = PeerServer::new(PeerService {
            name: config.name.clone(),
            stopping: self.stopping.clone(),
            source: source.clone(),
            receiver,
        });

        let (calls, lines) = config.credentials.admit_with_lines(socket, Pings::On);
        let serving = peer::server(Pings::On).add_service(service).serve_with_incoming(calls);
        workers.start_fallible(async move { Ok(serving.await?) });
        workers.start(serving::answer_lines(source, lines));
    }

    fn serve_clients(
        &self,
        config: Config,
        socket: TcpListener,
        s3_socket: Option<TcpListener>,
        workers: &mut Workers,
    ) -> Result<(), Error> {
        let access = Arc::new(Access { tokens: config.tokens, is_private: config.is_private });
        let tickets = Arc::new(Tickets::new(&config.name, config.credentials.ticket_key()));
        let status = Arc::new(ClusterStatus {
            name: config.name.clone(),
            url: config.url,
            is_edge: config.is_edge,
            leader: self.leader.clone(),
            reporter: self.reporter.clone(),
            site: self.delivery.site.clone(),
            throttle: self.throttle.clone(),
            home: self.delivery.home.clone(),
        });

        let admin = AdminService {
            leader: self.leader.clone(),
            status: status.clone(),
            access: access.clone(),
            filler: self.filler.clone(),
            store: self.delivery.store.clone(),
        };
        let library = LibraryService {
            library: self.library.clone(),
            leader: self.leader.clone(),
            access: access.clone(),
            tickets: tickets.clone(),
            stopping: self.stopping.clone(),
        };
        let grpc = grpc::router(library.clone(), admin.clone(), access.clone())?;

        let history = Arc::new(History::new());
        let dashboard = pages::router(Dashboard {
            name: config.name,
            access: access.clone(),
            status: status.clone(),
            library,
            admin,
            history: history.clone(),
            demo_socket: config.demo_socket,
        });
        let metrics = metrics::router(MetricsPage {
            access: access.clone(),
            status: status.clone(),
            reporter: self.reporter.clone(),
            throttle: self.throttle.clone(),
            store: self.store.clone(),
            lines: self.lines.clone(),
            home: self.delivery.home.clone(),
        });
        let health = http::health::router(self.leader.clone(), self.stopping.clone());
        let titles = Arc::new(Titles {
            library: self.library.clone(),
            access: access.clone(),
            tickets,
            stopping: self.stopping.clone(),
            neighbours: self.neighbours.clone(),
        });
        let others = metrics
            .merge(dashboard)
            .merge(pages::watch::router(titles.clone()))
            .merge(api::webdav::router(titles.clone()));

        config.tls.iter().for_each(|tls| workers.start(tls.clone().follow_files()));
        let tls = config.tls.map(|tls| (tls, http::router_without_tls(health.clone())));
        let ports = Ports::new(tls, config.trusted_proxies, config.max_connections);
        workers.start(ports.clone().serve(socket, http::router(titles, health.merge(others), grpc)));
        if let Some(socket) = s3_socket {
            let service = api::s3::Service {
                library: self.library.clone(),
                access: access.clone(),
                stopping: self.stopping.clone(),
                abandon_after: config.abandon_after,
            };
            workers.start(ports.serve(socket, api::s3::router(service)));
        }
        workers.start(history.keep(status));
        workers.start(async move { access.tokens.follow_file().await });
        Ok(())
    }
}
