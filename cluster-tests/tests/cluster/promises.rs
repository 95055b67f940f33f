//! What each release has stored and promised, checked against this one.

use std::collections::BTreeSet;
use std::path::Path;

use cluster_tests::{Plan, Shell, read_all, repository};

/// Every field, value and call in the protos under `folder`, each with the message or service that it is in.
fn declarations(folder: &Path) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let files = walkdir::WalkDir::new(folder).into_iter().flatten();
    for file in files.filter(|file| file.path().extension().is_some_and(|extension| extension == "proto")) {
        let (text, mut scope) = (std::fs::read_to_string(file.path()).unwrap(), Vec::new());
        for line in
            text.lines().map(|line| line.split("//").next().unwrap().trim()).filter(|line| !line.is_empty())
        {
            if line == "}" {
                scope.pop();
            } else if line.ends_with('{') || line.starts_with("package") {
                scope.push(line);
            } else {
                found.insert(format!("{} {line}", scope.join(" ")));
            }
        }
    }
    found
}

fn releases() -> Vec<std::path::PathBuf> {
    let releases: Vec<_> = std::fs::read_dir(repository().join("cluster-tests/releases"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!releases.is_empty());
    releases
}

#[test]
fn nothing_that_a_releases_protos_declared_has_gone_or_changed() {
    let now = declarations(&repository().join("proto"));
    for release in releases() {
        let then = declarations(&release);
        assert!(then.len() > 200);
        assert_eq!(then.difference(&now).collect::<Vec<_>>(), [] as [&String; 0], "{release:?}");
    }
}

#[tokio::test]
async fn what_each_release_stored_opens_whole() {
    for (release, loses_a_disk) in
        releases().into_iter().flat_map(|release| [(release.clone(), false), (release, true)])
    {
        let shell = Shell::default();
        shell.run_program(&["tar", "-xzf", release.join("stored.tar.gz").to_str().unwrap()]).await.ok();
        if loses_a_disk {
            std::fs::remove_dir_all(shell.path("n1/disk2")).unwrap();
        }
        let cluster = Plan::new(1, "", "").disks(3).launch(shell).await;
        cluster.ready().await;

        let (client, original) = (cluster.client(), std::fs::read(cluster.shell.path("original")).unwrap());
        let status = client.status().await.unwrap();
        assert_eq!(
            (status.link.capacity_bps, status.policy.as_str(), status.titles),
            (Some(77_000_000), "lru", 4)
        );
        for layout in ["parity", "mirror", "segment"].into_iter().take(if loses_a_disk { 2 } else { 3 }) {
            assert!(read_all(client.get(layout).await).await.unwrap() == original, "{layout} of {release:?}");
        }
        let segment = cluster_tests::http::get(&format!("{}/v/folder/0.ts", cluster.url("n1")), &[]).await;
        assert!(segment.body == original);

        assert_eq!(cluster.shell.run("restore backup --json").await.json()["titles"], 4);
        let address = std::fs::read_to_string(cluster.shell.path("address")).unwrap();
        assert!(
            cluster_tests::http::get(&format!("{}{}", cluster.url("n1"), address.trim()), &[]).await.body
                == original
        );
    }
}
