//! The index of a folder, as plain links, as a playlist and as JSON.

use std::fmt::Write;
use std::sync::Arc;

use axum::extract::Query;
use axum::response::{IntoResponse, Response};
use html_escape::encode_text;
use http::header;
use http::request::Parts;
use matinee_media::names::{natural_order, without_extension};
use matinee_model::{Size, TitleName};
use matinee_proto::{Failure, Record};
use serde_json::{Value, json};

use super::select::Validators;
use super::{HttpError, Titles, redirect};
use crate::api::paths::encode_path;
use crate::api::proxy::Front;
use crate::library::{Clearance, Entry, is_playable};

/// A playlist is saved and played through over many evenings.
const PLAYLIST_TICKET_S: u64 = 30 * 86_400;

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct Options {
    format: Format,
}

#[derive(Default, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Html,
    M3u,
    Json,
}

pub async fn serve(
    titles: &Titles,
    folder: &str,
    clearance: Clearance,
    request: &Parts,
) -> Result<Response, HttpError> {
    let Query(Options { format }) =
        Query::try_from_uri(&request.uri).map_err(|cause| Failure::Invalid(cause.body_text()))?;
    let tree = titles.library.tree().await.map(|tree| tree.seen_with(clearance));
    // A title's address may be written with a slash at its end.
    let may_be_title = |name: TitleName| tree.as_ref().map_or(true, |tree| tree.title_along(&name).is_some());
    if folder.trim_end_matches('/').parse().is_ok_and(may_be_title) {
        return Ok(redirect(request, request.uri.path().trim_end_matches('/'), request.uri.query()));
    }
    let tree = tree?;
    if !tree.has_folder(folder) {
        return Err(Failure::NoSuchTitle(format!("there is no folder named {folder:?}")).into());
    }

    let mut entries = match format {
        Format::M3u => {
            tree.titles_under(folder).filter(|title| is_playable(title)).map(Entry::Title).collect()
        }
        Format::Html | Format::Json => tree.children(folder),
    };
    entries.sort_by(|one, other| natural_order(one.name(), other.name()));

    let index = Index { titles, folder, base: Front::base_of(request) };
    let (content_type, text) = match format {
        Format::Html => ("text/html; charset=utf-8", index.page(&entries)),
        Format::M3u => ("audio/x-mpegurl; charset=utf-8", index.playlist(&entries)),
        Format::Json => {
            ("application/json", entries.iter().map(|entry| index.json(entry)).collect::<Value>().to_string())
        }
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'"),
    ];
    Ok((headers, text).into_response())
}

struct Index<'a> {
    titles: &'a Titles,
    folder: &'a str,
    base: String,
}

impl Index<'_> {
    /// As Apache writes it, which is what Kodi and rclone know how to read.
    fn page(&self, entries: &[Entry]) -> String {
        let heading = format!("Index of /{}", encode_text(self.folder));
        let mut page = format!(
            "<!DOCTYPE html>\n<html><head><meta charset=\"utf-8\"><meta name=\"color-scheme\" content=\"light dark\">\
             <title>{heading}</title></head>\n<body><h1>{heading}</h1><table>\n"
        );
        if !self.folder.is_empty() {
            page.push_str("<tr><td><a href=\"../\">../</a></td></tr>\n");
        }
        for entry in entries {
            let name = &entry.name()[self.folder.len()..];
            let (date, size) = match entry {
                Entry::Title(title) => {
                    let date = humantime::format_rfc3339_seconds(Validators::of(title).modified).to_string();
                    (date[..16].replace('T', " "), Size(title.content_bytes()).to_string())
                }
                Entry::Folder(_) => Default::default(),
            };
            let link = format!("<a href=\"{}\">{}</a>", encode_path(name), encode_text(name));
            writeln!(
                page,
                "<tr><td>{link}</td><td align=\"right\">{date}</td><td align=\"right\">{size}</td></tr>"
            )
            .ok();
        }
        page + "</table></body></html>\n"
    }

    fn playlist(&self, entries: &[Entry]) -> String {
        let mut playlist = String::from("#EXTM3U\n");
        for entry in entries {
            if let Entry::Title(title) = entry {
                playlist +=
                    &playlist_entry(title, &title.name.as_str()[self.folder.len()..], &self.address(title));
            }
        }
        playlist
    }

    fn json(&self, entry: &Entry) -> Value {
        match entry {
            Entry::Folder(name) => json!({
                "name": name,
                "is_folder": true,
                "url": format!("{}/v/{}", self.base, encode_path(name)),
            }),
            Entry::Title(title) => json!({
                "name": title.name.as_str(),
                "is_folder": false,
                "url": self.address(title),
                "size_bytes": title.content_bytes(),
                "rate_bps": title.rate.0,
                "duration_s": title.duration.map(|duration| duration.as_secs_f64()),
                "content_type": title.content_type,
                "created_unix_s": title.created_unix_s,
                "here": self.titles.library.finder.is_here(title),
            }),
        }
    }

    /// A player has no token, so it is signed if the cluster or the title is private.
    fn address(&self, title: &Arc<Record>) -> String {
        match self.titles.access.is_private || title.is_private() {
            true => format!("{}{}", self.base, self.titles.tickets.path_for(title, Some(PLAYLIST_TICKET_S))),
            false => format!("{}/v/{}", self.base, encode_path(&title.path_to_play())),
        }
    }
}

/// A name has no control characters, but some players also end a line at Unicode's separators.
pub fn playlist_entry(title: &Record, name: &str, address: &str) -> String {
    let seconds = title.duration.map_or(-1, |duration| duration.as_secs_f64().round() as i64);
    let label = if title.folder.is_some() { name } else { without_extension(name) };
    format!("#EXTINF:{seconds},{}\n{address}\n", label.replace(['\u{2028}', '\u{2029}'], " "))
}
