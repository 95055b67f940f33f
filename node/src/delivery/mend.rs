//! Fetching blocks from other nodes, for a replica that cannot repair them from its own disks.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use matinee_model::Size;
use matinee_model::cluster::Purpose;
use matinee_model::home::Role;
use matinee_proto::{Failure, Record};
use matinee_store::Elsewhere;

use super::Delivery;
use super::home::{Opening, Track};

pub struct Mender {
    pub delivery: Arc<Delivery>,
    pub is_edge: bool,
}

impl Elsewhere for Mender {
    /// It runs on lent capacity, like a download.
    async fn fetch(&self, title: &Arc<Record>, range: Range<u64>) -> Result<Bytes, Failure> {
        // An edge holds no required copies, so like its pins this keeps to the hours for filling.
        if self.is_edge && !self.delivery.site.limits().may_fill {
            return Err(Failure::Unavailable("the rules of this site's line allow no filling now".into()));
        }
        let track = Track::relayed(title);
        let account = self.delivery.home.open(Opening {
            title: title.clone(),
            track: track.clone(),
            range: range.clone(),
            role: Role::Download,
            purpose: Purpose::Viewing,
            rank: self.delivery.next_rank(false),
            is_steady: false,
            is_timed: false,
            is_new_viewer: false,
        })?;
        let (mut cursor, mut bytes) = (account.cursor(track, range.clone()), BytesMut::new());
        while (bytes.len() as u64) < range.end - range.start {
            bytes.extend_from_slice(&cursor.read().await?);
        }
        Ok(bytes.freeze())
    }

    fn ask_for_room(&self, size: Size) {
        self.delivery.reporter.ask_for_room(size);
    }
}
