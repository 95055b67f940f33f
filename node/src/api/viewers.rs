//! Who is behind an HTTP request.

use std::net::SocketAddr;

use http::request::Parts;
use http::{Extensions, HeaderMap, header};

use super::ticket::Ticket;
use crate::library::Viewer;

const COOKIE: &str = "matinee_viewer";

/// By `?viewer=`, else by a cookie, else by the address and the User-Agent.
pub fn viewer_of(request: &Parts) -> Viewer {
    let named = request
        .uri
        .query()
        .into_iter()
        .flat_map(|query| query.split('&'))
        .find_map(|pair| pair.strip_prefix("viewer="));
    let lists = request.headers.get_all(header::COOKIE).into_iter().filter_map(|value| value.to_str().ok());
    let mut cookies = lists.flat_map(|list| list.split(';'));
    let named =
        named.or_else(|| cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('=')));

    let name = named.filter(|name| !name.is_empty()).map(|name| format!("named {name}"));
    viewer_named(name.as_deref(), &request.headers, &request.extensions)
}

pub fn holder_of(ticket: &Ticket, request: &Parts) -> Viewer {
    viewer_named(Some(&format!("ticket {}", ticket.viewer)), &request.headers, &request.extensions)
}

pub fn viewer_named(name: Option<&str>, headers: &HeaderMap, extensions: &Extensions) -> Viewer {
    Viewer::new(name, extensions.get().map(SocketAddr::ip), agent_of(headers))
}

pub fn agent_of(headers: &HeaderMap) -> &str {
    headers.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default()
}
