//! A folder title's renditions, checked as they come in from an uploader or from a stored index.

use std::ops::Range;

use matinee_model::Rate;
use matinee_model::ladder::{Kind, Ladder, Rendition};
use matinee_model::playback::MIN_RATE;

use crate::{Failure, v1};

/// `files` are the stored ranges of all the folder's files, in order.
pub fn read(renditions: &[v1::Rendition], files: &[Range<u64>]) -> Result<Ladder, Failure> {
    let mut owners = vec![None; files.len()];
    let mut checked = Vec::new();
    for (number, rendition) in renditions.iter().enumerate() {
        let invalid = |problem: String| Failure::Invalid(format!("rendition {number} {problem}"));
        let kind = match rendition.kind() {
            v1::rendition::Kind::Video => Kind::Video,
            v1::rendition::Kind::Audio => Kind::Audio,
            v1::rendition::Kind::Subtitles => Kind::Subtitles,
            v1::rendition::Kind::Unspecified => {
                return Err(invalid("is not video, audio or subtitles".into()));
            }
        };
        if rendition.files.is_empty() {
            return Err(invalid("has no files".into()));
        }

        for &file in &rendition.files {
            let owner = owners.get_mut(file as usize).ok_or_else(|| {
                invalid(format!("names file {file}, and the folder has {}, numbered from 0", files.len()))
            })?;
            if let Some(first) = owner.replace(number) {
                return Err(invalid(format!("names file {file}, which rendition {first} already has")));
            }
        }
        let stored = rendition.files.iter().map(|&file| files[file as usize].clone());
        checked.push(Rendition::new(kind, Rate(rendition.rate_bps), stored));
    }
    Ok(Ladder::new(checked))
}

/// Checks an upload's rates against each other, and returns the least rate for the title's record.
pub fn check_rates(header: &v1::PutHeader, ladder: &Ladder) -> Result<Option<Rate>, Failure> {
    let stated = header.least_rate_bps.map(Rate);
    if ladder.renditions().is_empty() {
        return stated.map_or(Ok(None), |_| Err(Failure::Invalid("a least rate needs renditions".into())));
    }
    let Some(most) = header.rate_bps.map(Rate) else {
        return Err(Failure::Invalid("a title with renditions needs a rate".into()));
    };

    let check = |what: &str, rate: Rate| match (MIN_RATE..=most).contains(&rate) {
        true => Ok(()),
        false => Err(Failure::Invalid(format!(
            "{what} must be between {MIN_RATE} and the title's {most}, not {rate}"
        ))),
    };
    for (number, rendition) in ladder.renditions().iter().enumerate() {
        check(&format!("the rate of rendition {number}"), rendition.rate)?;
    }
    stated.map(|rate| check("the least rate", rate)).transpose()?;
    Ok(stated.or(ladder.least_rate()).map(|rate| rate.min(most)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two videos and an audio, of four files.
    fn least_rate(edit: impl FnOnce(&mut v1::PutHeader)) -> Result<Option<Rate>, Failure> {
        let rendition = |kind: v1::rendition::Kind, rate_bps, file| v1::Rendition {
            kind: kind.into(),
            rate_bps,
            files: vec![file],
        };
        let renditions = vec![
            rendition(v1::rendition::Kind::Video, 900_000, 1),
            rendition(v1::rendition::Kind::Video, 200_000, 2),
            rendition(v1::rendition::Kind::Audio, 50_000, 3),
        ];
        let mut header = v1::PutHeader { rate_bps: Some(950_000), renditions, ..Default::default() };
        edit(&mut header);
        check_rates(&header, &read(&header.renditions, &[0..1, 1..2, 2..3, 3..4])?)
    }

    #[test]
    fn the_least_rate_is_the_uploaders_or_else_the_lowest_video_and_audio() {
        assert_eq!(least_rate(|_| {}), Ok(Some(Rate(250_000))));
        assert_eq!(least_rate(|header| header.least_rate_bps = Some(300_000)), Ok(Some(Rate(300_000))));
        assert_eq!(least_rate(|header| header.renditions[2].rate_bps = 950_000), Ok(Some(Rate(950_000))));
        assert_eq!(least_rate(|header| header.renditions.clear()), Ok(None));
    }

    #[test]
    fn each_bad_number_is_refused_by_name() {
        let refused = |words: &str, edit: fn(&mut v1::PutHeader)| {
            let outcome = least_rate(edit);
            assert!(matches!(&outcome, Err(Failure::Invalid(text)) if text.contains(words)), "{outcome:?}");
        };
        refused("rendition 1 is not video", |header| header.renditions[1].kind = 9);
        refused("rendition 1 has no files", |header| header.renditions[1].files.clear());
        refused("names file 4, and the folder has 4", |header| header.renditions[1].files.push(4));
        refused("which rendition 0 already has", |header| header.renditions[1].files.push(1));
        refused("the rate of rendition 2", |header| header.renditions[2].rate_bps = 0);
        refused("the rate of rendition 0", |header| header.rate_bps = Some(800_000));
        refused("the least rate", |header| header.least_rate_bps = Some(u64::MAX));
        refused("needs a rate", |header| header.rate_bps = None);
        refused("needs renditions", |header| {
            (header.renditions, header.least_rate_bps) = (Vec::new(), Some(9000))
        });
    }
}
