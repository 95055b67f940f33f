//! Real encodes: what reading them adds to a put, what their viewers reserve, and what a scan of them costs the line.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Line, Lines, Plan, Shell, ffmpeg, http};
use futures::StreamExt;
use futures::future::join_all;
use matinee_client::Upload;
use tokio::io::AsyncReadExt;

use crate::{MBIT, median};

/// The seconds of a film of two minutes in which its picture is grainy, and so dear.
const FILMS: [(&str, &str); 5] = [
    ("busy opening", "lt(t,15)"),
    ("late scene", "between(t,90,105)"),
    ("three scenes", "between(mod(t,40),20,28)"),
    ("busy half", "lt(t,60)"),
    ("steady", "1"),
];
const ENCODE: &str = "-c:v libx264 -preset ultrafast -crf 27 -g 50 -pix_fmt yuv420p";
const START_S: f64 = 2.0;

async fn two_sites(line: Line, settings: &str) -> (Lines, Cluster) {
    let lines = Lines::between(&["shore", "ship"]).expect("this needs the rights to make lines");
    let cluster = Plan::new(2, "", &format!("--copies 1 {settings}"))
        .disks(1)
        .across(&lines, &[("n2", "ship")])
        .start()
        .await;
    lines.set("ship", line);
    (lines, cluster)
}

/// Each container is put in turn with a twin whose first bytes are spoilt, so that it is not read.
pub async fn put() {
    let cluster = Plan::new(1, "", "--copies 1").disks(1).launch(Shell::in_memory()).await;
    cluster.ready().await;
    let (shell, client) = (&cluster.shell, cluster.client());
    ffmpeg(
        shell,
        &format!(
            "-f lavfi -i testsrc2=s=640x360:d=20,noise=alls=12:allf=t -f lavfi -i sine=d=20 {ENCODE} clip.mp4"
        ),
    )
    .await;
    for name in ["film.mp4", "film.mkv", "film.ts"] {
        ffmpeg(shell, &format!("-stream_loop 29 -i clip.mp4 -c copy {name}")).await;
        let film = std::fs::read(shell.path(name)).unwrap();
        let spoilt = [&[1; 1 << 20], &film[1 << 20..]].concat();
        let mut spans = [Vec::new(), Vec::new()];
        for turn in 0..30 {
            let (began, bytes) = (Instant::now(), [&film, &spoilt][turn % 2]);
            let title = client.put(Upload::new("film", bytes.len() as u64), &bytes[..]).await.unwrap().title;
            spans[turn % 2].push(began.elapsed());
            assert_eq!(title.duration_s.is_some(), turn % 2 == 0);
        }
        let [read, unread] = spans.map(|spans| median(spans).unwrap());
        println!(
            "{name}, {} MB: {read:.0?} against {unread:.0?}, or {:.2}",
            film.len() / 1_000_000,
            read.div_duration_f64(unread)
        );
    }
}

/// Each film has a link of exactly its rate. The second showing has the rate that release 0.1.0 gave, its mean and 25%.
pub async fn scenes() {
    let shell = Shell::default();
    for (number, (_, busy)) in FILMS.iter().enumerate() {
        let picture = format!("testsrc2=s=320x180:d=120,noise=alls=25:allf=t:enable='{busy}'");
        ffmpeg(&shell, &format!("-f lavfi -i {picture} {ENCODE} -movflags faststart {number}.mp4")).await;
    }
    let row = async |number: usize| {
        let mean_bps = 8 * shell.path(&format!("{number}.mp4")).metadata().unwrap().len() / 120;
        let (timed, flat) =
            tokio::join!(show(&shell, number, None), show(&shell, number, Some(mean_bps * 5 / 4)));
        format!("| {} | {:.2} | {timed} | {flat} |", FILMS[number].0, mean_bps as f64 / 1e6)
    };
    println!(
        "| Film | Mean, Mbit/s | Rate | Reserved | Stalled | Mean and 25% | Reserved | Stalled |\n|---|{}",
        "--:|".repeat(7)
    );
    join_all((0..FILMS.len()).map(row)).await.iter().for_each(|row| println!("{row}"));
}

/// Returns the cells for the rate, the mean of the link that was reserved over the film's length, and the time stalled.
async fn show(shell: &Shell, number: usize, rate_bps: Option<u64>) -> String {
    let (_lines, cluster) =
        two_sites(Line::with_round_trip_ms(60).rate_bps(20 * MBIT).loss(0.001), "--policy static").await;
    let (client, film) =
        (cluster.client_at("n1"), std::fs::read(shell.path(&format!("{number}.mp4"))).unwrap());
    let upload =
        rate_bps.into_iter().fold(Upload::new("film", film.len() as u64).node("n1"), Upload::rate_bps);
    let rate_bps = client.put(upload, &film[..]).await.unwrap().title.rate_bps;
    client.set(matinee_client::Setting::Link(Some(rate_bps))).await.unwrap();

    // When each frame is due, and where it ends.
    let frames = shell
        .script(&format!("ffprobe -v error -show_entries packet=dts_time,size,pos -of csv=p=0 {number}.mp4"))
        .await;
    let frames = frames.lines().map(|line| line.split(',').flat_map(str::parse).collect::<Vec<f64>>());
    let frames: Vec<_> = frames.map(|own| (own[0], (own[1] + own[2]) as usize)).collect();

    let watch = async {
        let (mut body, mut buffer) =
            (http::open(&cluster.url("n2"), "/v/film", "bytes=0-").await, vec![0; 1 << 16]);
        let (mut received, mut began, mut stalled_s) = (0, None::<Instant>, 0.0_f64);
        for &(due_s, end) in &frames {
            while received < end {
                received += Some(body.read(&mut buffer).await.unwrap()).filter(|&count| count > 0).unwrap();
            }
            if due_s >= START_S {
                stalled_s =
                    stalled_s.max(began.get_or_insert_with(Instant::now).elapsed().as_secs_f64() - due_s);
            }
        }
        stalled_s
    };
    let sample = async {
        let (mut ticks, mut sum) = (tokio::time::interval(Duration::from_secs(1)), 0);
        for _ in 0..120 {
            ticks.tick().await;
            sum += client.status().await.unwrap().link.reserved_bps;
        }
        sum as f64 / 120e6
    };
    let (stalled_s, reserved) = tokio::join!(watch, sample);
    format!("{:.2} | {reserved:.2} | {stalled_s:.1} s", rate_bps as f64 / 1e6)
}

/// ffprobe goes through the titles from the ship, four at a time, while viewers there take 60% of the link.
pub async fn scan(titles: usize) {
    const VIEWER_BPS: u64 = 4 * MBIT;

    let (lines, cluster) = two_sites(Line::default(), "--link 40Mbit").await;
    let (shell, client) = (cluster.shell_at("ship"), cluster.client_at("n1"));
    ffmpeg(
        &shell,
        &format!(
            "-f lavfi -i testsrc2=s=640x360:d=20,noise=alls=12:allf=t -f lavfi -i sine=d=20 {ENCODE} 0.mp4"
        ),
    )
    .await;
    ffmpeg(&shell, "-i 0.mp4 -c copy -movflags faststart 1.mp4 -c copy 2.mkv -c copy 3.ts").await;
    let clips = ["0.mp4", "1.mp4", "2.mkv", "3.ts"];
    let name = |number: usize| format!("{number}-{}", clips[number % clips.len()]);
    for number in 0..titles {
        let clip = std::fs::read(shell.path(clips[number % clips.len()])).unwrap();
        client.put(Upload::new(name(number), clip.len() as u64).node("n1"), &clip[..]).await.unwrap();
    }
    for number in 0..6 {
        cluster.put(&format!("film{number}"), 200_000_000, VIEWER_BPS, "n1").await;
    }
    lines.set("ship", Line::with_round_trip_ms(60).rate_bps(50 * MBIT).loss(0.001));

    let probe = async |number: usize| {
        let address = format!("{}/v/{}", cluster.url_from_afar("n2"), name(number));
        shell.run_program(&["ffprobe", "-v", "error", "-show_format", "-show_streams", &address]).await.ok();
    };
    let (began, before) = (Instant::now(), lines.crossed("ship").inwards);
    futures::stream::iter(0..titles / 2).for_each_concurrent(4, probe).await;
    let each = (lines.crossed("ship").inwards - before) as f64 / (titles / 2) as f64;
    let size = shell.path(clips[0]).metadata().unwrap().len() as f64;
    println!(
        "alone: {:.2} MB crossed for each title of {:.1} MB, in {:.0?}",
        each / 1e6,
        size / 1e6,
        began.elapsed()
    );

    let is_done = std::cell::Cell::new(false);
    let watch = async |number: usize| {
        let mut body = http::open(&cluster.url("n2"), &format!("/v/film{number}"), "bytes=0-").await;
        let (mut playback, mut buffer) =
            (cluster_tests::Playback::new(VIEWER_BPS, Instant::now()), vec![0; 1 << 16]);
        while let Some(count) = body.read(&mut buffer).await.ok().filter(|&count| count > 0 && !is_done.get())
        {
            playback.receive(count, Instant::now());
            tokio::time::sleep(playback.pause(Instant::now())).await;
        }
        playback.stalls(Instant::now())
    };
    let scan = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        futures::stream::iter(titles / 2..titles).for_each_concurrent(4, probe).await;
        is_done.set(true);
    };
    let began = Instant::now();
    let (stalls, ()) = tokio::join!(join_all((0..6).map(watch)), scan);
    println!("beside six viewers: {} stalls, in {:.0?}", stalls.iter().sum::<u32>(), began.elapsed());
}
