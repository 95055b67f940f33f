//! The dashboard in headless Chromium, and the routes behind it.

use cluster_tests::{Browser, Cluster, Plan, Process, Shell, TOKEN, Up, http, noise, read_all, until};
use matinee_client::{Client, NodeState, Parts, Setting, Status, Upload};
use serde_json::Value;

use crate::MBIT;

/// Eight seconds of H.264 and AAC, at about 4 Mbit/s.
const SAMPLE: &str = "/usr/share/forensics-samples/original-files/movie2/movie-hello.mp4";
const VIDEO: &str = "document.querySelector('video')";
const ENTER: &str = "\u{e007}";

fn labelled(label: &str) -> String {
    format!("[aria-label={label:?}]")
}

fn streams(status: &Status) -> u32 {
    status.nodes.iter().map(|node| node.streams).sum()
}

async fn give_token(browser: &Browser, token: &str) {
    browser.type_into("#token", &format!("{token}{ENTER}")).await;
}

async fn seconds(browser: &Browser, expression: &str) -> f64 {
    browser.evaluate(expression).await.as_f64().unwrap()
}

async fn starts_to_play(browser: &Browser) {
    let position = format!("{VIDEO}.currentTime");
    until("the video plays", async || (seconds(browser, &position).await > 0.0).then_some(())).await;
}

/// Waits until the picture has come to `position_s`. Every look at the status on the way counts one stream.
async fn plays_as_one_stream_to(position_s: f64, browser: &Browser, cluster: &Cluster, home: &str) {
    let client = cluster.client_at(home);
    let arrived = async || {
        let status = client.status().await.unwrap();
        assert_eq!(streams(&status), 1, "{status:#?}");
        assert_eq!(browser.evaluate(&format!("{VIDEO}.error")).await, Value::Null);
        (seconds(browser, &format!("{VIDEO}.currentTime")).await >= position_s).then_some(())
    };
    until(&format!("the video has played to {position_s} s"), arrived).await;
}

#[tokio::test]
async fn a_video_is_uploaded_played_remotely_and_sought_and_outlives_its_source_as_one_stream() {
    let mut cluster = Plan::new(3, "", "--copies 2 --policy static").start().await;
    let looping = format!("ffmpeg -v error -stream_loop 9 -i {SAMPLE} -c copy -movflags +faststart film.mp4");
    cluster.shell.run_program(&looping.split(' ').collect::<Vec<_>>()).await.ok();
    let browser = Browser::start(&cluster.shell).await;

    browser.open(&cluster.url("n1")).await;
    browser.sees("#library-note", "No titles yet").await;
    browser.drop_file(&cluster.shell.path("film.mp4")).await;
    give_token(&browser, TOKEN).await;
    browser.sees("#uploads", "Stored.").await;
    let stored = http::get(&format!("{}/dashboard/titles", cluster.url("n1")), &[]).await.text();
    assert!(
        stored.contains(&cluster.shell.path("film.mp4").metadata().unwrap().len().to_string()),
        "{stored}"
    );

    // On a thin link the browser cannot fetch the rest of the film before its source is killed.
    cluster.client().set(Setting::Link(Some(8 * MBIT))).await.unwrap();
    let holders = cluster.holders("film.mp4").await;
    let home = cluster.nodes().into_iter().find(|node| !holders.contains(node)).unwrap();
    browser.open(&cluster.url(&home)).await;
    browser.click(&labelled("Play film.mp4")).await;
    browser.sees("#route", "Remote").await;
    starts_to_play(&browser).await;
    let admitted = cluster.client().status().await.unwrap().admissions;
    plays_as_one_stream_to(2.0, &browser, &cluster, &home).await;

    let buffered = format!("{VIDEO}.buffered.end({VIDEO}.buffered.length - 1)");
    assert!(seconds(&browser, &buffered).await < 45.0, "the seek needs a new request");
    browser.evaluate(&format!("{VIDEO}.currentTime = 45")).await;
    plays_as_one_stream_to(47.0, &browser, &cluster, &home).await;

    let status = cluster.client().status().await.unwrap();
    let source = status.nodes.iter().find(|node| node.streams == 1).unwrap().name.clone();
    assert!(holders.contains(&source));
    cluster.kill(&source);
    // Some more than `buffered` is on its way, in the node and in the browser's own cache.
    let beyond_s = seconds(&browser, &buffered).await + 8.0;
    plays_as_one_stream_to(beyond_s, &browser, &cluster, &home).await;

    browser.sees("#health", "1 node down").await;
    let status = cluster.client_at(&home).status().await.unwrap();
    let feeding = status.nodes.iter().find(|node| node.streams == 1).unwrap();
    assert!(feeding.name != source && holders.contains(&feeding.name), "{status:#?}");
    assert_eq!(status.admissions, admitted, "neither the seek nor the failover is a new viewer");
    assert!(seconds(&browser, &format!("{VIDEO}.getVideoPlaybackQuality().totalVideoFrames")).await > 100.0);
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn a_folder_title_plays_where_the_browser_can_and_otherwise_gives_its_address() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    for (name, muxer) in [("hls", "-hls_playlist_type vod hls/index.m3u8"), ("dash", "dash/index.mpd")] {
        std::fs::create_dir(cluster.shell.path(name)).unwrap();
        let line = format!("ffmpeg -v error -i {SAMPLE} -c copy {muxer}");
        cluster.shell.run_program(&line.split(' ').collect::<Vec<_>>()).await.ok();
        cluster.shell.run(&format!("put {name} --node n1")).await.ok();
    }
    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n2")).await;

    for (name, content_type) in [("hls", "application/vnd.apple.mpegurl"), ("dash", "application/dash+xml")] {
        browser.click(&labelled(&format!("Play {name}"))).await;
        if browser.evaluate(&format!("{VIDEO}.canPlayType({content_type:?})")).await == "" {
            browser.sees("#curtain", "This browser cannot play it").await;
        } else {
            browser.sees("#route", "Remote").await;
            starts_to_play(&browser).await;
        }
        let address = browser.evaluate("document.querySelector('#address').value").await;
        assert_eq!(http::get(address.as_str().unwrap(), &[]).await.header("content-type"), content_type);
    }
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn the_library_pages_searches_and_deletes_and_shows_names_as_text() {
    let cluster = Plan::new(1, "", "").start().await;
    let odd = "<img src=x onerror=alert(1)>/50% #1? ä+&.mp4";
    for name in (1..=20).map(|number| format!("film {number:02}")).chain([odd.into()]) {
        cluster.put(&name, 100, MBIT, "n1").await;
    }
    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n1")).await;

    browser.sees("#titles", odd).await;
    browser.sees("#events", odd).await;
    assert_eq!(browser.texts("#titles tr").await.len(), 15);
    assert_eq!(browser.texts("main img, #hit, #cut, .power").await, [""; 0]);
    browser.click("#next").await;
    browser.sees("#titles", "film 20").await;
    assert_eq!(browser.texts("#titles .title").await[0], "film 15");

    browser.type_into("#search", &odd[..33]).await;
    browser.click(&labelled(&format!("Delete {odd}"))).await;
    assert_eq!(browser.texts("#titles .title").await, [odd]);
    browser.click("#question-yes").await;
    give_token(&browser, TOKEN).await;
    browser.sees("#library-note", "No name starts with").await;
    assert_eq!(cluster.client().list("").await.unwrap().len(), 20);

    cluster.shell.write("film 01", noise("another", 200));
    browser.type_into("#files", cluster.shell.path("film 01").to_str().unwrap()).await;
    browser.sees("#question", "Replace this title?").await;
    browser.click("#question-no").await;
    browser.sees("#uploads", "Not uploaded").await;
    assert_eq!(cluster.client().info("film 01").await.unwrap().size_bytes, 100);
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn the_page_says_why_a_viewer_is_refused_and_when_it_has_lost_its_leader_or_its_node() {
    let mut cluster = Plan::new(2, "", "--copies 1 --policy static --link 1Mbit").start().await;
    let sample = std::fs::read(SAMPLE).unwrap();
    let upload = Upload::new("film.mp4", sample.len() as u64).node("n1");
    cluster.client_at("n1").put(upload, &sample[..]).await.unwrap();
    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n2")).await;

    browser.click(&labelled("Play film.mp4")).await;
    browser.sees("#curtain", "The link is full").await;
    browser.sees("#events", "refused a viewer").await;
    cluster.client().set(Setting::Link(None)).await.unwrap();
    browser.click("#curtain button").await;
    starts_to_play(&browser).await;
    browser.click("#stop").await;

    cluster.kill("n2");
    browser.sees("#alerts", "This page has lost its node, n2").await;
    assert_eq!(browser.texts("#alerts a").await, ["Open n1"]);
    cluster.restart("n2");
    browser.sees("#health", "Healthy").await;

    cluster.kill("c1");
    browser.sees("#alerts", "finds no leader").await;
}

#[tokio::test]
async fn the_page_names_a_node_that_no_other_reaches() {
    let cluster = Plan::new(2, "", "").start().await;
    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n1")).await;

    cluster.wires.cut("n1", "n2");
    browser.sees("#risks", &format!("No other node reaches n2 at {}", cluster.address("n2"))).await;
    browser.sees("#sites", "unreachable").await;
    cluster.wires.heal();
    browser.sees("#health", "Healthy").await;
}

#[tokio::test]
async fn a_private_cluster_shows_nothing_without_the_token_and_plays_with_it() {
    let cluster = Plan::new(1, "--private", "").start().await;
    cluster.shell.run(&format!("put {SAMPLE} --name film.mp4")).await.ok();
    let bearer = format!("Bearer {TOKEN}");
    for route in ["overview", "events", "titles", "ticket?name=film.mp4", "token"] {
        let url = format!("{}/dashboard/{route}", cluster.url("n1"));
        assert_eq!(http::get(&url, &[]).await.status, 401, "{route}");
        assert_eq!(http::get(&url, &[("authorization", "Bearer wrong")]).await.status, 401, "{route}");
        assert!(http::get(&url, &[("authorization", &bearer)]).await.status < 300, "{route}");
    }

    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n1")).await;
    give_token(&browser, "not-the-token").await;
    browser.sees("#token-error", "The token is not this cluster's").await;
    browser.evaluate("document.querySelector('#token').value = ''").await;
    give_token(&browser, TOKEN).await;
    browser.click(&labelled("Play film.mp4")).await;
    browser.sees("#route", "Local").await;
    starts_to_play(&browser).await;

    let traces =
        "[location.href, document.cookie, ...performance.getEntries().map((entry) => entry.name)].join()";
    assert!(!browser.evaluate(traces).await.as_str().unwrap().contains(TOKEN));
}

#[tokio::test]
async fn the_page_shows_parts_and_says_when_a_viewer_plays_from_them() {
    // The film is too large for a replica on n2, so only parts of it can be kept there.
    let mut plan = Plan::new(2, "", "--copies 1");
    plan.nodes[1] = "--storage 40MB".into();
    let cluster = plan.start().await;
    let mut film = std::fs::read(SAMPLE).unwrap();
    let sample_bytes = film.len();
    film.resize(41_000_000, 0);
    let upload = Upload::new("film.mp4", film.len() as u64).rate_bps(4 * MBIT).node("n1");
    cluster.client_at("n1").put(upload, &film[..]).await.unwrap();
    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n2")).await;
    browser.sees(".site:nth-child(2) .leads", "nobody needs the link").await;

    let _first = cluster.watch("film.mp4", "n2", &film.into()).await;
    browser.sees(".site:nth-child(2) .leads", "1 viewer on parts").await;
    browser.sees(".site:nth-child(2) .leads", "median 0:").await;
    let has_sample =
        |status: &Status| status.nodes[1].parts.is_some_and(|parts| parts.used_bytes > sample_bytes as u64);
    cluster.status_when("the start of the film is at n2", has_sample).await;
    browser.sees(".site:nth-child(2) .key.parts", "MiB").await;
    assert!(seconds(&browser, "document.querySelectorAll('.track .parts')[1].offsetWidth").await > 3.0);

    browser.click(&labelled("Play film.mp4")).await;
    browser.sees("#route-detail", "n2 has no whole copy. It began with no grant on the link").await;
    starts_to_play(&browser).await;
    assert_eq!(browser.complaints().await, [""; 0]);
}

/// Returns the address that it prints, with the token.
async fn start_demo(shell: &mut Shell) -> (Process, String) {
    shell.variables.push(("TMPDIR".into(), shell.path("").to_str().unwrap().into()));
    let argv =
        [Shell::binary().to_str().unwrap(), "demo", "--port", "0", "--dir", "cluster"].map(String::from);
    let demo = shell.start("demo", &argv);
    let printed = async || {
        shell.log("demo").split_whitespace().find(|word| word.contains("/#token=")).map(String::from)
    };
    (demo, until("the demo prints the dashboard's address", printed).await)
}

#[tokio::test]
async fn the_demos_link_is_cut_and_mended_and_its_viewers_wait_and_go_on() {
    let mut shell = Shell::default();
    let (_demo, address) = start_demo(&mut shell).await;
    let (url, _) = address.split_once("/#").unwrap();
    let (browser, client) = (Browser::start(&shell).await, Client::new([url]).unwrap());
    let sites_when = async |what: &str, condition: fn(&[Parts]) -> bool| {
        let look = async || {
            let sites: Option<Vec<_>> =
                client.status().await.ok()?.nodes.iter().map(|node| node.parts).collect();
            sites.filter(|sites| condition(sites))
        };
        until(what, look).await
    };
    browser.open(&address).await;

    // A reel is the clip ten times over, and every frame of it decodes.
    let reel = read_all(client.get("reel-01.mp4").await).await.unwrap();
    shell.write("reel.mp4", reel);
    let count =
        "ffprobe -v error -count_frames -show_entries stream=nb_read_frames,duration -of csv=p=0 reel.mp4";
    let probed = shell.run_program(&count.split(' ').collect::<Vec<_>>()).await.text();
    assert_eq!(probed.trim(), "60.000000,1440");

    sites_when("a site has leads", |sites| sites.iter().any(|site| site.median_lead_ms > Some(2000))).await;
    assert_eq!(http::send("POST", &format!("{url}/dashboard/demo/cut"), &[], &[]).await.status, 401);
    browser.click("#cut").await;
    browser.sees("#link", "It is cut").await;
    browser.sees("#sites .waiting", "waiting").await;
    browser.sees("#health", "waiting").await;
    browser.sees("#health", "3 nodes unreachable").await;

    browser.click("#cut").await;
    browser.sees("#cut", "Cut the link").await;
    sites_when("nobody waits", |sites| sites.iter().all(|site| site.waiting_viewers == 0)).await;
    browser.sees("#health", "Healthy").await;
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn the_demo_has_room_for_a_video_of_ones_own() {
    let mut shell = Shell::default();
    let (_demo, address) = start_demo(&mut shell).await;
    let (url, _) = address.split_once("/#").unwrap();
    // It is larger than either site's room.
    let film = cluster_tests::noise("mine", 40 * crate::MB);
    shell.write("mine.bin", &film);

    shell.run("put mine.bin --rate 4Mbit").await.ok();
    assert!(http::get(&format!("{url}/v/mine.bin"), &[]).await.body == film);
}

#[tokio::test]
async fn the_demos_buttons_kill_restart_and_start_a_hit_and_need_the_token() {
    let mut shell = Shell::default();
    let (_demo, address) = start_demo(&mut shell).await;
    let (url, _) = address.split_once("/#").unwrap();
    let described = || std::fs::read(shell.path("cluster/cluster.json")).unwrap();
    let pid_of_n2 = || serde_json::from_slice::<Value>(&described()).unwrap()["nodes"][1]["pid"].clone();
    let first_pid = pid_of_n2();

    let kill = format!("{url}/dashboard/demo/kill/n2");
    assert_eq!(http::send("POST", &kill, &[], &[]).await.status, 401);
    let preflight = http::send("OPTIONS", &kill, &[("origin", "http://elsewhere.invalid")], &[]).await;
    assert_eq!(preflight.header("access-control-allow-origin"), "");

    let (browser, client) = (Browser::start(&shell).await, Client::new([url]).unwrap());
    let n2_is = async |state| client.status().await.ok().filter(|status| status.nodes[1].state == state);
    browser.open(&address).await;
    // The button moves while the page is first filled in, so a click may miss it. A second one does nothing.
    until("the hit has begun", async || {
        browser.click("#hit").await;
        browser.texts("#hit").await.concat().contains("Everyone wants reel-").then_some(())
    })
    .await;
    assert_eq!(browser.evaluate("location.hash").await, "");

    browser.click(&labelled("Kill n2")).await;
    until("n2 is down", async || n2_is(NodeState::Down).await).await;
    browser.click(&labelled("Restart n2")).await;
    until("n2 is back", async || n2_is(NodeState::Up).await).await;
    until("cluster.json has the new process", async || (pid_of_n2() != first_pid).then_some(())).await;
    assert_eq!(browser.texts("dialog").await, [""; 0]);
}

#[tokio::test]
async fn any_other_cluster_serves_the_page_under_a_strict_policy_and_has_no_demo_routes() {
    let mut shell = Shell::default();
    shell.variables.push(("MATINEE_DEMO_SOCKET".into(), shell.path("socket").to_str().unwrap().into()));
    let up = Up::start(&shell, "--nodes 1 --coordinators 1").await;
    let (url, bearer) = (up.url("n1"), format!("Bearer {}", up.description["token"].as_str().unwrap()));
    let announcement = format!("The dashboard is at {url}/");
    until("up says where it is", async || shell.log("up").contains(&announcement).then_some(())).await;

    let page = http::get(url, &[]).await;
    assert!(page.header("content-security-policy").starts_with("default-src 'none'; script-src 'self';"));
    assert!(page.header("content-security-policy").contains("frame-ancestors 'none'"));
    assert_eq!(http::get(&format!("{url}/dashboard/files/tsconfig.json"), &[]).await.status, 404);

    let kill = format!("{url}/dashboard/demo/kill/n1");
    assert_eq!(http::send("POST", &kill, &[("authorization", &bearer)], &[]).await.status, 404);
}
