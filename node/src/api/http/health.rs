//! The routes by which a supervisor or a load balancer asks how the node is.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use http::StatusCode;

use crate::cluster::LeaderClient;
use crate::stopping::Stopping;

pub fn router(leader: Arc<LeaderClient>, stopping: Arc<Stopping>) -> Router {
    let alive = Router::new().route("/healthz", get("alive\n"));
    alive.route("/readyz", get(readiness)).with_state((leader, stopping))
}

/// A node without a leader still serves what it holds, so it is ready once it has looked for one.
async fn readiness(
    State((leader, stopping)): State<(Arc<LeaderClient>, Arc<Stopping>)>,
) -> (StatusCode, &'static str) {
    if stopping.has_begun() || leader.is_draining() {
        return (StatusCode::SERVICE_UNAVAILABLE, "draining or stopping\n");
    }
    match (leader.has_caught_up(), leader.is_in_touch()) {
        (true, true) => (StatusCode::OK, "ready\n"),
        (true, false) => (StatusCode::OK, "ready for local titles only: there is no leader\n"),
        (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
    }
}
