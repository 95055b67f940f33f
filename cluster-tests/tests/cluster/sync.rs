//! `matinee sync`: what it sends, moves and deletes, also when it is killed, and beside another.

use std::collections::BTreeMap;
use std::time::Duration;

use cluster_tests::{Cluster, Plan, Shell, noise, until};
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::libraries::names;

/// The hash of each file in `films`, by the name that its title should have.
fn files(shell: &Shell) -> BTreeMap<String, String> {
    let files = walkdir::WalkDir::new(shell.path("films"))
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file());
    let entry = |file: walkdir::DirEntry| {
        let name = file.path().strip_prefix(shell.path("")).unwrap().to_str().unwrap().to_owned();
        (name, blake3::hash(&std::fs::read(file.path()).unwrap()).to_string())
    };
    files.map(entry).collect()
}

async fn titles(cluster: &Cluster) -> BTreeMap<String, String> {
    cluster
        .client()
        .list("films/")
        .await
        .unwrap()
        .into_iter()
        .map(|title| (title.name, title.blake3))
        .collect()
}

/// Runs `script` in the folder, and then syncs it.
async fn after(cluster: &Cluster, script: &str, flags: &str) -> Value {
    cluster.shell.script(&format!("mkdir -p films; cd films; {script}")).await;
    cluster.shell.run(&format!("sync films --name films --json {flags}")).await.json()
}

fn start_sync(shell: &Shell, log: &str, flags: &str) -> cluster_tests::Process {
    let line = format!("{} sync films --name films --delete {flags}", Shell::binary().display());
    shell.start(log, &line.split_whitespace().map(String::from).collect::<Vec<_>>())
}

#[tokio::test]
async fn only_what_has_changed_is_read_and_what_has_moved_is_not_sent_again() {
    let cluster = Plan::new(2, "", "").start().await;
    cluster.put("films-2/other.mp4", 10, crate::MBIT, "n1").await;
    let first = "mkdir Show; for name in a.mp4 a.en.srt a-poster.jpg a.nfo b.mkv Show/1.mp4 Show/2.mp4; do echo $name >$name; done; touch -r a.mp4 Show/*";
    assert_eq!(after(&cluster, first, "--dry-run").await["put"].as_array().unwrap().len(), 7);
    assert_eq!(titles(&cluster).await.len(), 0);
    after(&cluster, "", "").await;
    assert_eq!(titles(&cluster).await, files(&cluster.shell));

    let traced = format!(
        "strace -f -e trace=open,openat -o trace {} sync films --name films",
        Shell::binary().display()
    );
    assert!(cluster.shell.script(&traced).await.contains("7 unchanged"));
    let trace = std::fs::read_to_string(cluster.shell.path("trace")).unwrap();
    assert!(trace.contains("films/Show") && !trace.contains(".mp4") && !trace.contains(".srt"), "{trace}");

    // A folder is renamed, two episodes each move up by one, and a file is touched.
    let summary = after(
        &cluster,
        "mv Show/2.mp4 Show/3.mp4; mv Show/1.mp4 Show/2.mp4; mkdir B; mv b.mkv B; touch a.mp4",
        "",
    )
    .await;
    assert_eq!((&summary["put"], summary["moved"].as_array().unwrap().len()), (&json!([]), 3), "{summary}");
    assert_eq!(titles(&cluster).await, files(&cluster.shell));

    let changes = "mv Show/2.mp4 x; mv Show/3.mp4 Show/2.mp4; mv x Show/3.mp4; echo A.mp4 >a.mp4; rm a.nfo";
    let summary = after(&cluster, changes, "").await;
    assert_eq!((summary["put"].as_array().unwrap().len(), &summary["deleted"]), (2, &json!([])), "{summary}");
    let summary = after(&cluster, "rm a.mp4; mkdir a.mp4; echo new >a.mp4/a.mp4", "--delete").await;
    assert_eq!(summary["deleted"], json!(["films/a.mp4", "films/a.nfo"]));
    assert_eq!(titles(&cluster).await, files(&cluster.shell));
    assert!(names(&cluster).await.contains(&"films-2/other.mp4".into()));
}

#[tokio::test]
async fn delete_removes_nothing_where_the_folder_is_empty_unmounted_or_not_all_read() {
    let cluster = Plan::new(1, "", "").start().await;
    let disk = Shell::in_memory();
    disk.write("c.mp4", "c");
    after(&cluster, &format!("echo a >a.mp4; echo b >b.mp4; ln -s {} usb", disk.path("").display()), "")
        .await;
    let before = titles(&cluster).await;
    assert_eq!(before.len(), 3);

    let mishaps = [
        ("rm films/usb; mkdir films/usb", "looks unmounted"),
        ("rmdir films/usb; ln -s nowhere films/usb", "could not all be read"),
        ("rm -r films; mkdir -p films/lost+found; touch films/poster.jpg", "empty"),
        ("rm -r films", "cannot read"),
    ];
    for (script, cause) in mishaps {
        cluster.shell.script(script).await;
        cluster.shell.run("sync films --name films --delete").await.fails(1, cause);
        let now = titles(&cluster).await;
        assert!(before.keys().all(|name| now.contains_key(name)), "{script}");
    }
}

#[tokio::test]
async fn delete_spares_films_among_which_a_playlist_has_strayed_and_what_was_put_by_its_name() {
    let cluster = Plan::new(1, "", "").start().await;
    after(
        &cluster,
        "mkdir x .y; for name in a.mp4 ...b.mp4 x/c.mp4 .y/d.mp4 e.txt; do echo $name >$name; done",
        "",
    )
    .await;
    cluster
        .shell
        .script(
            "matinee put films/.y/d.mp4 --name films/.y/d.mp4; matinee put films/e.txt --name films/e.txt",
        )
        .await;
    let before = titles(&cluster).await;
    assert_eq!(before, files(&cluster.shell));

    let hls = |segment: &str| format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{segment}\n");
    let playlists = [
        (String::new(), true),
        (hls("https://tv/0.ts"), true),
        (hls("lacking.ts"), false),
        (hls("a.mp4"), false),
    ];
    for (playlist, is_passed_over) in playlists {
        cluster.shell.write("films/list.m3u8", &playlist);
        let run = cluster.shell.run("sync films --name films --delete").await;
        assert_eq!(run.status, Some(i32::from(!is_passed_over)), "{}", run.stderr);
        assert_eq!(titles(&cluster).await, before, "{playlist}");
    }

    // Segments that were stored before their playlist had been written do give way to it.
    after(&cluster, "rm list.m3u8; mkdir live; echo 0 >live/0.ts", "").await;
    cluster.shell.write("films/live/a.m3u8", hls("0.ts"));
    let summary = after(&cluster, "", "--delete").await;
    assert_eq!((&summary["deleted"], &summary["put"]), (&json!(["films/live/0.ts"]), &json!(["films/live"])));
}

#[tokio::test]
async fn with_no_prefix_it_neither_moves_nor_deletes_what_came_from_elsewhere() {
    let cluster = Plan::new(1, "", "").start().await;
    let script = "mkdir one two; echo same >one/a.mp4; cp -p one/a.mp4 two/b.mp4; echo c >two/c.mp4
                  matinee put two --name kept
                  matinee sync one --delete; matinee sync two --delete; rm two/c.mp4; matinee sync two --delete";
    cluster.shell.script(script).await;
    assert_eq!(names(&cluster).await, ["a.mp4", "b.mp4", "kept/b.mp4", "kept/c.mp4"]);
}

#[tokio::test]
async fn runs_that_are_killed_at_random_or_overlap_end_with_the_prefix_equal_to_the_folder() {
    let (cluster, mut random) = (Plan::new(2, "", "").start().await, rand_pcg::Pcg64Mcg::seed_from_u64(1));
    let shell = &cluster.shell;
    for round in 0..8 {
        for step in 0..12 {
            let [name, other] = [(); 2]
                .map(|()| format!("films/{}/{}.mp4", random.random_range(0..3), random.random_range(0..8)));
            match random.random_range(0..4) {
                0 => drop(std::fs::rename(shell.path(&name), shell.path(&other))),
                1 => drop(std::fs::remove_file(shell.path(&name))),
                _ => shell.write(&name, noise(&format!("{round} {step}"), random.random_range(1..300_000))),
            }
        }
        for _ in 0..3 {
            let _killed = start_sync(shell, "killed", "");
            tokio::time::sleep(Duration::from_millis(random.random_range(0..250))).await;
        }

        // One begins before a file comes and the other after, and neither may take it for deleted.
        let mut first = start_sync(shell, "first", "");
        shell.write(&format!("films/late-{round}.mp4"), format!("{round}"));
        let mut second = start_sync(shell, "second", "");
        assert!(
            first.ended().await.success() && second.ended().await.success(),
            "{}{}",
            shell.log("first"),
            shell.log("second")
        );
        assert_eq!(titles(&cluster).await, files(shell), "round {round}");
    }
}

#[tokio::test]
async fn watching_waits_until_a_file_has_stopped_growing_and_follows_moves_and_deletions() {
    let cluster = Plan::new(1, "", "").start().await;
    let shell = &cluster.shell;
    shell.write("films/old.mp4", "old");
    let _watcher = start_sync(shell, "watcher", "--watch --settle 3s");
    let is_equal = async || (titles(&cluster).await == files(shell)).then_some(());
    until("the first pass", is_equal).await;

    shell.script("for part in $(seq 25); do echo $part >>films/growing.mp4; sleep 0.2; done; mv films/old.mp4 films/new.mp4").await;
    until("it has followed", is_equal).await;
    shell.script("rm films/growing.mp4").await;
    until("it has deleted", is_equal).await;

    let log = shell.log("watcher");
    assert_eq!(
        ["put films/growing", "put films/new", "moved films/old"].map(|line| log.matches(line).count()),
        [1, 0, 1],
        "{log}"
    );
}
