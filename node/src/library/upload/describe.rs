//! Completing an upload's record from what the video says of itself: its length, rate, timeline and media type.

use std::time::Duration;

use matinee_media::names::{self, Kind, UNKNOWN_TYPE};
use matinee_media::{Curve, Examiner, Unknown, Video};
use matinee_model::playback::{DEFAULT_RATE, rate_for};
use matinee_model::timeline::{Steps, Timeline, measure};
use matinee_model::{Rate, Size};
use matinee_proto::{Failure, Wire, internal};

/// What the uploader has given wins. Returns the record, and what the uploader should know.
pub async fn describe(
    draft: internal::TitleRecord,
    examiner: Examiner,
) -> Result<(internal::TitleRecord, Vec<String>), Failure> {
    // The index of a long film takes a moment.
    let work = tokio::task::spawn_blocking(move || complete(draft, examiner));
    work.await.map_err(|cause| Failure::Internal(cause.to_string()))
}

fn complete(mut draft: internal::TitleRecord, examiner: Examiner) -> (internal::TitleRecord, Vec<String>) {
    let size = Size(draft.size_bytes);
    let video = match draft.folder {
        Some(_) => Video { media_type: None, curve: Err(Unknown::Container), flaws: Vec::new() },
        None => examiner.finish(),
    };
    let mut warnings: Vec<_> = video.flaws.iter().map(ToString::to_string).collect();

    if draft.content_type.is_empty() {
        let by_name = names::media_type(draft.folder.as_ref().map_or(&draft.name, |folder| &folder.playlist));
        // Videos have that extension too.
        let by_name = by_name.filter(|&own| own != "audio/ogg" || video.media_type.is_none());
        draft.content_type = by_name.or(video.media_type).unwrap_or(UNKNOWN_TYPE).into();
    }

    let stated = draft.duration_ms.map(Duration::from_millis);
    let stated = stated.and_then(|length| Some((length, rate_for(size, length)?, None)));
    let own = stated.map_or_else(|| video.curve.map(|curve| measured(size, &curve)), Ok);
    draft.duration_ms = own.as_ref().ok().map(|(length, ..)| length.as_millis() as u64);

    match own {
        _ if draft.rate_bps > 0 => {}
        Ok((_, rate, timeline)) => {
            (draft.rate_bps, draft.timeline) = (rate.0, timeline.as_ref().map(Wire::to_wire))
        }
        Err(cause) => {
            draft.rate_bps = DEFAULT_RATE.0;
            warnings.extend((!Kind::of(&draft.name).is_sidecar()).then(|| format!(
                "its duration cannot be read, as {cause}. So its rate is the default of {DEFAULT_RATE}; put it with --rate to choose another"
            )));
        }
    }
    (draft, warnings)
}

fn measured(size: Size, curve: &Curve) -> (Duration, Rate, Option<Timeline>) {
    let &Curve { length, header_bytes, step, ref bytes, disorder_bytes } = curve;
    let (rate, timeline) = measure(size, Steps { length, header_bytes, step, bytes, disorder_bytes });
    (length, rate, timeline)
}
