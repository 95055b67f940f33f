//! A node's session, from its first message to its last.

use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use matinee_proto::Failure;
use matinee_proto::internal::{self, order, report};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Leader;

/// A node that says nothing for this long is down. It speaks four times a second.
const SILENCE: Duration = Duration::from_secs(3);
/// A large inventory may take a while over a thin line.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(30);
/// Enough for an order about every replica of a large node at once.
const MAX_QUEUED_ORDERS: usize = 1 << 18;

impl Leader {
    /// Welcomes a node, and returns its orders. Nothing changes until its inventory arrives.
    pub async fn attend(
        self: Arc<Self>,
        mut reports: Streaming<internal::Report>,
    ) -> Result<impl Stream<Item = internal::Order>, Failure> {
        let Some(report::Kind::Join(join)) = next(&mut reports, SILENCE).await else {
            return Err(Failure::malformed("the first report"));
        };
        let welcome = self.read(|state| state.welcome(&join))?;

        let (orders, queue) = mpsc::channel(MAX_QUEUED_ORDERS);
        orders.try_send(internal::Order { kind: Some(order::Kind::Welcome(welcome)) }).ok();
        tokio::spawn(async move {
            let name = join.node.clone();
            if let Err(cause) = self.listen(join, reports, orders).await {
                tracing::warn!(node = name, %cause, "ended a node's session");
            }
        });
        Ok(ReceiverStream::new(queue))
    }

    async fn listen(
        &self,
        join: internal::Join,
        mut reports: Streaming<internal::Report>,
        orders: mpsc::Sender<internal::Order>,
    ) -> Result<(), Failure> {
        let Some(report::Kind::Inventory(inventory)) = next(&mut reports, INVENTORY_PATIENCE).await else {
            return Ok(());
        };
        let (node, serial) = self.update(|state| state.connect(join, orders))?;
        let is_current =
            |state: &super::State| state.session(node).is_some_and(|session| session.serial == serial);

        let mut report = Some(report::Kind::Inventory(inventory));
        let mut result = Ok(true);
        while let (Some(kind), Ok(true)) = (report, &result) {
            result = self.update(|state| {
                if is_current(state) { state.hear(node, kind).map(|()| true) } else { Ok(false) }
            });
            report = if result == Ok(true) { next(&mut reports, SILENCE).await } else { None };
        }

        self.update(|state| is_current(state).then(|| state.disconnect(node)));
        result.map(drop)
    }
}

/// The next report that this release understands.
async fn next(reports: &mut Streaming<internal::Report>, patience: Duration) -> Option<report::Kind> {
    loop {
        if let Some(kind) = timeout(patience, reports.message()).await.ok()?.ok()??.kind {
            return Some(kind);
        }
    }
}
