//! The files of `node/dashboard/` and `node/watch/`, as they were when the binary was built.

use axum::extract::Path;
use axum::response::{Html, IntoResponse, Response};
use http::{StatusCode, header};

macro_rules! embed {
    ($folder:literal: $($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../", $folder, "/", $name)))),*]
    };
}

const DASHBOARD: &[(&str, &str)] = embed!["dashboard":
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

const WATCH: &[(&str, &str)] = embed!["watch": "api.js", "cards.js", "keys.js", "main.js", "player.js", "progress.js", "shelves.js", "watch.css"];

pub async fn watch_page() -> Html<&'static str> {
    Html(include_str!("../../../watch/index.html"))
}

pub async fn of_watch(Path(name): Path<String>) -> Response {
    find(WATCH, &name)
}

pub async fn page() -> Html<&'static str> {
    Html(include_str!("../../../dashboard/index.html"))
}

pub async fn by_name(Path(name): Path<String>) -> Response {
    find(DASHBOARD, &name)
}

fn find(files: &[(&str, &'static str)], name: &str) -> Response {
    let Some(&(_, text)) = files.iter().find(|(known, _)| *known == name) else {
        return (StatusCode::NOT_FOUND, "the page has no such file\n").into_response();
    };
    let content_type = format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
    ([(header::CONTENT_TYPE, content_type)], text).into_response()
}
