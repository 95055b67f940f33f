//! Watching what is granted, and what really crosses between the nodes.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use matinee_client::Setting;

use super::clients::{Clients, PAUSE};
use super::history::{Crossing, LinkSample};
use super::{NODES, RATE_BPS};
use crate::{Lines, http};

const THIN_BPS: u64 = 6 * RATE_BPS;
/// Streams that began on the wide link keep their rate for this long at most.
const LONGEST_TITLE: Duration = Duration::from_secs(7);
const COUNTED_FOR: Duration = Duration::from_secs(8);

impl Clients {
    /// Keeps the link too thin for the audience for a while, counting its bytes, and then wide enough for uploads.
    pub async fn squeeze_the_link(self: Arc<Self>, lines: Lines) {
        loop {
            let is_thin = self.anywhere.set(Setting::Link(Some(THIN_BPS))).await.is_ok();
            self.goes_on(LONGEST_TITLE).await;
            let (start, before) = (self.began.elapsed(), lines.passed_among(&NODES));
            self.goes_on(COUNTED_FOR).await;
            let (during, bytes) = (start..self.began.elapsed(), lines.passed_among(&NODES) - before);
            self.history().crossings.extend(is_thin.then_some(Crossing {
                during,
                capacity_bps: THIN_BPS,
                bytes,
            }));

            // One that is not acknowledged could take effect in the next count.
            while self.anywhere.set(Setting::Link(Some(100 * RATE_BPS))).await.is_err()
                && self.goes_on(PAUSE).await
            {}
            if !self.goes_on(COUNTED_FOR).await {
                return;
            }
        }
    }

    pub async fn sample_the_link(self: Arc<Self>) {
        let mut before = (Duration::ZERO, 0);
        while self.goes_on(PAUSE).await {
            let asked = self.began.elapsed();
            let Some(status) = self.anywhere.status().await.ok().filter(|status| status.leader.is_some())
            else {
                continue;
            };
            let (capacity_bps, reserved_bps) =
                (status.link.capacity_bps.unwrap_or(u64::MAX), status.link.reserved_bps);

            let (since, reserved_before) = std::mem::replace(&mut before, (asked, reserved_bps));
            let needs_excuse = reserved_bps > capacity_bps.max(reserved_before);
            let follows_upheaval = needs_excuse && self.is_calm_since(since).await != Some(true);
            self.history().link.push(LinkSample { at: asked, capacity_bps, reserved_bps, follows_upheaval });
        }
    }

    /// A node alone grants its bandwidth, so it is asked and not the leader.
    pub async fn sample_the_bandwidth(self: Arc<Self>, url: String) {
        while self.goes_on(PAUSE).await {
            let Ok(reply) = http::try_send("GET", &format!("{url}/metrics"), &[], &[]).await else {
                continue;
            };
            let text = reply.text();
            let gauge =
                |line: &str| line.strip_prefix("matinee_bandwidth_reserved_bytes_per_second ")?.parse().ok();
            let bytes: f64 = text.lines().find_map(gauge).expect(&text);
            self.history().narrow_reserved_bps.push(8 * bytes as u64);
        }
    }

    async fn is_calm_since(&self, since: Duration) -> Option<bool> {
        let unix_ms = (UNIX_EPOCH.elapsed().unwrap() - (self.began.elapsed() - since)).as_millis() as i64;
        let mut events = self.anywhere.events(false).await.ok()?;
        while let Some(event) = events.next().await.ok()? {
            if event.time_unix_ms >= unix_ms && ["node", "leader", "set"].contains(&event.kind.as_str()) {
                return Some(false);
            }
        }
        Some(true)
    }
}
