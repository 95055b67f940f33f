//! `GET` and `HEAD` of a title: finding the version that the viewer should have.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{Method, StatusCode, header};
use matinee_model::TitleName;
use matinee_proto::{Failure, Record};

use super::content::{file_in, respond};
use super::select::{Start, start_of};
use super::{HttpError, Titles, index, redirect};
use crate::api::paths::{folder_in, path_in};
use crate::api::viewers::{holder_of, viewer_of};
use crate::library::{Clearance, Intent, Library, Viewer};

const SHARED_ADDRESS_TICKET_S: u64 = 86_400;

pub async fn by_name(State(titles): State<Arc<Titles>>, request: Request) -> Result<Response, HttpError> {
    let (request, _) = request.into_parts();
    let clearance = titles.access.check_viewer(&request.headers)?;
    let own_path = request.uri.path();
    if own_path.ends_with('/') {
        return Box::pin(index::serve(&titles, &folder_in(own_path, 1)?, clearance, &request)).await;
    }

    // rclone puts `./` before a name that has a colon.
    let path = path_in(&own_path.replacen("/./", "/", usize::from(own_path.contains(':'))), 1)?;
    match serve(&titles, &path, &request).await {
        // Someone has typed a folder's name. A program still learns that there is no such title.
        Err(HttpError(Failure::NoSuchTitle(_)))
            if is_browsing(&request) && is_folder(&titles, &path, clearance).await =>
        {
            Ok(redirect(&request, &format!("{own_path}/"), request.uri.query()))
        }
        response => response,
    }
}

fn is_browsing(request: &Parts) -> bool {
    request.headers.get(header::ACCEPT).is_some_and(|types| types.as_bytes().starts_with(b"text/html"))
}

async fn is_folder(titles: &Titles, path: &TitleName, clearance: Clearance) -> bool {
    titles
        .library
        .tree_at_hand()
        .await
        .is_ok_and(|tree| tree.seen_with(clearance).has_folder(&format!("{path}/")))
}

/// The title at `path`, or the file of a folder title.
pub async fn serve(titles: &Titles, path: &TitleName, request: &Parts) -> Result<Response, HttpError> {
    let (library, viewer) = (&titles.library, viewer_of(request));
    let turn = library.viewings.turn_to_open(viewer, path).await;
    let Some(watched) = library.viewings.title_of(viewer, path) else {
        let (shared, wanted, intent) =
            (library.clone(), path.clone(), intent_of(library, viewer, path, request));
        let clearance = titles.access.check_viewer(&request.headers)?;
        let find = async move {
            let found = shared.finder.title_along(&wanted, intent).await?;
            clearance.check(&found.title).map(|()| found)
        };
        let title = library.viewings.open(viewer, turn, find).await?;
        return respond(library, viewer, title, path, request).await;
    };
    drop(turn);

    // Whoever is watching need not wait for an election to learn that the name has not changed, and keeps
    // to the version of a folder whose playlist they have read.
    let (can_look_up, has_begun) =
        (library.finder.can_look_up(path), library.viewings.has_begun(viewer, &watched));
    let mut as_before = Box::pin(respond_by_name(titles, viewer, watched.clone(), path, request));
    if !is_first_request(&watched, path) || !can_look_up {
        return as_before.await;
    }

    // The name has rarely changed, so a seek asks for its bytes while the leader is asked about that.
    let mut lookup = Box::pin(async {
        match library.finder.title_along(path, Intent::Describe).await {
            // It may have been renamed under them.
            Err(gone @ Failure::NoSuchTitle(_))
                if has_begun && request.headers.contains_key(header::RANGE) =>
            {
                library.finder.title_of(watched.version, Intent::Describe).await.map_err(|_| gone)
            }
            found => found,
        }
    });
    let (found, response) = tokio::select! {
        biased;
        found = &mut lookup => (found?, None),
        response = &mut as_before => (lookup.await?, Some(response)),
    };
    titles.access.check_viewer(&request.headers)?.check(&found.title)?;
    let has_new_headers = found.title.edits != watched.edits && found.title.name == watched.name;
    match response {
        _ if found.title.version != watched.version || has_new_headers => {
            drop((as_before, response));
            respond_by_name(titles, viewer, found.title, path, request).await
        }
        Some(response) => response,
        None => as_before.await,
    }
}

async fn respond_by_name(
    titles: &Titles,
    viewer: Viewer,
    title: Arc<Record>,
    path: &TitleName,
    request: &Parts,
) -> Result<Response, HttpError> {
    titles.access.check_viewer(&request.headers)?.check(&title)?;

    // Segments come one at a time, so only their playlist can tell a second person at an address from the first.
    let is_second_person = title.folder.is_some()
        && is_first_request(&title, path)
        && !viewer.is_named
        && !request.uri.path().starts_with("/dav/")
        && titles.library.viewings.is_mid_title(viewer, &title);
    if is_second_person {
        let own = titles.tickets.path_for(&title, Some(SHARED_ADDRESS_TICKET_S));
        return Ok(super::manifest::redirect_to_playlist(request, &own, None));
    }
    respond(&titles.library, viewer, title, path, request).await
}

fn is_first_request(title: &Record, path: &TitleName) -> bool {
    title.folder.is_none() || file_in(title, path).is_none_or(|file| Some(file) == title.playlist())
}

/// A grant is asked for with the title only if the request is sure to be answered with a viewing's bytes.
fn intent_of(library: &Library, viewer: Viewer, path: &TitleName, request: &Parts) -> Intent {
    let offset = match start_of(&request.headers) {
        _ if request.method != Method::GET || library.would_glance(viewer, path) => return Intent::Describe,
        Start::At(offset) => Some(offset),
        Start::NearEnd => None,
        Start::Unknown => return Intent::Describe,
    };
    Intent::Watch { offset, address: viewer.address, is_returning: false, is_timed: true }
}

pub async fn by_ticket(State(titles): State<Arc<Titles>>, request: Request) -> Result<Response, HttpError> {
    let (library, (request, _)) = (&titles.library, request.into_parts());
    let (text, path) =
        (request.uri.path().split('/').nth(2).unwrap_or_default(), path_in(request.uri.path(), 2)?);
    let ticket = match titles.tickets.check(text) {
        Ok(ticket) => ticket,
        Err(cause) => return Ok((StatusCode::FORBIDDEN, format!("{cause}\n")).into_response()),
    };

    let viewer = holder_of(&ticket, &request);
    let turn = library.viewings.turn_to_open(viewer, &path).await;
    let title = match library.viewings.title_of(viewer, &path).filter(|title| title.version == ticket.version)
    {
        Some(title) => {
            drop(turn);
            title
        }
        None => {
            let (shared, intent) = (library.clone(), intent_of(library, viewer, &path, &request));
            let find = async move { shared.finder.title_of(ticket.version, intent).await };
            library.viewings.open(viewer, turn, find).await?
        }
    };

    let is_its_own = title.name == path || file_in(&title, &path).is_some();
    match if is_its_own { Some(path) } else { renamed(library, &title, &path).await? } {
        Some(path) => respond(library, viewer, title, &path, &request).await,
        None => Ok((StatusCode::FORBIDDEN, "this address is for another title\n").into_response()),
    }
}

/// What `path` has become, in an address from before the title was renamed. The ticket alone gives the right to it.
async fn renamed(
    library: &Library,
    title: &Arc<Record>,
    path: &TitleName,
) -> Result<Option<TitleName>, Failure> {
    if title.edits == 0 || title.folder.is_none() {
        return Ok((title.edits > 0).then(|| title.name.clone()));
    }
    let index = library.indexes.of(title.clone()).await?;
    let mut endings = path.folders().map(|folder| &path.as_str()[folder.len() + 1..]);
    Ok(endings
        .find(|file| index.find(file).is_some())
        .and_then(|file| format!("{}/{file}", title.name).parse().ok()))
}
