//! WebDAV, through litmus, rclone and the habits of desktop clients.

use cluster_tests::{Cluster, Plan, Shell, TOKEN, http, noise};

use crate::libraries::names;
use crate::{MB, MBIT};

/// With an empty file, and names that need escaping in a URL, in HTML or in XML.
pub fn write_awkward_tree(shell: &Shell) {
    let names = [
        "a b+c.mp4",
        "50% & <more>/#1?.mkv",
        "ünï/日本語/'quoted' \"twice\".srt",
        "a:b;c=d,e",
        "deep/er/still/x",
        "%41",
    ];
    for (index, name) in names.into_iter().enumerate() {
        shell.write(&format!("tree/{name}"), noise(name, 1 + index * 300_000));
    }
    shell.write("tree/empty", "");
}

async fn send(
    cluster: &Cluster,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> http::Reply {
    let bearer = format!("Bearer {TOKEN}");
    let headers = [headers, &[("authorization", &bearer)]].concat();
    http::send(method, &format!("{}/dav/{path}", cluster.url("n1")), &headers, body.as_bytes()).await
}

#[tokio::test]
async fn litmus_passes_its_suites_for_files_folders_copies_moves_and_http() {
    let cluster = Plan::new(2, "", "").start().await;
    let printed = cluster
        .shell
        .script(&format!(
            "TESTS='basic copymove http' litmus {}/dav/ anyone {TOKEN} || true",
            cluster.url("n2")
        ))
        .await;
    assert_eq!(printed.matches(" 0 failed. 100.0%").count(), 3, "{printed}");
}

#[tokio::test]
async fn rclone_copies_a_tree_in_at_one_node_and_out_at_the_others_and_a_second_copy_sends_nothing() {
    let cluster = Plan::new(3, "--private", "--copies 1").start().await;
    write_awkward_tree(&cluster.shell);
    let [one, two, three] = ["n1", "n2", "n3"].map(|node| cluster.url(node));
    let into = format!(
        "rclone copy tree :webdav:tree --webdav-url {one}/dav --webdav-vendor owncloud --webdav-user me --webdav-pass $(rclone obscure {TOKEN})"
    );
    let script = format!(
        "{into}
         rclone copy :webdav:tree by-webdav --webdav-url {two}/dav --webdav-bearer-token {TOKEN}
         rclone copy :http:tree by-index --http-url {three}/v/ --http-headers 'Authorization,Bearer {TOKEN}'
         diff -r tree by-webdav && diff -r tree by-index
         test $(stat -c %Y tree/empty) = $(stat -c %Y by-webdav/empty)"
    );
    cluster.shell.script(&format!("touch -d 2001-02-03 tree/empty; {script}")).await;

    let versions = async || {
        cluster.client().list("").await.unwrap().into_iter().map(|title| title.version).collect::<Vec<_>>()
    };
    let before = versions().await;
    cluster.shell.script(&into).await;
    assert_eq!((before.len(), versions().await), (7, before));
}

#[tokio::test]
async fn a_desktop_client_makes_a_folder_locks_writes_under_another_name_moves_and_sets_the_time() {
    let mut cluster = Plan::new(1, "", "").start().await;
    assert_eq!(send(&cluster, "MKCOL", "new", &[], "").await.status, 201);
    cluster.stop("n1").await;
    cluster.restart_with("n1", "").await;
    assert!(send(&cluster, "PROPFIND", "", &[("depth", "1")], "").await.text().contains("/dav/new/"));

    let lock = r#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"#;
    let held = format!("({})", send(&cluster, "LOCK", "new/~film.tmp", &[], lock).await.header("lock-token"));
    assert_eq!(send(&cluster, "PUT", "new/~film.tmp", &[], "theirs").await.status, 423);
    assert_eq!(send(&cluster, "PUT", "new/~film.tmp", &[("if", &held)], "ours").await.status, 204);
    cluster.put("new/film", 10, MBIT, "n1").await;
    assert_eq!(
        send(&cluster, "MOVE", "new/~film.tmp", &[("if", &held), ("destination", "/dav/new/film")], "")
            .await
            .status,
        204
    );

    let time = r#"<propertyupdate xmlns="DAV:"><set><prop><Win32LastModifiedTime xmlns="urn:schemas-microsoft-com:">
                  Sat, 03 Feb 2001 04:05:06 GMT</Win32LastModifiedTime></prop></set></propertyupdate>"#;
    assert_eq!(send(&cluster, "PROPPATCH", "new/film", &[], time).await.status, 207);
    assert!(send(&cluster, "PROPFIND", "new/film", &[], "").await.text().contains("03 Feb 2001 04:05:06"));
    assert_eq!(
        (send(&cluster, "GET", "new/film", &[], "").await.text(), names(&cluster).await),
        ("ours".into(), vec!["new/film".into()])
    );
}

#[tokio::test]
async fn reading_is_a_viewing_and_requests_that_would_do_harm_are_refused() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 1Mbit").start().await;
    cluster.put("a/film", MB, 2 * MBIT, "n2").await;
    assert_eq!(send(&cluster, "GET", "a/film", &[], "").await.status, 503);

    for (method, path, to) in [("MOVE", "a/film", "/dav/a"), ("COPY", "a", "/dav/a/b"), ("DELETE", "", "")] {
        assert_eq!(send(&cluster, method, path, &[("destination", to)], "").await.status, 403, "{method}");
    }
    assert_eq!(send(&cluster, "PROPFIND", "", &[("depth", "infinity")], "").await.status, 403);
    assert_eq!(send(&cluster, "PROPFIND", "a", &[], &"<a>".repeat(20_000)).await.status, 400);

    // A folder stays when its last title has gone, until it is deleted itself.
    assert_eq!(send(&cluster, "DELETE", "a/film", &[], "").await.status, 204);
    assert_eq!(send(&cluster, "DELETE", "a", &[], "").await.status, 204);
    assert_eq!(send(&cluster, "PROPFIND", "a", &[], "").await.status, 404);
}

#[tokio::test]
async fn a_move_a_copy_or_a_put_that_cannot_be_done_deletes_nothing() {
    let cluster = Plan::new(1, "", "").start().await;
    cluster.shell.write("show/a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n");
    cluster.shell.write("show/0.ts", "video");
    cluster.shell.run("put show").await.ok();
    for name in ["My Films/a", "My Films/b", &format!("x/{}", "x".repeat(1020))] {
        cluster.put(name, 10, MBIT, "n1").await;
    }
    let (before, dav) = (names(&cluster).await, format!("{}/dav", cluster.url("n1")));

    let requests = [
        ("MOVE", "My%20Films/a", "My Films", "T", 400),
        ("MOVE", "My%20Films/a", "My%20Films/b", "f", 412),
        ("MOVE", "show/a.m3u8", "My%20Films", "T", 409),
        ("MOVE", "x", "My%20Films", "T", 400),
        ("COPY", "x", "My%20Films", "T", 400),
        ("PUT", "show", "", "T", 409),
    ];
    for (method, path, to, overwrite, status) in requests {
        let headers = [("destination", &*format!("{dav}/{to}")), ("overwrite", overwrite)];
        assert_eq!(send(&cluster, method, path, &headers, "").await.status, status, "{method} {path}");
        assert_eq!(names(&cluster).await, before, "{method} {path}");
    }

    // A backslash is a letter like any other.
    send(&cluster, "COPY", "My%20Films/a", &[("destination", &format!("{dav}/My%20Films\\"))], "").await;
    assert!(names(&cluster).await.contains(&"My Films/b".into()));
}

#[tokio::test]
async fn of_two_moves_that_may_not_overwrite_one_wins() {
    let cluster = Plan::new(1, "", "").start().await;
    for round in 0..4 {
        let [one, other, new] = ["one", "other", "new"].map(|name| format!("{name}{round}"));
        tokio::join!(cluster.put(&one, 10, MBIT, "n1"), cluster.put(&other, 10, MBIT, "n1"));
        let headers = [("destination", &*format!("/dav/{new}")), ("overwrite", "F")];
        let (first, second) = tokio::join!(
            send(&cluster, "MOVE", &one, &headers, ""),
            send(&cluster, "MOVE", &other, &headers, "")
        );
        assert_eq!((first.status.min(second.status), first.status.max(second.status)), (201, 412));
    }
    assert_eq!(names(&cluster).await.len(), 8);
}
