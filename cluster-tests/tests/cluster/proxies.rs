//! Behind nginx, with the example of the docs.

use cluster_tests::{Browser, Plan, TOKEN, ffmpeg, http, nginx, repository, until};

use crate::libraries::CLIP;
use crate::{MB, MBIT};

#[tokio::test]
async fn the_example_for_nginx_keeps_its_prefix_everywhere_and_tells_two_viewers_apart() {
    let cluster =
        Plan::new(2, "--trusted-proxy 127.0.0.1", "--copies 1 --policy static --link 10Mbit").start().await;
    let shell = &cluster.shell;
    shell.script("mkdir hls").await;
    ffmpeg(shell, &format!("{CLIP} -f hls -hls_playlist_type vod hls/a.m3u8")).await;
    shell.run("put hls --name films/hls --node n1").await.ok();

    // Only the two addresses differ from the example's.
    let docs = std::fs::read_to_string(repository().join("docs/watch/players.md")).unwrap();
    let example = docs.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    let node = cluster.url("n2").replace("http://", "");
    let front = node.replace(":7402", ":7480");
    let _nginx = nginx::start(
        shell,
        "nginx",
        &[],
        &example.replace("listen 80;", &format!("listen {front};")).replace("127.0.0.1:7400", &node),
    );
    let base = format!("http://{front}/video");
    until("nginx answers", async || http::try_send("GET", &format!("{base}/healthz"), &[], &[]).await.ok())
        .await;

    let playlist = http::get(&format!("{base}/v?format=m3u"), &[]).await.text();
    assert!(playlist.contains(&format!("\n{base}/v/films/hls/a.m3u8\n")), "{playlist}");
    let signed =
        cluster.client_at("n2").url("films/hls", None).await.unwrap().replace(&cluster.url("n2"), &base);
    for address in [format!("{base}/v/films/hls"), format!("{base}/v/films/hls/"), signed] {
        assert!(ffmpeg(shell, &format!("-i {address} -an -f framemd5 -")).await.lines().count() > 200);
    }
    let dav = format!("--webdav-url {base}/dav --webdav-bearer-token {TOKEN}");
    shell
        .script(&format!(
            "echo x >x; rclone copy x :webdav:new {dav}; rclone moveto :webdav:new/x ':webdav:new/y z' {dav}"
        ))
        .await;
    cluster.client().info("new/y z").await.unwrap();

    let browser = Browser::start(shell).await;
    for (page, text) in [("/", "films/hls"), ("/watch", "films")] {
        browser.open(&format!("{base}{page}")).await;
        browser.sees("body", text).await;
    }
    assert_eq!(browser.complaints().await, [""; 0]);

    // The link has room for one. A stranger's word on who they are counts for nothing.
    cluster.put("film", 60 * MB, 8 * MBIT, "n1").await;
    cluster.status_when("the link is free", |status| status.link.reserved_bps == 0).await;
    let ask = async |from: &str, claim: &str, range: &str, url: &str| {
        let curl = format!(
            "curl -s -o /dev/null -w %{{http_code}} --interface {from} -H 'X-Forwarded-For: {claim}' -r {range} {url}/v/film"
        );
        shell.script(&curl).await
    };
    assert_eq!(ask("127.0.0.2", "1.1.1.1", "0-5000000", &base).await, "206");
    assert_eq!(ask("127.0.0.3", "127.0.0.2", "40000000-40001000", &base).await, "503");
    assert_eq!(ask("127.0.0.3", "127.0.0.2", "40000000-40001000", &cluster.url("n2")).await, "503");
    assert_eq!(ask("127.0.0.2", "2.2.2.2", "5000001-5001000", &base).await, "206");
}
