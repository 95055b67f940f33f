//! What players send, and what they must get.

use cluster_tests::http::{get, open, send};
use cluster_tests::{Plan, TOKEN, Viewer, read_all, until};
use tokio::io::AsyncReadExt;

use crate::{MB, MBIT};

#[tokio::test]
async fn ranges_and_conditions_are_answered_alike_by_every_node() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let film = cluster.put("film.MP4", 1000, MBIT, "n1").await;
    let urls = ["n1", "n2"].map(|node| format!("{}/v/film.MP4", cluster.url(node)));

    let head = send("HEAD", &urls[1], &[], &[]).await;
    assert_eq!((head.header("content-length"), head.header("content-type")), ("1000", "video/mp4"));
    assert_eq!(cluster.client().status().await.unwrap().admissions.remote, 0);

    for url in &urls {
        for (range, start, end) in [("0-1", 0, 2), ("0-3145727", 0, 1000), ("-100", 900, 1000), ("0-0", 0, 1)]
        {
            let part = get(url, &[("range", &format!("bytes={range}"))]).await;
            assert_eq!(
                (part.status, part.header("content-range")),
                (206, &*format!("bytes {start}-{}/1000", end - 1))
            );
            assert_eq!((&part.body[..], part.header("etag")), (&film[start..end], head.header("etag")));
        }
        let past = get(url, &[("range", "bytes=1000-")]).await;
        assert_eq!((past.status, past.header("content-range")), (416, "bytes */1000"));
        assert_eq!(past.header("access-control-allow-origin"), "*");
        assert_eq!(get(url, &[("if-none-match", head.header("etag"))]).await.status, 304);
    }

    let new = cluster.put("film.MP4", 2000, MBIT, "n1").await;
    let stale = get(&urls[1], &[("range", "bytes=0-1"), ("if-range", head.header("etag"))]).await;
    assert_eq!((stale.status, &stale.body[..]), (200, &new[..]));
}

#[tokio::test]
async fn a_players_many_requests_are_one_viewing_and_two_players_are_two() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 1.5Mbit").start().await;
    let film = cluster.put("film", 2 * MB, MBIT, "n1").await;
    let url = |viewer: &str| format!("{}/v/film?viewer={viewer}", cluster.url("n2"));

    for (start, end) in [(0, 300_000), (1_990_000, 2_000_000), (300_000, 400_000)] {
        let part = get(&url("one"), &[("range", &format!("bytes={start}-{}", end - 1))]).await;
        assert!(part.body == film[start..end]);
    }
    assert_eq!(get(&url("two"), &[]).await.status, 503);
    assert_eq!(cluster.client().status().await.unwrap().admissions.remote, 1);
    cluster
        .status_when("the quiet player's grant is given back", |status| status.link.reserved_bps == 0)
        .await;
}

#[tokio::test]
async fn awkward_names_are_put_played_and_deleted_as_typed() {
    let cluster = Plan::new(1, "", "").start().await;
    let (bearer, url) = (format!("Bearer {TOKEN}"), |path: &str| format!("{}/v/{path}", cluster.url("n1")));
    let token = [("authorization", bearer.as_str())];
    let names = [
        ("a+b", "a+b"),
        ("a b", "a%20b"),
        ("a#b", "a%23b"),
        ("a?b", "a%3Fb"),
        ("50%25", "50%2525"),
        ("日", "%E6%97%A5"),
        ("ä", "a%CC%88"),
    ];

    for (name, path) in names {
        assert_eq!(
            send("PUT", &format!("{}?rate=2Mbit", url(path)), &token, name.as_bytes()).await.status,
            201
        );
        assert_eq!(cluster.shell.run_words(&["play", name]).await.text(), name);
        assert_eq!(get(cluster.shell.run_words(&["url", name]).await.text().trim(), &[]).await.text(), name);
        assert_eq!(send("DELETE", &url(path), &[], &[]).await.status, 401);
        assert_eq!(send("DELETE", &url(path), &token, &[]).await.status, 204);
        assert_eq!(get(&url(path), &[]).await.status, 404);
    }
    for (path, cause) in
        [("%2E%2E/x", "\"..\""), ("a%0Ab", "control"), (&"x".repeat(1025), "1024"), ("%FF", "UTF-8")]
    {
        let refused = send("PUT", &url(path), &token, &[]).await;
        assert!(refused.status == 400 && refused.text().contains(cause), "{refused:?}");
    }
}

#[tokio::test]
async fn seeks_and_abandoned_ranges_cost_the_link_little_more_than_was_delivered() {
    // What the docs allow for each range that is given up, and once more for a title that is being kept.
    const READ_AHEAD: u64 = 2_000_000;

    for policy in ["static", "demand"] {
        let cluster = Plan::new(2, "", &format!("--copies 1 --policy {policy} --link 100Mbit")).start().await;
        let film = cluster.put("film", 60 * MB, 8 * MBIT, "n1").await;
        let (before, starts) = (cluster.wires.bytes_between_nodes(), [0, 50 * MB, 20 * MB, 40 * MB]);

        for start in starts {
            let mut part = vec![0; 2 * MB];
            open(&cluster.url("n2"), "/v/film", &format!("bytes={start}-"))
                .await
                .read_exact(&mut part)
                .await
                .unwrap();
            assert!(part == film[start..start + 2 * MB]);
            assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, 8 * MBIT);
        }
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        let crossed = cluster.wires.bytes_between_nodes() - before;
        println!("{policy}: {crossed} bytes crossed for {} delivered", starts.len() * 2 * MB);
        assert!(crossed <= 10_000_000 + 5 * READ_AHEAD, "{crossed} bytes crossed under {policy}");
    }
}

#[tokio::test]
async fn a_probe_holds_no_capacity_and_starts_no_copy_that_lasts() {
    let cluster = Plan::new(2, "", "--copies 1 --link 2Mbit").start().await;
    cluster.put("film", 20 * MB, MBIT, "n1").await;
    assert_eq!(get(&format!("{}/v/film", cluster.url("n2")), &[("range", "bytes=0-1")]).await.status, 206);

    cluster
        .status_when("the grant is back", |status| {
            status.link.reserved_bps == 0 && status.nodes[1].used_bytes == 0
        })
        .await;
    assert!(cluster.wires.bytes_between_nodes() < 3_000_000);
}

#[tokio::test]
async fn two_people_behind_one_address_each_get_a_grant() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 2.2Mbit").start().await;
    cluster.put("film", 20 * MB, MBIT, "n1").await;
    let watch = async || {
        let mut body = open(&cluster.url("n2"), "/v/film", "bytes=0-").await;
        tokio::io::copy(&mut body, &mut tokio::io::sink()).await
    };
    tokio::select! {
        ended = futures::future::join(watch(), watch()) => panic!("{ended:?}"),
        _ = cluster.status_when("there are two grants", |status| status.link.reserved_bps == 2 * MBIT) => {}
    }
}

#[tokio::test]
async fn a_stream_that_is_not_read_holds_up_no_other_and_is_not_cut_off() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let film = cluster.put("film", 12 * MB, MBIT, "n1").await;
    let home = cluster.client_at("n2");

    // They share the connection to the home, and the line between the nodes.
    let unread = home.play("film", 0).await.unwrap();
    let window = u64::from(matinee_proto::peer::STREAM_WINDOW);
    until("its window is full", async || (cluster.wires.bytes_between_nodes() > window).then_some(())).await;
    assert!(read_all(home.play("film", 0).await).await.unwrap() == film);

    let mut late = Viewer::watch(unread, film);
    late.finishes().await;
    assert_eq!(late.failovers(), 0);
}

#[tokio::test]
async fn an_upload_with_no_room_is_507() {
    let cluster = Plan::new(1, "--storage 1kB", "").start().await;
    let (url, bearer) = (format!("{}/v/large", cluster.url("n1")), format!("Bearer {TOKEN}"));
    assert_eq!(send("PUT", &url, &[("authorization", &bearer)], &[0; 2000]).await.status, 507);
}

#[tokio::test]
async fn a_change_whose_condition_fails_is_412_and_changes_nothing() {
    let cluster = Plan::new(1, "", "").start().await;
    let (url, bearer) = (format!("{}/v/film", cluster.url("n1")), format!("Bearer {TOKEN}"));
    let change = async |method, condition, body: &str| {
        send(method, &url, &[("authorization", &bearer), condition], body.as_bytes()).await
    };

    assert_eq!(change("PUT", ("if-match", "*"), "none").await.status, 412);
    let first = change("PUT", ("if-none-match", "*"), "first").await;
    assert_eq!(first.status, 201);
    assert_eq!(change("PUT", ("if-none-match", "*"), "second").await.status, 412);
    assert_eq!(change("DELETE", ("if-match", "\"other\""), "").await.status, 412);
    assert_eq!(get(&url, &[]).await.text(), "first");

    assert_eq!(change("PUT", ("if-match", first.header("etag")), "third").await.status, 200);
    assert_eq!(change("DELETE", ("if-match", first.header("etag")), "").await.status, 412);
    assert_eq!(get(&format!("{url}/"), &[]).await.text(), "third");
}

#[tokio::test]
async fn an_address_of_a_replaced_title_is_404_at_once() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    cluster.put("film", 1000, MBIT, "n1").await;
    let url = cluster.client_at("n2").url("film", None).await.unwrap();
    assert_eq!(get(&url, &[]).await.status, 200);

    cluster.put("film", 2000, MBIT, "n1").await;
    assert_eq!(get(&url, &[]).await.status, 404);
    assert_eq!(cluster.client().status().await.unwrap().admissions.refused, 0);
}
