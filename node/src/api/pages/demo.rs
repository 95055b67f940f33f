//! The demo's buttons. The node only passes an order on to `matinee demo`, which owns the processes.
//!
//! The order is written to a Unix socket, and the answer is JSON, with an `error` if it was not carried out.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use http::HeaderMap;
use matinee_proto::Failure;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::Dashboard;
use super::json::Json;
use crate::api::http::HttpError;

const PATIENCE: Duration = Duration::from_secs(3);

/// It needs the token, which another web page neither has nor can have the browser add.
pub async fn press(
    State(dashboard): State<Arc<Dashboard>>,
    Path(order): Path<String>,
    headers: HeaderMap,
) -> Result<Json, HttpError> {
    dashboard.access.check_writer(&headers)?;
    Ok(Json(send(&dashboard, &order).await?))
}

/// `None` in any cluster but the demo's.
pub async fn state(dashboard: &Dashboard) -> Option<Value> {
    send(dashboard, "state").await.ok()
}

async fn send(dashboard: &Dashboard, order: &str) -> Result<Value, Failure> {
    let silent = || Failure::Unavailable("the demo does not answer".into());
    let socket = dashboard.demo_socket.as_ref().ok_or_else(silent)?;
    let exchange = async {
        let (mut stream, mut answer) = (UnixStream::connect(socket).await?, Vec::new());
        stream.write_all(order.as_bytes()).await?;
        stream.shutdown().await?;
        stream.read_to_end(&mut answer).await?;
        std::io::Result::Ok(serde_json::from_slice::<Value>(&answer)?)
    };

    let answer =
        tokio::time::timeout(PATIENCE, exchange).await.ok().and_then(Result::ok).ok_or_else(silent)?;
    match answer["error"].as_str() {
        Some(cause) => Err(Failure::Invalid(cause.into())),
        None => Ok(answer),
    }
}
