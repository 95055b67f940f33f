//! Real videos go in once, and come back whole from every node, by every way.

use cluster_tests::{Shell, Up, ffmpeg, http};

const SAMPLES: &str = "/usr/share/forensics-samples/original-files";

#[tokio::test]
async fn real_videos_come_back_byte_for_byte_from_every_node() {
    let shell = Shell::default();
    std::fs::create_dir(shell.path("videos")).unwrap();
    for sample in [
        "movie1/VID_20191220_170832.mp4",
        "movie2/movie-hello.mp4",
        "movie2/movie-hello.avi",
        "movie2/movie-hello.mpeg",
    ] {
        std::fs::copy(format!("{SAMPLES}/{sample}"), shell.path(&format!("videos/{}", &sample[7..])))
            .unwrap();
    }
    let made = [
        ("mov", "mpeg4", "video/quicktime"),
        ("avi", "mpeg4", "video/x-msvideo"),
        ("mkv", "mpeg4", "video/x-matroska"),
        ("webm", "libvpx", "video/webm"),
        ("ts", "mpeg2video", "video/mp2t"),
    ];
    for (extension, codec, _) in made {
        ffmpeg(
            &shell,
            &format!(
                "-f lavfi -i testsrc2=size=160x90:rate=25:duration=4 -c:v {codec} videos/made.{extension}"
            ),
        )
        .await;
    }

    let up = Up::start(&shell, "--copies 1 --policy static --coordinators 1").await;
    let titles = shell.run("put videos --json").await.json();
    assert_eq!(titles.as_array().unwrap().len(), 9);

    for name in titles.as_array().unwrap().iter().map(|title| title["name"].as_str().unwrap()) {
        let original = std::fs::read(shell.path(&format!("videos/{name}"))).unwrap();
        let holder = shell.run(&format!("info {name} --json")).await.json()["replicas"][0]["node"].clone();
        for node in ["n1", "n2", "n3"] {
            let url = up.url(node);
            shell.run(&format!("get {name} -o copy --server {url}")).await.ok();
            assert!(std::fs::read(shell.path("copy")).unwrap() == original, "get {name} from {node}");
            assert!(
                shell.run(&format!("play {name} --server {url}")).await.ok().stdout == original,
                "play {name} from {node}"
            );

            let reply = http::get(&format!("{url}/v/{name}"), &[]).await;
            assert!(reply.body == original, "GET {name} from {node}");
            assert_eq!(reply.header("matinee-route"), if holder == node { "local" } else { "remote" });
        }
    }

    for (extension, _, content_type) in made {
        let info = shell.run(&format!("info made.{extension} --json")).await.json();
        let [duration, size, rate] =
            ["duration_s", "size_bytes", "rate_bps"].map(|field| info[field].as_f64().unwrap());
        assert!((duration - 4.0).abs() < 0.2, "{info}");
        assert!((0.999..1.25).contains(&(rate / (size * 8.0 / duration))), "{info}");
        assert_eq!(info["content_type"], content_type);
    }
}

#[tokio::test]
async fn ffmpeg_decodes_and_seeks_through_a_node_that_lacks_the_title() {
    let (shell, sample) = (Shell::default(), format!("{SAMPLES}/movie2/movie-hello.mp4"));
    let up = Up::start(&shell, "--nodes 2 --copies 1 --policy static --coordinators 1").await;
    shell.run(&format!("put {sample} --name film.mp4 --node n1")).await.ok();

    let remote = format!("{}/v/film.mp4", up.url("n2"));
    for (before, after) in [("", ""), ("-ss 5", "-t 1")] {
        let frames = async |input: &str| {
            ffmpeg(&shell, &format!("{before} -i {input} {after} -an -s 64x36 -f framemd5 -")).await
        };
        let expected = frames(&sample).await;
        assert!(expected.lines().count() > 25);
        assert_eq!(frames(&remote).await, expected);
    }
    assert_eq!(shell.run("status --json").await.json()["admissions"]["local"], 0);
}

#[tokio::test]
async fn put_warns_of_a_rate_that_it_had_to_guess_and_of_an_index_at_the_end() {
    let shell = Shell::default();
    let _up = Up::start(&shell, "--nodes 1 --coordinators 1").await;
    ffmpeg(&shell, "-f lavfi -i testsrc2=size=160x90:duration=1 -c:v mpeg4 late.mp4").await;
    shell.write("torn.mp4", &std::fs::read(shell.path("late.mp4")).unwrap()[..1000]);

    assert!(shell.run("put late.mp4").await.ok().stderr.contains("faststart"));
    assert!(shell.run("put torn.mp4").await.ok().stderr.contains("--rate"));
    assert_eq!(shell.run("info torn.mp4 --json").await.json()["rate_bps"], 8_000_000);
    assert!(!shell.run("put torn.mp4 --rate 3Mbit").await.ok().stderr.contains("--rate"));
}
