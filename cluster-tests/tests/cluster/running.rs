//! Installing, deploying and watching a cluster.

use std::io::Write;

use cluster_tests::{Plan, Release, Shell, http, noise, read_all, repository, until};
use matinee_client::Parts;

use crate::{MB, MBIT};

#[tokio::test]
async fn the_deployment_pages_commands_give_a_working_private_cluster() {
    let page = std::fs::read_to_string(repository().join("docs/set-up/deployment.md")).unwrap();
    let network = format!("127.{}.{}.", rand::random_range(1..255), rand::random::<u8>());
    let section = page
        .split("## Three sites")
        .nth(1)
        .unwrap()
        .split("\n## ")
        .next()
        .unwrap()
        .replace("10.0.0.", &network);
    let blocks: Vec<_> =
        section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let [secrets, site, client] = blocks[..] else { panic!("{blocks:?}") };

    let mut shell = Shell::default();
    std::fs::create_dir(shell.path("bin")).unwrap();
    std::os::unix::fs::symlink(Shell::binary(), shell.path("bin/matinee")).unwrap();
    shell
        .variables
        .push(("PATH".into(), format!("{}:{}", shell.path("bin").display(), std::env::var("PATH").unwrap())));
    shell.run_program(&["sh", "-ec", secrets]).await.ok();

    // What a shell starts in the background loses its input, by which the servers know that the test has ended.
    let mut servers = Vec::new();
    for (number, name) in (1..).zip(["north", "south", "west"]) {
        let site = site.replacen("SITE=north", &format!("SITE={name}"), 1).replacen(
            &format!("HERE={network}1"),
            &format!("HERE={network}{number}"),
            1,
        );
        let script = format!(
            "mkdir {name}; cp secret token {name}; cd {name}; exec 3<&0\n{}wait",
            site.replace(" &\n", " <&3 &\n")
        );
        servers.push(shell.start(name, &["sh".into(), "-ec".into(), script]));
    }
    for number in 1..=3 {
        let check = format!(
            "matinee status --token-file token --server {network}{number}:7400 | grep -c '^[a-z]*  *up'"
        );
        until("all are up", async || {
            (shell.run_program(&["sh", "-c", &check]).await.stdout == b"3\n").then_some(())
        })
        .await;
    }

    let film = noise("film", MB);
    shell.write("film.mp4", &film);
    let printed = shell.run_program(&["sh", "-ec", client]).await.text();
    assert!(http::get(printed.lines().last().unwrap(), &[]).await.body == film);
    assert_eq!(http::get(&format!("http://{network}2:7400/v/film.mp4"), &[]).await.status, 401);
}

#[tokio::test]
async fn the_deployment_pages_shore_and_ship_end_with_a_pinned_library_aboard() {
    let page = std::fs::read_to_string(repository().join("docs/set-up/deployment.md")).unwrap();
    let section = page.split("## A shore and a ship").nth(1).unwrap().split("\n## ").next().unwrap();
    let blocks: Vec<_> =
        section.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1).collect();
    let [coordinator, shore_node, ship_node, on_shore, aboard] = blocks[..] else { panic!("{blocks:?}") };

    let network = format!("127.{}.{}", rand::random_range(1..255), rand::random::<u8>());
    let (shore, ship, shell) = (format!("{network}.1"), format!("{network}.2"), Shell::default());
    let moved_to = |host: &str, text: &str| {
        let folders = ["/var/lib/matinee/", "/srv/", "/media/"].into_iter();
        let text = folders
            .fold(text.replace("/etc/matinee/", ""), |text, old| text.replace(old, &format!("{host}/")));
        text.replace("shore.example", &shore).replace("127.0.0.1", host)
    };
    ["secret", "token"].into_iter().for_each(|name| shell.write(name, "sixteen-characters-or-more"));
    let start = |name: &str, role: &str, host: &str, configuration: &str| {
        shell.write(&format!("{name}.toml"), moved_to(host, configuration));
        let ports = if role == "node" { format!("7400 --peer-listen {host}:7450") } else { "7500".into() };
        let line =
            format!("{} {role} --config {name}.toml --listen {host}:{ports}", Shell::binary().display());
        shell.start(name, &line.split(' ').map(String::from).collect::<Vec<_>>())
    };
    let _servers = [
        start("coordinator", "coordinator", &shore, coordinator),
        start("shore", "node", &shore, shore_node),
        start("ship", "node", &ship, ship_node),
    ];
    let run = async |host: &str, script: &str| {
        let script =
            format!("matinee() {{ '{}' \"$@\"; }}\n{}", Shell::binary().display(), moved_to(host, script));
        shell.run_program(&["sh", "-ec", &script]).await
    };
    let count_up = "matinee status --server 127.0.0.1:7400 --token-file token | grep -c '^sh[a-z]*  *up'";
    until("both are up", async || (run(&shore, count_up).await.stdout == b"2\n").then_some(())).await;

    let clip = std::fs::read(repository().join("cli/assets/clip.mp4")).unwrap();
    shell.write("library/lessons/1.mp4", &clip);
    shell.write(&format!("{ship}/usb/lesson.mp4"), &clip);
    assert!(run(&shore, on_shore).await.text().contains("\"lessons/\""));
    assert!(run(&ship, aboard).await.text().lines().last().unwrap().contains("lessons/1.mp4"));
    assert!(http::get(&format!("http://{ship}:7400/v/lessons/1.mp4"), &[]).await.body == clip);
}

#[tokio::test]
async fn the_packaged_configuration_starts_a_cluster() {
    let (mut shell, host) =
        (Shell::default(), format!("127.{}.{}.1", rand::random_range(1..255), rand::random::<u8>()));
    ["secret", "token"].into_iter().for_each(|name| shell.write(name, "sixteen-characters-or-more"));
    let start = |role: &str, flags: String| {
        let text = std::fs::read_to_string(repository().join(format!("packaging/{role}.toml"))).unwrap();
        shell.write(
            &format!("{role}.toml"),
            text.replace("/etc/matinee/", "").replace("/var/lib/matinee/", "").replace("127.0.0.1", &host),
        );
        let line = format!("{} {role} --config {role}.toml {flags}", Shell::binary().display());
        shell.start(role, &line.split(' ').map(String::from).collect::<Vec<_>>())
    };
    let _servers = [
        start("coordinator", format!("--listen {host}:7500")),
        start("node", format!("--listen {host}:7400 --peer-listen {host}:7450")),
    ];

    shell.variables.push(("MATINEE_SERVER".into(), format!("{host}:7400")));
    until("it takes a title", async || {
        (shell.run("put node.toml --token-file token").await.status == Some(0)).then_some(())
    })
    .await;
    shell.run("manual pages").await.ok();
    assert!(std::fs::read_to_string(shell.path("pages/matinee-node.1")).unwrap().contains("disk"));
}

#[tokio::test]
async fn metrics_and_the_example_alerts_pass_promtool_and_agree() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 1Mbit").start().await;
    let film = cluster.put("film", 10 * MB, MBIT, "n1").await;
    let _viewer = cluster.watch("film", "n2", &film).await;
    cluster.client_at("n2").play("film", 0).await.unwrap_err();

    let metrics = http::get(&format!("{}/metrics", cluster.url("n2")), &[]).await.text();
    for line in [
        "matinee_admissions_total{result=\"remote\"} 1",
        "matinee_admissions_total{result=\"refused\"} 1",
        "matinee_cluster_link_reserved_bytes_per_second 125000",
        "matinee_parts_viewers 1",
        "matinee_parts_least_lead_seconds ",
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    cluster.shell.write("metrics", &metrics);
    let (promtool, alerts) =
        (repository().join("target/prometheus/usr/bin/promtool"), repository().join("packaging/alerts.yml"));
    let check =
        format!("{0} check metrics < metrics && {0} check rules {1}", promtool.display(), alerts.display());
    cluster.shell.run_program(&["sh", "-c", &check]).await.ok();

    let rules = std::fs::read_to_string(alerts).unwrap();
    let words = rules
        .lines()
        .filter(|line| line.contains("expr:"))
        .flat_map(|line| line.split([' ', '(', ')', '[', '{']));
    for name in words.filter(|word| word.starts_with("matinee_")) {
        assert!(metrics.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}

#[tokio::test]
async fn the_status_shows_parts_and_a_lead_that_runs_out_even_on_a_node_that_is_cut_off() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --ahead 4s").start().await;
    let film = cluster.put("film", 30 * MB, MBIT, "n1").await;
    let parts_when = async |asked: &str, what: &str, condition: fn(&Parts) -> bool| {
        let client = cluster.client_at(asked);
        until(what, async || client.status().await.ok()?.nodes[1].parts.filter(condition)).await
    };
    let idle = parts_when("n1", "an idle node has told of its room", |parts| parts.room_bytes > 0).await;
    assert_eq!((idle.used_bytes, idle.viewers, idle.least_lead_ms), (0, 0, None));

    let mut viewer = cluster.watch("film", "n2", &film).await;
    let ahead = parts_when("n1", "there is a lead", |parts| parts.least_lead_ms > Some(3000)).await;
    assert_eq!((ahead.titles, ahead.viewers, ahead.safe_viewers, ahead.waiting_viewers), (1, 1, 0, 0));
    assert!(ahead.used_bytes >= 3 * MBIT / 8 && ahead.median_lead_ms == ahead.least_lead_ms, "{ahead:?}");
    assert!(cluster.shell.run("status").await.text().contains("least lead"));
    let json = cluster.shell.run("status --json").await.json();
    assert_eq!([0, 1].map(|node| json["nodes"][node]["parts"]["viewers"].as_u64()), [Some(0), Some(1)]);

    cluster.isolate("n2");
    let client = cluster.client_at("n2");
    until("n2 has no leader", async || client.status().await.ok().filter(|status| status.leader.is_none()))
        .await;
    let dry = parts_when("n2", "the viewer waits", |parts| parts.waiting_viewers == 1).await;
    assert_eq!(dry.least_lead_ms, Some(0));
    assert_eq!(client.status().await.unwrap().nodes[0].parts, None, "what it knew of n1 is stale");
    let text = cluster.shell.run(&format!("status --server {}", cluster.url("n2"))).await.text();
    assert!(text.contains("n2: 1 viewer waiting for a source or a grant"), "{text}");
    let metrics = http::get(&format!("{}/metrics", cluster.url("n2")), &[]).await.text();
    assert!(metrics.contains("matinee_parts_waiting_viewers 1"), "{metrics}");

    cluster.wires.heal();
    parts_when("n1", "the lead is back", |parts| parts.least_lead_ms > Some(1000)).await;
    viewer.goes_on(100_000).await;
}

#[tokio::test]
async fn a_viewer_who_has_all_the_rest_is_safe_and_has_no_lead_to_run_down() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    cluster.put("film", 4 * MB, MBIT, "n1").await;
    // It lasts half a minute, and the lead grows faster than the viewer plays.
    let home = cluster.client_at("n2");
    let mut stream = home.play_steady("film", 0).await.unwrap();
    let is_safe = async || {
        stream.next().await.unwrap().expect("the film has ended, and its viewer was never safe");
        home.status().await.ok()?.nodes[1].parts.filter(|parts| parts.safe_viewers == 1)
    };
    let parts = until("the viewer is safe", is_safe).await;
    assert_eq!((parts.viewers, parts.least_lead_ms, parts.median_lead_ms), (1, None, None));
}

#[tokio::test]
async fn a_node_of_the_first_release_has_no_parts_in_the_status() {
    if Release::Old.is_missing() {
        return;
    }
    let cluster = Plan::new(2, "", "").old(&["n2"]).start().await;
    let status =
        cluster.status_when("n1 has told of its parts", |status| status.nodes[0].parts.is_some()).await;
    assert_eq!(status.nodes[1].parts, None);
}

#[tokio::test]
async fn the_planner_reads_the_access_log_and_a_viewing_has_one_id_on_both_nodes() {
    let cluster =
        Plan::new(2, "--log debug --log-json --access-log access.csv", "--copies 1 --policy static")
            .start()
            .await;
    let name = "a \"film\", with commas";
    cluster.put(name, MB, MBIT, "n1").await;
    for _ in 0..3 {
        read_all(cluster.client_at("n2").play(name, 0).await).await.unwrap();
    }

    let rows = || std::fs::read_to_string(cluster.shell.path("access.csv")).unwrap();
    until("they are logged", async || (rows().matches(",remote,").count() == 3).then_some(())).await;
    cluster
        .shell
        .run("plan simulate --trace access.csv --streams 5 --slots 1 --link 5 --warm-up 0s")
        .await
        .ok();

    let viewing = rows().lines().last().unwrap().rsplit(',').next().unwrap().to_owned();
    for node in ["n1", "n2"] {
        let records = cluster
            .shell
            .log(node)
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<serde_json::Value>>();
        assert!(records.iter().any(|record| record["viewing"] == *viewing), "{node}");
    }
}

#[tokio::test]
async fn a_node_that_is_told_to_stop_hands_its_viewers_over() {
    let mut cluster = Plan::new(2, "", "--policy static").start().await;
    let film = cluster.put("film", 10 * MB, MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n1", &film).await;

    // A response that is still open keeps the node for a moment, in which new players are sent elsewhere.
    let _open = http::open(&cluster.url("n1"), "/v/film", "bytes=0-").await;
    cluster.signal("n1", rustix::process::Signal::TERM);
    let mut player = std::net::TcpStream::connect(cluster.url("n1").trim_start_matches("http://")).unwrap();
    until("it is stopping", async || cluster.shell.log("n1").contains("handing over").then_some(())).await;
    player.write_all(b"GET /v/film?viewer=x HTTP/1.0\r\n\r\n").unwrap();
    assert!(
        std::io::read_to_string(player)
            .unwrap()
            .contains(&format!("location: {}/v/film?viewer=x", cluster.url("n2")))
    );

    viewer.goes_on(200_000).await;
    assert_eq!(viewer.failovers(), 1);
    cluster.stop("n1").await;
}
