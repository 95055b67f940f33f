//! Answering asks that come nearly in order from a replica that is best read in order.
//!
//! Each of a home's wants has a cursor, which reads ahead as it would for a viewer here. An ask that has been
//! overtaken by a little is answered from what the cursor has just read, and any other by a read of its own.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::stripe::PIECE_BYTES;
use matinee_proto::{Failure, internal};
use matinee_store::Reading;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::chunks::Chunks;
use crate::delivery::paced::PacedReplica;

/// How far before or beyond a cursor an ask may be and still be answered by it.
const NEAR_BYTES: u64 = 1024 * 1024;
/// A home does not say when it has dropped a want, so a cursor is dropped when others are used and it is not.
const IDLE_LIFE: Duration = Duration::from_secs(3);
const MAX_CURSORS: usize = 8;

type Shared = Arc<tokio::sync::Mutex<Cursor>>;

/// With when each was last used.
#[derive(Default)]
pub struct Cursors(Mutex<HashMap<u64, (Instant, Shared)>>);

#[derive(Default)]
struct Cursor {
    reading: Reading,
    offset: u64,
    /// How far it reads ahead. This never falls, and is at the end of a piece, since the reading can only go on from there.
    end: u64,
    behind: Chunks,
    /// Why it got no further. The asks that wait behind the one that found out need not each try.
    failure: Option<Failure>,
}

impl Cursors {
    pub async fn read(&self, paced: &PacedReplica, ask: &internal::Ask) -> Result<Bytes, Failure> {
        let (extent, cursor) = (ask.start..ask.end, self.of(ask));
        let mut cursor = cursor.lock().await;
        if let Some(data) = cursor.behind.get(extent.clone()) {
            return Ok(data);
        }
        if ask.start > cursor.offset.saturating_add(NEAR_BYTES) && cursor.failure.is_none() {
            *cursor = Cursor { offset: ask.start, ..Cursor::default() };
        }
        if ask.start < cursor.offset && cursor.behind.get(ask.start..cursor.offset.min(ask.end)).is_none() {
            drop(cursor);
            return Cursor { offset: ask.start, ..Cursor::default() }
                .read(paced, extent, ask.end, ask.follow)
                .await;
        }

        if !ask.is_lent {
            cursor.reading.slow_down();
        }
        let data = cursor.read(paced, extent, ask.rest_end.max(ask.end), ask.follow).await;
        let still_wanted = ask.rest_start.max(cursor.offset.saturating_sub(NEAR_BYTES)).min(ask.end);
        cursor.behind.forget_before(still_wanted);
        data
    }

    fn of(&self, ask: &internal::Ask) -> Shared {
        let (mut cursors, now) = (self.0.lock(), Instant::now());
        let new = || {
            let offset = if ask.start.saturating_sub(ask.rest_start) < NEAR_BYTES {
                ask.rest_start
            } else {
                ask.start
            };
            Arc::new(Cursor { offset: offset.min(ask.start), ..Cursor::default() }.into())
        };
        let cursor = cursors.remove(&ask.want).map_or_else(new, |(_, cursor)| cursor);

        let oldest = cursors.values().map(|(used, _)| *used).min().filter(|_| cursors.len() >= MAX_CURSORS);
        cursors.retain(|_, (used, _)| now - *used < IDLE_LIFE && Some(*used) != oldest);
        cursors.insert(ask.want, (now, cursor.clone()));
        cursor
    }
}

impl Cursor {
    /// Reads on to the end of `extent`, and ahead as far as `end`.
    async fn read(
        &mut self,
        paced: &PacedReplica,
        extent: Range<u64>,
        end: u64,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        let size = paced.replica.size();
        self.end = self.end.max(end.min(size).next_multiple_of(PIECE_BYTES).min(size));
        let end = self.end;
        if extent.end > end {
            return Err(Failure::Invalid("the extent is past the end of the title".into()));
        }
        while self.offset < extent.end {
            if let Some(cause) = &self.failure {
                return Err(cause.clone());
            }
            match self.reading.next(&paced.replica, self.offset..end, paced.flow.pace(), follow).await {
                Ok(data) => {
                    let start = self.offset;
                    self.offset += data.len() as u64;
                    self.behind.insert(start, data);
                }
                Err(cause) => self.failure = Some(cause),
            }
        }
        self.behind.get(extent).ok_or_else(|| Failure::Internal("an extent was read and then lost".into()))
    }
}
