//! Picking boxes out of their parent. Only those that are needed are decoded, so a strange codec or a maker's own box
//! costs nothing.

use mp4_atom::{Atom, DecodeMaybe, FourCC, Header};

/// The contents of each box of `kind`.
pub fn children<'a>(parent: &'a [u8], kind: &[u8; 4]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    of_kind(parent, FourCC::new(kind))
}

/// The contents of the first box at the end of `path`.
pub fn descend<'a>(parent: &'a [u8], path: &[&[u8; 4]]) -> Option<&'a [u8]> {
    path.iter().try_fold(parent, |parent, kind| children(parent, kind).next())
}

pub fn all<Wanted: Atom>(parent: &[u8]) -> impl Iterator<Item = Wanted> {
    of_kind(parent, Wanted::KIND).filter_map(|mut contents| Wanted::decode_body(&mut contents).ok())
}

pub fn find<Wanted: Atom>(parent: &[u8]) -> Option<Wanted> {
    all(parent).next()
}

fn of_kind(mut rest: &[u8], kind: FourCC) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let header = Header::decode_maybe(&mut rest).ok()??;
        let contents = rest.split_off(..header.size.unwrap_or(rest.len()))?;
        Some((header.kind, contents))
    };
    std::iter::from_fn(next).filter(move |(own, _)| *own == kind).map(|(_, contents)| contents)
}
