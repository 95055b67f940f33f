mod disks;

use std::fs;
use std::path::PathBuf;

use futures::FutureExt;
use matinee_model::cluster::Capacity;
use matinee_model::stripe::{Class, PIECE_BYTES, Place, Role};
use matinee_model::{Limit, Rate, Size, Version};
use matinee_proto::v1::disk_status;
use matinee_proto::{Failure, Mark, durable};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tempfile::TempDir;

use super::*;
use crate::format::pieces;

const PIECE: usize = PIECE_BYTES as usize;
const VERSION: Version = Version(1);

pub struct Nobody;

impl Observer for Nobody {
    fn condition_changed(&self, _: &Condition) {}
    fn holding_changed(&self, _: internal::Holding) {}
    fn block_was_read(&self, _: Duration) {}
}

impl Elsewhere for Nobody {
    async fn fetch(&self, _: &Arc<Record>, _: std::ops::Range<u64>) -> Result<Bytes, Failure> {
        Err(Failure::Unavailable("there is no other node".into()))
    }

    fn ask_for_room(&self, _: Size) {}
}

pub struct Site {
    pub folder: TempDir,
    pub plan: Plan,
}

impl Site {
    pub fn new(disks: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let plan = Plan {
            disks: (0..disks).map(|disk| folder.path().join(format!("d{disk}"))).collect(),
            replacements: Vec::new(),
            new_disk_grace: Duration::from_secs(600),
            capacity: Capacity::new(Rate::UNLIMITED, Size(10_000_000)),
            layout: Layout::Auto,
            mirrors: 2,
            segment: None,
            parity_use: ParityUse::default(),
            cache: Size(0),
            disk_rate: Rate::UNLIMITED,
        };
        Self { folder, plan }
    }

    /// Opens the store once the one before has let go of the disks.
    pub async fn open(&self) -> Arc<Store> {
        loop {
            match Store::open("n1".parse().unwrap(), &self.plan, Arc::new(Nobody)) {
                Err(DiskError::File(FileError::Locked(_))) => {
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                store => return store.unwrap(),
            }
        }
    }

    fn files(&self) -> Vec<PathBuf> {
        let folders = self.plan.disks.iter().filter_map(|disk| fs::read_dir(Disk::replicas_in(disk)).ok());
        folders.flatten().map(|entry| entry.unwrap().path()).collect()
    }

    async fn wait_until_empty(&self, store: &Store) {
        let emptied = async {
            while !self.files().is_empty() || used(store) > 0 {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), emptied).await.unwrap();
    }
}

fn used(store: &Store) -> u64 {
    store.space.edit(|condition| condition.used_bytes)
}

fn disk_states(store: &Store) -> Vec<disk_status::State> {
    store.space.edit(|condition| condition.disks.iter().map(|disk| disk.state()).collect())
}

pub fn video(size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes.into()
}

pub fn record(data: &[u8]) -> Arc<Record> {
    Arc::new(Record {
        version: VERSION,
        name: "film".parse().unwrap(),
        size: Size(data.len() as u64),
        rate: Rate::mbit(4),
        duration: None,
        content_type: "video/mp4".into(),
        hash: blake3::hash(data).into(),
        copies: None,
        created_unix_s: 0,
        mark: Some(Mark { epoch: 1, revision: 1 }),
        layout: None,
        folder: None,
        timeline: None,
        attributes: None,
        edits: 0,
        edited: None,
    })
}

async fn put(store: &Arc<Store>, data: &Bytes) {
    let title = record(data);
    let mut writer = store.create(VERSION, title.size, Origin::Upload(None)).await.unwrap();
    for chunk in data.chunks(50_000) {
        writer.append(data.slice_ref(chunk)).await.unwrap();
    }
    writer.finish(title).await.unwrap();
}

async fn read(replica: &Replica, start: usize, end: usize) -> Result<Vec<u8>, Failure> {
    read_at(Pace::Idle(Class::Bulk), replica, start, end).await
}

async fn read_at(pace: Pace, replica: &Replica, start: usize, end: usize) -> Result<Vec<u8>, Failure> {
    let (mut bytes, mut reading) = (Vec::new(), Reading::default());
    while start + bytes.len() < end {
        let rest = (start + bytes.len()) as u64..end as u64;
        bytes.extend_from_slice(&reading.next(replica, rest, pace, false).await?);
    }
    Ok(bytes)
}

async fn open(store: &Store) -> Arc<Replica> {
    store.replica(VERSION, Need::Complete).await.unwrap().unwrap()
}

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

#[test]
fn a_piece_past_four_gibibytes_reads_back_and_only_in_its_own_place() {
    let (file, data, offset) = (tempfile::tempfile().unwrap(), video(PIECE), 5 << 30);
    let place = Place { disk: 0, disk_offset: offset, offset, length: PIECE_BYTES, role: Role::Data };
    pieces::write(&file, place, VERSION, &data).unwrap();

    assert!(pieces::read(&file, place, VERSION).unwrap() == data);
    assert!(pieces::read(&file, Place { offset: 1 << 30, ..place }, VERSION).is_err());
    assert!(pieces::read(&file, Place { disk_offset: 1 << 30, ..place }, VERSION).is_err());
}
