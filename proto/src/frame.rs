//! The frame around every stored message: its kind, its format, its length and a checksum.
//!
//! Whatever is newer, foreign or damaged is told apart here, so that it can be refused by name.

use crc_fast::{CrcAlgorithm, Digest};
use prost::Message;

use crate::internal;

/// The newest stored format that this release reads, and the one that it writes.
pub const FORMAT: u32 = 1;
const HEADER_BYTES: usize = 16;

/// A message that is stored, under four bytes that tell it from every other.
pub trait Framed: Message + Default {
    const KIND: [u8; 4];
}

impl Framed for internal::Manifest {
    const KIND: [u8; 4] = *b"MTmf";
}

impl Framed for internal::DiskIdentity {
    const KIND: [u8; 4] = *b"MTdk";
}

impl Framed for internal::Checkpoint {
    const KIND: [u8; 4] = *b"MTcp";
}

impl Framed for internal::MirrorBatch {
    const KIND: [u8; 4] = *b"MTmi";
}

impl Framed for internal::EditedTitles {
    const KIND: [u8; 4] = *b"MTed";
}

impl Framed for internal::SiteRecord {
    const KIND: [u8; 4] = *b"MTsi";
}

impl Framed for internal::CoordinatorIdentity {
    const KIND: [u8; 4] = *b"MTco";
}

impl Framed for internal::VoterRecord {
    const KIND: [u8; 4] = *b"MTvo";
}

impl Framed for internal::LogRecord {
    const KIND: [u8; 4] = *b"MTlg";
}

impl Framed for internal::Snapshot {
    const KIND: [u8; 4] = *b"MTsn";
}

/// A backup.
impl Framed for internal::CatalogImage {
    const KIND: [u8; 4] = *b"MTbk";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("it was not written by Matinee")]
    Foreign,
    #[error("it has format {0}, and this release reads up to format {FORMAT}; run a newer release")]
    Newer(u32),
    #[error("it is damaged")]
    Damaged,
}

pub fn seal<M: Framed>(message: &M) -> Vec<u8> {
    let payload = message.encode_to_vec();
    let mut frame = [M::KIND, FORMAT.to_le_bytes(), (payload.len() as u32).to_le_bytes()].concat();
    frame.extend(checksum(&frame, &payload).to_le_bytes());
    frame.extend(payload);
    frame
}

/// Reads the frame at the start of `bytes`, and returns what follows it too.
pub fn unseal<M: Framed>(bytes: &[u8]) -> Result<(M, &[u8]), FrameError> {
    let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>().ok_or(FrameError::Damaged)?;
    let (&[kind, format, length, sum], _) = header.as_chunks::<4>() else { return Err(FrameError::Damaged) };
    if kind != M::KIND {
        return Err(FrameError::Foreign);
    }
    if u32::from_le_bytes(format) > FORMAT {
        return Err(FrameError::Newer(u32::from_le_bytes(format)));
    }

    let (payload, rest) =
        rest.split_at_checked(u32::from_le_bytes(length) as usize).ok_or(FrameError::Damaged)?;
    if checksum(&header[..HEADER_BYTES - 4], payload) != u32::from_le_bytes(sum) {
        return Err(FrameError::Damaged);
    }
    Ok((M::decode(payload).map_err(|_| FrameError::Damaged)?, rest))
}

fn checksum(header: &[u8], payload: &[u8]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    digest.update(header);
    digest.update(payload);
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::{CoordinatorIdentity, Manifest};

    fn sealed() -> Vec<u8> {
        seal(&CoordinatorIdentity { name: "c1".into() })
    }

    #[test]
    fn no_flipped_bit_or_lost_tail_goes_unnoticed() {
        assert_eq!(unseal::<CoordinatorIdentity>(&sealed()).unwrap().0.name, "c1");
        for bit in 0..sealed().len() * 8 {
            let mut bytes = sealed();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(unseal::<CoordinatorIdentity>(&bytes).is_err());
            assert!(unseal::<CoordinatorIdentity>(&sealed()[..bit / 8]).is_err());
        }
    }

    #[test]
    fn newer_and_foreign_data_is_named_as_such() {
        let mut newer = sealed();
        newer[4] = 2;
        assert_eq!(unseal::<CoordinatorIdentity>(&newer).unwrap_err(), FrameError::Newer(2));
        assert_eq!(unseal::<Manifest>(&sealed()).unwrap_err(), FrameError::Foreign);
    }
}
