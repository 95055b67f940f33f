//! A node that nobody visits: it survives two disks, mends itself cheaply, takes disks as they come, and says what is wrong.

use std::fs;

use cluster_tests::chaos::{set_clock, with_own_clock};
use cluster_tests::{Cluster, Line, Lines, Plan, Release, Shell, noise, repository, until};
use matinee_client::{DiskState, Node, Upload};
use serde_json::Value;

use crate::disks::{data_files, empty, node_when, one_node, reads_whole};
use crate::{MB, MBIT};

fn missing(node: &Node) -> usize {
    node.disks.iter().filter(|disk| disk.state == DiskState::Missing).count()
}

/// Whether it exits with 1, and its findings as `CHECK: PROBLEM -> ADVICE`.
async fn doctor(cluster: &Cluster) -> (bool, String) {
    let text = cluster.shell.script("matinee doctor --json >findings || echo failed; cat findings").await;
    let json: Value = serde_json::from_str(text.trim_start_matches("failed")).unwrap();
    let line = |own: &Value| format!("{}: {} -> {}\n", own["check"], own["problem"], own["advice"]);
    (text.starts_with("failed"), json["findings"].as_array().unwrap().iter().map(line).collect())
}

#[tokio::test]
async fn the_only_copy_outlives_two_disks_that_are_emptied_in_mid_stream_and_then_two_more() {
    let cluster = one_node(9, "--layout double-parity --cache 0B").await;
    let (film, disks) = (cluster.put("film", 12 * MB, 2 * MBIT, "n1").await, cluster.disks("n1"));
    let mut viewer = cluster.watch("film", "n1", &film).await;

    // The first two leave room for its groups as they are, and the second two do not.
    for lost in [2, 4] {
        viewer.goes_on(300_000).await;
        disks[lost - 2..lost].iter().for_each(|disk| empty(disk));
        node_when(&cluster, "it can lose two again", |node| {
            missing(node) == lost && node.upkeep.can_lose_disks == Some(2)
        })
        .await;
    }
    viewer.goes_on(600_000).await;
    reads_whole(&cluster, "film", &film).await;
    assert_eq!(
        cluster.client().info("film").await.unwrap().replicas[0].layout.as_deref(),
        Some("double-parity")
    );
    assert!(cluster.shell.run("status").await.text().contains("5 of 9 ok; can lose 2"));
}

#[tokio::test]
async fn a_node_or_a_pinned_edge_that_has_lost_too_much_fetches_only_that_across_its_line() {
    for flag in ["", "--edge"] {
        let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
        let mut plan =
            Plan::new(3, "--layout parity", "--policy static").disks(10).across(&lines, &[("n2", "ship")]);
        plan.nodes[1] += &format!(" {flag}");
        let cluster = plan.start().await;
        let film = cluster.put("film", 12 * MB, MBIT, if flag.is_empty() { "n2" } else { "n1" }).await;
        if !flag.is_empty() {
            cluster.shell.run("pin film --at n2").await.ok();
        }
        until("the ship has it", async || cluster.holders("film").await.contains(&"n2".into()).then_some(()))
            .await;
        lines.set("ship", Line::with_round_trip_ms(100).rate_bps(20 * MBIT).loss(0.005));

        let (holders, disks, before) =
            (cluster.holders("film").await, cluster.disks("n2"), lines.crossed("ship").inwards);
        let kept = data_files(&disks[9]);
        disks[..2].iter().for_each(|disk| empty(disk));
        let is_mended = |ship: &Node| missing(ship) == 2 && ship.upkeep.can_lose_disks == Some(1);
        cluster.status_when("it is mended", |status| is_mended(&status.nodes[1])).await;
        until("it is listed again", async || (cluster.holders("film").await == holders).then_some(())).await;

        // A third of the groups are on both disks, and each of those lacks one block in five.
        let crossed = lines.crossed("ship").inwards - before;
        assert!(crossed < film.len() as u64 / 5 && data_files(&disks[9]) == kept, "{crossed} bytes crossed");
        lines.set("ship", Line::DEAD);
        assert!(cluster_tests::read_all(cluster.client_at("n2").get("film").await).await.unwrap() == film);
    }
}

#[tokio::test]
async fn disks_are_mounted_late_replaced_added_and_taken_away_with_no_restart_and_the_doctor_follows() {
    let mut cluster = Plan::new(2, "", "").disks(4).start().await;
    let (film, disks) = (cluster.put("film", 3 * MB, MBIT, "n2").await, cluster.disks("n2"));
    let all_work = async |cluster: &Cluster, count: usize| {
        let works = |node: &Node| {
            node.disks.iter().map(|disk| disk.state).eq(vec![DiskState::Ok; count])
                && node.upkeep.can_lose_disks == Some(1)
        };
        cluster.status_when("all disks work", |status| works(&status.nodes[1])).await;
    };
    let (has_failed, findings) = doctor(&cluster).await;
    let is_of_folders = |finding: &str| finding.contains("4 of its disks share a file system");
    assert!(!has_failed && findings.lines().map(is_of_folders).eq([true; 2]), "{findings}");

    cluster.kill("n2");
    let aside = disks[0].with_extension("away");
    fs::rename(&disks[0], &aside).unwrap();
    cluster.restart_with("n2", "").await;
    let (has_failed, findings) = until("it is missed", async || {
        Some(doctor(&cluster).await).filter(|(_, findings)| findings.contains("is missing"))
    })
    .await;
    assert!(has_failed && findings.contains("matinee disk replace n2"), "{findings}");
    fs::rename(&aside, &disks[0]).unwrap();
    all_work(&cluster, 4).await;

    cluster.shell.run("disk replace n2 n2/disk2").await.fails(1, "is still there");
    empty(&disks[1]);
    cluster.status_when("it is missed", |status| missing(&status.nodes[1]) == 1).await;
    cluster.shell.run("disk add n2 n2/disk2").await.fails(1, "disk replace");
    cluster.shell.run("disk add n2 n2/disk3/inner").await.fails(2, "inside another");
    cluster.shell.run("disk add n9 fifth").await.fails(1, "--server");
    cluster.shell.script("matinee disk replace n2 n2/disk2; matinee disk add n2 fifth").await;
    until("both have some", async || {
        data_files(&disks[1]).pop().and(data_files(&cluster.shell.path("fifth")).pop())
    })
    .await;
    all_work(&cluster, 5).await;

    cluster.restart_with("n2", "").await;
    all_work(&cluster, 5).await;
    cluster.shell.run("disk remove n2 fifth").await.ok();
    all_work(&cluster, 4).await;
    cluster.kill("n1");
    empty(&disks[2]);
    assert!(cluster_tests::read_all(cluster.client_at("n2").get("film").await).await.unwrap() == film);
    cluster.status_when("no node can be spared", |status| status.can_lose_nodes == Some(0)).await;
    assert!(doctor(&cluster).await.1.contains("it is down"));
}

#[tokio::test]
async fn a_disk_that_is_being_emptied_is_taken_back() {
    let cluster = one_node(4, "--layout parity --disk-rate 200Mbit").await;
    let (film, disks) = (cluster.put("film", 12 * MB, MBIT, "n1").await, cluster.disks("n1"));
    let set_speed = |rate: &str| disks.iter().for_each(|disk| fs::write(disk.join("rate"), rate).unwrap());
    // So that it would take a minute to empty.
    set_speed("500kbit");
    node_when(&cluster, "they are slow", |node| node.bandwidth.capacity_bps == Some(2 * MBIT)).await;
    let is_being_emptied = |node: &Node| node.disks[3].note.as_deref() == Some("it is being emptied");

    cluster.shell.run("disk remove n1 n1/disk4").await.ok();
    node_when(&cluster, "it is being emptied", is_being_emptied).await;
    cluster.shell.run("disk add n1 n1/disk4").await.ok();
    set_speed("200Mbit");

    node_when(&cluster, "all four work", |node| {
        node.disks.iter().map(|disk| disk.state).eq([DiskState::Ok; 4])
    })
    .await;
    until("it has its share", async || data_files(&disks[3]).pop()).await;
    empty(&disks[0]);
    reads_whole(&cluster, "film", &film).await;
}

#[tokio::test]
async fn a_new_folder_in_place_of_a_known_disk_is_named_and_taken_only_after_its_grace() {
    let mut cluster = one_node(3, "--new-disk-grace 8s").await;
    let film = cluster.put("film", MB, MBIT, "n1").await;
    cluster.forget_flag("n1", "--disk");
    cluster.restart_with("n1", "--disk typo").await;
    assert!(cluster.shell.log("n1").contains("may be mistyped"));
    until("it is taken", async || data_files(&cluster.shell.path("typo")).pop()).await;
    reads_whole(&cluster, "film", &film).await;
}

/// Small file systems of their own, in a mount namespace that only the node sees.
#[tokio::test]
async fn spare_replicas_give_way_to_the_rebuild_of_a_full_node() {
    let mounts =
        "for disk in 1 2 3; do mkdir -p n1/disk$disk; mount -t tmpfs -o size=8m none n1/disk$disk; done";
    let script = format!("case \"$*\" in *'--name n1'*) {mounts};; esac; exec \"$0\" \"$@\"");
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-ec", &script].map(String::from).into();
    let cluster =
        Plan { wrapper, ..Plan::new(2, "--layout mirror", "--policy static").disks(3) }.start().await;
    let (client, film) = (cluster.client(), noise("film", MB));
    let put = async |name: &str, copies: Option<u32>| {
        client
            .put(copies.into_iter().fold(Upload::new(name, MB as u64).node("n1"), Upload::copies), &film[..])
            .await
    };
    for name in ["a", "b", "c"] {
        put(name, Some(1)).await.unwrap();
    }
    let mut spare = 0;
    while spare < 20 && put(&spare.to_string(), None).await.is_ok() {
        spare += 1;
    }
    assert!((5..20).contains(&spare), "{spare}");
    cluster.shell.run("set copies 1").await.ok();

    let (pid, disk) = (cluster.pid("n1"), cluster.disks("n1").remove(0));
    cluster.shell.script(&format!("rm -r /proc/{pid}/root{}/*", disk.display())).await;
    node_when(&cluster, "it is rebuilt", |node| missing(node) == 1 && node.upkeep.can_lose_disks == Some(1))
        .await;
    assert!(!cluster.events("remove").await.is_empty());
    reads_whole(&cluster, "a", &film).await;
}

#[tokio::test]
async fn a_titles_own_double_parity_waits_for_an_old_node_and_the_doctor_names_each_release() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = Plan::new(2, "", "--copies 1").disks(4).old(&["n2"]).start().await;
    cluster.shell.write("film", "x");
    let put = format!("put film --layout double-parity --node n1 --server {}", cluster.url("n1"));
    cluster.shell.run(&put).await.fails(1, "needs n2 to be upgraded");
    cluster.shell.variables[2].1 = cluster.url("n1");
    assert!(doctor(&cluster).await.1.contains("0.1.0 on n2"));

    cluster.switch("n2", Release::New).await;
    cluster.shell.run(&put).await.ok();
    assert!(!doctor(&cluster).await.1.contains("releases"));
}

/// NFS refuses to lock a folder in this way.
#[tokio::test]
async fn a_folder_that_cannot_be_locked_is_locked_by_a_file() {
    let wrapper = "strace -f -o /dev/null --seccomp-bpf -e trace=flock -e inject=flock:error=EBADF:when=1";
    let wrapper = wrapper.split(' ').map(String::from).collect();
    let mut cluster = Plan { wrapper, ..Plan::new(1, "", "").disks(1) }.start().await;
    assert!(
        ["n1/disk1/lock", "c1/lock"]
            .iter()
            .all(|name| fs::File::open(cluster.shell.path(name)).unwrap().try_lock().is_err())
    );
    cluster.stop_all().await;
}

#[tokio::test]
async fn removing_the_package_stops_the_servers_and_upgrading_it_does_not() {
    let (shell, script) = (Shell::default(), repository().join("packaging/prerm"));
    shell.write("bin/systemctl", "#!/bin/sh\necho \"$@\"\n");
    let run = async |word| {
        shell.script(&format!("chmod +x bin/*; PATH=bin:$PATH {} {word}", script.display())).await
    };
    assert_eq!(
        [run("upgrade").await.trim(), run("remove").await.trim()],
        ["", "disable --now matinee-node matinee-coordinator"]
    );
}

#[tokio::test]
async fn the_doctor_names_a_full_site_a_spent_quota_and_a_wrong_clock() {
    let mut plan = Plan::new(2, "", "--policy static --copies 1");
    plan.nodes[1] = "--storage 1MB".into();
    let shell = Shell::default();
    ["c1", "n1", "n2"].into_iter().for_each(|name| set_clock(&shell, name, 0));
    let cluster = Plan { wrapper: with_own_clock(), ..plan }.launch(shell).await;
    cluster.ready().await;
    let finds = async |text: &str| {
        until(text, async || Some(doctor(&cluster).await).filter(|(_, found)| found.contains(text))).await.0
    };
    let (is_fault, found) = doctor(&cluster).await;
    assert!(
        !is_fault && ["room", "line", "clock"].iter().all(|check| !found.contains(&format!("{check:?}")))
    );

    cluster.put("film", 990_000, MBIT, "n2").await;
    assert!(!finds("for more room, run `matinee disk add n2 DIR`").await);

    cluster.shell.run("line n2 --quota 1kB/month").await.ok();
    assert!(!finds("its quota is used up").await);

    set_clock(&cluster.shell, "n2", -3600);
    assert!(finds("s behind the leader's").await);
}

#[tokio::test]
async fn a_disk_is_replaced_before_the_node_has_noticed_that_it_has_gone() {
    let cluster = one_node(3, "").await;
    for disk in ["n1/disk1", "n1/disk2", "n1/disk3"] {
        cluster.put("film", 10, MBIT, "n1").await;
        // A rename has the node write a file at the top of each disk, which must not land in the bare folder.
        let script = format!(
            "mv {disk} {disk}.gone; mkdir {disk}; matinee mv film {disk}; matinee disk replace n1 {disk}"
        );
        cluster.shell.script(&script).await;
    }
}
