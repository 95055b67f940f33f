//! Folders, playlists and uploads as people really have them.

use cluster_tests::{Cluster, Plan, TOKEN, ffmpeg, http, noise, read_all, until};
use matinee_client::{ErrorKind, Limit, Upload};
use tokio::io::AsyncWriteExt;

use crate::{MB, MBIT};

pub const CLIP: &str = "-f lavfi -i testsrc=s=96x64:r=25:d=8 -f lavfi -i sine=d=8 -preset ultrafast -pix_fmt yuv420p -g 25 -b:a 32k";

pub async fn names(cluster: &Cluster) -> Vec<String> {
    cluster.client().list("").await.unwrap().into_iter().map(|title| title.name).collect()
}

#[tokio::test]
async fn a_messy_folder_goes_in_but_for_what_cannot_which_is_named() {
    let cluster = Plan::new(1, "--storage 10MB", "").start().await;
    let mess = r#"
        mkdir -p nas/films && cd nas && echo outside >outside.mp4 && cd films
        mkdir -p Show '#recycle' '$RECYCLE.BIN' @Recycle '#snapshot' lost+found .Trash-1000 broken
        for name in a.mp4 z.MOD Show/e1.mp4 "$(printf 'f\352te.mp4')" "$(printf 'two\nlines.mp4')" '#recycle/x.mp4' \
            '$RECYCLE.BIN/x.mp4' @Recycle/x.mp4 '#snapshot/x.mp4' lost+found/x.mp4 .Trash-1000/x.mp4; do echo video >"$name"; done
        ln -s .. Show/up; ln -s ../.. Show/far-up; ln -s gone.mp4 dangling.mp4; ln -s /proc/self/mem unreadable.mp4; mkfifo pipe.mp4
        printf '#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nlacking.ts\n' >broken/a.m3u8
    "#;
    cluster.shell.script(mess).await;

    let put = cluster.shell.run("put nas/films").await;
    for named in [
        "dangling.mp4",
        "unreadable.mp4",
        "lacking.ts",
        "control character",
        "Show/up",
        "Latin-1",
        "lost+found",
    ] {
        put.fails(1, named);
    }
    assert_eq!(names(&cluster).await, ["Show/e1.mp4", "a.mp4", "fête.mp4", "z.MOD"]);

    cluster.shell.write("nas/films/big.mp4", noise("big", 11 * MB));
    cluster.shell.write("nas/films/later.mp4", "video");
    cluster.shell.run("put nas/films").await.fails(3, "big.mp4");
    assert!(names(&cluster).await.contains(&"later.mp4".into()));
}

#[tokio::test]
async fn playlists_that_are_valid_are_stored_at_the_rate_that_their_files_measure() {
    let cluster = Plan::new(1, "", "").start().await;
    let shell = &cluster.shell;
    let hls = |body: &str| format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{body}#EXT-X-ENDLIST\n");
    shell.write("all/understated/master.m3u8", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9000\nvideo.m3u8\n");
    shell.write("all/understated/video.m3u8", hls("#EXTINF:2,\n0.ts\n"));
    shell.write("all/gap/a.m3u8", hls("#EXTINF:2,\n0.ts\n#EXT-X-GAP\n#EXTINF:2,\n1.ts\n"));
    shell.write(
        "all/key-elsewhere/a.m3u8",
        hls("#EXT-X-KEY:METHOD=AES-128,URI=\"/keys/1\"\n#EXTINF:2,\n0.ts\n"),
    );
    shell.write("all/marked/a.m3u8", format!("\u{feff}{}", hls("#EXTINF:2,\n0.ts\n")));
    for folder in ["understated", "gap", "key-elsewhere", "marked"] {
        shell.write(&format!("all/{folder}/0.ts"), noise(folder, 250_000));
    }

    let put = shell.run("put all").await.ok();
    assert_eq!(put.stderr.matches("byte-order mark").count(), 1, "{}", put.stderr);
    assert_eq!(names(&cluster).await.len(), 4);
    assert_eq!(cluster.client().info("understated").await.unwrap().rate_bps, 1_250_000);
}

#[tokio::test]
async fn ffmpeg_plays_dash_by_the_titles_own_address() {
    let cluster = Plan::new(1, "", "").start().await;
    cluster.shell.script("mkdir dash").await;
    ffmpeg(&cluster.shell, &format!("{CLIP} -f dash -seg_duration 2 dash/film.mpd")).await;
    cluster.shell.run("put dash --name films/dash").await.ok();

    let frames = async |input: &str| ffmpeg(&cluster.shell, &format!("-i {input} -an -f framemd5 -")).await;
    let url = format!("{}/v/films/dash", cluster.url("n1"));
    assert_eq!(frames(&url).await, frames(cluster.shell.path("dash/film.mpd").to_str().unwrap()).await);
    assert!(http::get(&url, &[]).await.body == std::fs::read(cluster.shell.path("dash/film.mpd")).unwrap());
}

#[tokio::test]
async fn uploads_of_unknown_length_are_stored_from_a_pipe_curl_and_ffmpeg() {
    let cluster = Plan::new(2, "", "--copies 2").start().await;
    let (shell, url, film) = (&cluster.shell, cluster.url("n1"), noise("film", 5 * MB + 7));
    shell.write("film", &film);
    let script = format!(
        "cat film | matinee put - --name piped
         matinee put - --name empty </dev/null
         cat film | curl -sSf -H 'Authorization: Bearer {TOKEN}' -T - {url}/v/curled
         ffmpeg -v error {CLIP} -headers 'Authorization: Bearer {TOKEN}' -method PUT {url}/v/live.mkv"
    );
    shell.script(&script).await;

    for name in ["piped", "curled"] {
        assert!(read_all(cluster.client_at("n2").get(name).await).await.unwrap() == film);
        assert_eq!(cluster.holders(name).await.len(), 2);
    }
    let live =
        until("ffmpeg's upload is stored", async || cluster.client().info("live.mkv").await.ok()).await;
    assert!((live.duration_s.unwrap() - 8.0).abs() < 0.2);
    shell.run("put -").await.fails(2, "--name");
    shell.script("! false | matinee put - --name piped").await;
    assert_eq!(cluster.client().info("piped").await.unwrap().size_bytes, film.len() as u64);

    let bearer = format!("Bearer {TOKEN}");
    let headers = [("authorization", bearer.as_str()), ("content-encoding", "gzip")];
    assert_eq!(http::send("PUT", &format!("{url}/v/packed"), &headers, b"x").await.status, 415);
    assert_eq!(names(&cluster).await, ["curled", "empty", "live.mkv", "piped"]);
}

#[tokio::test]
async fn an_upload_of_unknown_length_that_breaks_off_or_never_ends_stores_nothing() {
    let cluster = Plan::new(1, "--storage 20MB", "").start().await;
    let client = cluster.client();

    let mut socket = tokio::net::TcpStream::connect(&cluster.url("n1")[7..]).await.unwrap();
    let start = format!(
        "PUT /v/torn HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n"
    );
    socket.write_all(start.as_bytes()).await.unwrap();
    drop(socket);

    // The client is dropped while it waits for more.
    let (mut writer, reader) = tokio::io::duplex(1000);
    tokio::select! {
        _ = client.put(Upload::of_unknown_size("dropped"), reader) => panic!("it has no end"),
        written = writer.write_all(&[0; 3_000_000]) => written.unwrap(),
    }

    let endless = client.put(Upload::of_unknown_size("endless"), tokio::io::repeat(0)).await.unwrap_err();
    assert!(
        matches!(endless.kind(), ErrorKind::Refused(refusal) if refusal.limit == Limit::Storage),
        "{endless}"
    );
    assert_eq!(names(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn data_that_turns_out_longer_only_at_its_end_is_not_stored_cut_short() {
    let cluster = Plan::new(1, "", "").start().await;
    for size in [0, 1000] {
        let (mut writer, reader) = tokio::io::duplex(2000);
        let grow = async {
            writer.write_all(&vec![7; size]).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            writer.write_all(b"more").await.unwrap();
        };
        let client = cluster.client();
        let (put, ()) = tokio::join!(client.put(Upload::new("grown", size as u64), reader), grow);
        assert_eq!(*put.unwrap_err().kind(), ErrorKind::Input);
    }
    // By the time that another upload is listed, these would have been.
    cluster.put("other", 1000, MBIT, "n1").await;
    assert_eq!(names(&cluster).await, ["other"]);
}

#[tokio::test]
async fn a_film_with_a_late_busy_scene_is_admitted_on_a_link_that_is_far_below_its_rate() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let noise = "noise=alls=60:allf=t:enable='between(t,100,104)'";
    ffmpeg(
        &cluster.shell,
        &format!(
            "-f lavfi -i testsrc=s=96x64:r=25:d=120,{noise} -preset ultrafast -movflags faststart late.mp4"
        ),
    )
    .await;
    let title = cluster.shell.run("put late.mp4 --node n1 --json").await.json()[0].clone();
    let (rate, mean) = (title["rate_bps"].as_u64().unwrap(), title["size_bytes"].as_u64().unwrap() * 8 / 120);
    assert!(rate > 5 * mean && rate < 10 * MBIT, "{title}");

    cluster.shell.run(&format!("set link {}bit", 2 * mean)).await.ok();
    cluster.shell.run(&format!("play late.mp4 --server {}", cluster.url("n2"))).await.fails(3, "link");
    let _response = http::open(&cluster.url("n2"), "/v/late.mp4", "bytes=0-").await;
    let reserved = cluster.client().status().await.unwrap().link.reserved_bps;
    assert!((mean / 2..=2 * mean).contains(&reserved), "{reserved} of {title}");
}

#[tokio::test]
async fn a_name_that_ends_with_a_slash_is_a_folder_to_put_into() {
    let cluster = Plan::new(1, "", "").start().await;
    ["a.mp4", "b.mp4", "show/e1.mp4"].into_iter().for_each(|path| cluster.shell.write(path, "video"));

    cluster.shell.run("put a.mp4 b.mp4 --name films").await.fails(2, "end it with a slash");
    cluster.shell.run("put - --name films/").await.fails(2, "needs a name");
    cluster.shell.run("put a.mp4 b.mp4 show --name films/").await.ok();
    assert_eq!(names(&cluster).await, ["films/a.mp4", "films/b.mp4", "films/e1.mp4"]);
}
