//! A program that was written against the Rust client of 0.1.0, and uses all that it offered.
//!
//! It is compiled here against this release's client, and by `scripts/build-old-release` against that one. So it may use
//! nothing newer, and is never changed to make it compile.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_client::{
    Admissions, Budget, Client, Coordinator, Disk, DiskState, Error, ErrorKind, Event, Events, File, Limit,
    Node, NodeState, Progress, Refusal, Replica, ReplicaState, Restored, Risk, Route, Setting, Status,
    Stored, Stream, Title, Upkeep, Upload,
};

/// The cluster must have the nodes `n1` and `n2`, and two copies of each title.
pub async fn use_all_of_it(url: &str, token: &str) -> Result<(), Error> {
    let client = Client::new([url])?.with_token(token)?;
    titles(&client).await?;
    folders(&client).await?;
    errors(&client).await?;
    administer(&client).await?;
    check_status(client.status().await?);
    Ok(())
}

async fn read(mut stream: Stream) -> Result<Vec<u8>, Error> {
    let mut all = Vec::new();
    while let Some(bytes) = stream.next().await? {
        all.extend_from_slice(&bytes);
    }
    assert!(matches!(stream.route(), Route::Local | Route::Remote));
    assert_eq!((stream.failovers(), stream.title().name.as_str()), (0_u32, "old/film"));
    Ok(all)
}

async fn titles(client: &Client) -> Result<(), Error> {
    let film: Vec<u8> = (0..600_000_u32).map(|place| (place % 251) as u8).collect();
    let upload =
        Upload::new("old/film", film.len() as u64).rate_bps(20_000_000).duration(Duration::from_secs(3));
    let upload = upload.copies(1).node("n1").layout("mirror").resumable_from(0);
    let Progress { received_bytes, blake3, .. } = client.progress(&upload).await?;
    assert!(received_bytes == 0_u64 && blake3.is_ascii());

    let Stored { title, warnings, .. } = client.put(upload, &film[..]).await?;
    let _: (Vec<String>, String, i64) = (warnings, title.content_type, title.created_unix_s);
    let Title { version, size_bytes, rate_bps, duration_s, blake3, playlist, copies, replicas, .. } =
        client.info("old/film").await?;
    assert_eq!(
        (size_bytes, rate_bps, duration_s, copies),
        (600_000_u64, 20_000_000_u64, Some(3.0_f64), 1_u32)
    );
    assert_eq!((version, blake3.len(), playlist), (title.version, 64, None::<String>));
    let Replica { node, state, layout, .. } = &replicas[0];
    assert_eq!((node.as_str(), state), ("n1", &ReplicaState::Complete));
    assert!(layout.as_deref().is_none_or(|layout| layout == "mirror"));

    assert!(read(client.get("old/film").await?).await? == film);
    assert!(read(client.play("old/film", 7).await?).await? == film[7..]);
    assert!(read(client.play_steady("old/film", 500_000).await?).await? == film[500_000..]);
    assert!(client.url("old/film", Some(Duration::from_secs(60))).await?.contains("/s/"));
    assert_eq!(client.list("old/").await?.len(), 1);
    client.delete("old/film").await
}

async fn folders(client: &Client) -> Result<(), Error> {
    let upload = Upload::folder("old/show", "index.m3u8", [("index.m3u8", 8), ("0.ts", 5)]);
    let title = client.put(upload, &b"#EXTM3U\nvideo"[..]).await?.title;
    let files: Vec<File> = client.files(&title).await?;
    assert_eq!((files[1].path.as_str(), files[1].size_bytes), ("0.ts", 5_u64));
    client.delete("old/show").await
}

async fn errors(client: &Client) -> Result<(), Error> {
    let gone: Error = client.info("old/film").await.unwrap_err();
    assert_eq!(gone.kind(), &ErrorKind::NoSuchTitle);
    let _: Box<dyn std::error::Error + Send + Sync> = gone.into();
    let stranger = client.clone().with_token("not-the-token-at-all")?;
    assert_eq!(stranger.delete("any").await.unwrap_err().kind(), &ErrorKind::Unauthorized);

    let vast = Upload::new("old/vast", 1 << 60);
    let refused = client.put(vast, tokio::io::repeat(0)).await.unwrap_err();
    let ErrorKind::Refused(Refusal { limit, node, needed, spare, .. }) = refused.kind() else {
        panic!("{refused}")
    };
    let _: (&Option<String>, &u64) = (node, spare);
    assert_eq!((limit, *needed), (&Limit::Storage, 1_u64 << 60));

    let _ = [Limit::Link, Limit::Bandwidth, Limit::Uplink, Limit::Downlink, Limit::Holders, Limit::Address];
    let _ = [ErrorKind::Invalid, ErrorKind::Conflict, ErrorKind::Unavailable, ErrorKind::Damaged];
    let _ = [ErrorKind::Input, ErrorKind::Internal];
    Ok(())
}

async fn administer(client: &Client) -> Result<(), Error> {
    let settings = [
        Setting::Link(Some(800_000_000)),
        Setting::Policy("static".into()),
        Setting::Copies(2),
        Setting::EarlyAcceptance(0.25),
        Setting::RepairAfter(Duration::from_secs(90)),
    ];
    for setting in settings {
        client.set(setting).await?;
    }
    client.scrub(Some("n1")).await?;
    client.cancel_drain("n2").await?;
    assert!(client.drain("nobody").await.is_err() && client.forget("nobody").await.is_err());
    assert!(client.add_coordinator("no body", "").await.is_err());
    assert!(client.remove_coordinator("no body").await.is_err());

    let backup: Vec<u8> = client.backup().await?;
    let Restored { titles, titles_added, .. } = client.restore(&backup).await?;
    assert_eq!((titles, titles_added), (client.list("").await?.len() as u64, 0_u64));

    let (mut events, mut of_the_film): (Events, _) = (client.events(false).await?, 0);
    while let Some(Event {
        sequence, time_unix_ms, kind, title, node, source, rule, figures, message, ..
    }) = events.next().await?
    {
        let _: (u64, i64, BTreeMap<String, f64>) = (sequence, time_unix_ms, figures);
        let _: ([String; 2], [Option<String>; 3]) = ([kind, message], [node, source, rule]);
        of_the_film += usize::from(title.as_deref() == Some("old/film"));
    }
    assert!(of_the_film >= 2, "it was put and deleted");
    Ok(())
}

fn check_status(status: Status) {
    let Status { leader, policy, copies, early_acceptance, repair_after_s, link, coordinators, .. } = status;
    assert_eq!(
        (policy.as_str(), copies, early_acceptance, repair_after_s),
        ("static", 2_u32, 0.25_f64, 90.0_f64)
    );
    assert_eq!(link.capacity_bps, Some(800_000_000_u64));
    assert!(coordinators.iter().any(|Coordinator { name, up, .. }| *up && Some(name) == leader.as_ref()));

    let Admissions { local, remote, refused, .. } = status.admissions;
    let _: [u64; 4] = [local, remote, refused, link.reserved_bps];
    let _: [u64; 4] = [status.link_used_bps, status.titles, status.library_bytes, status.titles_at_risk];
    for Risk { title, replicas, copies, .. } in status.at_risk {
        let _: (String, u32, u32) = (title, replicas, copies);
    }

    let node: Node = status.nodes.into_iter().find(|node| node.name == "n1").unwrap();
    assert_eq!(node.state, NodeState::Up);
    let _: ([Option<String>; 2], [u32; 2]) =
        ([node.url, node.unreachable_at], [node.streams, node.copies_in]);
    let _: ([Budget; 3], Option<u64>) = ([node.bandwidth, node.uplink, node.downlink], node.storage_bytes);
    let Upkeep { degraded, to_scrub, mended_blocks, damaged, .. } = node.upkeep;
    let _: ([u64; 5], Vec<String>) =
        ([node.used_bytes, node.replicas, degraded, to_scrub, mended_blocks], damaged);
    assert!(
        node.disks.iter().any(|Disk { path, state, .. }| path.ends_with("disk1") && *state == DiskState::Ok)
    );

    let _ = [NodeState::Down, NodeState::Draining, NodeState::Unknown];
    let _ = [DiskState::Missing, DiskState::Failed, DiskState::Rebuilding, DiskState::Unknown];
    let _ = [ReplicaState::Copying, ReplicaState::Usable, ReplicaState::Unknown];
}
