//! Keeping the C library's allocator from undoing its own work on every message of video.

use std::sync::Once;

/// Well above a message, and above all that one stream has on its way.
const LARGE_BYTES: usize = 4 * 1024 * 1024;

/// Has glibc keep the memory of freed messages for the next ones.
///
/// It gives free memory back to the kernel once that is twice the largest block that has been freed so far, as mallopt(3)
/// describes. With messages as the largest, that is all the time, and faulting the pages in again can halve a stream's speed.
/// So one larger block is freed. That changes nothing for other allocators, or in a program that has set its own thresholds.
pub fn keep_freed_messages() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| drop(std::hint::black_box(Vec::<u8>::with_capacity(LARGE_BYTES))));
}
