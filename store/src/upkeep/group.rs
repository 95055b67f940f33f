//! Getting hold of blocks of one group, from as few reads as will do, and from as few of other nodes' bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use matinee_model::Size;
use matinee_model::stripe::{Due, Place};
use matinee_proto::{Failure, Record};

use crate::format::stripes::Stripes;

/// What the rest of the cluster can do for the store.
pub trait Elsewhere: Sync {
    /// A title's bytes, from another node.
    fn fetch(
        &self,
        title: &Arc<Record>,
        range: Range<u64>,
    ) -> impl Future<Output = Result<Bytes, Failure>> + Send;

    /// Has spare replicas give way until so much is free.
    fn ask_for_room(&self, size: Size);
}

/// Why a replica cannot be put right just now.
#[derive(Debug, thiserror::Error)]
pub enum Setback {
    #[error(transparent)]
    Here(#[from] Failure),
    #[error("what it has lost cannot be had from another node: {0}")]
    Elsewhere(Failure),
}

pub struct Group<'a> {
    stripes: &'a Stripes,
    due: Due,
    /// The data first.
    pub places: Vec<Place>,
    blocks: Vec<Option<Bytes>>,
    /// The columns that may still be read.
    untried: Vec<usize>,
}

impl<'a> Group<'a> {
    pub fn at(stripes: &'a Stripes, offset: u64, due: Due) -> Self {
        let places = stripes.map.places(offset);
        let blocks: Vec<_> = places.iter().map(|place| (place.length == 0).then(Bytes::new)).collect();
        let untried = (0..places.len())
            .filter(|&column| blocks[column].is_none() && stripes.is_readable(places[column]))
            .collect();
        Self { stripes, due, places, blocks, untried }
    }

    /// Whether too few of its disks are left for it to be made whole here.
    pub fn needs_another_node(&self) -> bool {
        self.lacking() > self.untried.len()
    }

    /// Tries those of `columns` that have not been, and returns the ones that are still not at hand.
    pub async fn read(&mut self, columns: &[usize]) -> Vec<usize> {
        let tried: Vec<_> = self.untried.extract_if(.., |column| columns.contains(column)).collect();
        let reads = tried.iter().map(|&column| self.stripes.read(&[self.places[column]], self.due));
        for (&column, bytes) in tried.iter().zip(join_all(reads).await) {
            self.blocks[column] = bytes;
        }
        columns.iter().copied().filter(|&column| self.blocks[column].is_none()).collect()
    }

    /// The blocks in `columns`: read if they can be, and otherwise made from the others.
    pub async fn get(
        &mut self,
        columns: &[usize],
        title: &Arc<Record>,
        elsewhere: &impl Elsewhere,
    ) -> Result<Vec<Bytes>, Setback> {
        let shape = self.stripes.map.shape();
        if !self.read(columns).await.is_empty() {
            while self.lacking() > 0 && !self.untried.is_empty() {
                let next: Vec<_> = self.untried.iter().copied().take(self.lacking()).collect();
                self.read(&next).await;
            }
            self.fetch_what_lacks(title, elsewhere).await.map_err(Setback::Elsewhere)?;

            let recovered = shape
                .recover(&self.blocks)
                .ok_or_else(|| Failure::Internal("a group cannot be decoded".into()))?;
            for (column, bytes) in recovered {
                self.blocks[column] = Some(Bytes::from(bytes).slice(..self.places[column].length as usize));
            }
        }
        if columns.iter().any(|&column| self.blocks[column].is_none()) {
            let data: Vec<_> = self.blocks.drain(..).take(shape.data()).flatten().collect();
            let protecting = shape.protect(&data).into_iter().map(Bytes::from);
            self.blocks = data.into_iter().chain(protecting).map(Some).collect();
        }
        Ok(columns.iter().filter_map(|&column| self.blocks[column].clone()).collect())
    }

    /// How many more blocks it takes to make all the others.
    fn lacking(&self) -> usize {
        self.stripes.map.shape().data().saturating_sub(self.blocks.iter().flatten().count())
    }

    /// Parity that is left stands for a block, so only the excess of what is lost crosses the line.
    async fn fetch_what_lacks(
        &mut self,
        title: &Arc<Record>,
        elsewhere: &impl Elsewhere,
    ) -> Result<(), Failure> {
        let absent =
            (0..self.stripes.map.shape().data()).rev().filter(|&column| self.blocks[column].is_none());
        let wanted: Vec<_> = absent.take(self.lacking()).collect();
        let fetch = |&column: &usize| {
            let Place { offset, length, .. } = self.places[column];
            elsewhere.fetch(title, offset..offset + length)
        };
        let readable = || self.places.iter().filter(|&&place| self.stripes.is_readable(place)).count();
        let (at_first, fetches) = (readable(), try_join_all(wanted.iter().map(fetch)));
        let a_disk_returns = async {
            while readable() <= at_first {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        let fetched = tokio::select! {
            fetched = fetches => fetched?,
            () = a_disk_returns => return Err(Failure::Unavailable("a disk has come back meanwhile".into())),
        };
        wanted.into_iter().zip(fetched).for_each(|(column, bytes)| self.blocks[column] = Some(bytes));
        Ok(())
    }
}

impl Stripes {
    /// Enough to keep every disk busy, and a far line too.
    pub fn groups_at_once(&self) -> usize {
        const BYTES: u64 = 16 * 1024 * 1024;
        (BYTES / self.map.group_bytes()).clamp(2, 32) as usize
    }
}
