//! The length and the rate that `put` finds, in every container and by every habit of writing one, beside what ffmpeg
//! decodes.

use std::collections::BTreeMap;

use cluster_tests::{Plan, Shell, ffmpeg};
use futures::StreamExt;

const SAMPLES: &str = "/usr/share/forensics-samples/original-files";

/// Each line is a file's name, and how it is made of `plain.mp4`. A `-` at the end writes it through a pipe.
const MATRIX: &str = "
    late-index.mp4 -c copy
    fragments.mp4 -c copy -movflags frag_keyframe
    recorded.mp4 -c copy -movflags frag_keyframe+empty_moov+default_base_moof
    each-frame.mp4 -c copy -movflags frag_every_frame+empty_moov+separate_moof
    one-fragment.mp4 -c copy -movflags empty_moov -frag_duration 60000000
    indexed-fragments.mp4 -c copy -movflags dash+global_sidx
    cmaf.mp4 -c copy -movflags cmaf
    piped.mp4 -c copy -movflags frag_keyframe+empty_moov -f mp4 -
    smooth.f4v -c copy -f ismv
    late-start.mp4 -c copy -output_ts_offset 500
    no-edits.mp4 -c copy -use_editlist 0
    short-picture.mp4 -vf trim=duration=3 -c:v mpeg4 -c:a copy
    still.mp4 -an -vf select='lt(t\\,1)+gt(t\\,11)' -vsync vfr -c:v mpeg4
    still-slides.mp4 -an -r 1/2 -c:v libx264
    still-slides-in-fragments.mp4 -an -r 1/2 -c:v libx264 -movflags frag_keyframe+empty_moov
    still-opening.mp4 -an -vf select='eq(n\\,0)+gt(t\\,5)' -vsync vfr -c:v libx264 -movflags frag_keyframe+empty_moov
    plain-sound.mov -c:v copy -c:a pcm_s16le
    timecode.mov -c copy -timecode 01:00:00:00
    phone.3gp -c copy
    a.mkv -c copy
    piped.mkv -c copy -f matroska -
    live.mkv -c copy -live 1
    index-first.mkv -c copy -reserve_index_space 20000
    late-start.mkv -c copy -output_ts_offset 500
    slides.mkv -an -r 2 -c:v libx264 -bf 3
    still-slides.mkv -an -r 1/2 -c:v libx264
    still.mkv -an -vf select='lt(t\\,1)+gt(t\\,11)' -vsync vfr -c:v mpeg4
    a.webm -c:v libvpx -deadline realtime -c:a libopus
    piped.webm -c:v libvpx -deadline realtime -c:a libvorbis -f webm -
    a.ts -c copy
    padded.ts -c copy -muxrate 900k
    wraps.ts -c copy -output_ts_offset 95437
    later.ts -c copy -output_ts_offset 3600
    a.m2ts -c:v copy -c:a ac3
    sound-only.ts -vn -c:a copy
    long-sound.ts -c:v copy -af apad=whole_dur=90 -c:a mp2 -b:a 128k
    a.mpg -c:v mpeg1video -c:a mp2
    VTS_01_1.VOB -c:v mpeg2video -bf 2 -c:a ac3 -f vob
    disc.vob -c:v mpeg2video -c:a ac3 -f dvd
    MOV001.MOD -c:v mpeg2video -c:a mp2 -f svcd
    a.avi -c:v mpeg4 -c:a mp3
    piped.avi -c:v mpeg4 -c:a mp3 -f avi -
    copied.avi -c copy
    plain-sound.divx -c:v mpeg4 -c:a pcm_s16le -f avi
    dolby.avi -c:v mjpeg -c:a ac3
    a.flv -c copy
    piped.flv -c:v flv -c:a mp3 -ar 22050 -f flv -
    late-start.flv -c copy -output_ts_offset 5000
    a.wmv -c:v wmv2 -c:a wmav2
    piped.wmv -c:v wmv2 -c:a wmav2 -f asf -
    a.ogv -c:v libtheora -c:a libvorbis
    opus.ogv -c:v libvpx -deadline realtime -c:a libopus
    a.rmvb -c:v rv20 -c:a ac3 -f rm";

/// Cuts, joins, the movie header in its 64-bit form, and edits that show two scenes.
const HABITS: &str = r#"
    ffmpeg -v error -ss 3.5 -i plain.mp4 -c copy videos/cut-between-key-frames.mp4
    ffmpeg -v error -i plain.mp4 -t 2 -c copy short.ts
    cd videos
    cat a.ts later.ts >clock-jumps.ts
    cat a.ts ../short.ts >clock-restarts.ts
    tail -c +1001 a.ts >torn-start.ts
    cat a.mpg a.mpg >joined.mpg
    python3 -c '
import struct
data = open("late-index.mp4", "rb").read()
at = data.rindex(b"mvhd") - 4
(moov,), (size,), (scale, ticks) = (struct.unpack_from(form, data, at + by) for form, by in [(">I", -8), (">I", 0), (">II", 20)])
wide = struct.pack(">I4sI4sIQQIQ", moov + 12, b"moov", size + 12, b"mvhd", 1 << 24, 1 << 32, 1 << 32, scale, ticks)
open("wide-header.mp4", "wb").write(data[:at - 8] + wide + data[at + 28:])

def spliced(boxes, starts_s):
    if not boxes:
        return b""
    size, kind = struct.unpack_from(">I4s", boxes)
    body = boxes[8:size]
    if kind == b"edts":
        (ticks_per_s,) = struct.unpack_from(">I", boxes, boxes.index(b"mdhd") + 16)
        (first,) = struct.unpack_from(">I", body, 20)
        edits = b"".join(struct.pack(">III", 4 * scale, first + start * ticks_per_s, 1 << 16) for start in starts_s)
        body = struct.pack(">I4sII", 16 + len(edits), b"elst", 0, len(starts_s)) + edits
    elif kind in (b"moov", b"trak"):
        body = spliced(body, starts_s)
    return struct.pack(">I4s", 8 + len(body), kind) + body + spliced(boxes[size:], starts_s)
open("spliced.mp4", "wb").write(spliced(data, [0, 8]))
open("spliced-backwards.mp4", "wb").write(spliced(data, [8, 0]))'
"#;

/// From the first sample that is decoded to the end of the last.
async fn decoded_length_s(shell: &Shell, name: &str) -> f64 {
    // ffmpeg cannot decode the sound of this one, and so loses its times. The other is the same clip.
    let name = name.replace("movie-hello.ogg", "movie-hello.mp4");
    let line = format!("ffmpeg -v quiet -i videos/{name} -s 16x16 -vsync passthrough -f framecrc -");
    let printed = shell.run_program(&line.split(' ').collect::<Vec<_>>()).await.stdout;
    let (mut ticks, mut span) = (Vec::new(), (f64::MAX, 0.0_f64));
    for line in String::from_utf8(printed).unwrap().lines() {
        let numbers: Vec<f64> = line.split([' ', ',', '/', ':']).flat_map(str::parse).collect();
        match numbers[..] {
            [_, above, below] if line.starts_with("#tb") => ticks.push(above / below),
            [stream, _, time, duration, ..] if !line.starts_with('#') => {
                let tick = ticks[stream as usize];
                span = (span.0.min(time * tick), span.1.max((time + duration) * tick));
            }
            _ => {}
        }
    }
    span.1 - span.0
}

#[tokio::test]
async fn every_container_has_the_length_that_decoding_it_gives_and_a_rate_near_its_mean() {
    let cluster = Plan::new(1, "", "").start().await;
    let shell = &cluster.shell;
    shell.script(&format!("mkdir videos; cp {SAMPLES}/movie*/* videos")).await;
    let sources = "-f lavfi -i testsrc=s=96x64:r=25:d=12 -f lavfi -i sine=d=12:r=48000";
    ffmpeg(
        shell,
        &format!("{sources} -preset veryfast -pix_fmt yuv420p -g 50 -b:a 32k -movflags faststart plain.mp4"),
    )
    .await;
    let make = async |line: &str| {
        let (name, options) = line.trim().split_once(' ').unwrap();
        let arrow = if options.ends_with(" -") { ">" } else { "" };
        shell.script(&format!("ffmpeg -nostdin -v error -i plain.mp4 {options} {arrow}videos/{name}")).await;
    };
    futures::stream::iter(MATRIX.trim().lines()).for_each_concurrent(2, make).await;
    shell.script(HABITS).await;

    let put = shell.run("put videos --json").await;
    assert!(!put.stderr.contains("cut short") && !put.stderr.contains("--rate"), "{}", put.stderr);
    let titles = put.json().as_array().unwrap().clone();
    assert_eq!(titles.len(), std::fs::read_dir(shell.path("videos")).unwrap().count());

    let mut wrong = BTreeMap::new();
    for title in titles {
        let name = title["name"].as_str().unwrap().to_owned();
        let [length_s, size, rate] =
            ["duration_s", "size_bytes", "rate_bps"].map(|field| title[field].as_f64().unwrap());
        let (decoded_s, over_mean) = (decoded_length_s(shell, &name).await, rate * length_s / (8.0 * size));
        let most = if name.starts_with("still") || name.starts_with("short") { 6.0 } else { 1.7 };
        if (length_s - decoded_s).abs() > 1.0 || !(0.999..most).contains(&over_mean) {
            wrong.insert(name, (length_s, decoded_s, over_mean));
        }
    }
    assert!(wrong.is_empty(), "{wrong:?}");
    assert!(!shell.log("n1").contains("WARN"), "odd files are no fault of the node's");
}

#[tokio::test]
async fn a_length_that_cannot_be_told_and_a_video_that_is_cut_short_are_said_to_be_so() {
    let cluster = Plan::new(1, "", "").start().await;
    let shell = &cluster.shell;
    ffmpeg(shell, "-f lavfi -i testsrc=s=96x64:d=20 -c:v mpeg2video -movflags faststart whole.mp4 -c:v mpeg2video tv.wtv").await;
    shell.script("mkdir videos; mv tv.wtv videos; head -c $(($(stat -c %s whole.mp4) / 4)) whole.mp4 >videos/cut.mp4").await;

    let put = shell.run("put videos --json").await;
    assert!(
        put.stderr.contains("cut.mp4: it is cut short")
            && put.stderr.contains("tv.wtv: its duration cannot be read")
    );
    let (titles, whole) = (put.json(), shell.run("put whole.mp4 --json").await.json());
    let share = |field: &str| titles[0][field].as_f64().unwrap() / whole[0][field].as_f64().unwrap();
    assert!(
        (0.15..0.3).contains(&share("duration_s")) && (0.8..1.3).contains(&share("rate_bps")),
        "{titles}"
    );
    assert!(titles[1]["duration_s"].is_null());
}
