//! The time of day, for what is stored or signed. Waits and deadlines use the monotonic clock.

pub fn unix_s() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_secs())
}
