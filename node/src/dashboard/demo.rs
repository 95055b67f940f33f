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
use crate::Node;
use crate::http::HttpError;

const PATIENCE: Duration = Duration::from_secs(3);

/// It needs the token, which another web page neither has nor can have the browser add.
pub async fn press(
    State(dashboard): State<Arc<Dashboard>>,
    Path(order): Path<String>,
    headers: HeaderMap,
) -> Result<Json, HttpError> {
    dashboard.node.config.tokens.check(&headers)?;
    Ok(Json(send(&dashboard.node, &order).await?))
}

/// `None` in any cluster but the demo's.
pub async fn state(node: &Node) -> Option<Value> {
    send(node, "state").await.ok()
}

async fn send(node: &Node, order: &str) -> Result<Value, Failure> {
    let silent = || Failure::Unavailable("the demo does not answer".into());
    let socket = node.config.demo_socket.as_ref().ok_or_else(silent)?;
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
