//! DASH for players that are built on ffmpeg.
//!
//! Those follow a redirect to the manifest, and then look for its files beside the address that they were first given.
//! So they are sent to a manifest that says where its files are. Every other client gets the stored bytes.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use http::header;
use http::request::Parts;
use matinee_media::names;
use matinee_media::playlist::with_base;
use matinee_proto::{Failure, Record};

use super::redirect;
use crate::api::proxy::Front;
use crate::api::viewers::agent_of;
use crate::library::Library;

const FLAG: &str = "with-base";
const MOST_BYTES: u64 = 16 << 20;

/// How their User-Agents begin.
const PLAYERS: [&str; 3] = ["Lavf", "libmpv", "mpv"];

/// `path` is the playlist's.
pub fn redirect_to_playlist(request: &Parts, path: &str, query: Option<&str>) -> Response {
    let agent = agent_of(&request.headers);
    let needs_base = names::extension(path).eq_ignore_ascii_case("mpd")
        && PLAYERS.iter().any(|start| agent.starts_with(start));
    let flagged = query.map_or_else(|| FLAG.into(), |query| format!("{query}&{FLAG}"));
    redirect(request, path, if needs_base { Some(&flagged) } else { query })
}

/// `None` if the manifest at `stored` should be served as it is.
pub async fn with_its_base(
    library: &Library,
    title: &Arc<Record>,
    stored: std::ops::Range<u64>,
    request: &Parts,
) -> Result<Option<Response>, Failure> {
    let is_asked = request.uri.query().is_some_and(|query| query.split('&').any(|part| part == FLAG));
    if !is_asked || stored.end - stored.start > MOST_BYTES {
        return Ok(None);
    }

    let bytes = library.download(title.clone(), stored).try_collect::<Vec<_>>().await?.concat();
    let folder = request.uri.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    let base = html_escape::encode_text(&format!("{}{folder}/", Front::base_of(request))).into_owned();
    let headers = [
        (header::CONTENT_TYPE, "application/dash+xml"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "sandbox"),
    ];
    Ok(with_base(&String::from_utf8_lossy(&bytes), &base).map(|text| (headers, text).into_response()))
}
