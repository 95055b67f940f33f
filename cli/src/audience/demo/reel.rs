//! A longer video made of the embedded clip, played several times over.
//!
//! A lead needs a title of some length, and such a file would take a megabyte of the binary. This knows just enough of
//! MP4 for what `scripts/make-demo-clip` writes: one track whose samples are one chunk, in the last box of the file.
//! The samples are repeated, and so are the tables that describe them.

/// A box is its size, its type and its body.
const HEADER_BYTES: usize = 8;

/// `None` if the clip is not of that kind.
pub fn looped(clip: &[u8], times: u32) -> Option<Vec<u8>> {
    // The tables are in front of the samples, which therefore move by as much as those grow.
    let growth = rewrite(clip, times, 0)?.len() - clip.len() - samples_of(clip)?.len() * (times as usize - 1);
    rewrite(clip, times, growth.try_into().ok()?)
}

fn samples_of(clip: &[u8]) -> Option<&[u8]> {
    boxes(clip)?.pop().filter(|&(kind, _)| kind == b"mdat").map(|(_, body)| body)
}

/// The type and the body of each.
fn boxes(mut bytes: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let mut found = Vec::new();
    while let Some(&size) = bytes.first_chunk() {
        let (whole, rest) = bytes.split_at_checked(u32::from_be_bytes(size) as usize)?;
        found.push((whole.get(4..HEADER_BYTES)?, &whole[HEADER_BYTES..]));
        bytes = rest;
    }
    Some(found)
}

fn rewrite(bytes: &[u8], times: u32, shift: u32) -> Option<Vec<u8>> {
    let siblings = boxes(bytes)?;
    let sizes = siblings.iter().find(|&&(kind, _)| kind == b"stsz");
    let sample_count = sizes.and_then(|&(_, body)| words(body).get(2).copied());

    let mut output = Vec::new();
    for (kind, body) in siblings {
        // Each is the place of a field among the body's 32-bit words.
        let multiplied = |place: usize| edit(body, place, |value| value * times);
        let body = match kind {
            b"moov" | b"trak" | b"edts" | b"mdia" | b"minf" | b"stbl" => rewrite(body, times, shift)?,
            b"mdat" => body.repeat(times as usize),
            // Durations.
            b"mvhd" | b"mdhd" => multiplied(4)?,
            b"tkhd" => multiplied(5)?,
            b"elst" => multiplied(2)?,
            // The number of samples in the chunk, and where it is.
            b"stsc" => multiplied(3)?,
            b"stco" => edit(body, 2, |offset| offset + shift)?,
            // The samples' times and sizes, and the numbers of the key frames.
            b"stts" | b"ctts" => repeat_table(body, 1, times, 0)?,
            b"stsz" => repeat_table(body, 2, times, 0)?,
            b"stss" => repeat_table(body, 1, times, sample_count?)?,
            _ => body.to_vec(),
        };
        output.extend(u32::try_from(HEADER_BYTES + body.len()).ok()?.to_be_bytes());
        output.extend(kind.iter().chain(&body));
    }
    Some(output)
}

fn words(body: &[u8]) -> Vec<u32> {
    body.chunks_exact(4).map(|word| u32::from_be_bytes([word[0], word[1], word[2], word[3]])).collect()
}

fn edit(body: &[u8], place: usize, change: impl FnOnce(u32) -> u32) -> Option<Vec<u8>> {
    let mut words = words(body);
    words[place] = change(*words.get(place)?);
    Some(words.into_iter().flat_map(u32::to_be_bytes).collect())
}

/// The entries follow their count, which is at `count_place`. Each repetition adds `step` to them.
fn repeat_table(body: &[u8], count_place: usize, times: u32, step: u32) -> Option<Vec<u8>> {
    let (head, entries) = body.split_at_checked(4 * (count_place + 1))?;
    let mut table = edit(head, count_place, |count| count * times)?;
    for round in 0..times {
        table.extend(words(entries).into_iter().flat_map(|entry| (entry + round * step).to_be_bytes()));
    }
    Some(table)
}
