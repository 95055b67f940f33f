//! Coordinators that are far apart, far behind, or have lost their folders.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use cluster_tests::{Cluster, Line, Lines, Plan, Release, SECRET, Shell, noise, until};
use matinee_client::{NodeState, Setting};
use matinee_proto::frame;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::internal::raft_server::{Raft, RaftServer};
use matinee_proto::internal::{self, AppendRequest, CanvassResponse, Vote, VoteRequest};
use matinee_proto::peer::{self, Credentials};
use tokio::net::TcpListener;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

use crate::{MB, MBIT};

const SITES: [&str; 5] = ["c1", "c2", "c3", "c4", "c5"];

/// Each coordinator at a site of its own name, and one node with the first.
fn spread(lines: &Lines, coordinators: usize) -> Plan {
    let sites: Vec<_> = SITES[..coordinators].iter().map(|&site| (site, site)).collect();
    Plan::new(1, "", "").coordinators(coordinators).across(lines, &sites)
}

/// Makes the round trip and the loss between any two sites what is given.
fn set_apart(lines: &Lines, sites: &[&str], round_trip_ms: u64, loss: f64) {
    let line = Line::with_round_trip_ms(round_trip_ms / 2).rate_bps(20 * MBIT).loss(loss / 2.0);
    sites.iter().for_each(|site| lines.set(site, line));
}

async fn set_link(cluster: &Cluster, mbit: u64) {
    let set = async || cluster.client().set(Setting::Link(Some(mbit * MBIT))).await.ok();
    until("a change is acknowledged", set).await;
}

async fn link_mbit(cluster: &Cluster) -> u64 {
    cluster.status_when("there is a leader", |_| true).await.link.capacity_bps.unwrap() / MBIT
}

async fn leader_other_than(cluster: &Cluster, old: &str) -> String {
    let status = cluster.status_when("another leads", |status| status.leader.as_deref() != Some(old)).await;
    status.leader.unwrap()
}

/// Of three coordinators, the leader and then the others.
async fn roles(cluster: &Cluster) -> [String; 3] {
    let (leader, mut names) = (cluster.leader().await, cluster.coordinators());
    names.sort_by_key(|name| *name != leader);
    names.try_into().unwrap()
}

fn credentials() -> Credentials {
    Credentials::from_secret(SECRET).unwrap()
}

fn raft_client(address: SocketAddr) -> RaftClient<Channel> {
    RaftClient::new(credentials().channel(&address.to_string()).unwrap())
}

/// Waits until `--check` says that a coordinator is ready.
pub async fn has_caught_up(cluster: &Cluster, name: &str) {
    let check = format!("coordinator --name {name} --dir {name} --listen {} --check", cluster.address(name));
    until("it has caught up", async || (cluster.shell.run(&check).await.status == Some(0)).then_some(()))
        .await;
}

#[tokio::test]
async fn coordinators_420_ms_apart_elect_a_leader() {
    let Some(lines) = Lines::between(&SITES[..3]) else { return };
    set_apart(&lines, &SITES[..3], 420, 0.0);
    let cluster = spread(&lines, 3).start().await;
    cluster.status_when("all are up", |status| status.coordinators.iter().all(|member| member.up)).await;
}

#[tokio::test]
async fn no_write_fails_when_the_coordinators_are_600_ms_apart() {
    let Some(lines) = Lines::between(&SITES[..3]) else { return };
    let cluster = spread(&lines, 3).start().await;
    let leader = cluster.leader().await;

    set_apart(&lines, &SITES[..3], 600, 0.0);
    for mbit in 1..=16 {
        cluster.client().set(Setting::Link(Some(mbit * MBIT))).await.unwrap();
    }
    assert_eq!((cluster.leader().await, link_mbit(&cluster).await), (leader, 16));
    assert_eq!(cluster.events("leader").await.len(), 1);
}

#[tokio::test]
async fn five_coordinators_on_lossy_lines_of_a_second_replace_a_frozen_leader() {
    let Some(lines) = Lines::between(&SITES) else { return };
    set_apart(&lines, &SITES, 1000, 0.02);
    let cluster = spread(&lines, 5).start().await;
    set_link(&cluster, 77).await;

    let leader = cluster.leader().await;
    cluster.freeze(&leader);
    leader_other_than(&cluster, &leader).await;
    assert_eq!(link_mbit(&cluster).await, 77);
}

/// Adds titles of 1 kB each to the catalog all at once, from a backup that has them on a node that is away.
async fn add_titles(cluster: &Cluster, count: u64) {
    cluster.put("pattern", 1, MBIT, "n1").await;
    let backup = cluster.client().backup().await.unwrap();
    let (mut image, _) = frame::unseal::<internal::CatalogImage>(&backup).unwrap();
    let pattern = image.entries[0].title.clone().unwrap();
    let entry = |number: u64| {
        let (name, version) = (format!("{number} {}", "x".repeat(1000)), noise(&number.to_string(), 16));
        let title = internal::TitleRecord { name, version, mark: None, ..pattern.clone() };
        internal::CatalogEntry { replaces: None, title: Some(title), holders: vec!["n2".into()] }
    };
    image.entries = (0..count).map(entry).collect();
    until("it is restored", async || cluster.client().restore(&frame::seal(&image)).await.ok()).await;
    cluster.status_when("all are listed", |status| status.titles == count + 1).await;
}

/// Has `c3` miss some 300 kB of titles, and come back behind `line`. Its `file` must grow by about that much,
/// and the line carry not much more.
async fn catch_up(settings: &str, line: Line, file: &str) {
    const TITLES: u64 = 280;
    let Some(lines) = Lines::between(&SITES[..3]) else { return };
    let mut cluster = Plan { settings: settings.into(), ..spread(&lines, 3) }.start().await;
    cluster.kill("c3");
    leader_other_than(&cluster, "c3").await;
    set_link(&cluster, 1).await;

    add_titles(&cluster, TITLES).await;
    for mbit in 2..20 {
        set_link(&cluster, mbit).await;
    }

    let [_, other, _] = roles(&cluster).await;
    let before = lines.crossed("c3").inwards;
    lines.set("c3", line);
    cluster.restart("c3");
    let size = || cluster.shell.path(file).metadata().map_or(0, |file| file.len());
    until("it has what it missed", async || (size() >= TITLES * 1000).then_some(())).await;

    // A leader that gave up on the answer would go on sending what has arrived.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    let crossed = lines.crossed("c3").inwards - before;
    assert!(crossed < 2 * size(), "{crossed} bytes crossed for {}", size());

    // From here on nothing is committed without it.
    cluster.kill(&other);
    set_link(&cluster, 77).await;
}

#[tokio::test]
async fn a_follower_that_is_300_kb_behind_catches_up_over_2_mbit() {
    catch_up("", Line::with_round_trip_ms(100).rate_bps(2 * MBIT), "c3/log").await;
}

#[tokio::test]
async fn a_snapshot_of_300_kb_arrives_over_256_kbit() {
    let line = Line::with_round_trip_ms(100).rate_bps(256_000).queue_ms(1000);
    catch_up("--snapshot-every 8", line, "c3/snapshot").await;
}

/// A far node's viewer fills the link. A near one's asks all the while that `replace_leader` has its effect.
async fn link_stays_booked(coordinators: usize, replace_leader: impl FnOnce(&mut Cluster, &str)) {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    lines.set("ship", Line::with_round_trip_ms(800));
    let nodes = ["", "--storage 1kB", "--storage 1kB"].map(String::from).into();
    let plan = Plan { nodes, ..Plan::new(0, "", "--policy static --copies 1 --link 1Mbit") };
    let mut cluster = plan.coordinators(coordinators).across(&lines, &[("n3", "ship")]).start().await;
    let film = cluster.put("film", 20 * MB, MBIT, "n1").await;
    let mut far_viewer = cluster.watch("film", "n3", &film).await;
    far_viewer.goes_on(1).await;

    let (near, old_leader) = (cluster.client_at("n2"), cluster.leader().await);
    replace_leader(&mut cluster, &old_leader);
    until("the new leader knows the far viewer", async || {
        assert!(near.play("film", 0).await.is_err(), "a second stream was admitted to a link for one");
        let status = near.status().await.ok()?;
        let is_whole = status.leader.is_some() && status.nodes.iter().all(|node| node.state == NodeState::Up);
        (is_whole && status.link.reserved_bps == MBIT).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_new_leader_grants_nothing_before_a_far_node_has_reported() {
    link_stays_booked(3, |cluster, leader| cluster.freeze(leader)).await;
}

#[tokio::test]
async fn a_lone_coordinator_remembers_over_a_restart_how_far_its_nodes_are() {
    link_stays_booked(1, Cluster::restart).await;
}

#[tokio::test]
async fn a_member_that_lost_its_folder_cannot_vote_an_acknowledged_change_away() {
    let mut cluster = Plan::new(1, "", "").coordinators(3).start().await;
    let [leader, stale, emptied] = roles(&cluster).await;
    cluster.kill(&stale);
    cluster.client().set(Setting::Link(Some(77 * MBIT))).await.unwrap();

    cluster.freeze(&leader);
    cluster.wipe(&emptied);
    cluster.restart(&emptied);
    cluster.restart(&stale);
    until("the empty member says why it waits", async || {
        assert!(!cluster.shell.log(&stale).contains(" leads"), "a member that lacks the change was elected");
        cluster.shell.log(&emptied).contains("--give-up-majority").then_some(())
    })
    .await;

    cluster.thaw(&leader);
    assert_eq!(link_mbit(&cluster).await, 77);

    // Once it has caught up, it has its vote again.
    has_caught_up(&cluster, &emptied).await;
    let leader = cluster.leader().await;
    assert_eq!(cluster.fallen(), [] as [String; 0]);
    cluster.kill(if leader == emptied { &stale } else { &leader });
    set_link(&cluster, 78).await;
}

#[tokio::test]
async fn every_member_in_turn_can_lose_its_folder() {
    let mut cluster = Plan::new(1, "", "--snapshot-every 8").coordinators(3).start().await;
    for round in 1..=4 {
        for _ in 0..10 {
            set_link(&cluster, round).await;
        }
        let [leader, follower, _] = roles(&cluster).await;
        let victim = if round % 2 == 0 { leader } else { follower };
        cluster.wipe(&victim);
        cluster.restart(&victim);
        has_caught_up(&cluster, &victim).await;
        assert_eq!(link_mbit(&cluster).await, round);
    }
    assert_eq!(cluster.fallen(), [] as [String; 0]);
}

#[tokio::test]
async fn a_founder_that_waits_says_whom_it_asked_and_what_came_of_it() {
    let mut cluster = Plan::new(0, "", "").coordinators(0).launch(Shell::default()).await;
    cluster.add_coordinator("c1", &["c1", "c2"].map(String::from)).await;
    let asked = format!("asking c2 at {}: Connection refused", cluster.address("c2"));
    until("it says so", async || cluster.shell.log("c1").contains(&asked).then_some(())).await;
}

#[tokio::test]
async fn coordinators_of_both_releases_found_a_group_and_lead_each_other() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = Plan::new(1, "", "--snapshot-every 8").coordinators(3).old(&["c1", "c2"]).start().await;

    // A member with an empty folder cannot be elected. So one of 0.1.0 leads, and the new one catches up.
    for mbit in 1..=20 {
        set_link(&cluster, mbit).await;
    }
    cluster.wipe("c3");
    cluster.restart("c3");
    has_caught_up(&cluster, "c3").await;

    // With one of the others gone and the third behind, only the new one can be elected.
    let [leader, other, _] = roles(&cluster).await;
    assert_ne!(leader, "c3");
    cluster.kill(&other);
    for mbit in 21..=40 {
        set_link(&cluster, mbit).await;
    }
    cluster.kill(&leader);
    cluster.restart(&other);
    assert_eq!(leader_other_than(&cluster, &leader).await, "c3");
    assert_eq!(link_mbit(&cluster).await, 40);
    set_link(&cluster, 77).await;
}

/// The vote of the leader that [`StandIn`] plays.
const LEADER: Vote = Vote { term: 5, candidate: 2, committed: true };

/// Plays the other members for one real coordinator. It grants every canvass, and no vote.
struct StandIn {
    real: RaftClient<Channel>,
    /// Whether the leader is heard between each canvass and its answer.
    interrupts: AtomicBool,
    canvasses: AtomicU64,
    latest_term_asked: AtomicU64,
}

struct Named(&'static str, Arc<StandIn>);

impl StandIn {
    /// Returns it with the command that starts the real one.
    async fn start(shell: &mut Shell) -> (Arc<Self>, Vec<String>) {
        // An address of its own, so that nothing else can take the port.
        let real = SocketAddr::from(([127, rand::random_range(1..255), rand::random(), 1], 7500));
        let (interrupts, canvasses, latest_term_asked) = (AtomicBool::new(true), 0.into(), 0.into());
        let stand_in = Arc::new(Self { real: raft_client(real), interrupts, canvasses, latest_term_asked });

        let mut line = format!("coordinator --name c1 --dir c1 --listen {real} --member c1={real}");
        for name in ["c2", "c3"] {
            let listener = TcpListener::bind((real.ip(), 0)).await.unwrap();
            line += &format!(" --member {name}={}", listener.local_addr().unwrap());
            let server =
                peer::server(peer::Pings::On).add_service(RaftServer::new(Named(name, stand_in.clone())));
            tokio::spawn(server.serve_with_incoming(credentials().admit(listener, peer::Pings::On)));
        }
        shell.variables.push(("MATINEE_SECRET".into(), SECRET.into()));
        let binary = Shell::binary().to_str().unwrap().to_owned();
        (stand_in, [binary].into_iter().chain(line.split(' ').map(String::from)).collect())
    }

    async fn has_been_canvassed(&self, times: u64) {
        until("it canvasses", async || (self.canvasses.load(SeqCst) >= times).then_some(())).await;
    }

    async fn lead(&self, loyalty_ms: u64) -> Result<internal::AppendResponse, Status> {
        let renewal = AppendRequest { vote: Some(LEADER), loyalty_ms, ..Default::default() };
        Ok(self.real.clone().append(renewal).await?.into_inner())
    }
}

#[tonic::async_trait]
impl Raft for Named {
    async fn canvass(&self, request: Request<VoteRequest>) -> Result<Response<CanvassResponse>, Status> {
        let Self(name, stand_in) = self;
        // Without a log it only asks how the others stand.
        let granted = request.get_ref().last.is_some() && *name == "c2";
        if granted {
            if stand_in.interrupts.load(SeqCst) {
                stand_in.lead(0).await?;
            }
            stand_in.canvasses.fetch_add(1, SeqCst);
        }
        Ok(Response::new(CanvassResponse { name: name.to_string(), granted, ..Default::default() }))
    }

    async fn request_vote(
        &self,
        request: Request<VoteRequest>,
    ) -> Result<Response<internal::VoteResponse>, Status> {
        self.1.latest_term_asked.fetch_max(request.get_ref().vote.unwrap().term, SeqCst);
        Ok(Response::new(internal::VoteResponse::default()))
    }

    async fn append(&self, _: Request<AppendRequest>) -> Result<Response<internal::AppendResponse>, Status> {
        Err(Status::failed_precondition("nobody was elected"))
    }

    async fn install_snapshot(
        &self,
        _: Request<Streaming<internal::SnapshotPart>>,
    ) -> Result<Response<Vote>, Status> {
        Err(Status::failed_precondition("nobody was elected"))
    }

    async fn give_up_majority(
        &self,
        _: Request<internal::GiveUpMajorityRequest>,
    ) -> Result<Response<internal::GiveUpMajorityResponse>, Status> {
        Err(Status::failed_precondition("only an operator asks that"))
    }
}

#[tokio::test]
async fn a_candidate_that_hears_from_the_leader_while_it_canvasses_does_not_stand() {
    let mut shell = Shell::default();
    let (others, command) = StandIn::start(&mut shell).await;
    let _real = shell.start("c1", &command);

    others.has_been_canvassed(3).await;
    let has_stood = || others.latest_term_asked.load(SeqCst) > LEADER.term;
    assert!(!has_stood(), "it stood against a leader that it had just heard");

    others.interrupts.store(false, SeqCst);
    until("it stands once the leader is silent", async || has_stood().then_some(())).await;
}

#[tokio::test]
async fn a_promise_to_the_leader_outlasts_a_restart() {
    let mut shell = Shell::default();
    let (others, command) = StandIn::start(&mut shell).await;
    let real = shell.start("c1", &command);
    others.has_been_canvassed(1).await;
    assert_eq!(others.lead(30_000).await.unwrap().loyalty_ms, 30_000);

    drop(real);
    let _real = shell.start("c1", &command);
    let rival = VoteRequest {
        schema: u32::MAX,
        vote: Some(Vote { term: 9, candidate: 3, committed: false }),
        last: Some(internal::LogId { term: 5, leader: 2, index: 9 }),
    };
    let ask = async || others.real.clone().request_vote(rival).await.ok();
    until("it is back", ask).await;

    // Any restart is followed by a second without a vote.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert!(!ask().await.unwrap().into_inner().granted);
}

#[tokio::test]
async fn an_append_that_no_leader_could_send_is_refused_and_harms_nothing() {
    let mut shell = Shell::default();
    let (others, command) = StandIn::start(&mut shell).await;
    let _real = shell.start("c1", &command);
    others.has_been_canvassed(1).await;

    let entry =
        |index| internal::LogEntry { id: Some(internal::LogId { term: 5, leader: 2, index }), payload: None };
    let unelected = AppendRequest { vote: Some(Vote { committed: false, ..LEADER }), ..Default::default() };
    let with_a_gap =
        AppendRequest { vote: Some(LEADER), entries: vec![entry(0), entry(7)], ..Default::default() };
    for request in [unelected, with_a_gap] {
        let refusal = others.real.clone().append(request).await.unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::InvalidArgument, "{refusal}");
    }
    assert_eq!(others.lead(0).await.unwrap().trouble, None);
}
