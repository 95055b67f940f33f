//! Cutting video into gRPC messages, for clients and for other nodes alike.

use bytes::Bytes;

/// Few enough to stay in the processor's cache while they are encoded and encrypted.
const DATA_PER_MESSAGE: usize = 256 * 1024;

/// Video, cut to the length that a message should carry.
pub fn messages(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || (!bytes.is_empty()).then(|| bytes.split_to(bytes.len().min(DATA_PER_MESSAGE))))
}
