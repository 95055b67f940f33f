//! Parts beside a map that has a flag for every byte.

use super::*;

/// One flag for each byte of a window that has the boundary between two files in it.
struct Naive(BTreeMap<TrackId, Vec<bool>>);

const WINDOW: Range<u64> = SPAN_BYTES - 6 * PIECE_BYTES..SPAN_BYTES + 6 * PIECE_BYTES;

impl Naive {
    fn flags(&mut self, track: TrackId, range: &Range<u64>) -> &mut [bool] {
        let flags = self.0.entry(track).or_insert_with(|| vec![false; length(&WINDOW) as usize]);
        &mut flags[(range.start - WINDOW.start) as usize..(range.end - WINDOW.start) as usize]
    }

    fn held(&self) -> Vec<(TrackId, Vec<Range<u64>>)> {
        let ranges = |flags: &[bool]| {
            let (mut ranges, mut start) = (Vec::new(), WINDOW.start);
            for run in flags.chunk_by(|one, next| one == next) {
                ranges.extend(run[0].then_some(start..start + run.len() as u64));
                start += run.len() as u64;
            }
            ranges
        };
        let all = self.0.iter().map(|(&track, flags)| (track, ranges(flags)));
        all.filter(|(_, ranges)| !ranges.is_empty()).collect()
    }
}

#[tokio::test]
async fn any_puts_removals_and_restarts_leave_what_a_naive_map_has() {
    let tracks = [
        FILM,
        TrackId { kind: TrackKind::Rendition(0), ..FILM },
        TrackId { kind: TrackKind::Relayed(0), ..FILM },
        TrackId::whole(Version(8)),
    ];
    for seed in 0..6 {
        let (mut random, site) = (Pcg64Mcg::seed_from_u64(seed), site(1 + seed as usize % 3));
        let (mut parts, mut naive) = (site.open().await.parts().clone(), Naive(BTreeMap::new()));
        for step in 0..1500 {
            let track = tracks[random.random_range(0..tracks.len())];
            let unit = [1, 1, PIECE_BYTES / 2][random.random_range(0..3)];
            let start = random.random_range(WINDOW) / unit * unit;
            let most = [10, 3000, 5 * PIECE_BYTES][random.random_range(0..3)];
            let range = start..WINDOW.end.min(start + random.random_range(0..most).next_multiple_of(unit));

            match random.random_range(0..200) {
                0..70 => {
                    put(&parts, track, range.clone());
                    naive.flags(track, &range).fill(true);
                }
                70..110 => {
                    parts.remove(track, range.clone());
                    naive.flags(track, &range).fill(false);
                }
                110..160 => {
                    let held = naive.flags(track, &range).iter().take_while(|&&is_held| is_held).count();
                    assert_eq!(
                        read(&parts, track, range).await,
                        start + held as u64,
                        "seed {seed}, step {step}"
                    );
                }
                // These jobs run beside the steps that follow.
                160..196 => _ = parts.start_jobs(true),
                196 => {
                    parts.remove_version(track.version);
                    naive.0.retain(|other, _| other.version != track.version);
                }
                _ => {
                    settle(&parts).await;
                    assert_eq!(parts.take_lost(), []);
                    drop(parts);
                    parts = site.open().await.parts().clone();
                    naive.0.retain(|track, _| !track.is_relayed());

                    let held = naive.held();
                    assert_eq!(parts.held(), held, "seed {seed}, step {step}");
                    assert_eq!(parts.bytes().0, held.iter().flat_map(|(_, ranges)| ranges).map(length).sum());
                }
            }
        }
    }
}
