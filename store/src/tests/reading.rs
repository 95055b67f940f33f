//! Reading replicas back: any range, in every layout, and never other bytes.

use super::*;

#[tokio::test]
async fn a_read_that_is_cancelled_loses_no_bytes() {
    let (mut site, data) = (Site::new(4), video(8 * PIECE));
    // Nothing is at hand on a throttled disk, so the first read is sure to wait.
    site.plan.disk_rate = Rate::mbit(20);
    let store = site.open().await;
    put(&store, &data).await;
    let (replica, mut reading, pace) = (open(&store).await, Reading::default(), Pace::Stream(Rate::mbit(4)));

    let all = 0..data.len() as u64;
    assert!(reading.next(&replica, all.clone(), pace, true).now_or_never().is_none());
    assert!(data.starts_with(&reading.next(&replica, all, pace, true).await.unwrap()));
}

#[tokio::test]
async fn any_range_of_any_size_reads_back_in_every_layout_and_without_any_one_disk() {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    for case in 0..45 {
        let (layout, disks) =
            ([Layout::Parity, Layout::Mirror, Layout::Segment][case % 3], [1, 2, 3, 4, 7, 32, 6][case % 7]);
        let size =
            (PIECE * [0, 1, 2, 3, 5, 6, 10, 15, 31][case / 5]).saturating_add_signed(case as isize % 5 - 2);
        let (mut site, data) = (Site::new(disks), video(size));
        site.plan.layout = layout;
        put(&site.open().await, &data).await;
        if layout != Layout::Segment && disks > 1 {
            fs::remove_dir_all(&site.plan.disks[random.random_range(0..disks)]).unwrap();
        }

        let store = site.open().await;
        assert!(!store.context.agenda.lock().is_in_doubt(VERSION));
        let replica = open(&store).await;
        let starts = [0, random.random_range(0..=size), size.saturating_sub(1)];
        for (start, end) in
            starts.into_iter().flat_map(|start| [(start, size), (start, random.random_range(start..=size))])
        {
            assert!(
                read(&replica, start, end).await.unwrap() == data[start..end],
                "{start}..{end} of {size}, {layout} on {disks}"
            );
        }
    }
}

#[tokio::test]
async fn a_flipped_bit_or_a_cut_file_is_an_error_and_never_other_bytes() {
    let (site, data) = (Site::new(1), video(3 * PIECE));
    let store = site.open().await;
    put(&store, &data).await;

    let path = site.files().into_iter().find(|path| path.extension().unwrap() == "data").unwrap();
    let mut stored = fs::read(&path).unwrap();
    stored[PIECE + 100] ^= 1;
    fs::write(&path, &stored[..stored.len() - 1]).unwrap();

    let replica = open(&store).await;
    assert!(read(&replica, 0, PIECE).await.unwrap() == data[..PIECE]);
    assert!(matches!(read(&replica, PIECE, PIECE + 1).await, Err(Failure::Damaged(_))));
    assert!(matches!(read(&replica, 2 * PIECE, 3 * PIECE).await, Err(Failure::Damaged(_))));
}

#[tokio::test]
async fn a_copy_is_read_as_far_as_it_has_come_and_a_follower_waits_for_more() {
    let (site, data) = (Site::new(2), video(8 * PIECE));
    let (store, title) = (site.open().await, record(&data));
    let origin = Origin::Copy { title: title.clone(), usable_bytes: Some(2 * PIECE_BYTES) };
    let mut writer = store.create(VERSION, title.size, origin).await.unwrap();

    writer.append(data.slice(..PIECE)).await.unwrap();
    assert!(store.replica(VERSION, Need::Usable).await.unwrap().is_none());
    writer.append(data.slice(PIECE..2 * PIECE)).await.unwrap();
    let replica = store.replica(VERSION, Need::Usable).await.unwrap().unwrap();
    assert!(matches!(read(&replica, 0, 3 * PIECE).await, Err(Failure::OutOfRange(_))));

    let next = 2 * PIECE_BYTES..3 * PIECE_BYTES;
    let mut reading = Reading::default();
    let (followed, _) = tokio::join!(
        reading.next(&replica, next, Pace::Idle(Class::Bulk), true),
        writer.append(data.slice(2 * PIECE..))
    );
    assert!(followed.unwrap() == data[2 * PIECE..3 * PIECE]);
}

#[tokio::test]
async fn a_title_in_demand_reads_back_exactly_and_from_the_cache_if_it_fits() {
    let (data, mut random) = (video(7_000_001), Pcg64Mcg::seed_from_u64(1));
    for (cache, fits) in [(3_000_000, false), (64_000_000, true)] {
        let mut site = Site::new(3);
        (site.plan.cache, site.plan.layout) = (Size(cache), Layout::Parity);
        let (store, pace) = (site.open().await, Pace::Stream(Rate::mbit(4)));
        put(&store, &data).await;
        (0..10).for_each(|_| store.note_viewer(VERSION));
        let replica = open(&store).await;

        for _ in 0..20 {
            let start = random.random_range(0..data.len());
            let end = random.random_range(start..=data.len());
            assert!(read_at(pace, &replica, start, end).await.unwrap() == data[start..end]);
        }
        assert!(read_at(pace, &replica, 0, data.len()).await.unwrap() == data);

        for file in site.files().iter().filter(|file| file.extension().is_some_and(|kind| kind == "data")) {
            fs::write(file, "").unwrap();
        }
        assert_eq!(read_at(pace, &replica, 0, data.len()).await.is_ok_and(|bytes| bytes == data), fits);
    }
}

#[tokio::test]
async fn a_replica_that_is_found_with_a_short_file_is_in_doubt() {
    let site = Site::new(3);
    put(&site.open().await, &video(9 * PIECE + 1)).await;
    let path = site.files().into_iter().find(|path| path.extension().unwrap() == "data").unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    assert!(site.open().await.context.agenda.lock().is_in_doubt(VERSION));
}

#[test]
fn a_piece_past_four_gibibytes_reads_back_and_only_in_its_own_place() {
    let (file, data, offset) = (tempfile::tempfile().unwrap(), video(PIECE), 5 << 30);
    let place = Place { disk: 0, disk_offset: offset, offset, length: PIECE_BYTES, role: Role::Data };
    pieces::write(&file, place, VERSION, &data).unwrap();

    assert!(pieces::read(&file, place, VERSION).unwrap() == data);
    assert!(pieces::read(&file, Place { offset: 1 << 30, ..place }, VERSION).is_err());
    assert!(pieces::read(&file, Place { disk_offset: 1 << 30, ..place }, VERSION).is_err());
}
