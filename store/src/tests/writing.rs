//! Writing, converting and removing replicas, and what a crash leaves of that.

use super::*;

#[tokio::test]
async fn a_replica_goes_on_from_its_checkpoint_after_a_restart_unless_a_file_has_gone() {
    for (layout, loses_a_file) in [(Layout::Parity, false), (Layout::Mirror, false), (Layout::Parity, true)] {
        let (mut site, data) = (Site::new(4), video(20 * PIECE + 5));
        site.plan.layout = layout;
        let (store, title) = (site.open().await, record(&data));
        let origin = Origin::Copy { title: title.clone(), usable_bytes: None };
        let mut writer = store.create(VERSION, title.size, origin).await.unwrap();
        writer.append(data.slice(..11 * PIECE + 7)).await.unwrap();
        writer.save_checkpoint(&title).await.unwrap();
        writer.append(data.slice(11 * PIECE + 7..15 * PIECE)).await.unwrap();
        drop((writer, store));
        let is_data = |path: &PathBuf| path.to_str().unwrap().contains(".data.");
        site.files().into_iter().find(is_data).filter(|_| loses_a_file).map(fs::remove_file);

        let store = site.open().await;
        let Some((_, mut writer)) = store.resume_all().await.pop() else {
            assert!(loses_a_file);
            site.wait_until_empty(&store).await;
            continue;
        };
        let written = writer.written() as usize;
        assert!(!loses_a_file && (8 * PIECE..=11 * PIECE).contains(&written), "{written}");
        writer.append(data.slice(written..)).await.unwrap();
        writer.finish(title).await.unwrap();
        drop(store);

        // Only parity or a mirror that is right across the seam gives it back without a disk.
        fs::remove_dir_all(&site.plan.disks[1]).unwrap();
        let store = site.open().await;
        assert!(read(&*open(&store).await, 0, data.len()).await.unwrap() == data);
        assert!(site.files().iter().all(|path| path.extension().unwrap() != "draft"));
    }
}

#[tokio::test]
async fn an_upload_that_goes_past_the_page_cache_reads_back_in_every_layout_with_disks_gone() {
    let data = video(33 * 1024 * 1024 + 12_345);
    for (layout, disks, lost) in [
        (Layout::Parity, 4, 1),
        (Layout::DoubleParity, 11, 2),
        (Layout::Mirror, 3, 1),
        (Layout::Segment, 2, 0),
    ] {
        let mut site = Site::new(disks);
        (site.plan.layout, site.plan.capacity) = (layout, Capacity::new(Rate::UNLIMITED, Size(40_000_000)));
        put(&site.open().await, &data).await;
        site.plan.disks[..lost].iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());

        let store = site.open().await;
        assert!(read(&*open(&store).await, 0, data.len()).await.unwrap() == data, "{layout}");
    }
}

#[tokio::test]
async fn a_crash_at_any_step_of_a_conversion_leaves_one_whole_generation() {
    let (mut site, data) = (Site::new(3), video(9 * PIECE));
    let contents = |site: &Site| {
        site.files().into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect::<Vec<_>>()
    };
    put(&site.open().await, &data).await;
    let old = contents(&site);
    site.plan.layout = Layout::Mirror;
    let store = site.open().await;
    store.restripe(&store.conversions()[0], &Nobody).await.unwrap();
    drop(store);

    // The new data is written, then each manifest is replaced, and only then does the old data go.
    let mut new = contents(&site);
    new.sort_by_key(|(path, _)| path.extension().unwrap() == "manifest");
    for steps in 0..=new.len() {
        site.files().iter().for_each(|path| fs::remove_file(path).unwrap());
        old.iter().chain(&new[..steps]).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());

        let replica = open(&*site.open().await).await;
        assert_eq!(
            replica.stripes().map.shape().layout(),
            if steps > 3 { Layout::Mirror } else { Layout::Parity }
        );
        assert!(read(&replica, 0, data.len()).await.unwrap() == data);
        assert_eq!(site.files().len(), 6);
    }
}

#[tokio::test]
async fn an_old_generation_stays_until_the_new_manifest_is_saved_and_no_longer() {
    let (mut site, data) = (Site::new(3), video(9 * PIECE));
    put(&site.open().await, &data).await;
    site.plan.layout = Layout::Mirror;
    let store = site.open().await;

    let obstacle = store.disks()[0].manifest_path(VERSION).with_added_extension(durable::DRAFT);
    fs::create_dir(&obstacle).unwrap();
    store.restripe(&store.conversions()[0], &Nobody).await.unwrap_err();
    store.sweep().await;
    fs::remove_dir(obstacle).unwrap();
    assert_eq!(site.files().len(), 9);

    store.disks()[0].set_health(disk::Health::Ok);
    store.sweep().await;
    assert_eq!(site.files().len(), 6);
    drop(store);
    let replica = open(&*site.open().await).await;
    assert_eq!(replica.stripes().map.shape().layout(), Layout::Mirror);
    assert!(read(&replica, 0, data.len()).await.unwrap() == data);
}

#[tokio::test]
async fn a_removed_replica_keeps_its_bytes_and_its_room_until_its_reader_is_done() {
    let (site, data) = (Site::new(2), video(5 * PIECE));
    let store = site.open().await;
    put(&store, &data).await;
    let replica = open(&store).await;

    store.remove(VERSION);
    assert_eq!(store.title_named(&"film".parse().unwrap()), None);
    assert!(read(&replica, 0, data.len()).await.unwrap() == data);
    assert_eq!(used(&store), data.len() as u64);

    drop(replica);
    site.wait_until_empty(&store).await;
}

#[tokio::test]
async fn an_unfinished_replica_leaves_nothing_behind_and_one_too_large_is_refused() {
    let site = Site::new(3);
    let store = site.open().await;
    let mut writer = store.create(VERSION, Size(9_000_000), Origin::Upload(None)).await.unwrap();
    writer.append(video(4 * PIECE)).await.unwrap();

    let second = store.create(Version(2), Size(2_000_000), Origin::Upload(None)).await;
    assert!(matches!(second, Err(Failure::Refused(refusal)) if refusal.limit == Limit::Storage));
    drop(writer);
    site.wait_until_empty(&store).await;
}

#[tokio::test]
async fn data_that_a_crash_left_without_a_manifest_is_cleared_away() {
    let site = Site::new(2);
    put(&site.open().await, &video(PIECE)).await;
    let manifests: Vec<_> =
        site.files().into_iter().filter(|path| path.extension().unwrap() == "manifest").collect();

    fs::remove_file(&manifests[0]).unwrap();
    assert!(site.open().await.title_at(VERSION).is_some());
    fs::remove_file(&manifests[0]).expect("it has been written again");
    fs::rename(&manifests[1], manifests[1].with_added_extension("draft")).unwrap();
    site.open().await;
    assert_eq!(site.files(), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn room_that_is_reserved_for_one_replica_is_not_offered_to_another() {
    let mut site = Site::new(3);
    site.plan.capacity.storage = Size::UNLIMITED;
    let store = site.open().await;
    let most = Size(store.space.edit(|condition| condition.storage_bytes) / 10 * 6);

    let first = store.create(Version(1), most, Origin::Upload(None)).await.unwrap();
    store.report();
    assert!(matches!(store.create(Version(2), most, Origin::Upload(None)).await, Err(Failure::Refused(_))));
    drop(first);
    assert!(store.disks().iter().all(|disk| disk.reserved_bytes.load(Ordering::Relaxed) == 0));
}
