//! `up` and `demo`, and the promises of `cluster.json`.

use std::os::unix::fs::PermissionsExt;

use cluster_tests::{Shell, Up, Viewer, noise, read_all, until};
use matinee_client::{Client, Upload};
use rustix::process::Signal;

use crate::{MB, MBIT};

fn client_at(up: &Up, node: &str) -> Client {
    Client::new([up.url(node)]).unwrap().with_token(up.description["token"].as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn streams_outlive_the_leader_and_the_next_one_admits_and_takes_uploads() {
    let (shell, film) = (Shell::default(), noise("film", 5 * MB));
    let up = Up::start(&shell, "--nodes 2 --copies 1 --policy static --link 3Mbit").await;
    let (holder, home) = (client_at(&up, "n1"), client_at(&up, "n2"));
    // Viewers of one title would share a grant.
    for name in ["a", "b", "c", "d"] {
        holder.put(Upload::new(name, film.len() as u64).rate_bps(MBIT).node("n1"), &film[..]).await.unwrap();
    }
    let mut viewers = Vec::new();
    for (client, name) in [(&holder, "a"), (&home, "a"), (&home, "b")] {
        viewers.push(Viewer::watch(client.play_steady(name, 0).await.unwrap(), film.clone()));
    }

    let leader = home.status().await.unwrap().leader.unwrap();
    up.kill(&leader);
    for viewer in &mut viewers {
        viewer.goes_on(200_000).await;
    }

    let third = until("a new leader admits", async || home.play_steady("c", 0).await.ok()).await;
    assert!(
        home.play("d", 0).await.unwrap_err().to_string().contains("the link is full"),
        "it knows the old grants"
    );
    drop(third);
    home.put(Upload::new("more", 1000), &film[..1000]).await.unwrap();
    assert_ne!(home.status().await.unwrap().leader.unwrap(), leader);
    assert!(shell.log("up").contains(&format!("{leader} has stopped")));
}

#[tokio::test]
async fn after_every_process_is_killed_up_brings_back_every_acknowledged_title() {
    let shell = Shell::default();
    let up = Up::start(&shell, "--link 77Mbit").await;
    let client = client_at(&up, "n1");
    let title = |number: usize| (format!("title {number}"), noise(&number.to_string(), 10_000 * number));

    // The kill comes while an upload is under way.
    let mut acknowledged = 0;
    let uploads = async {
        loop {
            let (name, data) = title(acknowledged);
            let put = client.put(Upload::new(name, data.len() as u64), &data[..]);
            let kill = async {
                if acknowledged == 12 {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                    up.process.signal(Signal::STOP);
                    up.members().for_each(|member| up.kill(member["name"].as_str().unwrap()));
                    up.process.signal(Signal::KILL);
                }
            };
            let (Ok(_), ()) = tokio::join!(put, kill) else { break };
            acknowledged += 1;
        }
    };
    uploads.await;
    up.children_ended().await;
    assert!(acknowledged >= 12);

    let again = Up::start(&shell, "").await;
    assert_eq!(again.description["token"], up.description["token"]);
    assert_eq!(shell.run("status --json").await.json()["link"]["capacity_bps"], 77 * MBIT);
    for (name, data) in (0..acknowledged).map(title) {
        assert!(read_all(client_at(&again, "n3").get(&name).await).await.unwrap() == data, "{name}");
    }
}

#[tokio::test]
async fn a_dead_child_stays_dead_until_its_argv_is_run_and_a_signal_stops_the_rest() {
    let shell = Shell::default();
    shell.write("film.mp4", noise("film", 1000));
    let mut up = Up::start(&shell, "--nodes 2 --coordinators 1 --disks 3 film.mp4").await;
    assert_eq!(shell.path("cluster/cluster.json").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(up.member("n1")["disks"].as_array().unwrap().len(), 3);
    until("it says where to watch", async || shell.log("up").contains("Watch http://").then_some(())).await;
    shell.run("up --dir cluster").await.fails(1, "already running");

    let n2_is = async |state: &str| {
        (shell.run("status --json").await.json()["nodes"][1]["state"] == state).then_some(())
    };
    up.kill("n2");
    until("n2 is down", async || n2_is("down").await).await;
    until("up has noticed", async || shell.log("up").contains("n2 has stopped").then_some(())).await;
    let argv: Vec<String> = serde_json::from_value(up.member("n2")["argv"].clone()).unwrap();
    let again = shell.start("n2", &argv);
    until("n2 is back", async || n2_is("up").await).await;
    drop(again);

    up.process.signal(Signal::TERM);
    assert!(up.process.ended().await.success());
    up.children_ended().await;
    shell.run("ls").await.fails(1, "matinee up");
    shell.run("up --dir cluster --nodes 1").await.fails(2, "cannot have fewer");
}

#[tokio::test]
async fn children_do_not_outlive_an_up_that_is_killed() {
    let shell = Shell::default();
    let up = Up::start(&shell, "--nodes 1 --coordinators 1").await;
    up.process.signal(Signal::KILL);
    up.children_ended().await;
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    Shell::default()
        .run(&format!("up --dir cluster --port {port}"))
        .await
        .fails(1, &format!("cannot listen on port {port}"));
}

#[tokio::test]
async fn the_demo_streams_video_with_no_input_and_leaves_other_folders_alone() {
    let shell = Shell::default();
    let printed = shell.run("demo --port 0 --duration 9s").await.text();
    let mut rows = printed.lines().filter(|line| line.starts_with(" 0:0"));
    assert!(rows.any(|row| row.contains('█') && row.contains("iB ")), "{printed}");
    assert!(printed.contains("MiB of video was streamed"), "{printed}");

    shell.write("mine/film.mp4", "");
    shell.run("demo --port 0 --dir mine").await.fails(1, "is not empty");
}

#[tokio::test]
async fn a_load_is_stocked_beside_an_edge_and_watches_no_subtitles() {
    let shell = Shell::default();
    let _up = Up::start(&shell, "--nodes 2 --edges 1 --coordinators 1").await;
    let load = "load --stock --titles 6 --length 1s --viewers 6 --duration 2s --json";
    assert!(shell.run(load).await.json()["admitted"].as_u64() > Some(0));

    shell.write("film.srt", "1\n00:00:01,000 --> 00:00:02,000\nHello\n");
    shell.run("put film.srt --name other/film.srt").await.ok();
    shell.run("load --prefix other/").await.fails(1, "no titles to watch");
}
