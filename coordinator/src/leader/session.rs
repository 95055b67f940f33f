//! A node's session, from its first message to its last.

use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use matinee_proto::Failure;
use matinee_proto::internal::{self, order, report};
use matinee_proto::peer::{Credentials, Health};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::{Leader, edges};

/// A node that says nothing for this long, or longer on a slow line, is down. It speaks four times a second.
const SILENCE: Duration = Duration::from_secs(3);
/// An edge that says that it will rest for longer is not waited for.
const LONGEST_REST: Duration = Duration::from_secs(600);
/// A node may take a while to draw up a large inventory.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(30);
/// Enough for an order about every replica of a large node at once.
const MAX_QUEUED_ORDERS: usize = 1 << 18;

impl Leader {
    /// Welcomes a node, and returns its orders. Nothing changes until its inventory arrives.
    pub async fn attend(
        self: Arc<Self>,
        credentials: Credentials,
        health: Health,
        mut reports: Streaming<internal::Report>,
    ) -> Result<impl Stream<Item = internal::Order>, Failure> {
        let Some(report::Kind::Join(join)) = next(&mut reports, &health, SILENCE).await else {
            return Err(Failure::malformed("the first report"));
        };
        let welcome = self.read(|state| state.welcome(&join))?;

        let (orders, queue) = mpsc::channel(MAX_QUEUED_ORDERS);
        orders.try_send(internal::Order { kind: Some(order::Kind::Welcome(welcome)) }.into()).ok();
        tokio::spawn(async move {
            let name = join.node.clone();
            if let Err(cause) = self.listen(&credentials, join, health, reports, orders).await {
                tracing::warn!(node = name, %cause, "ended a node's session");
            }
        });
        Ok(ReceiverStream::new(queue).map(Arc::unwrap_or_clone))
    }

    async fn listen(
        &self,
        credentials: &Credentials,
        join: internal::Join,
        health: Health,
        mut reports: Streaming<internal::Report>,
        orders: mpsc::Sender<Arc<internal::Order>>,
    ) -> Result<(), Failure> {
        self.update(|state| state.settling.expect_inventory(health.round_trip()));
        let first = next(&mut reports, &health, INVENTORY_PATIENCE).await;

        // In one step, or the leader could settle with the session begun and its grants not yet counted.
        let begun = self.update(|state| {
            state.settling.stop_expecting();
            let Some(inventory @ report::Kind::Inventory(_)) = first else { return Ok(None) };
            let (node, serial) = state.connect(join.clone(), orders)?;
            state.members[node.0].health = Some(health.clone());
            state.hear(node, inventory).inspect_err(|_| state.disconnect(node))?;
            Ok::<_, Failure>(Some((node, serial)))
        });
        let Some((node, serial)) = begun? else { return Ok(()) };
        let is_current =
            |state: &super::State| state.session(node).is_some_and(|session| session.serial == serial);

        let hear_all = async {
            let mut patience = SILENCE;
            while let Some(report) = next(&mut reports, &health, patience).await {
                if let report::Kind::Pulse(pulse) = &report {
                    patience =
                        SILENCE + Duration::from_millis(pulse.rest_ms.into()).min(LONGEST_REST) * 3 / 2;
                }
                match self.update(|state| is_current(state).then(|| state.hear(node, report))) {
                    Some(heard) => heard?,
                    None => break,
                }
            }
            Ok(())
        };
        let try_calling = async {
            if join.is_edge && edges::takes_calls(credentials, &join).await {
                self.update(|state| is_current(state).then(|| state.note_takes_calls(node)));
            }
            std::future::pending().await
        };
        let result = tokio::select! {
            result = hear_all => result,
            never = try_calling => never,
        };

        self.update(|state| is_current(state).then(|| state.disconnect(node)));
        result
    }
}

/// The next report that this release understands.
async fn next(
    reports: &mut Streaming<internal::Report>,
    health: &Health,
    floor: Duration,
) -> Option<report::Kind> {
    loop {
        if let Some(kind) = health.patiently(floor, reports.message()).await?.ok()??.kind {
            return Some(kind);
        }
    }
}
