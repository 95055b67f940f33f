//! The page for viewers, in a real browser.

use cluster_tests::{Browser, Cluster, Plan, TOKEN, ffmpeg, http, until};

use crate::{MB, MBIT};

const VIDEO: &str = "document.querySelector('video')";
const RIGHT: char = '\u{e014}';
const DOWN: char = '\u{e015}';
const ENTER: char = '\u{e007}';

/// All but `Here` is at `n1`, and the browser is at `n2`.
async fn library(flags: &str) -> (Cluster, Browser) {
    let cluster = Plan::new(2, flags, "--copies 1 --policy static --link 8Mbit").start().await;
    let shell = &cluster.shell;
    ffmpeg(shell, "-f lavfi -i testsrc=s=96x64:r=10:d=60 -c:v libvpx -deadline realtime -g 10 clip.webm -frames:v 1 poster.jpg -t 1 old.avi").await;
    let script = r#"
        mkdir -p 'films/<i>Show/Season 2' 'films/<i>Show/Season 10'
        cp clip.webm 'films/Amélie à Paris.webm'; cp poster.jpg 'films/Amélie à Paris-poster.jpg'; cp old.avi films
        printf '1\r\n00:00:00,000 --> 00:01:00,000\r\nO\371 est le caf\351, <script>ma ch\350re ?\r\n' >'films/Amélie à Paris.fr.srt'
        for name in 'Season 2/e9' 'Season 2/e10' 'Season 10/e1'; do cp clip.webm "films/<i>Show/$name.webm"; done
        matinee sync films --node n1
        matinee put clip.webm --name Here.webm --node n2
    "#;
    shell.script(script).await;
    let browser = Browser::start(shell).await;
    browser.open(&format!("{}/watch/", cluster.url("n2"))).await;
    (cluster, browser)
}

#[tokio::test]
async fn a_guest_finds_a_remote_film_plays_it_with_subtitles_resumes_and_is_refused_and_then_let_in() {
    let (cluster, browser) = library("--private").await;
    browser.type_into("#token", "not-this-librarys-token\n").await;
    browser.sees("#door-error", "not this library").await;
    browser.open(&format!("{}/watch/#token={TOKEN}", cluster.url("n2"))).await;

    browser.type_into("#words", "paris amelie").await;
    browser.sees("#shelf-name", "paris amelie").await;
    assert_eq!(browser.texts("#cards strong").await, ["Amélie à Paris"]);
    browser.finds("document.querySelector('#cards img').naturalWidth === 96").await;
    browser.click("#cards a").await;
    browser
        .finds(&format!("{VIDEO}.currentTime > 0.5 && {VIDEO}.textTracks[0].activeCues.length === 1"))
        .await;
    let cue =
        browser.evaluate(&format!("{VIDEO}.textTracks[0].activeCues[0].getCueAsHTML().textContent")).await;
    assert_eq!(cue, "Où est le café, <script>ma chère ?");

    browser.evaluate(&format!("{VIDEO}.currentTime = 30")).await;
    browser.finds(&format!("{VIDEO}.currentTime > 30.5")).await;
    browser.reload().await;
    browser.finds(&format!("{VIDEO}.played.length > 0")).await;
    assert!(browser.evaluate(&format!("{VIDEO}.played.start(0)")).await.as_f64().unwrap() >= 30.0);
    browser.click("#home").await;
    browser.sees("#unfinished", "Amélie").await;

    // Someone else takes all of the link.
    let other = cluster.put("other", 40 * MB, 8 * MBIT, "n1").await;
    cluster.status_when("the link is free", |status| status.link.reserved_bps == 0).await;
    let viewer = cluster.watch("other", "n2", &other).await;
    browser.open(&format!("{}/watch/#/%3Ci%3EShow/Season%202/e9.webm", cluster.url("n2"))).await;
    browser.sees("#curtain", "The line is full").await;
    browser.sees("#cards", "Here").await;
    drop(viewer);
    browser.finds(&format!("{VIDEO}.currentTime > 0.5")).await;

    for next in ["e10", "e1"] {
        browser.evaluate(&format!("{VIDEO}.currentTime = 59.8")).await;
        browser.click("#curtain .next").await;
        browser.finds(&format!("document.title.startsWith('{next} ') && {VIDEO}.currentTime > 0.1")).await;
    }
    assert_eq!(browser.texts("#film-trail a").await, ["Library", "<i>Show", "Season 10"]);
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn it_is_used_by_arrow_keys_offers_vlc_what_it_cannot_play_and_works_when_cut_off() {
    let (mut cluster, browser) = library("").await;
    browser.sees("#cards", "old").await;
    assert_eq!(browser.texts("#cards strong").await, ["<i>Show", "Amélie à Paris", "Here", "old"]);
    assert_eq!(browser.texts("#cards .here").await.len(), 1);

    for key in [DOWN, RIGHT, RIGHT, RIGHT, ENTER] {
        browser.press(key).await;
    }
    browser.sees("#curtain", "cannot play this film").await;
    let link = browser.evaluate("document.activeElement.href").await;
    let playlist = http::get(link.as_str().unwrap(), &[]).await.text();
    assert!(
        http::get(playlist.lines().last().unwrap(), &[]).await.body
            == std::fs::read(cluster.shell.path("old.avi")).unwrap()
    );

    cluster.kill("c1");
    cluster.kill("n1");
    let is_cut_off = async || {
        http::get(&format!("{}/watch/folder", cluster.url("n2")), &[])
            .await
            .text()
            .contains("\"is_cut_off\":true")
            .then_some(())
    };
    until("n2 is cut off", is_cut_off).await;
    browser.click("#home").await;
    browser.sees("#notice", "line to this site is down").await;
    browser.click("#cards a:nth-child(2)").await;
    browser.sees("#curtain", "The line is down").await;
    browser.click("#cards a").await;
    browser.finds(&format!("{VIDEO}.currentTime > 0.5")).await;
    assert_eq!(browser.complaints().await, [""; 0]);
}
