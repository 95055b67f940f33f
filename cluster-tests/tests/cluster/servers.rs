//! Setting servers up: flags, variables, files, secrets and tokens.

use cluster_tests::{Plan, Shell, TOKEN, http, until};
use matinee_client::Client;

use crate::MBIT;

#[tokio::test]
async fn flags_come_before_variables_and_variables_before_the_file() {
    let mut cluster = Plan::new(0, "", "").start().await;
    cluster.shell.write(
        "node.toml",
        "\u{feff}bandwidth = \"1Mbit\"\r\nuplink = \"1Mbit\"\r\ndownlink = \"1Mbit\"\r\n",
    );
    cluster
        .shell
        .variables
        .extend(["MATINEE_BANDWIDTH", "MATINEE_UPLINK"].map(|name| (name.into(), "2Mbit".into())));
    cluster.add_node("--config node.toml --bandwidth 3Mbit").await;
    cluster.ready().await;

    let node = &cluster.client().status().await.unwrap().nodes[0];
    assert_eq!(
        [node.bandwidth, node.uplink, node.downlink].map(|budget| budget.capacity_bps),
        [3, 2, 1].map(|rate| Some(rate * MBIT))
    );
}

#[tokio::test]
async fn a_server_that_is_set_up_wrongly_says_how() {
    let shell = Shell::default();
    shell.write("secret", "long-enough-to-be-a-secret");
    shell.write("short", "short");
    shell.write("misspelt.toml", "bandwith = \"1Gbit\"");
    shell.write("broken.toml", "name = \"n1\"\nstorage = 2TB");
    let node = "node --name n1 --disk d --coordinator 127.0.0.1:1";
    let cases = [
        ("node --config misspelt.toml".into(), "\"bandwith\" is not known"),
        ("node --config broken.toml".into(), "line 2"),
        (node.into(), "--secret-file"),
        (format!("{node} --secret-file short"), "at least 16"),
        (format!("{node} --secret-file secret"), "--token-file"),
        (format!("{node} --secret-file secret --token-file secret --advertise nowhere"), "not an address"),
        ("coordinator --name c1 --dir c --member c2=127.0.0.1:1".into(), "not among the members"),
    ];
    for (line, cause) in cases {
        shell.run(&line).await.fails(2, cause);
    }
}

#[tokio::test]
async fn a_node_with_another_secret_is_turned_away() {
    let mut cluster = Plan::new(1, "", "").start().await;
    cluster.shell.write("other", "the-secret-of-another-cluster");
    cluster.add_node("--secret-file other").await;

    until("it is turned away", async || {
        cluster.shell.log("c1").contains("lacks this cluster's secret").then_some(())
    })
    .await;
    assert_eq!(cluster.client_at("n1").status().await.unwrap().nodes.len(), 1);
}

#[tokio::test]
async fn a_private_cluster_shows_nothing_without_the_token_or_a_signed_address() {
    let cluster = Plan::new(1, "--private", "").start().await;
    let film = cluster.put("film", 1000, MBIT, "n1").await;
    let (stranger, by_name) =
        (Client::new([cluster.url("n1")]).unwrap(), format!("{}/v/film", cluster.url("n1")));

    assert!(stranger.play("film", 0).await.is_err());
    assert_eq!(http::get(&by_name, &[]).await.status, 401);
    assert!(http::get(&by_name, &[("authorization", &format!("Bearer {TOKEN}"))]).await.body == film);

    let signed = cluster.shell.run("url film --expires 1h").await.text();
    assert!(http::get(signed.trim(), &[]).await.body == film);
    let brief = cluster.shell.run("url film --expires 1s").await.text();
    until("it expires", async || (http::get(brief.trim(), &[]).await.status == 403).then_some(())).await;
}
