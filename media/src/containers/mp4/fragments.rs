//! The index of one fragment, which recorders write as they go.

use mp4_atom::{Tfdt, Tfhd, Trun, TrunSamples};

use super::boxes::{all, children, find};
use super::track::{LOTS, Sample, Sink, Track};

/// A fragment that is dated later than this after the last belongs to another recording.
const LONGEST_GAP_S: f64 = 3600.0;

/// `start` is where the fragment's index is in the file.
pub fn count(moof: &[u8], start: u64, tracks: &mut [Track], sink: &mut Sink) {
    let mut offset = start;
    for traf in children(moof, b"traf") {
        let Some(header) = find::<Tfhd>(traf) else { continue };
        let Some(track) = tracks.iter_mut().find(|track| track.id == header.track_id) else { continue };
        if let Some(date) = find::<Tfdt>(traf) {
            set_date(track, date.base_media_decode_time);
        }

        let base =
            header.base_data_offset.unwrap_or(if header.default_base_is_moof { start } else { offset });
        let duration = u64::from(header.default_sample_duration.unwrap_or(track.defaults.0));
        let size = u64::from(header.default_sample_size.unwrap_or(track.defaults.1));
        offset = base;
        for run in all::<Trun>(traf) {
            offset = run.data_offset.map_or(offset, |distance| base.saturating_add_signed(distance.into()));
            let mut count = |bytes: u64, duration: u64, lag: i64| {
                track.count(offset, Sample { bytes, duration, lag }, sink);
                offset = offset.saturating_add(bytes);
            };
            match run.samples {
                TrunSamples::Explicit(samples) => samples.into_iter().for_each(|sample| {
                    count(
                        sample.size.map_or(size, u64::from),
                        sample.duration.map_or(duration, u64::from),
                        sample.cts.unwrap_or(0),
                    )
                }),
                TrunSamples::Inherited { count: samples, .. } => {
                    let before = |lot: u64| u64::from(samples) * lot / LOTS;
                    let lots =
                        (0..LOTS).map(|lot| before(lot + 1) - before(lot)).filter(|&samples| samples > 0);
                    lots.for_each(|samples| count(samples * size, samples * duration, 0));
                }
            }
        }
    }
}

/// The first date is the track's start, however late. After that a gap counts, and a jump does not.
fn set_date(track: &mut Track, ticks: u64) {
    let gap_s = track.seconds(ticks) - track.seconds(track.ticks.unwrap_or(0));
    if track.ticks.is_none() || !(0.0..LONGEST_GAP_S).contains(&gap_s) {
        track.skipped_s += gap_s;
    }
    track.ticks = Some(ticks);
}
