//! Disks that are lost, added, late and hung.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::*;

/// Another node, which has the title. It gives out so many bytes, and then fails.
struct Holder {
    data: Bytes,
    sent: AtomicU64,
    most: u64,
}

impl Holder {
    fn of(data: &Bytes, most: u64) -> Self {
        Self { data: data.clone(), sent: 0.into(), most }
    }
}

impl Elsewhere for Holder {
    async fn fetch(&self, title: &Arc<Record>, range: Range<u64>) -> Result<Bytes, Failure> {
        if self.sent.load(Ordering::Relaxed) >= self.most {
            return Nobody.fetch(title, range).await;
        }
        self.sent.fetch_add(range.end - range.start, Ordering::Relaxed);
        Ok(self.data.slice(range.start as usize..range.end as usize))
    }

    fn ask_for_room(&self, _: Size) {}
}

impl Site {
    async fn holding(data: &Bytes, disks: usize, layout: Layout) -> Self {
        let mut site = Self::new(disks);
        site.plan.layout = layout;
        put(&site.open().await, data).await;
        site
    }

    fn lose(&self, disks: &[usize]) {
        disks.iter().for_each(|&disk| fs::remove_dir_all(&self.plan.disks[disk]).unwrap());
    }

    /// What the data files take of each disk.
    fn taken(&self) -> Vec<u64> {
        let on = |disk: &PathBuf| {
            let files = self
                .files()
                .into_iter()
                .filter(|path| path.starts_with(disk) && path.extension().unwrap() == "data");
            files.map(|path| 512 * path.metadata().unwrap().blocks()).sum()
        };
        self.plan.disks.iter().map(on).collect()
    }

    async fn has_whole(&self, data: &Bytes) -> bool {
        read(&*open(&*self.open().await).await, 0, data.len()).await.is_ok_and(|bytes| bytes == *data)
    }
}

/// One round of every lane. Says whether all was done.
async fn keep_up(store: &Store, elsewhere: &impl Elsewhere) -> bool {
    let mut is_done = true;
    for chore in store.rebuilds().await.into_iter().chain(store.mendings()) {
        is_done &= store.perform(&chore, elsewhere).await;
    }
    for chore in store.conversions() {
        is_done &= store.perform(&chore, elsewhere).await;
    }
    store.sweep().await;
    store.report();
    is_done
}

fn can_lose(store: &Store) -> u32 {
    store.space.edit(|condition| condition.upkeep.as_ref().unwrap().can_lose_disks())
}

#[tokio::test]
async fn under_double_parity_any_range_of_any_size_reads_back_without_any_two_disks() {
    let mut random = Pcg64Mcg::seed_from_u64(2);
    for case in 0..40 {
        let disks = [4, 5, 6, 7, 8, 13, 32][case % 7];
        let size = (PIECE * [0, 1, 2, 4, 5, 6, 11, 23][case / 5])
            .saturating_add_signed([-1, 0, 1, 63, 4097][case % 5]);
        let data = video(size);
        let site = Site::holding(&data, disks, Layout::DoubleParity).await;

        // Two that the first group is on, or a short title would seldom lose anything.
        let group = open(&*site.open().await)
            .await
            .stripes()
            .map
            .disks()
            .iter()
            .take(4)
            .map(|&disk| usize::from(disk))
            .collect::<Vec<_>>();
        let pair = rand::seq::index::sample(&mut random, 4, 2)
            .into_iter()
            .map(|index| *group.get(index).unwrap_or(&index));
        site.lose(&pair.collect::<Vec<_>>());

        let replica = open(&*site.open().await).await;
        for start in [0, random.random_range(0..=size), size.saturating_sub(1)] {
            for end in [size, random.random_range(start..=size)] {
                assert!(
                    read(&replica, start, end).await.unwrap() == data[start..end],
                    "{start}..{end} of {size} on {disks}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_rebuild_writes_what_was_lost_and_then_as_many_disks_can_go_again() {
    let data = video(120 * PIECE + 77);
    for (layout, lost) in [(Layout::Parity, 1), (Layout::Mirror, 1), (Layout::DoubleParity, 2)] {
        let site = Site::holding(&data, 10, layout).await;
        let (before, names) = (site.taken(), site.files());
        site.lose(&[0, 1][..lost]);

        let store = site.open().await;
        assert_eq!(can_lose(&store), 0);
        assert!(keep_up(&store, &Nobody).await);
        assert_eq!(can_lose(&store) as usize, lost);
        drop(store);

        assert!(site.files().iter().all(|file| names.contains(file)), "{layout} was written anew");
        assert!(site.taken().iter().sum::<u64>() <= before.iter().sum::<u64>() + 2 * PIECE_BYTES);
        site.lose(&[2, 3][..lost]);
        assert!(site.has_whole(&data).await, "{layout}");
    }
}

#[tokio::test]
async fn a_new_disk_gets_its_share_whose_room_the_others_give_back_and_one_that_is_taken_away_is_emptied() {
    let data = video(150 * PIECE);
    let mut site = Site::holding(&data, 8, Layout::Parity).await;
    let (before, store, new) =
        (site.taken().iter().sum::<u64>(), site.open().await, site.folder.path().join("new"));

    assert!(store.add_disk(site.folder.path()).await.unwrap_err().to_string().contains("must be empty"));
    store.add_disk(&new).await.unwrap();
    assert!(keep_up(&store, &Nobody).await);
    drop(store);
    let store = site.open().await;
    assert_eq!(disk_states(&store), [disk_status::State::Ok; 9], "it needs no --disk");

    site.plan.disks.push(new);
    let after = site.taken();
    assert!(
        after[8].abs_diff(before / 9) <= 2 * PIECE_BYTES && after.iter().sum::<u64>() < before / 100 * 102,
        "{after:?}"
    );

    store.remove_disk(&site.plan.disks[0]).await.unwrap();
    assert!(keep_up(&store, &Nobody).await);
    drop(store);
    site.lose(&[0, 4]);
    assert!(site.has_whole(&data).await);
}

#[tokio::test]
async fn only_blocks_that_the_disks_cannot_give_are_fetched_and_a_restart_goes_on_from_there() {
    let data = video(150 * PIECE + 1);
    // With six disks the groups must be narrowed, which is all or nothing.
    for (layout, disks, can_stop) in [
        (Layout::Parity, 8, true),
        (Layout::DoubleParity, 10, true),
        (Layout::Segment, 3, true),
        (Layout::Parity, 6, false),
    ] {
        let site = Site::holding(&data, disks, layout).await;
        let map = open(&*site.open().await).await.stripes().map.clone();
        let lost: Vec<_> = (0..=map.shape().tolerance()).collect();
        let beyond = |group| {
            map.places(group).iter().filter(|place| place.length > 0 && lost.contains(&place.disk)).count()
                == lost.len()
        };
        let needed = map.groups().filter(|&group| beyond(group)).count() as u64 * PIECE_BYTES;
        site.lose(&lost);

        let (first, second) = (Holder::of(&data, needed / 2), Holder::of(&data, u64::MAX));
        if can_stop {
            let store = site.open().await;
            assert!(!keep_up(&store, &first).await && store.is_mending(VERSION), "{layout}");
        }
        assert!(keep_up(&*site.open().await, &second).await);

        let sent = first.sent.into_inner() + second.sent.into_inner();
        assert!((needed - PIECE_BYTES..=needed).contains(&sent), "{sent} of {needed} under {layout}");
        assert!(site.has_whole(&data).await);
    }
}

#[tokio::test]
async fn a_disk_that_is_mounted_late_is_taken_up_with_what_only_it_knows_of() {
    let data = video(20 * PIECE);
    for is_alone in [false, true] {
        let mut site = Site::new(2);
        site.plan.layout = Layout::Segment;
        let (disks, aside) = (site.plan.disks.clone(), site.folder.path().join("aside"));
        drop(site.open().await);
        if is_alone {
            fs::rename(&disks[0], &aside).unwrap();
        }
        put(&site.open().await, &data).await;
        if is_alone {
            fs::rename(&aside, &disks[0]).unwrap();
        }

        fs::rename(&disks[1], &aside).unwrap();
        let store = site.open().await;
        assert!(!store.has_complete(VERSION));
        fs::rename(&aside, &disks[1]).unwrap();
        let taken_up = async {
            while !store.has_complete(VERSION) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            assert!(read(&*open(&store).await, 0, data.len()).await.unwrap() == data);
        };
        tokio::select! {
        () = store.keep_up(&Nobody) => {}
        waited = tokio::time::timeout(Duration::from_secs(60), taken_up) => waited.unwrap(), }
    }
}

#[tokio::test]
async fn a_mistyped_disk_is_named_at_each_start_and_nothing_is_written_until_it_is_confirmed() {
    let data = video(30 * PIECE);
    let mut site = Site::holding(&data, 4, Layout::Parity).await;
    let typo = site.folder.path().join("typo");
    let meant = std::mem::replace(&mut site.plan.disks[3], typo.clone());
    let before = site.taken();

    for _ in 0..2 {
        let store = site.open().await;
        assert!(!keep_up(&store, &Nobody).await);
        assert!(
            store.space.edit(|condition| condition.disks[3].note.clone()).contains(meant.to_str().unwrap())
        );
        assert_eq!((site.taken(), fs::read_dir(&typo).unwrap().count()), (before.clone(), 0));
    }
    let store = site.open().await;
    store.add_disk(&typo).await.unwrap();
    assert!(keep_up(&store, &Nobody).await && can_lose(&store) == 1);
}

#[tokio::test]
async fn the_jobs_of_a_disk_that_hangs_hold_no_file_of_the_others() {
    let site = Site::holding(&video(9 * PIECE), 3, Layout::Parity).await;
    let store = site.open().await;
    let (replica, disk) = (open(&store).await, &store.disks()[0]);
    read(&replica, 0, 9 * PIECE).await.unwrap();

    let (gate, (began, mut beginnings)) =
        (Arc::new(std::sync::Barrier::new(4)), tokio::sync::mpsc::channel(3));
    for _ in 0..3 {
        let (gate, began) = (gate.clone(), began.clone());
        drop(disk.run(Class::Stream, 0, move |_| Ok((began.try_send(()), gate.wait()))));
        beginnings.recv().await;
    }
    let stripes = replica.stripes();
    let on_it = stripes.map.places(0).into_iter().filter(|place| place.disk == 0).collect::<Vec<_>>();
    drop(stripes.read(&on_it, disk.queues.due_now(Class::Stream)));
    let files =
        [Arc::downgrade(&stripes.files), Arc::downgrade(&format::stripes::Files::open(&stripes.placement))];
    drop((stripes, replica));

    // The other disks may be opening theirs just now.
    let deadline = tokio::time::Instant::now() + Duration::from_secs(20);
    while files.iter().any(|files| files.strong_count() > 0) && tokio::time::Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_eq!(files.map(|files| files.strong_count()), [0, 0]);
    gate.wait();
}

#[tokio::test]
async fn the_viewers_of_a_title_that_cannot_be_mirrored_set_off_one_look_and_that_at_no_other_replica() {
    let site = Site::holding(&video(90 * PIECE), 3, Layout::Auto).await;
    let store = site.open().await;
    for version in (2..20).map(Version) {
        let writer = store.create(version, Size(0), Origin::Upload(None)).await.unwrap();
        writer.finish(Arc::new(Record { version, ..Record::clone(&record(b"")) })).await.unwrap();
    }

    let (mut bell, mut rings) = (store.context.bell.subscribe(), 0);
    for _ in 0..100 {
        store.note_viewer(VERSION);
        rings += usize::from(bell.borrow_and_update().has_changed());
    }
    assert!(store.conversions().is_empty());
    assert_eq!((rings, store.index.lock().watched_entries().count()), (1, 1));
}

#[tokio::test]
async fn a_draft_on_a_disk_that_was_away_for_a_moment_is_swept() {
    let site = Site::new(2);
    let (store, aside) = (site.open().await, site.folder.path().join("aside"));
    let writer = store.create(VERSION, Size(9), Origin::Upload(None)).await.unwrap();
    fs::rename(&site.plan.disks[0], &aside).unwrap();
    drop(writer);
    let is_noted = async {
        while store.disks()[0].drafts.lock().is_empty() || used(&store) > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), is_noted).await.unwrap();

    fs::rename(&aside, &site.plan.disks[0]).unwrap();
    store.disks()[0].set_health(disk::Health::Ok);
    store.sweep().await;
    site.wait_until_empty(&store).await;
}

#[tokio::test]
async fn disks_that_swap_places_are_found_by_their_identity() {
    let (site, data) = (Site::new(2), video(9 * PIECE));
    put(&site.open().await, &data).await;
    let (disks, aside) = (&site.plan.disks, site.folder.path().join("aside"));
    for (from, to) in [(&disks[0], &aside), (&disks[1], &disks[0]), (&aside, &disks[1])] {
        fs::rename(from, to).unwrap();
    }
    assert!(read(&*open(&*site.open().await).await, 0, data.len()).await.unwrap() == data);
}

#[tokio::test]
async fn an_unmounted_disk_is_missing_and_is_replaced_only_when_asked() {
    let mut site = Site::new(2);
    put(&site.open().await, &video(9 * PIECE)).await;
    let unmounted = site.plan.disks[1].clone();
    fs::rename(&unmounted, site.folder.path().join("aside")).unwrap();
    fs::create_dir(&unmounted).unwrap();

    assert_eq!(disk_states(&*site.open().await), [disk_status::State::Ok, disk_status::State::Missing]);
    assert_eq!(fs::read_dir(&unmounted).unwrap().count(), 0);
    assert_eq!(site.files().len(), 2, "what the other disk holds is left untouched");

    site.plan.replacements.push(unmounted);
    assert_eq!(disk_states(&*site.open().await), [disk_status::State::Ok, disk_status::State::Rebuilding]);
}

#[tokio::test]
async fn a_first_start_that_is_cut_short_leaves_no_disk_to_be_awaited() {
    for last in 0..3 {
        let site = Site::new(3);
        // It gets no further than this disk's identity.
        let obstacle = identity::identity_path(&site.plan.disks[last])
            .with_added_extension(matinee_proto::durable::DRAFT);
        fs::create_dir_all(&obstacle).unwrap();
        assert!(Store::open("n1".parse().unwrap(), &site.plan, Arc::new(Nobody)).is_err());

        fs::remove_dir(obstacle).unwrap();
        assert_eq!(disk_states(&*site.open().await), [disk_status::State::Ok; 3]);
    }
}

#[tokio::test]
async fn a_disk_of_another_node_or_a_newer_release_is_refused_by_name() {
    let site = Site::new(1);
    site.open().await;
    let error = |site: &Site| {
        Store::open("n2".parse().unwrap(), &site.plan, Arc::new(Nobody)).err().unwrap().to_string()
    };
    assert!(error(&site).contains("is a disk of the node n1"));

    let path = identity::identity_path(&site.plan.disks[0]);
    let mut newer = fs::read(&path).unwrap();
    newer[4] = 9;
    fs::write(&path, &newer).unwrap();
    assert!(error(&site).contains("has format 9"));
    assert_eq!(fs::read(&path).unwrap(), newer);
}

#[tokio::test]
async fn a_disk_that_is_stuck_in_a_job_is_seen_to_be_and_a_read_of_it_gives_up() {
    let site = Site::new(1);
    let store = site.open().await;
    put(&store, &video(PIECE)).await;
    let (stripes, disk) = (open(&store).await.stripes(), &store.disks()[0]);

    let (gate, (began, mut beginnings)) =
        (Arc::new(std::sync::Barrier::new(3)), tokio::sync::mpsc::channel(2));
    for (gate, began) in [(gate.clone(), began.clone()), (gate.clone(), began)] {
        drop(disk.run(Class::Bulk, 0, move |_| Ok((began.try_send(()), gate.wait()))));
        beginnings.recv().await;
    }
    let read = stripes.read(&stripes.map.copies(0..PIECE_BYTES), disk.queues.due_now(Class::Scrub));
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert!(disk.queues.stuck_for(0) >= Duration::from_millis(20));

    disk.set_health(disk::Health::Hung);
    assert_eq!(read.await, None);
    gate.wait();
}
