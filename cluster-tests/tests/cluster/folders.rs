//! HLS and DASH folders as single titles.

use cluster_tests::http::{get, send};
use cluster_tests::{Plan, Shell};
use matinee_client::{RenditionKind, Upload};

use cluster_tests::ffmpeg;

const TWO_RENDITIONS: &str = "-f lavfi -i testsrc2=size=320x180:rate=25:duration=6 -f lavfi -i sine=duration=6 \
                              -c:v libx264 -preset ultrafast -g 25 -c:a aac -b:v:0 500k -b:v:1 100k -s:v:1 160x90";

async fn make_folders(shell: &Shell) {
    shell.write("library/hls/en.vtt", "WEBVTT\n");
    shell.write("library/dash/.DS_Store", "");
    let hls = format!(
        "ffmpeg -nostdin -v error {TWO_RENDITIONS} -map 0 -map 0 -map 1 -map 1 -f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8 -var_stream_map"
    );
    shell
        .run_program(
            &hls.split_whitespace()
                .chain(["v:0,a:0 v:1,a:1", "library/hls/%v/index.m3u8"])
                .collect::<Vec<_>>(),
        )
        .await
        .ok();
    ffmpeg(
        shell,
        &format!("{TWO_RENDITIONS} -map 0 -map 0 -map 1 -f dash -seg_duration 1 library/dash/film.mpd"),
    )
    .await;
}

#[tokio::test]
async fn ffmpeg_plays_hls_and_dash_through_a_remote_node_each_as_one_viewing() {
    let cluster = Plan::new(2, "--private", "--copies 1 --policy static").start().await;
    let shell = &cluster.shell;
    make_folders(shell).await;
    shell.run("put library --node n1").await.ok();

    for (viewings, name, playlist) in [(1, "hls", "master.m3u8"), (2, "dash", "film.mpd")] {
        let info = shell.run(&format!("info {name} --json")).await.json();
        assert!((600_000..1_000_000).contains(&info["rate_bps"].as_u64().unwrap()), "{info}");
        assert!((150_000..400_000).contains(&info["least_rate_bps"].as_u64().unwrap()), "{info}");
        assert!((info["duration_s"].as_f64().unwrap() - 6.0).abs() < 0.2, "{info}");

        let frames = async |input: &str| ffmpeg(shell, &format!("-i {input} -map 0 -f framemd5 -")).await;
        let signed =
            shell.run(&format!("url {name} --expires 1h --server {}", cluster.url("n2"))).await.text();
        let expected = frames(shell.path(&format!("library/{name}/{playlist}")).to_str().unwrap()).await;
        assert!(expected.lines().count() > 300);
        assert_eq!(frames(&signed).await, expected);

        let admissions = cluster.client().status().await.unwrap().admissions;
        assert_eq!((admissions.remote, admissions.local), (viewings, 0));
    }
    let signed = shell.run("url hls").await.text();
    assert_eq!(get(&signed.trim().replace("hls/master.m3u8", "dash/film.mpd"), &[]).await.status, 403);
}

#[tokio::test]
async fn a_folder_is_served_by_its_files_and_comes_and_goes_whole() {
    let cluster = Plan::new(2, "", "").start().await;
    let (shell, url) = (&cluster.shell, |path: &str| format!("{}/v/{path}", cluster.url("n2")));
    make_folders(shell).await;
    shell.run("put library --name films").await.ok();
    assert_eq!(shell.run("ls --json").await.json().as_array().unwrap().len(), 2);
    assert_eq!(shell.run("put library --name films").await.text().matches("unchanged").count(), 2);

    let files = [
        ("hls/master.m3u8", "application/vnd.apple.mpegurl"),
        ("hls/1/index2.ts", "video/mp2t"),
        ("hls/en.vtt", "text/vtt"),
        ("dash/film.mpd", "application/dash+xml"),
        ("dash/chunk-stream0-00003.m4s", "video/iso.segment"),
    ];
    for (path, content_type) in files {
        let (original, url) =
            (std::fs::read(shell.path(&format!("library/{path}"))).unwrap(), url(&format!("films/{path}")));
        let whole = get(&url, &[("accept-encoding", "gzip")]).await;
        assert_eq!((whole.header("content-type"), whole.header("content-encoding")), (content_type, ""));
        assert!(whole.body == original);

        let part = get(&url, &[("range", "bytes=-3"), ("origin", "https://elsewhere.example")]).await;
        assert_eq!((part.status, &part.body[..]), (206, &original[original.len() - 3..]));
        assert!(part.header("access-control-expose-headers").contains("Content-Range"));
        assert_eq!(send("HEAD", &url, &[], &[]).await.header("content-length"), original.len().to_string());
    }
    assert!(get(&url("films/hls"), &[]).await.text().starts_with("#EXTM3U"));
    assert_eq!(get(&url("films/dash/.DS_Store"), &[]).await.status, 404);

    shell.run("get films/hls").await.ok();
    shell.run_program(&["diff", "-r", "hls", "library/hls"]).await.ok();
    shell.run("play films/hls").await.fails(2, "matinee url");

    std::fs::remove_file(shell.path("library/hls/0/index4.ts")).unwrap();
    std::fs::remove_file(shell.path("library/dash/chunk-stream2-00002.m4s")).unwrap();
    shell.run("put library/hls").await.fails(1, "\"0/index4.ts\"");
    shell.run("put library/dash").await.fails(1, "\"chunk-stream2-00002.m4s\"");

    shell.run("rm films/hls").await.ok();
    assert_eq!(get(&url("films/hls/1/index2.ts?viewer=new"), &[]).await.status, 404);
}

#[tokio::test]
async fn a_second_player_at_one_address_is_sent_to_a_viewing_of_its_own() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    cluster.shell.write(
        "film/index.m3u8",
        "#EXTM3U\n#EXT-X-TARGETDURATION:50\n#EXTINF:50,\n0.ts\n#EXTINF:50,\n1.ts\n",
    );
    ["0.ts", "1.ts"]
        .into_iter()
        .for_each(|segment| cluster.shell.write(&format!("film/{segment}"), [0; 500_000]));
    cluster.shell.run("put film --node n1").await.ok();

    for path in ["index.m3u8", "0.ts", "index.m3u8"] {
        assert_eq!(get(&format!("{}/v/film/{path}", cluster.url("n2")), &[]).await.status, 200);
    }
    assert_eq!(cluster.client().status().await.unwrap().admissions.remote, 2);
}

/// A playlist and two renditions, of a byte each.
pub fn ladder(name: &str) -> Upload {
    Upload::folder(name, "a.m3u8", [("a.m3u8", 1), ("hi.ts", 1), ("lo.ts", 1)])
        .rate_bps(900_000)
        .rendition(RenditionKind::Video, 900_000, [1])
        .rendition(RenditionKind::Video, 200_000, [2])
}

#[tokio::test]
async fn renditions_that_do_not_fit_their_title_are_refused_and_the_least_rate_outlasts_the_catalog() {
    let mut cluster = Plan::new(1, "", "").start().await;
    let bad = [
        (ladder("bad").rate_bps(500_000), "the rate of rendition 0"),
        (ladder("bad").rendition(RenditionKind::Audio, 9000, [3]), "rendition 2 names file 3"),
        (Upload::new("bad", 3).least_rate_bps(9000), "only a folder"),
    ];
    for (upload, words) in bad {
        let error = cluster.client().put(upload, &b"abc"[..]).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    cluster.client().put(ladder("good"), &b"abc"[..]).await.unwrap();

    cluster.wipe("c1");
    cluster.restart("c1");
    cluster.status_when("the title is adopted", |status| status.titles == 1).await;
    assert!(cluster.shell.run("info good").await.text().contains("for its lowest rendition"));
    assert_eq!(cluster.client().info("good").await.unwrap().least_rate_bps, Some(200_000));
}
