//! The dashboard and the page for viewers: their files, which are in the binary, and the JSON that they read.
//!
//! The routes under `/dashboard/` and under `/watch/` are internal: they change with the page, and are no part of the interface.

mod data;
mod demo;
mod files;
mod history;
mod json;
pub mod watch;

use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::{get, post};
use http::header::{self, HeaderValue};
use matinee_model::MemberName;

pub use self::history::History;
use super::access::Access;
use super::grpc::{AdminService, LibraryService};
use super::status::ClusterStatus;

/// Nothing comes from elsewhere, no text becomes markup or script, and no other page frames this one.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    media-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

pub struct Dashboard {
    pub name: MemberName,
    pub access: Arc<Access>,
    pub status: Arc<ClusterStatus>,
    /// The gRPC services, whose answers the page gets as JSON.
    pub library: LibraryService,
    pub admin: AdminService,
    pub history: Arc<History>,
    /// Where `matinee demo` takes orders. No other cluster has one.
    pub demo_socket: Option<PathBuf>,
}

pub fn router(dashboard: Dashboard) -> Router {
    let mut router = Router::new()
        .route("/", get(files::page))
        .route("/dashboard/files/{name}", get(files::by_name))
        .route("/dashboard/overview", get(data::overview))
        .route("/dashboard/events", get(data::events))
        .route("/dashboard/titles", get(data::titles))
        .route("/dashboard/pins", get(data::pins))
        .route("/dashboard/ticket", get(data::ticket))
        .route("/dashboard/token", get(data::token));
    if dashboard.demo_socket.is_some() {
        router = router.route("/dashboard/demo/{*order}", post(demo::press));
    }

    router.layer(axum::middleware::map_response(confine)).with_state(Arc::new(dashboard))
}

async fn confine(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        // The files change with the binary, and the data may be private.
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
