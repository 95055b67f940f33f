//! The files of `node/dashboard/`, as they were when the binary was built.

use axum::extract::Path;
use axum::response::{Html, IntoResponse, Response};
use http::{StatusCode, header};

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../dashboard/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embed![
    "api.js",
    "chart.js",
    "demo.js",
    "dialogs.js",
    "dom.js",
    "events.js",
    "format.js",
    "health.js",
    "icon.svg",
    "library.js",
    "main.js",
    "page.css",
    "panels.css",
    "parts.js",
    "pins.js",
    "player.js",
    "sites.css",
    "sites.js",
    "token.js",
    "trends.js",
    "uploads.js",
];

pub async fn page() -> Html<&'static str> {
    Html(include_str!("../../../dashboard/index.html"))
}

pub async fn by_name(Path(name): Path<String>) -> Response {
    let Some(&(_, text)) = FILES.iter().find(|(known, _)| *known == name) else {
        return (StatusCode::NOT_FOUND, "the dashboard has no such file\n").into_response();
    };
    let content_type = format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
    ([(header::CONTENT_TYPE, content_type)], text).into_response()
}
