//! What each release has stored and promised, checked against this one.

use std::collections::BTreeSet;
use std::path::Path;

use cluster_tests::{Plan, SECRET, Shell, TOKEN, http, read_all, repository, until};
use matinee_client::Client;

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

async fn unpack(release: &Path) -> Shell {
    let shell = Shell::default();
    shell.run_program(&["tar", "-xzf", release.join("stored.tar.gz").to_str().unwrap()]).await.ok();
    shell
}

/// Those that were recorded with an edge, `double-parity` and S3's records.
fn releases_since_0_2_0() -> impl Iterator<Item = std::path::PathBuf> {
    releases().into_iter().filter(|release| !release.ends_with("0.1.0"))
}

#[tokio::test]
async fn what_each_release_stored_opens_whole() {
    for (release, loses_a_disk) in
        releases().into_iter().flat_map(|release| [(release.clone(), false), (release, true)])
    {
        let (disks, policy, titles) =
            if release.ends_with("0.1.0") { (3, "lru", 4) } else { (5, "demand", 11) };
        let shell = unpack(&release).await;
        if loses_a_disk {
            std::fs::remove_dir_all(shell.path("n1/disk2")).unwrap();
        }
        let cluster = Plan::new(1, "", "").disks(disks).launch(shell).await;
        let client = cluster.client();
        cluster.ready().await;
        let status = client.status().await.unwrap();

        let original = std::fs::read(cluster.shell.path("original")).unwrap();
        assert_eq!(
            (status.link.capacity_bps, status.policy.as_str(), status.titles),
            (Some(77_000_000), policy, titles)
        );
        for layout in ["parity", "mirror", "segment"].into_iter().take(if loses_a_disk { 2 } else { 3 }) {
            assert!(read_all(client.get(layout).await).await.unwrap() == original, "{layout} of {release:?}");
        }
        let segment = http::get(&format!("{}/v/folder/0.ts", cluster.url("n1")), &[]).await;
        assert!(segment.body == original);

        assert_eq!(cluster.shell.run("restore backup --json").await.json()["titles"], titles);
        let address = std::fs::read_to_string(cluster.shell.path("address")).unwrap();
        assert!(http::get(&format!("{}{}", cluster.url("n1"), address.trim()), &[]).await.body == original);
    }
}

#[tokio::test]
async fn each_releases_double_parity_opens_with_any_two_neighbouring_disks_gone() {
    for (release, first) in
        releases_since_0_2_0().flat_map(|release| [1, 3, 5].map(|first| (release.clone(), first)))
    {
        let shell = unpack(&release).await;
        for disk in [first, first % 5 + 1] {
            std::fs::remove_dir_all(shell.path(&format!("n1/disk{disk}"))).unwrap();
        }
        let cluster = Plan::new(1, "", "").disks(5).launch(shell).await;
        cluster.ready().await;
        cluster.shell.script("matinee get double-parity -o - | cmp - original").await;
    }
}

#[tokio::test]
async fn each_releases_renames_timelines_and_objects_open_whole() {
    for release in releases_since_0_2_0() {
        // The recorded upload would count as abandoned by now.
        let plan = Plan::new(1, "--s3-abandon-after 36500d", "").disks(5);
        let mut cluster = plan.launch(unpack(&release).await).await;
        let url = cluster.serve_s3().await.remove(0);

        let clip = cluster.client().info("clip.mp4").await.unwrap();
        assert_eq!(clip.duration_s.map(f64::round), Some(6.0));
        assert_eq!(cluster.shell.run("status --json").await.json()["ahead_s"].as_f64(), Some(420.0));

        let s3 = async |request: &str| {
            let curl =
                "curl -sSf --aws-sigv4 aws:amz:us-east-1:s3 -u $AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY";
            cluster
                .shell
                .script(&format!("{curl} -H x-amz-content-sha256:UNSIGNED-PAYLOAD {url}/{request}"))
                .await
        };
        let md5 = &cluster.shell.script("md5sum original").await[..32];
        let headers = s3("bucket/object -D - -o object; cmp object original").await;
        assert!(
            [md5, "x-amz-meta-reel: 7", "max-age=77"].iter().all(|text| headers.contains(text)),
            "{headers}"
        );
        assert_eq!(http::get(&format!("{url}/bucket/object"), &[]).await.status, 403);
        assert!(s3("").await.contains("<Name>empty</Name>"));

        let part = format!("<Part><PartNumber>1</PartNumber><ETag>{md5}</ETag></Part>");
        let parts = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
        s3(&format!("bucket/begun?uploadId=$(cat upload) -H Content-Type:text/xml -d '{parts}'")).await;
        s3("bucket/begun | cmp - original").await;
    }
}

#[tokio::test]
async fn each_releases_edge_knows_its_library_pins_rules_and_parts_with_nobody_to_ask() {
    for release in releases_since_0_2_0() {
        let (shell, host) = (unpack(&release).await, format!("127.{}.77.1", rand::random_range(1..255)));
        shell.write("secret", SECRET);
        shell.write("token", TOKEN);
        let node = format!(
            "{} node --name n2 --edge --disk n2/disk1 --listen {host}:7401 --coordinator {host}:7500 \
             --secret-file secret --token-file token",
            Shell::binary().display()
        );
        let _edge = shell.start("n2", &node.split_whitespace().map(String::from).collect::<Vec<_>>());
        let client = Client::new([format!("{host}:7401")]).unwrap();

        let titles = until("it lists the library", async || client.list("").await.ok()).await;
        assert!(titles.iter().any(|title| title.name == "double-parity"));
        let pins = client.pins().await.unwrap();
        assert_eq!((pins[0].prefix.as_str(), pins[0].present_bytes), ("mirror", 300_000));
        let status = shell.run(&format!("status --json --server {host}:7401")).await.text();
        assert!(status.contains("Europe/Oslo"), "{status}");

        let pinned = read_all(client.play("mirror", 0).await).await.unwrap();
        assert!(pinned == std::fs::read(shell.path("original")).unwrap());
        // Parts are only a cache, but this release still reads them.
        assert!(http::get(&format!("http://{host}:7401/v/folder/0.ts"), &[]).await.body == pinned);
    }
}
