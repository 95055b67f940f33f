//! What the page for viewers reads. It all comes from this node's mirror, so the page works at a site that is cut off.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use matinee_media::names::natural_order;
use matinee_media::subtitles::to_web_vtt;
use matinee_model::{Limit, TitleName};
use matinee_proto::{Failure, Record};
use serde::Deserialize;
use serde_json::{Value, json};

use super::files;
use super::json::Json;
use crate::api::http::index::playlist_entry;
use crate::api::http::{HttpError, Titles, redirect};
use crate::api::paths::encode_path;
use crate::api::proxy::Front;
use crate::api::viewers::{holder_of, viewer_of};
use crate::library::{Entry, Intent, Playback, Tree, is_playable};

/// Long enough for any film with its pauses. An address copied from the page does not work for ever.
const TICKET_LASTS_S: u64 = 24 * 3600;
const PAGE: usize = 120;
const MOST_SUBTITLE_BYTES: u64 = 8 << 20;

type Answer = Result<Json, HttpError>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Asked {
    name: String,
    words: String,
    /// Only what plays with no link.
    here: bool,
    skip: usize,
    ticket: String,
}

pub fn router(titles: Arc<Titles>) -> Router {
    let router = Router::new()
        .route("/watch", get(async |request: Parts| redirect(&request, "/watch/", None)))
        .route("/watch/", get(files::watch_page))
        .route("/watch/files/{name}", get(files::of_watch))
        .route("/watch/hello", get(hello))
        .route("/watch/folder", get(folder))
        .route("/watch/search", get(search))
        .route("/watch/film", get(film))
        .route("/watch/subtitles", get(subtitles))
        .route("/watch/admit", get(admit))
        .route("/watch/playlist/{ticket}/{file}", get(playlist));
    router.layer(axum::middleware::map_response(super::confine)).with_state(titles)
}

async fn hello(State(titles): State<Arc<Titles>>, headers: HeaderMap) -> Json {
    Json(json!({"may_watch": titles.access.check_viewer(&headers).is_ok()}))
}

async fn folder(State(titles): State<Arc<Titles>>, Query(asked): Query<Asked>, headers: HeaderMap) -> Answer {
    let shelf = Shelf::open(titles, &headers).await?;
    shelf
        .page(asked.skip, move |shelf| {
            let has_films = |entry: &Entry| match entry {
                Entry::Title(title) => is_playable(title),
                Entry::Folder(folder) => shelf.tree.films_under(folder).next().is_some(),
            };
            shelf.tree.children(&TitleName::normalize(&asked.name)).into_iter().filter(has_films).collect()
        })
        .await
}

async fn search(State(titles): State<Arc<Titles>>, Query(asked): Query<Asked>, headers: HeaderMap) -> Answer {
    let shelf = Shelf::open(titles, &headers).await?;
    shelf
        .page(asked.skip, move |shelf| {
            let found = shelf
                .tree
                .search(&asked.words)
                .filter(|title| !asked.here || shelf.titles.library.finder.is_here(title));
            // Nobody reads further, and sorting a whole library would keep them waiting.
            found.take(20 * PAGE).map(Entry::Title).collect()
        })
        .await
}

async fn film(State(titles): State<Arc<Titles>>, Query(asked): Query<Asked>, headers: HeaderMap) -> Answer {
    let shelf = Shelf::open(titles, &headers).await?;
    let Some(title) = shelf.tree.title(&asked.name.parse()?) else { return Ok(Json(Value::Null)) };
    let subtitles = shelf
        .tree
        .subtitles_of(&title)
        .into_iter()
        .map(|(own, label)| json!({"name": own.name.as_str(), "label": label}));

    Ok(Json(json!({
        "film": shelf.film(&title),
        "version": title.version.to_string(),
        "content_type": title.content_type,
        "path": shelf.titles.tickets.path_for(&title, Some(TICKET_LASTS_S)),
        "subtitles": subtitles.collect::<Value>(),
        "next": shelf.tree.film_after(&title).map(|next| shelf.film(&next)),
    })))
}

/// It has no text if they cannot be had just now, since the film may play all the same.
async fn subtitles(State(titles): State<Arc<Titles>>, Query(asked): Query<Asked>, request: Parts) -> Answer {
    let clearance = titles.access.check_viewer(&request.headers)?;
    let read = async {
        let title = titles.library.finder.title_named(&asked.name.parse()?, Intent::Download).await?.title;
        clearance.check(&title)?;
        let (range, mut bytes) = (0..title.size.0.min(MOST_SUBTITLE_BYTES), Vec::new());
        let mut body = titles.library.respond(viewer_of(&request), title, range, true).await?;
        while let Some(more) = body.next().await? {
            bytes.extend_from_slice(&more);
        }
        Ok::<_, Failure>(to_web_vtt(&asked.name, &bytes))
    };
    Ok(Json(json!({"text": read.await.ok()})))
}

/// Has a ticket's viewer admitted, so that their player's first request finds a grant. A `<video>` cannot tell why it
/// was refused.
async fn admit(State(titles): State<Arc<Titles>>, Query(asked): Query<Asked>, request: Parts) -> Answer {
    let (library, Ok(ticket)) = (&titles.library, titles.tickets.check(&asked.ticket)) else {
        return Ok(Json(json!({"refusal": "expired"})));
    };
    let admit = async {
        let title = library.finder.title_of(ticket.version, Intent::Describe).await?.title;
        let (viewer, all) = (holder_of(&ticket, &request), 0..title.size.0);
        Playback::start(library.viewings.clone(), viewer, title, all, true).await?.next().await.map(drop)
    };

    let refusal = match admit.await {
        Ok(()) => None,
        Err(_) if library.finder.can_answer_alone() => Some("cut-off"),
        Err(Failure::Refused(refusal)) => Some(match refusal.limit {
            Limit::Link | Limit::Uplink | Limit::Downlink => "line",
            Limit::Quota => "quota",
            Limit::Holders => "holders",
            Limit::Bandwidth | Limit::Storage | Limit::Address => "busy",
        }),
        Err(Failure::NoSuchTitle(_)) => Some("gone"),
        Err(Failure::Unavailable(_) | Failure::UnheardOf(_)) => Some("cut-off"),
        Err(_) => Some("fault"),
    };
    Ok(Json(json!({"refusal": refusal})))
}

/// For VLC. The ticket is the right to it, as a link carries no token.
async fn playlist(
    State(titles): State<Arc<Titles>>,
    Path((text, _)): Path<(String, String)>,
    request: Parts,
) -> Result<Response, HttpError> {
    let ticket = match titles.tickets.check(&text) {
        Ok(ticket) => ticket,
        Err(cause) => return Ok((StatusCode::FORBIDDEN, format!("{cause}\n")).into_response()),
    };
    let title = titles.library.finder.title_of(ticket.version, Intent::Describe).await?.title;
    let address = format!("{}/s/{text}/{}", Front::base_of(&request), encode_path(&title.path_to_play()));
    let headers = [
        (header::CONTENT_TYPE, "audio/x-mpegurl; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment"),
    ];
    Ok((headers, format!("#EXTM3U\n{}", playlist_entry(&title, title.name.last_part(), &address)))
        .into_response())
}

struct Shelf {
    titles: Arc<Titles>,
    tree: Tree,
}

impl Shelf {
    async fn open(titles: Arc<Titles>, headers: &HeaderMap) -> Result<Self, Failure> {
        let clearance = titles.access.check_viewer(headers)?;
        Ok(Self { tree: titles.library.tree_at_hand().await?.seen_with(clearance), titles })
    }

    /// Finding may go through the whole library, so it keeps off the threads that serve viewers.
    async fn page(self, skip: usize, find: impl FnOnce(&Self) -> Vec<Entry> + Send + 'static) -> Answer {
        let work = move || {
            let mut entries = find(&self);
            entries.sort_by(|one, other| natural_order(one.name(), other.name()));
            Json(json!({
                "cards": entries.iter().skip(skip).take(PAGE).map(|entry| self.card(entry)).collect::<Value>(),
                "has_more": entries.len() > skip.saturating_add(PAGE),
                "is_cut_off": self.titles.library.finder.can_answer_alone(),
            }))
        };
        Ok(tokio::task::spawn_blocking(work).await.map_err(|cause| Failure::Internal(cause.to_string()))?)
    }

    fn card(&self, entry: &Entry) -> Value {
        let folder = match entry {
            Entry::Title(title) => return self.film(title),
            Entry::Folder(folder) => folder,
        };
        // Media servers keep each film in a folder of its own, named after it.
        let films: Vec<_> = self.tree.films_under(folder).take(2).collect();
        let own_name = folder.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        match &films[..] {
            [only] if only.name.as_str()[folder.len()..].starts_with(own_name) => self.film(only),
            _ => {
                let poster =
                    self.tree.poster_of_folder(folder).or_else(|| self.tree.poster_of(films.first()?));
                json!({"name": folder, "is_folder": true, "poster": poster.and_then(|poster| self.picture(&poster))})
            }
        }
    }

    fn film(&self, title: &Record) -> Value {
        json!({
            "name": title.name.as_str(),
            "is_folder": false,
            "has_extension": title.folder.is_none(),
            "duration_s": title.duration.map(|duration| duration.as_secs_f64()),
            "here": self.titles.library.finder.is_here(title),
            "poster": self.tree.poster_of(title).and_then(|poster| self.picture(&poster)),
        })
    }

    fn picture(&self, poster: &Record) -> Option<String> {
        let finder = &self.titles.library.finder;
        (!finder.can_answer_alone() || finder.is_here(poster))
            .then(|| self.titles.tickets.steady_path_for(poster))
    }
}
