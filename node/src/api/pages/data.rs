//! What the page reads. Each route needs the token exactly where the gRPC call behind it does.

use std::sync::Arc;

use axum::extract::{Query, State};
use futures::TryStreamExt;
use http::HeaderMap;
use matinee_proto::v1;
use matinee_proto::v1::admin_server::Admin;
use matinee_proto::v1::library_server::Library;
use serde::Deserialize;
use serde_json::json;
use tonic::metadata::MetadataMap;

use super::json::{self, Json};
use super::{Dashboard, demo};
use crate::api::http::HttpError;

/// Sent of refusals, and of everything else, so that a flood of refusals hides nothing.
const LATEST_EVENTS: usize = 100;
/// Long enough for any film with its pauses. An address copied from the page does not work for ever.
const TICKET_LASTS_S: u64 = 24 * 3600;

type Answer = Result<Json, HttpError>;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Since {
    after: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Page {
    prefix: String,
    size: u32,
    page: String,
    here: bool,
}

#[derive(Deserialize)]
pub struct Named {
    name: String,
}

/// The status, and the samples of the history that are later than `after`.
pub async fn overview(
    State(dashboard): State<Arc<Dashboard>>,
    Query(Since { after }): Query<Since>,
    headers: HeaderMap,
) -> Answer {
    let Dashboard { name, access, status, history, .. } = &*dashboard;
    access.check_viewer(&headers)?;

    let (status, demo) = tokio::join!(status.get(), demo::state(&dashboard));
    history.record(&status);
    Ok(Json(json!({
        "node": name.as_str(),
        "time_ms": history.now_ms(),
        "status": json::status(&status),
        "samples": history.after(after),
        "demo": demo,
    })))
}

/// The latest of the events whose sequence is above `after`, oldest first.
pub async fn events(
    State(dashboard): State<Arc<Dashboard>>,
    Query(Since { after }): Query<Since>,
    headers: HeaderMap,
) -> Answer {
    let request = call(headers, v1::EventsRequest { after, follow: false });
    let events: Vec<_> = dashboard.admin.events(request).await?.into_inner().try_collect().await?;

    let latest = |is_refusal| {
        events.iter().rev().filter(move |event| (event.kind == "refusal") == is_refusal).take(LATEST_EVENTS)
    };
    let mut events: Vec<_> = latest(true).chain(latest(false)).collect();
    events.sort_by_key(|event| event.sequence);
    Ok(Json(events.into_iter().map(json::event).collect()))
}

pub async fn titles(
    State(dashboard): State<Arc<Dashboard>>,
    Query(Page { prefix, size, page, here }): Query<Page>,
    headers: HeaderMap,
) -> Answer {
    let request = call(headers, v1::ListRequest { prefix, page_size: size, page_token: page, here });
    let list = dashboard.library.list(request).await?.into_inner();
    let titles: Vec<_> = list.titles.iter().map(json::title).collect();
    Ok(Json(json!({"titles": titles, "next_page": list.next_page_token})))
}

pub async fn pins(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Answer {
    let pins = dashboard.admin.pins(call(headers, v1::PinsRequest {})).await?.into_inner().pins;
    Ok(Json(pins.iter().map(json::pin).collect()))
}

pub async fn ticket(
    State(dashboard): State<Arc<Dashboard>>,
    Query(Named { name }): Query<Named>,
    headers: HeaderMap,
) -> Answer {
    let request = call(headers, v1::TicketRequest { name, expires_in_s: Some(TICKET_LASTS_S) });
    Ok(Json(json!({"path": dashboard.library.ticket(request).await?.into_inner().path})))
}

/// Whether a token may write. The page asks before it sends a whole video with it.
pub async fn token(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Result<String, HttpError> {
    Ok(dashboard.access.tokens.may_write(&headers)?.to_string())
}

/// A gRPC request with the credentials of an HTTP one.
fn call<T>(headers: HeaderMap, message: T) -> tonic::Request<T> {
    tonic::Request::from_parts(MetadataMap::from_headers(headers), Default::default(), message)
}
