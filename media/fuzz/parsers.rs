//! Gives the same bytes to every parser. `scripts/fuzz` runs it.

#![no_main]

use matinee_media::playlist::{Needs, with_base};
use matinee_media::{Examiner, subtitles};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let examine = |piece: usize| {
        let mut examiner = Examiner::default();
        bytes.chunks(piece).for_each(|piece| examiner.push(piece));
        examiner.finish()
    };
    let video = examine(usize::MAX);

    if video.media_type.is_some() {
        assert_eq!(video, examine(1 + bytes.len() % 701));
    } else if bytes.len() < 4096 {
        for playlist in ["a.m3u8", "a.mpd"] {
            Needs::of(playlist, &|_| Some(bytes.to_vec())).ok();
        }
        with_base(&String::from_utf8_lossy(bytes), "a/");
        subtitles::to_web_vtt("a.srt", bytes);
    }
});
