//! An operator's question: how does a layout serve so many viewers on these disks, and what does it cost?

use std::time::Duration;

use matinee_model::stripe::{Layout, MAX_DISKS, ParityUse, Shape, block_bytes_for};
use matinee_model::{Rate, Share, Size};

use super::streams::{Arrivals, Streams};
use crate::PlanError;
use crate::workload::Film;

const TITLES: usize = 100;
const MAX_VIEWERS: u64 = 50_000;
/// A title is a multiple of this many blocks, which makes whole groups of any size.
const BLOCK_STEP: u64 = 60;
/// A longer title would cost memory, and tell nothing new.
const MAX_TITLE_BLOCKS: u64 = 6000;
/// A longer lead changes no wait, and might not fill within a run, so the rest of it is added afterwards.
const MAX_LEAD_BLOCKS: u32 = 30;
/// A viewer starts anew or seeks once in this many blocks: about four minutes of a feature film.
const BLOCKS_BETWEEN_SEEKS: f64 = 250.0;
/// The disks cannot keep up if a read outlasts the buffer, this many blocks' play, and this many reads.
const HOPELESS_BLOCKS: u32 = 30;
const HOPELESS_READS: u32 = 1000;
const PROBE_READS: u64 = 50_000;
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub disks: usize,
    /// What one disk delivers when it reads blocks at random.
    pub disk_rate: Rate,
    pub failed: usize,
    /// The share of its rate that one of the working disks has left.
    pub slow: Option<Share>,
    pub layout: Layout,
    /// Under `auto`, the share of titles that are mirrored, the most popular first.
    pub mirrored: Share,
    /// Under `segment`. If none is given, a title has one segment on each disk.
    pub segment: Option<Size>,
    /// The rate of a stream.
    pub rate: Rate,
    pub viewers: u64,
    /// How long before it plays a block is asked for.
    pub buffer: Duration,
    /// About how many reads to simulate.
    pub reads: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forecast {
    /// The bytes on disk for each byte of a title.
    pub space: f64,
    /// The disks that can fail with nothing lost.
    pub tolerance: usize,
    /// The share of wanted blocks that the working disks cannot give.
    pub unreadable_share: f64,
    /// `None` if some disk cannot keep up.
    pub service: Option<Service>,
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Service {
    pub mean_wait: f64,
    /// The wait that one block in 1,000 exceeds.
    pub long_wait: f64,
    /// The wait that one start or seek in 100 exceeds.
    pub start_wait: f64,
    /// The wait that one block in 10,000 exceeds.
    pub buffer_needed: f64,
    /// The share of blocks that wait longer than the node's `buffer`.
    pub late_share: f64,
    /// What has been read for all the viewers, and not yet played.
    pub buffered: Size,
    /// The share of groups whose parity is read.
    pub parity_share: f64,
}

impl Node {
    /// Four healthy disks, as `up` makes them, at 80% of their rate.
    pub const USUAL: Self = Self {
        disks: 4,
        disk_rate: Rate::mbit(400),
        failed: 0,
        slow: None,
        layout: Layout::Auto,
        mirrored: Share(0.1),
        segment: None,
        rate: Film::FEATURE.rate,
        viewers: 320,
        buffer: Duration::from_secs(2),
        reads: 500_000,
    };

    /// With the viewers who take `load` of all the disks' full rate.
    pub fn at_load(self, load: f64) -> Self {
        Self { viewers: (load * self.full_streams()).round() as u64, ..self }
    }

    pub fn load(&self) -> f64 {
        self.viewers as f64 / self.full_streams()
    }

    /// The share of the disks' full rate that failures and slowness leave.
    pub fn health(&self) -> f64 {
        let lost = self.failed as f64 + self.slow.map_or(0.0, |speed| 1.0 - speed.0);
        1.0 - lost / self.disks as f64
    }

    pub fn block(&self) -> Size {
        Size(block_bytes_for(self.film().size().0))
    }

    pub fn forecast(&self, seed: u64) -> Result<Forecast, PlanError> {
        self.forecast_for(&self.streams()?, seed)
    }

    /// `streams` is this node's, perhaps under other rules than the product's.
    pub(crate) fn forecast_for(&self, streams: &Streams, seed: u64) -> Result<Forecast, PlanError> {
        let forecast = |unreadable_share, service| Forecast {
            space: streams.space(),
            tolerance: streams.shapes.iter().map(|shape| shape.tolerance()).min().unwrap_or(0),
            unreadable_share,
            service,
        };

        // Overload is slow to simulate, and a slight one may not show before the run ends. A small audience
        // tells how much of the load is for blocks that are lost, and so costs the disks nothing.
        if self.load() > self.health() + ROUNDING {
            let few =
                Streams { viewers: 1, reads: streams.reads.min(PROBE_READS), urgent: 0.2, ..streams.clone() };
            let unreadable_share = few.run(seed)?.unreadable_share();
            if self.load() * (1.0 - unreadable_share) > self.health() + ROUNDING {
                return Ok(forecast(unreadable_share, None));
            }
        }

        let mut measures = streams.run(seed)?;
        let unsimulated = self.rate.bytes_in(self.buffer - streams.lead) * self.viewers;
        let service = (!measures.fell_behind).then(|| Service {
            mean_wait: measures.blocks.mean(),
            long_wait: measures.blocks.exceeded_by(1e-3),
            start_wait: measures.starts.exceeded_by(1e-2),
            buffer_needed: measures.blocks.exceeded_by(1e-4),
            late_share: measures.blocks.share_above(self.buffer.as_secs_f64()),
            buffered: Size(
                (measures.held.exceeded_by(1e-4) as u64 + self.viewers) * self.block().0 + unsimulated,
            ),
            parity_share: measures.parity_share(),
        });

        Ok(forecast(measures.unreadable_share(), service))
    }

    pub(crate) fn streams(&self) -> Result<Streams, PlanError> {
        self.check()?;
        let block_bytes = self.block().0;
        let title_blocks = (self.film().size().0 / block_bytes).next_multiple_of(BLOCK_STEP);
        let title_blocks = title_blocks.min(MAX_TITLE_BLOCKS);

        let block_time = self.rate.time_for(block_bytes);
        let read_time = self.disk_rate.time_for(block_bytes);
        let mut read_times = vec![Some(read_time); self.disks];
        read_times[self.disks - self.failed..].fill(None);
        read_times[0] = Some(read_time.div_f64(self.slow.map_or(1.0, |speed| speed.0)));

        let mirrored = if self.layout == Layout::Auto { self.mirrored.0 * TITLES as f64 } else { 0.0 };
        let layout_of =
            |rank: usize| if (rank as f64) < mirrored.round() { Layout::Mirror } else { self.layout };
        let room = vec![1 << 40; self.disks];
        let even_segment = title_blocks.div_ceil(self.disks as u64);
        Ok(Streams {
            read_times,
            shapes: (0..TITLES).map(|rank| Shape::of(layout_of(rank), 2, &room)).collect(),
            is_scattered: false,
            skew: 1.0,
            title_blocks,
            block_bytes,
            segment_blocks: self.segment.map_or(even_segment, |size| size.0.div_ceil(block_bytes)),
            viewers: self.viewers as usize,
            arrivals: Arrivals::Independent,
            block_time,
            lead: self.buffer.min(block_time * MAX_LEAD_BLOCKS),
            patience: self.buffer.max(block_time * HOPELESS_BLOCKS).max(read_time * HOPELESS_READS),
            urgent: 1.0 / BLOCKS_BETWEEN_SEEKS,
            parity_use: ParityUse::default(),
            staggers: false,
            matches: true,
            reads: self.reads,
        })
    }

    fn check(&self) -> Result<(), PlanError> {
        let unless = PlanError::unless;
        unless((1..=MAX_DISKS).contains(&self.disks), "the number of disks", "from 1 to 255")?;
        unless(self.failed < self.disks, "the number of failed disks", "less than the number of disks")?;
        unless(self.slow.is_none_or(|speed| speed.0 >= 0.01), "a slow disk's speed", "from 1% to 100%")?;
        self.film().check()?;
        let disk_rates = self.rate..=Rate::mbit(1_000_000);
        unless(disk_rates.contains(&self.disk_rate), "a disk's rate", "from that of one stream to 1Tbit")?;
        let buffers = Duration::from_millis(1)..=Duration::from_secs(600);
        unless(buffers.contains(&self.buffer), "the buffer", "from 1ms to 10m")?;
        unless((1..=MAX_VIEWERS).contains(&self.viewers), "the audience", "from 1 to 50,000 viewers")
    }

    fn film(&self) -> Film {
        Film { rate: self.rate, ..Film::FEATURE }
    }

    fn full_streams(&self) -> f64 {
        self.disks as f64 * self.film().streams_in(self.disk_rate)
    }
}
