//! The ways in for the players and media servers that people have: the index, playlists, `.strm` files, and scans.

use cluster_tests::{Cluster, Plan, TOKEN, ffmpeg, http, until};
use serde_json::Value;

use crate::libraries::CLIP;
use crate::{MB, MBIT};

const AWKWARD: &str = "<b>Tom & \"Jo\" #1? 50%";

/// Two nodes, and at the first a series with an awkward name. Returns an episode's frames.
async fn series(flags: &str) -> (Cluster, String) {
    let cluster = Plan::new(2, flags, "--copies 1 --policy static").start().await;
    ffmpeg(&cluster.shell, &format!("{CLIP} -movflags faststart clip.mp4")).await;
    let clip = std::fs::read(cluster.shell.path("clip.mp4")).unwrap();
    for name in ["e10.mp4", "e2.mp4", "Extras/e1.mp4"] {
        cluster.shell.write(&format!("films/{AWKWARD}/{name}"), &clip);
    }
    cluster.shell.write(&format!("films/{AWKWARD}/e2.en.srt"), "1\n00:00:01,000 --> 00:00:03,000\nHello\n");
    cluster.shell.run("sync films --name films --node n1").await.ok();
    let frames = frames(&cluster, "clip.mp4").await;
    (cluster, frames)
}

async fn frames(cluster: &Cluster, input: &str) -> String {
    ffmpeg(&cluster.shell, &format!("-i {input} -an -f framemd5 -")).await
}

#[tokio::test]
async fn the_index_is_in_natural_order_as_links_json_and_a_playlist_that_ffmpeg_plays() {
    for flags in ["", "--private"] {
        let (cluster, expected) = series(flags).await;
        let bearer = format!("Bearer {TOKEN}");
        let get = async |url: &str| http::get(url, &[("authorization", &bearer)]).await;

        let top = format!("{}/v/films/", cluster.url("n2"));
        let page = get(&top).await.text();
        assert!(page.contains("&lt;b&gt;Tom &amp;") && !page.contains("<b>"), "{page}");
        let folders: Value = serde_json::from_slice(&get(&format!("{top}?format=json")).await.body).unwrap();
        let entries: Value = serde_json::from_slice(
            &get(&format!("{}?format=json", folders[0]["url"].as_str().unwrap())).await.body,
        )
        .unwrap();
        let names = entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["name"].as_str().unwrap().split_once("%/").unwrap().1);
        assert_eq!(names.collect::<Vec<_>>(), ["e2.en.srt", "e2.mp4", "e10.mp4", "Extras/"]);

        let playlist = get(&format!("{top}?format=m3u")).await.text();
        let addresses: Vec<_> = playlist.lines().filter(|line| !line.starts_with('#')).collect();
        assert_eq!(addresses.len(), 3, "{playlist}");
        assert_eq!(addresses[0].contains("/s/"), !flags.is_empty());
        for address in addresses {
            assert_eq!(frames(&cluster, address).await, expected);
        }
        assert_eq!(
            [get(&format!("{top}none/")).await.status, get(&format!("{top}?format=x")).await.status],
            [404, 400]
        );
    }
}

#[tokio::test]
async fn strm_can_be_run_again_and_changes_only_what_it_wrote() {
    for flags in ["", "--private"] {
        let (cluster, expected) = series(flags).await;
        let shell = &cluster.shell;
        let (strm, file) =
            ("strm tree --prefix films --json", |name: &str| shell.path(&format!("tree/{AWKWARD}/{name}")));

        assert_eq!(shell.run(strm).await.json()["written"].as_array().unwrap().len(), 4);
        assert_eq!(
            frames(&cluster, std::fs::read_to_string(file("e2.strm")).unwrap().trim()).await,
            expected
        );
        assert!(std::fs::read_to_string(file("e2.en.srt")).unwrap().contains("Hello"));
        assert_eq!(shell.run(strm).await.json()["unchanged"], 4);

        // A newcomer does not take over the file of a video with the same stem, and a slash makes it no other prefix.
        let twin = format!("films/{AWKWARD}/e2.avi");
        cluster.put(&twin, 10, MBIT, "n1").await;
        assert_eq!(
            shell.run(strm).await.json()["written"],
            serde_json::json!([format!("{AWKWARD}/e2.avi.strm")])
        );
        cluster.client().delete(&twin).await.unwrap();
        shell.run("strm tree --prefix films/").await.ok();
        assert!(!file("e2.avi.strm").exists());

        // The media server has saved a poster, someone has mended the subtitles, and a link leads out of the tree.
        std::fs::write(file("e2.jpg"), "theirs").unwrap();
        std::fs::write(file("e2.en.srt"), "mended").unwrap();
        shell.script("mkdir outside; ln -s ../outside tree/away").await;
        cluster.put("films/away/x.mp4", 10, MBIT, "n1").await;
        cluster.put(&format!("films/{AWKWARD}/e2.jpg"), 10, MBIT, "n1").await;
        for name in ["e2.en.srt", "Extras/e1.mp4"] {
            cluster.client().delete(&format!("films/{AWKWARD}/{name}")).await.unwrap();
        }

        let again = shell.run(strm).await;
        ["someone else", "is a link"].iter().for_each(|cause| again.fails(1, cause));
        assert_eq!(
            ["e2.jpg", "e2.en.srt"].map(|name| std::fs::read_to_string(file(name)).unwrap()),
            ["theirs", "mended"]
        );
        assert!(!file("Extras").exists() && !shell.path("outside/x.strm").exists());
    }
}

#[tokio::test]
async fn a_scan_takes_no_viewers_place_leaves_no_parts_and_is_not_counted_as_demand() {
    let cluster = Plan::new(2, "", "--copies 1 --link 10Mbit").start().await;
    for number in 0..8 {
        cluster.put(&format!("{number}.mp4"), 12 * MB, 4 * MBIT, "n1").await;
    }
    let film = cluster.put("film", 40 * MB, 8 * MBIT, "n1").await;
    let probe = async |number: u32| {
        for range in ["bytes=0-65535", "bytes=-65536"] {
            let reply =
                http::get(&format!("{}/v/{number}.mp4", cluster.url("n2")), &[("range", range)]).await;
            assert_eq!(reply.status, 206, "{number}: {}", reply.text());
        }
    };

    // The first two cannot be told from a viewer's.
    probe(0).await;
    probe(1).await;
    let before = cluster.status_when("their grants are back", |status| status.link.reserved_bps == 0).await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    for number in 2..7 {
        probe(number).await;
    }
    viewer.goes_on(MB).await;

    let status = cluster.client().status().await.unwrap();
    assert_eq!((status.admissions.remote, status.admissions.refused), (before.admissions.remote + 1, 0));
    drop(viewer);
    let status = cluster.status_when("the viewer has left", |status| status.link.reserved_bps == 0).await;
    assert!(
        status.nodes[1].parts.as_ref().is_some_and(|parts| parts.titles <= 3),
        "{:?}",
        status.nodes[1].parts
    );

    // The same client goes on to watch one, and is then a viewer like any other.
    assert_eq!(http::get(&format!("{}/v/7.mp4", cluster.url("n2")), &[]).await.body.len(), 12 * MB);
    let is_counted = async || {
        (cluster.client().status().await.unwrap().admissions.remote == before.admissions.remote + 2)
            .then_some(())
    };
    until("it is counted", is_counted).await;
}

#[tokio::test]
async fn caches_get_what_the_rfc_promises_of_empty_titles_head_and_dates() {
    let cluster = Plan::new(1, "", "").start().await;
    let url = |name: &str| format!("{}/v/{name}", cluster.url("n1"));
    cluster.put("empty", 0, MBIT, "n1").await;
    assert_eq!(http::get(&url("empty"), &[("range", "bytes=0-")]).await.status, 200);

    // Some of these fall in one second.
    for size in 1..8 {
        cluster.put("film", size, MBIT, "n1").await;
        let head = http::send("HEAD", &url("film"), &[("range", "bytes=0-0")], &[]).await;
        assert_eq!((head.status, head.header("content-length")), (200, size.to_string().as_str()));

        if size % 3 == 0 {
            cluster.client().delete("film").await.unwrap();
        }
        cluster.put(if size % 3 == 1 { "other" } else { "film" }, 100, MBIT, "n1").await;
        if size % 3 == 1 {
            cluster.shell.run("mv other film --force").await.ok();
        }
        assert_eq!(
            http::get(&url("film"), &[("if-modified-since", head.header("last-modified"))]).await.status,
            200
        );
    }
}
