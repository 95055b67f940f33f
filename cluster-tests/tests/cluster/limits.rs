//! Clients that take too much, send too much, or do nothing at all.

use std::time::Duration;

use cluster_tests::{Cluster, Plan, TOKEN, Viewer, http, memory, until};
use matinee_client::{ErrorKind, Limit, Status, Upload};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{MB, MBIT};

async fn connect(cluster: &Cluster) -> TcpStream {
    TcpStream::connect(cluster.url("n1").trim_start_matches("http://")).await.unwrap()
}

/// What comes before the node closes the connection.
async fn answer(mut connection: TcpStream) -> String {
    let mut bytes = Vec::new();
    tokio::time::timeout(cluster_tests::PATIENCE, connection.read_to_end(&mut bytes)).await.unwrap().ok();
    String::from_utf8_lossy(&bytes).into()
}

#[tokio::test]
async fn idle_connections_and_oversized_input_leave_a_viewer_playing_under_a_cap_on_memory() {
    cluster_tests::allow_many_files();
    let wrapper = ["prlimit", "--data=268435456"].map(String::from).into();
    let mut cluster = Plan { wrapper, ..Plan::new(1, "", "") }.start().await;
    let film = cluster.put("film", 30 * MB, MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n1", &film).await;

    let beginnings: [&[u8]; 4] =
        [b"", b"PRI * HT", b"GET /v/film HTTP/1.1\r\nX: ", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"];
    let mut idlers = Vec::new();
    for beginning in beginnings.repeat(500) {
        let mut connection = connect(&cluster).await;
        connection.write_all(beginning).await.unwrap();
        idlers.push(connection);
    }
    for _ in 0..3 {
        for trickler in idlers.iter_mut().skip(2).step_by(4) {
            trickler.write_all(b"x").await.ok();
        }
        viewer.goes_on(100_000).await;
    }

    let mut connection = connect(&cluster).await;
    connection
        .write_all(format!("GET /v/film HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(66_000)).as_bytes())
        .await
        .ok();
    assert!(answer(connection).await.starts_with("HTTP/1.1 431"));
    let (url, bearer) = (format!("{}/v/small", cluster.url("n1")), format!("Bearer {TOKEN}"));
    assert_eq!(http::send("PUT", &url, &[("authorization", &bearer)], b"small").await.status, 201);
    assert_eq!(
        http::get(&url, &[("range", &format!("bytes={}", "0-1,".repeat(10_000)))]).await.text(),
        "small"
    );

    let stranger = matinee_client::Client::new([cluster.url("n1")]).unwrap();
    assert!(stranger.info(&"x".repeat(MB)).await.unwrap_err().to_string().contains("too large"));
    let many = Upload::folder("many", "0", (0..100_001).map(|number| (number.to_string(), 0)));
    assert!(
        cluster.client().put(many, &b""[..]).await.unwrap_err().to_string().contains("the limit is 100000")
    );
    let vast = cluster.client().put(Upload::new("vast", u64::MAX), tokio::io::repeat(0)).await.unwrap_err();
    assert!(vast.to_string().contains("no room"), "{vast}");

    // A viewer on a slow line is not idle, however long the response takes.
    let (mut slow, mut bytes) =
        (http::open(&cluster.url("n1"), "/v/film", "bytes=0-999999").await, Vec::new());
    let mut closings = std::pin::pin!(futures::future::join_all(idlers.into_iter().map(answer)));
    while tokio::time::timeout(Duration::from_secs(1), &mut closings).await.is_err() {
        (&mut slow).take(1000).read_to_end(&mut bytes).await.unwrap();
    }
    slow.take((MB - bytes.len()) as u64).read_to_end(&mut bytes).await.unwrap();
    assert!(bytes == film[..MB]);
    viewer.goes_on(100_000).await;
    println!(
        "at most {} MiB; the viewer needed {:?} of buffer",
        memory(cluster.pid("n1"), "VmHWM") >> 20,
        viewer.buffer_needed()
    );
    assert_eq!((viewer.failovers(), cluster.fallen()), (0, Vec::new()));
}

#[tokio::test]
async fn past_the_limits_on_connections_and_on_an_addresss_viewings_comes_a_clear_refusal() {
    let cluster = Plan::new(1, "--max-connections 20 --viewings-per-address 2", "").start().await;
    let (film, client) = (cluster.put("film", 10 * MB, MBIT, "n1").await, cluster.client_at("n1"));
    let mut viewers =
        vec![cluster.watch("film", "n1", &film).await, cluster.watch("film", "n1", &film).await];

    let refused = client.play("film", 0).await.unwrap_err();
    assert!(
        matches!(refused.kind(), ErrorKind::Refused(refusal) if refusal.limit == Limit::Address),
        "{refused}"
    );
    assert!(http::get(&format!("{}/v/film", cluster.url("n1")), &[]).await.text().contains("this address"));
    viewers.pop();
    until("there is a place again", async || client.play("film", 0).await.ok()).await;

    let mut idlers = Vec::new();
    for _ in 0..30 {
        idlers.push(connect(&cluster).await);
    }
    assert!(answer(idlers.pop().unwrap()).await.ends_with("too many connections\n"));
    viewers[0].goes_on(100_000).await;
}

#[tokio::test]
async fn grants_that_are_not_used_are_taken_back_and_their_viewers_can_go_on_later() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 45Mbit").start().await;
    let film = cluster.put("film", 12 * MB, 20 * MBIT, "n1").await;
    cluster.put("slow", 12 * MB, 2 * MBIT, "n1").await;
    let unread = cluster.client_at("n2").play("film", 0).await.unwrap();
    let mut paused = http::open(&cluster.url("n2"), "/v/film", "bytes=0-").await;
    // Its messages are short, which has the server look for the next before it sends one.
    let _slow = cluster.client_at("n2").play_steady("slow", 0).await.unwrap();
    assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, 42 * MBIT);

    let is_free = |status: &Status| status.link.reserved_bps + status.nodes[0].bandwidth.reserved_bps == 0;
    cluster.status_when("all are taken back", is_free).await;
    let mut bytes = vec![0; film.len()];
    paused.read_exact(&mut bytes).await.unwrap();
    assert!(bytes == film);
    Viewer::watch(unread, film).finishes().await;
}
