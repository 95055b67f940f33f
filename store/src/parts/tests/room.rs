//! Parts take only what replicas leave, and give it back.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use matinee_model::stripe::Layout;

use super::*;
use crate::tests::{record, video};
use crate::{Origin, Store, Writer};

const SMALL_FILE_SYSTEM: &str = "MATINEE_TEST_SMALL_FILE_SYSTEM";

/// Runs the calling test again, where it has a file system of 96 MiB to itself. Only there does it return a site.
fn on_small_file_system(disks: usize) -> Option<Site> {
    if std::env::var_os(SMALL_FILE_SYSTEM).is_some() {
        return Some(site(disks));
    }
    let (folder, thread) = (tempfile::tempdir().unwrap(), std::thread::current());
    let script = r#"mount -t tmpfs -o size=96m none "$TMPDIR"; exec "$0" --exact "$1""#;
    let output = Command::new("unshare")
        .args(["--map-root-user", "--mount", "sh", "-ec", script])
        .arg(std::env::current_exe().unwrap())
        .arg(thread.name().unwrap())
        .envs([("TMPDIR", folder.path()), (SMALL_FILE_SYSTEM, Path::new("1"))])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
    None
}

fn unused_bytes(site: &Site) -> u64 {
    let statistics = rustix::fs::statvfs(site.folder.path()).unwrap();
    statistics.f_bavail * statistics.f_frsize
}

/// The storage and the used bytes that the leader is told.
fn reported(store: &Store) -> (u64, u64) {
    store.disks().iter().for_each(|disk| drop(disk.measure()));
    store.report();
    store.space.edit(|condition| (condition.storage_bytes, condition.used_bytes))
}

/// Gives the film all the room that is offered.
async fn fill(parts: &Arc<Parts>) -> Ranges {
    let range = 0..parts.room().disk.0;
    put(parts, FILM, range.clone());
    until(|| !parts.start_jobs(true).is_busy && in_memory(parts) == 0).await;
    only(range)
}

async fn write(mut writer: Writer, data: &Bytes) {
    for chunk in data.chunks(MIB as usize) {
        writer.append(data.slice_ref(chunk)).await.unwrap();
    }
    writer.finish(record(data)).await.unwrap();
}

async fn create(store: &Arc<Store>, data: &Bytes) -> Writer {
    store.create(record(data).version, Size(data.len() as u64), Origin::Upload(None)).await.unwrap()
}

/// What has not been reported as lost can still be read.
async fn assert_accounted_for(parts: &Arc<Parts>, all: &Ranges) {
    let lost = lost(parts);
    let kept = read_all_held(parts, FILM).await;
    assert!(!lost.is_empty() && (&kept & &lost).is_empty());
    assert_eq!((&(&kept | &lost), parts.take_lost()), (all, Vec::new()));
}

#[tokio::test]
async fn parts_have_the_storage_that_replicas_leave_and_the_rest_stays_in_memory() {
    let mut site = site(2);
    site.plan.capacity.storage = Size(10 * MIB);
    let store = site.open().await;
    let (parts, data) = (store.parts(), video(4 * MIB as usize));
    assert_eq!(parts.room(), PartsRoom { disk: Size(10 * MIB), memory: Size(MEMORY_BYTES) });

    put(parts, FILM, 0..11 * MIB);
    settle(parts).await;
    assert_eq!((in_memory(parts), reported(&store)), (MIB, (10 * MIB, 0)));

    let writer = create(&store, &data).await;
    assert_eq!(parts.room().disk, Size(6 * MIB));
    write(writer, &data).await;
    assert_eq!(read(parts, FILM, 0..11 * MIB).await, 11 * MIB);
}

#[tokio::test]
async fn a_node_with_no_storage_keeps_parts_in_memory_and_waits_for_nothing() {
    let mut site = site(1);
    site.plan.capacity.storage = Size(0);
    let (parts, data) = (site.open().await.parts().clone(), content(FILM, 0..READ_BYTES));
    (0..MEMORY_BYTES + MIB).step_by(data.len()).for_each(|offset| parts.put(FILM, offset, data.clone()));

    assert!(futures::FutureExt::now_or_never(parts.wait_for_memory()).is_some());
    parts.flush().await;
    assert!(!folder_in(&site.plan.disks[0]).exists());
    assert_eq!((parts.room().disk, in_memory(&parts)), (Size(0), MEMORY_BYTES + MIB));
}

#[tokio::test]
async fn the_largest_title_that_fits_without_parts_fits_with_them() {
    let Some(site) = on_small_file_system(3) else { return };
    let store = site.open().await;
    let (storage_bytes, _) = reported(&store);
    let all = fill(store.parts()).await;
    assert!((6 * MIB..12 * MIB).contains(&unused_bytes(&site)), "{}", unused_bytes(&site));
    assert_eq!(reported(&store), (storage_bytes, 0));
    drop(store);

    let store = site.open().await;
    assert_eq!(reported(&store), (storage_bytes, 0));
    let data = video((storage_bytes - MIB) as usize);
    let writer = create(&store, &data).await;
    assert!(unused_bytes(&site) > data.len() as u64 / 2 * 3, "the space is free before it is needed");
    assert_eq!(store.parts().room().disk, Size(0));

    // Nor do new parts take it back.
    put(store.parts(), TrackId::whole(Version(8)), 0..8 * MIB);
    settle(store.parts()).await;
    assert!(unused_bytes(&site) > data.len() as u64 / 2 * 3);
    write(writer, &data).await;
    assert_accounted_for(store.parts(), &all).await;
}

#[tokio::test]
async fn a_replica_is_laid_out_afresh_in_the_room_of_the_parts_that_were_used_longest_ago() {
    let Some(mut site) = on_small_file_system(3) else { return };
    let data = video(12 * MIB as usize);
    write(create(&site.open().await, &data).await, &data).await;
    site.plan.layout = Layout::Mirror;
    let store = site.open().await;

    let (parts, watched) = (store.parts(), TrackId::whole(Version(1)));
    put(parts, watched, 0..MIB);
    settle(parts).await;
    let all = fill(parts).await;
    assert_eq!(read(parts, watched, 0..MIB).await, MIB);

    store.restripe(&store.conversions()[0], &crate::tests::Nobody).await.unwrap();
    assert!(store.conversions().is_empty());
    assert_eq!(read(parts, watched, 0..MIB).await, MIB);
    assert!(parts.bytes().0 > 40 * MIB, "more was deleted than had to be");
    assert_accounted_for(parts, &all).await;
}

#[tokio::test]
async fn parts_give_way_when_another_program_fills_the_file_system_even_during_an_upload() {
    let Some(site) = on_small_file_system(1) else { return };
    let store = site.open().await;
    let (parts, data) = (store.parts(), video(4 * MIB as usize));
    let all = fill(parts).await;
    let mut hog = fs::File::create(site.folder.path().join("hog")).unwrap();
    let mut fill_to_the_brim = || while hog.write_all(&[1; 4096]).is_ok() {};

    let writer = create(&store, &data).await;
    fill_to_the_brim();
    write(writer, &data).await;

    fill_to_the_brim();
    store.disks()[0].measure().unwrap();
    tokio::select! { () = parts.keep_up() => {}, () = until(|| unused_bytes(&site) >= MIB) => {} }
    settle(parts).await;
    assert_accounted_for(parts, &all).await;
}
