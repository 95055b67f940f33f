//! When bytes go to a disk, when their space comes back, and what a slow disk holds up.

use super::*;
use crate::parts::writeback::WRITE_AFTER;

#[tokio::test]
async fn bytes_are_written_after_a_while_unless_they_are_relayed_or_have_been_removed() {
    let site = site(2);
    let (parts, began) = (site.open().await.parts().clone(), Instant::now());
    let (relayed, passing) = (TrackId { kind: TrackKind::Relayed(1), ..FILM }, TrackId::whole(Version(8)));
    for track in [relayed, passing, FILM] {
        put(&parts, track, 0..100_000);
    }
    parts.remove(passing, 0..100_000);
    assert!(!parts.read(FILM, 0..1, PACE).await.unwrap().is_from_disk);
    assert!(site.plan.disks.iter().all(|disk| !folder_in(disk).exists()));

    tokio::select! { () = parts.keep_up() => {}, () = until(|| in_memory(&parts) == 100_000) => {} }
    assert!(began.elapsed() >= WRITE_AFTER);
    settle(&parts).await;
    assert_eq!(files(&site).len(), 1);
    assert_eq!(read(&parts, relayed, 0..100_000).await, 100_000);
    assert_eq!(read(&parts, FILM, 0..100_000).await, 100_000);
    assert_eq!(in_memory(&parts), 100_000);
}

#[tokio::test]
async fn the_space_of_what_is_nibbled_from_either_end_comes_back_by_itself() {
    let site = site(2);
    let parts = stored(&site, 0..16 * MIB).await;
    assert!(allocated_bytes(&site) >= 16 * MIB);

    let (mut start, mut end) = (0, 16 * MIB);
    for _ in 0..200 {
        parts.remove(FILM, start..start + 30_001);
        parts.remove(FILM, end - 30_001..end);
        (start, end) = (start + 30_001, end - 30_001);
        settle(&parts).await;
    }
    parts.remove(FILM, start..start + MIB);
    start += MIB;
    let has_followed = || allocated_bytes(&site) < end - start + 128 * 1024;
    tokio::select! { () = parts.keep_up() => {}, () = until(has_followed) => {} }
    assert_eq!(read_all_held(&parts, FILM).await, only(start..end));

    parts.remove_version(FILM.version);
    settle(&parts).await;
    assert_eq!((files(&site).len(), parts.files.disks()[0].part_bytes()), (0, 0));
}

#[tokio::test]
async fn a_writer_that_waits_keeps_memory_within_its_budget() {
    let (site, data) = (site(2), content(FILM, 0..READ_BYTES));
    let parts = site.open().await.parts().clone();
    for offset in (0..MEMORY_BYTES + 24 * MIB).step_by(data.len()) {
        parts.put(FILM, offset, data.clone());
        let began = Instant::now();
        parts.wait_for_memory().await;
        // A loaded machine may make a disk seem to have stalled.
        until(|| {
            let has_stalled = began.elapsed() > Duration::from_secs(1);
            assert!(has_stalled || in_memory(&parts) <= MEMORY_BYTES);
            parts.start_jobs(false);
            in_memory(&parts) <= MEMORY_BYTES
        })
        .await;
    }
    assert_eq!(parts.bytes(), Size(MEMORY_BYTES + 24 * MIB));
}

#[tokio::test]
async fn a_disk_that_hangs_holds_up_no_read_put_or_flush_for_long_and_offers_no_more_room() {
    let mut site = site(1);
    site.plan.disk_rate = Rate::mbit(1000);
    let parts = stored(&site, 0..1000).await;
    let queues = &parts.files.disks()[0].queues;
    queues.set_rate(0, Rate(0));

    let data = content(FILM, 0..READ_BYTES);
    (MIB..MEMORY_BYTES + 2 * MIB)
        .step_by(data.len())
        .for_each(|offset| parts.put(FILM, offset, data.clone()));
    let waits =
        async { tokio::join!(parts.wait_for_memory(), parts.flush(), parts.read(FILM, 0..1000, PACE)) };
    assert!(timeout(Duration::from_secs(60), waits).await.unwrap().2.is_none());
    assert_eq!(parts.room().disk, Size(1000));

    queues.set_rate(0, Rate::mbit(1000));
    assert_eq!(read(&parts, FILM, 0..1000).await, 1000);
    assert_eq!(parts.take_lost(), []);
}

#[tokio::test]
async fn a_slow_disk_is_as_slow_for_parts_and_is_asked_for_little_at_a_time() {
    let mut site = site(1);
    drop(stored(&site, 0..READ_BYTES).await);
    site.plan.disk_rate = Rate::mbit(4);
    let (parts, began) = (site.open().await.parts().clone(), Instant::now());

    assert_eq!(read(&parts, FILM, 0..READ_BYTES).await, READ_BYTES);
    assert!(began.elapsed() > Duration::from_millis(400));
    assert!(parts.read(FILM, 0..READ_BYTES, PACE).await.is_none_or(|read| read.data.len() <= 50_000));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_track_of_a_terabyte_has_a_thousand_files_and_none_stays_open() {
    let site = site(1);
    let parts = site.open().await.parts().clone();
    let ranges: Ranges = (0..1024).map(|span| span * SPAN_BYTES..span * SPAN_BYTES + 10).collect();
    for batch in ranges.iter().collect::<Vec<_>>().chunks(16) {
        batch.iter().for_each(|&range| put(&parts, FILM, range.clone()));
        settle(&parts).await;
    }
    drop(parts);

    let parts = site.open().await.parts().clone();
    assert_eq!((read_all_held(&parts, FILM).await, files(&site).len()), (ranges, 1024));
    let mut open =
        fs::read_dir("/proc/self/fd").unwrap().flatten().flat_map(|entry| entry.path().read_link());
    assert!(!open.any(|path| path.starts_with(folder_in(&site.plan.disks[0]))));
}

#[tokio::test]
async fn empty_and_absurd_ranges_are_nothing() {
    let site = site(1);
    let parts = stored(&site, 0..10).await;
    parts.put(FILM, 20, Bytes::new());
    parts.put(FILM, u64::MAX - 1, Bytes::from_static(b"beyond"));
    for (start, end) in [(5, 5), (7, 3), (u64::MAX - 1, u64::MAX)] {
        parts.remove(FILM, start..end);
        assert!(parts.read(FILM, start..end, PACE).await.is_none());
    }
    assert_eq!((read(&parts, FILM, 0..u64::MAX).await, parts.bytes()), (10, Size(10)));

    parts.remove(FILM, 0..u64::MAX);
    assert_eq!(parts.held(), []);
}
