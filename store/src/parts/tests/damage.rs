//! Files and disks that go wrong.

use std::os::unix::fs::FileExt;

use super::*;
use crate::parts::format::{HEADER_BYTES, MAX_RANGES, SLOT_BYTES};

fn flip(path: &PathBuf, position: u64) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, position).unwrap();
    file.write_all_at(&[byte[0] ^ 1], position).unwrap();
}

#[tokio::test]
async fn a_flipped_bit_costs_the_bytes_near_it_which_are_reported_and_can_be_put_again() {
    let site = site(1);
    let parts = stored(&site, 0..3 * MIB).await;
    flip(&files(&site)[0], Span::at(FILM, 0).position(MIB + PIECE_BYTES + 5));

    assert_eq!(read(&parts, FILM, 0..3 * MIB).await, MIB + PIECE_BYTES);
    let damaged = MIB + PIECE_BYTES..2 * MIB + PIECE_BYTES;
    assert_eq!(parts.take_lost(), [(FILM, damaged.clone())]);
    assert_eq!(read(&parts, FILM, damaged.end..3 * MIB).await, 3 * MIB);

    put(&parts, FILM, damaged);
    settle(&parts).await;
    assert_eq!((read(&parts, FILM, 0..3 * MIB).await, in_memory(&parts)), (3 * MIB, 0));
}

#[tokio::test]
async fn a_loss_that_has_been_made_good_is_not_reported() {
    let site = site(1);
    let parts = stored(&site, 0..1000).await;
    fs::remove_file(&files(&site)[0]).unwrap();
    assert_eq!(read(&parts, FILM, 0..1000).await, 0);

    put(&parts, FILM, 0..400);
    assert_eq!(parts.take_lost(), [(FILM, 400..1000)]);
}

#[tokio::test]
async fn adding_to_a_damaged_piece_does_not_make_it_pass() {
    let site = site(1);
    let parts = stored(&site, 0..1000).await;
    flip(&files(&site)[0], Span::at(FILM, 0).position(5));
    put(&parts, FILM, 1000..2000);
    settle(&parts).await;

    assert_eq!(parts.take_lost(), [(FILM, 0..1000)]);
    assert_eq!(read_all_held(&parts, FILM).await, only(1000..2000));
}

#[tokio::test]
async fn the_right_bytes_in_the_wrong_place_or_track_are_not_read() {
    let site = site(1);
    drop(stored(&site, 0..2 * PIECE_BYTES).await);
    let path = files(&site).remove(0);
    let mut bytes = fs::read(&path).unwrap();
    let rendition = TrackId { kind: TrackKind::Rendition(0), ..FILM };
    for span in [Span::at(rendition, 0), Span::at(TrackId::whole(Version(8)), 0), Span::at(FILM, SPAN_BYTES)]
    {
        fs::write(path.with_file_name(span.name()), &bytes).unwrap();
    }
    bytes[HEADER_BYTES as usize..].rotate_left(SLOT_BYTES as usize);
    fs::write(&path, &bytes).unwrap();

    let parts = site.open().await.parts().clone();
    assert_eq!(read_all_held(&parts, FILM).await, Ranges::new());
    assert_eq!(parts.held(), []);
    settle(&parts).await;
    assert_eq!(files(&site), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn a_file_that_is_cut_short_is_read_as_far_as_it_goes() {
    let site = site(1);
    let cut_at = |offset| {
        let file = fs::File::options().write(true).open(&files(&site)[0]).unwrap();
        file.set_len(Span::at(FILM, 0).position(offset)).unwrap();
    };
    drop(stored(&site, 0..MIB).await);
    cut_at(9 * PIECE_BYTES + 1);
    let parts = site.open().await.parts().clone();
    assert_eq!(held(&parts, FILM), only(0..9 * PIECE_BYTES));

    cut_at(5 * PIECE_BYTES - 1);
    assert_eq!(read(&parts, FILM, 0..MIB).await, 4 * PIECE_BYTES);
    assert_eq!(lost(&parts), only(0..9 * PIECE_BYTES));
}

#[tokio::test]
async fn any_mixture_of_old_and_new_sectors_and_flipped_bits_gives_no_wrong_byte() {
    const SECTOR: usize = 512;
    let (mut random, mut surviving_bytes) = (Pcg64Mcg::seed_from_u64(1), 0);
    for _ in 0..60 {
        let site = site(1);
        let parts = stored(&site, 0..1).await;
        let (path, mut images) = (files(&site).remove(0), Vec::new());
        for _ in 0..3 {
            for _ in 0..6 {
                let start = random.random_range(1..6 * PIECE_BYTES);
                let range = start..start + random.random_range(1..PIECE_BYTES);
                if random.random_bool(0.6) { put(&parts, FILM, range) } else { parts.remove(FILM, range) }
            }
            settle(&parts).await;
            images.push(fs::read(&path).unwrap());
        }
        drop(parts);

        // Runs of sectors come from one time or another, and some were never written.
        let (mut mixed, mut image) = (images[random.random_range(0..3)].clone(), &images[0]);
        for (index, sector) in mixed.chunks_mut(SECTOR).enumerate() {
            if index == 0 || random.random_ratio(1, 60) {
                image = &images[random.random_range(0..3)];
            }
            let bytes = image.iter().skip(index * SECTOR).chain(std::iter::repeat(&0));
            sector.iter_mut().zip(bytes).for_each(|(byte, other)| *byte = *other);
        }
        fs::write(&path, &mixed).unwrap();
        if random.random_ratio(1, 4) {
            flip(&path, random.random_range(0..40));
        }

        let parts = site.open().await.parts().clone();
        surviving_bytes += total(&read_all_held(&parts, FILM).await);
        put(&parts, FILM, 0..7 * PIECE_BYTES);
        settle(&parts).await;
        assert_eq!(read_all_held(&parts, FILM).await, only(0..7 * PIECE_BYTES));
    }
    assert!(surviving_bytes > 0);
}

#[tokio::test]
async fn what_a_header_has_no_room_for_is_reported_as_lost() {
    let site = site(1);
    let parts = site.open().await.parts().clone();
    let ranges: Ranges = (0..MAX_RANGES as u64 + 10).map(|number| number * 100..number * 100 + 1).collect();
    ranges.iter().for_each(|range| put(&parts, FILM, range.clone()));
    settle(&parts).await;
    let lost = lost(&parts);
    drop(parts);

    let kept = held(site.open().await.parts(), FILM);
    assert!((10..200).contains(&lost.len()));
    assert_eq!(&kept | &lost, ranges);
}

#[tokio::test]
async fn unknown_and_newer_files_are_left_untouched_and_a_damaged_header_is_cleared_away() {
    let site = site(1);
    drop(stored(&site, 0..1000).await);
    let path = files(&site).remove(0);
    let bytes = fs::read(&path).unwrap();
    let strangers = [path.with_extension("parts2"), path.with_file_name("notes.txt")];
    strangers.iter().for_each(|stranger| fs::write(stranger, &bytes).unwrap());
    flip(&path, 12);

    let parts = site.open().await.parts().clone();
    assert_eq!(parts.held(), []);
    settle(&parts).await;
    assert!(!path.exists());
    assert!(strangers.iter().all(|stranger| fs::read(stranger).unwrap() == bytes));
}

#[tokio::test]
async fn a_disk_that_vanishes_loses_only_its_own_parts_and_is_cleared_when_it_returns() {
    let site = site(2);
    let parts = stored(&site, 0..16 * MIB).await;
    let (gone, aside) = (&site.plan.disks[1], site.folder.path().join("aside"));
    let bytes_there = parts.files.index.lock().usage()[1].held_bytes;
    assert!(bytes_there > 0 && bytes_there < 16 * MIB);
    fs::rename(gone, &aside).unwrap();
    fs::create_dir(gone).unwrap();

    // Nobody has noticed yet, and still the empty mount point is not written to.
    let other = TrackId::whole(Version(8));
    put(&parts, other, 0..8 * MIB);
    settle(&parts).await;
    assert_eq!((fs::read_dir(gone).unwrap().count(), in_memory(&parts)), (0, 0));

    parts.files.disks()[1].set_health(Health::Missing);
    settle(&parts).await;
    let lost = lost(&parts);
    assert_eq!(total(&lost), bytes_there);
    assert_eq!(&read_all_held(&parts, FILM).await | &lost, only(0..16 * MIB));
    assert_eq!(read(&parts, other, 0..8 * MIB).await, 8 * MIB);

    fs::rename(&aside, gone).unwrap();
    parts.files.disks()[1].set_health(Health::Ok);
    let is_cleared = || fs::read_dir(folder_in(gone)).unwrap().count() == 0;
    tokio::select! { () = parts.keep_up() => {}, () = until(is_cleared) => {} }
}

#[tokio::test]
async fn bytes_that_two_disks_have_are_held_once() {
    let site = site(2);
    drop(stored(&site, 0..1000).await);
    let path = files(&site).remove(0);
    for folder in site.plan.disks.iter().map(|disk| folder_in(disk)).filter(|folder| !folder.exists()) {
        fs::create_dir(&folder).unwrap();
        fs::copy(&path, folder.join(path.file_name().unwrap())).unwrap();
    }

    let parts = site.open().await.parts().clone();
    settle(&parts).await;
    assert_eq!((parts.bytes(), files(&site).len()), (Size(1000), 1));
    assert_eq!(read(&parts, FILM, 0..1000).await, 1000);
}
