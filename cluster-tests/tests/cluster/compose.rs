//! The cluster of `docker-compose.yml`, started by the documented command.

use std::process::Command;

use cluster_tests::{Shell, Viewer, noise, read_all, repository, until};
use matinee_client::{Client, NodeState, ReplicaState, Setting, Status, Upload};

use crate::{MB, MBIT};

const SAMPLE: &str = "/usr/share/forensics-samples/original-files/movie2/movie-hello.mp4";
const NODES: [&str; 4] = ["n1", "n2", "n3", "n4"];

/// A compose project with a name, an image and a loopback address of its own.
struct Project {
    name: String,
    host: String,
    shell: Shell,
}

impl Project {
    fn run(&self, script: &str) -> Result<String, String> {
        let mut command = Command::new("sh");
        let compose = "compose() { if docker compose version >/dev/null 2>&1; then docker compose \"$@\"; else docker-compose \"$@\"; fi; }";
        command.args(["-ec", &format!("{compose}\n{script}")]).current_dir(repository());
        command
            .env("COMPOSE_PROJECT_NAME", &self.name)
            .env("MATINEE_IMAGE", &self.name)
            .env("MATINEE_HOST", &self.host);
        command
            .env("MATINEE_SECRETS", self.shell.path("secrets"))
            .env_remove("MATINEE_POLICY")
            .env_remove("MATINEE_LINK");

        command.env("COMPOSE_FILE", "docker-compose.yml:cluster-tests/tests/small-disks.yml");

        let output = tokio::task::block_in_place(|| command.output()).unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(format!("{script}: {}", text(&output.stderr)))
        }
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.run(script).unwrap()
    }

    fn client(&self, nodes: &[&str]) -> Client {
        let token = std::fs::read_to_string(self.shell.path("secrets/token")).unwrap();
        Client::new(nodes.iter().map(|node| format!("http://{}:740{}", self.host, &node[1..])))
            .unwrap()
            .with_token(&token)
            .unwrap()
    }

    async fn status_when(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        until(what, async || {
            self.client(&NODES)
                .status()
                .await
                .ok()
                .filter(|status| status.leader.is_some() && condition(status))
        })
        .await
    }

    async fn all_up(&self) {
        let is_whole = |status: &Status| {
            status.nodes.iter().all(|node| node.state == NodeState::Up)
                && status.coordinators.iter().all(|member| member.up)
        };
        self.status_when("all are up", is_whole).await;
    }

    async fn has_event(&self, kind: &str, rule: Option<&str>) -> Option<()> {
        let mut events = self.client(&NODES).events(false).await.ok()?;
        while let Some(event) = events.next().await.ok()? {
            if event.kind == kind && event.rule.as_deref() == rule {
                return Some(());
            }
        }
        None
    }

    fn addresses(&self) -> Vec<String> {
        let listed = self.sh("docker inspect -f '{{.Name}} {{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' $(compose ps -q) | sort");
        listed.lines().map(String::from).collect()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run("compose logs --no-color --tail 15").unwrap_or_default());
        }
        self.run("compose down --volumes --timeout 1; docker image rm $MATINEE_IMAGE").ok();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_compose_cluster_plays_through_kills_a_partition_and_new_addresses() {
    let host = format!("127.{}.{}.1", rand::random_range(1..255), rand::random::<u8>());
    let project =
        Project { name: format!("matineetest{}", std::process::id()), host, shell: Shell::default() };
    if let Err(cause) = project.run("docker info && compose version") {
        assert!(std::env::var_os("CI").is_none(), "CI needs Docker and Compose: {cause}");
        // Written past the test harness, which would hide it.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            b"SKIPPED: the compose test needs Docker and Compose\n",
        )
        .unwrap();
        return;
    }

    let printed =
        project.sh("MATINEE_STATIC=${MATINEE_STATIC:-$(scripts/build-static dev)} scripts/compose-up");
    assert!(printed.contains("matinee play feature.mp4"), "{printed}");
    let is_healthy = || {
        project.sh("docker inspect -f '{{.State.Health.Status}} {{.Config.User}}' $(compose ps -q)")
            == "healthy 65532:65532\n".repeat(8)
    };
    until("every container is healthy", async || is_healthy().then_some(())).await;

    let film = survives_kills(&project).await;
    follows_demand(&project).await;
    survives_a_partition(&project).await;
    has_an_edge_that_plays_by_itself(&project).await;

    // Addresses are given out in order, so starting the other way round changes them.
    let before = project.addresses();
    let mut by_address: Vec<_> = before
        .iter()
        .map(|line| {
            (line.rsplit('.').next().unwrap().parse::<u8>().unwrap(), &line[project.name.len() + 2..][..2])
        })
        .collect();
    by_address.sort();
    by_address.rotate_left(1);
    project.sh("compose down --timeout 5; compose up --no-start");
    for (_, service) in by_address {
        project.sh(&format!("compose start {service}"));
    }
    assert!(project.addresses().iter().all(|line| !before.contains(line)), "{before:?}");
    project.all_up().await;
    assert!(
        until("it plays", async || read_all(project.client(&["n4"]).get("film").await).await.ok()).await
            == film
    );
}

/// Plays a real video while its source, the leader and its home are killed.
async fn survives_kills(project: &Project) -> Vec<u8> {
    let (client, film) = (project.client(&NODES), std::fs::read(SAMPLE).unwrap());
    client.set(Setting::Policy("static".into())).await.unwrap();
    let title =
        client.put(Upload::new("film", film.len() as u64).rate_bps(MBIT), &film[..]).await.unwrap().title;
    let home =
        NODES.into_iter().find(|node| title.replicas.iter().all(|replica| replica.node != *node)).unwrap();
    let mut viewer =
        Viewer::watch(project.client(&[home]).play_steady("film", 0).await.unwrap(), film.clone().into());

    let status = project.status_when("it streams", |status| status.link.reserved_bps == MBIT).await;
    let source = &status.nodes.iter().find(|node| node.streams == 1).unwrap().name;
    for victim in [source, status.leader.as_ref().unwrap(), home] {
        // Compose itself can take so long to start that the film would end.
        let label = "--filter label=com.docker.compose";
        project.sh(&format!(
            "docker kill $(docker ps -q {label}.project={} {label}.service={victim})",
            project.name
        ));
        viewer.goes_on(100_000).await;
    }
    assert_eq!(viewer.failovers(), 1);
    project.sh("compose up -d");
    viewer.finishes().await;

    project.all_up().await;
    client.set(Setting::Policy("threshold".into())).await.unwrap();
    film
}

async fn follows_demand(project: &Project) {
    let client = project.client(&NODES);
    let play = async |home: &str, name: &str| project.client(&[home]).play_steady(name, 0).await;

    let (hit, mut crowd) = (noise("hit", 2 * MB), Vec::new());
    client.put(Upload::new("hit", hit.len() as u64).rate_bps(4 * MBIT).node("n1"), &hit[..]).await.unwrap();
    until("a copy takes viewers early", async || {
        crowd.extend(play("n1", "hit").await);
        project.has_event("usable", None).await
    })
    .await;

    drop(crowd);

    // A crowd could not be relied on to fill the link, since the policy may copy their title first.
    client.put(Upload::new("far", 1000).rate_bps(2 * MBIT).copies(1).node("n1"), &hit[..1000]).await.unwrap();
    client.set(Setting::Link(Some(MBIT))).await.unwrap();
    until("the link is full", async || {
        play("n4", "far").await.err()?;
        project.has_event("refusal", Some("link")).await
    })
    .await;
    client.set(Setting::Link(Some(16 * MBIT))).await.unwrap();

    // Storage is made short by a title on each node that all but fills it.
    until("the copies are complete", async || {
        let titles = client.list("").await.ok()?;
        titles
            .iter()
            .flat_map(|title| &title.replicas)
            .all(|replica| replica.state == ReplicaState::Complete)
            .then_some(())
    })
    .await;
    for node in client.status().await.unwrap().nodes.into_iter().filter(|node| !node.edge) {
        let size = node.storage_bytes.unwrap() - node.used_bytes - 1000;
        let upload = Upload::new(format!("ballast-{}", node.name), size).copies(1).node(&node.name);
        project
            .client(&[&node.name])
            .put(upload, tokio::io::AsyncReadExt::take(tokio::io::repeat(0), size))
            .await
            .unwrap();
    }
    until("a cold replica goes", async || {
        play("n1", "short-2.mp4").await.ok()?;
        project.has_event("remove", Some("dm")).await
    })
    .await;
}

async fn survives_a_partition(project: &Project) {
    let network = format!("{}_default", project.name);
    project.sh(&format!("docker network disconnect {network} $(compose ps -q n4)"));
    project.status_when("n4 is down", |status| status.nodes[3].state == NodeState::Down).await;
    project.client(&NODES).delete("ballast-n4").await.unwrap();

    project.sh(&format!("docker network connect --alias n4 {network} $(compose ps -q n4)"));
    let has_let_go = |status: &Status| {
        status.nodes[3].state == NodeState::Up
            && status.nodes[3].used_bytes < status.nodes[3].storage_bytes.unwrap() / 2
    };
    project.status_when("n4 is back, without what was deleted", has_let_go).await;
}

async fn has_an_edge_that_plays_by_itself(project: &Project) {
    let (network, edge) = (format!("{}_default", project.name), project.client(&["n5"]));
    let pinned = read_all(project.client(&NODES).get("short-1.mp4").await).await.unwrap();
    until("the pin is filled", async || edge.info("short-1.mp4").await.ok()?.here.filter(|&here| here)).await;

    project.sh(&format!("docker network disconnect {network} $(compose ps -q n5)"));
    until("the edge is alone", async || edge.status().await.ok().filter(|status| status.leader.is_none()))
        .await;
    assert_eq!(edge.list("short-").await.unwrap().len(), 8);
    assert!(read_all(edge.play("short-1.mp4", 0).await).await.unwrap() == pinned);

    project.sh(&format!("docker network connect {network} $(compose ps -q n5)"));
    until("the edge is back", async || edge.status().await.ok()?.leader).await;
}
