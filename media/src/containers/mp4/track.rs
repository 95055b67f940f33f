//! One track of picture or sound, and the tables that say where and when its samples are.

use mp4_atom::{
    Co64, Ctts, CttsEntry, Elst, Mdhd, Stco, Stsc, StscEntry, Stsz, StszSamples, Stts, SttsEntry, Tkhd,
};

use super::boxes::{descend, find};
use crate::tally::Tally;

/// Samples of one size, as of plain sound, are counted in at most so many lots to a chunk or a run.
pub const LOTS: u64 = 16;

pub struct Track {
    pub id: u32,
    ticks_per_s: f64,
    /// The duration and the size of a fragment's sample that gives none.
    pub defaults: (u32, u32),
    /// When its next sample is decoded. Absent before the first.
    pub ticks: Option<u64>,
    /// By its edit list: when it begins to be shown, how much of its start is left out, and for how long it is shown.
    delay_s: f64,
    pub skipped_s: f64,
    shown_s: f64,
    /// It has several edits, which may show any parts of it in any order.
    is_spliced: bool,
    /// That of its samples so far.
    shortest_span_s: Option<f64>,
    pub end_s: f64,
    /// Until they have been counted.
    tables: Option<Tables>,
}

struct Tables {
    chunk_offsets: Vec<u64>,
    chunk_runs: Vec<StscEntry>,
    sizes: StszSamples,
    durations: Vec<SttsEntry>,
    lags: Vec<CttsEntry>,
}

/// One sample, or a lot of them.
pub struct Sample {
    pub bytes: u64,
    /// In ticks: until the next is decoded, and until it is shown itself.
    pub duration: u64,
    pub lag: i64,
}

/// Where samples are counted. The file has `size` bytes.
pub struct Sink<'a> {
    pub tally: &'a mut Tally,
    pub size: u64,
    pub is_cut_short: bool,
}

impl Track {
    /// `None` for subtitles, chapters and the like.
    pub fn read(trak: &[u8], movie_timescale: u32) -> Option<Self> {
        let media = descend(trak, &[b"mdia"])?;
        // QuickTime's handler has a name that the library does not take.
        let handler = descend(media, &[b"hdlr"])?.get(8..12)?;
        let ticks_per_s = f64::from(find::<Mdhd>(media)?.timescale);
        if !matches!(handler, b"vide" | b"soun") || ticks_per_s == 0.0 {
            return None;
        }

        let edits = descend(trak, &[b"edts"]).and_then(find::<Elst>).filter(|_| movie_timescale > 0);
        let edits = edits.unwrap_or_default().entries;
        let (blanks, shown) =
            edits.split_at(edits.iter().take_while(|edit| edit.media_time.is_none()).count());
        let seconds = |edits: &[mp4_atom::ElstEntry]| {
            edits.iter().map(|edit| edit.segment_duration as f64 / f64::from(movie_timescale)).sum::<f64>()
        };

        Some(Self {
            id: find::<Tkhd>(trak)?.track_id,
            ticks_per_s,
            defaults: (0, 0),
            ticks: None,
            delay_s: seconds(blanks),
            skipped_s: shown.first().and_then(|edit| edit.media_time).unwrap_or(0) as f64 / ticks_per_s,
            shown_s: Some(seconds(shown)).filter(|&shown_s| shown_s > 0.0).unwrap_or(f64::INFINITY),
            is_spliced: shown.len() > 1 && seconds(shown) > 0.0,
            shortest_span_s: None,
            end_s: 0.0,
            tables: descend(media, &[b"minf", b"stbl"]).and_then(Tables::read),
        })
    }

    pub fn seconds(&self, ticks: u64) -> f64 {
        ticks as f64 / self.ticks_per_s
    }

    /// Counts the sample at `offset`, which is decoded next.
    pub fn count(&mut self, offset: u64, Sample { bytes, duration, lag }: Sample, sink: &mut Sink) {
        let start = self.ticks.unwrap_or(0);
        self.ticks = Some(start.saturating_add(duration));
        if offset.saturating_add(bytes) > sink.size {
            return sink.is_cut_short = true;
        }

        // Pictures that are stored out of order are shown some frames after they are decoded, which at a slide show's
        // pace is many seconds. Playing begins when the first is shown, whether or not an edit says so.
        let (span_s, lag_s) = (self.seconds(duration), lag as f64 / self.ticks_per_s);
        if self.shortest_span_s.is_none() {
            self.skipped_s = self.skipped_s.max(self.seconds(start) + lag_s);
        }
        let shortest_span_s =
            *self.shortest_span_s.insert(self.shortest_span_s.map_or(span_s, |least| least.min(span_s)));
        let time_s = self.seconds(start) - self.skipped_s;
        let end_s = (time_s + span_s).max(time_s + lag_s + shortest_span_s);

        if self.is_spliced {
            // Every sample counts, wherever it may be shown. That errs towards a higher rate.
            sink.tally.add(self.delay_s + time_s.rem_euclid(self.shown_s), offset, bytes);
        } else if end_s > 0.0 && time_s < self.shown_s {
            sink.tally.add(self.delay_s + time_s, offset, bytes);
        } else {
            // What an edit leaves out at the start is read before anything is shown, like the index.
            return;
        }
        let end_s = if self.is_spliced { self.shown_s } else { self.shown_s.min(end_s) };
        self.end_s = self.end_s.max(self.delay_s + end_s);
    }

    pub fn count_tables(&mut self, sink: &mut Sink) {
        let Some(Tables { chunk_offsets, chunk_runs, sizes, durations, lags }) = self.tables.take() else {
            return;
        };
        let (mut durations, mut runs) = (Durations::new(durations), chunk_runs.iter().peekable());
        let (mut sample, mut per_chunk) = (0, 0);
        let mut lags = lags
            .into_iter()
            .flat_map(|run| std::iter::repeat_n(run.sample_offset, run.sample_count as usize));

        for (chunk, mut offset) in (1..).zip(chunk_offsets) {
            while let Some(run) = runs.next_if(|run| run.first_chunk <= chunk) {
                per_chunk = u64::from(run.samples_per_chunk);
            }
            let chunk_end = sample + per_chunk;
            while sample < chunk_end {
                let (samples, bytes) = match &sizes {
                    StszSamples::Different { sizes } if sample < sizes.len() as u64 => {
                        (1, sizes[sample as usize].into())
                    }
                    &StszSamples::Identical { count, size } if sample < count.into() => {
                        let samples = per_chunk.div_ceil(LOTS).min(chunk_end - sample);
                        (samples, samples * u64::from(size))
                    }
                    _ => return,
                };
                // Only sound comes in lots, and it has no lags.
                let (duration, lag) = (durations.take(samples), lags.next().unwrap_or(0));
                self.count(offset, Sample { bytes, duration, lag }, sink);
                (sample, offset) = (sample + samples, offset.saturating_add(bytes));
            }
        }
    }
}

/// Has the first track start at zero. The edit list of a fragmented file was written before its length was known.
pub fn align(tracks: &mut [Track], is_fragmented: bool) {
    let first_s = tracks.iter().map(|track| track.delay_s).fold(f64::INFINITY, f64::min);
    for track in tracks {
        track.delay_s -= first_s;
        if is_fragmented {
            (track.shown_s, track.is_spliced) = (f64::INFINITY, false);
        }
    }
}

impl Tables {
    fn read(stbl: &[u8]) -> Option<Self> {
        let narrow = || Some(find::<Stco>(stbl)?.entries.into_iter().map(u64::from).collect());
        Some(Self {
            chunk_offsets: find::<Co64>(stbl).map(|wide| wide.entries).or_else(narrow)?,
            chunk_runs: find::<Stsc>(stbl)?.entries,
            sizes: find::<Stsz>(stbl)?.samples,
            durations: find::<Stts>(stbl)?.entries,
            lags: find::<Ctts>(stbl).unwrap_or_default().entries,
        })
    }
}

/// The runs of samples of equal duration that are left, the next last.
struct Durations(Vec<SttsEntry>);

impl Durations {
    fn new(mut runs: Vec<SttsEntry>) -> Self {
        runs.reverse();
        Self(runs)
    }

    /// The ticks of the next so many samples.
    fn take(&mut self, mut samples: u64) -> u64 {
        let mut ticks = 0_u64;
        while let Some(run) = self.0.last_mut().filter(|_| samples > 0) {
            let taken = samples.min(run.sample_count.into());
            // Some recorders write a step backwards here, which would read as days.
            let delta = if run.sample_delta > i32::MAX as u32 { 1 } else { run.sample_delta };
            ticks = ticks.saturating_add(taken * u64::from(delta));
            (samples, run.sample_count) = (samples - taken, run.sample_count - taken as u32);
            self.0.pop_if(|run| run.sample_count == 0);
        }
        ticks
    }
}
