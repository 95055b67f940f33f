//! The recent past, for `matinee events`.
//!
//! It is kept in memory, so that admission writes nothing to disk. Followers copy the leader's, so it
//! outlives an election, though not the restart of every coordinator.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::v1::{Event, EventsRequest};
use tokio::sync::watch;

use crate::{Coordinator, unix_ms};

/// Kept of refusals, and of everything else, so that a flood of refusals pushes nothing else out.
const KEPT: usize = 2000;

#[derive(Default)]
struct Recent {
    last_sequence: u64,
    refusals: VecDeque<Event>,
    others: VecDeque<Event>,
}

#[derive(Default)]
pub struct EventLog(watch::Sender<Recent>);

impl EventLog {
    /// Adds an event that happens now.
    pub fn record(&self, mut event: Event) {
        match event.kind.as_str() {
            "refusal" => tracing::debug!("{}", event.message),
            _ => tracing::info!("{}", event.message),
        }
        // Sequences follow the clock where they can, so that they go on rising after a restart.
        let now = unix_ms();
        event.time_unix_ms = now as i64;
        self.0.send_modify(|recent| {
            recent.push(Event { sequence: (recent.last_sequence + 1).max(now * 1000), ..event })
        });
    }

    /// The events after `after`, and with `follow` all that come later.
    pub fn read(
        self: Arc<Self>,
        EventsRequest { mut after, follow }: EventsRequest,
    ) -> impl Stream<Item = Event> {
        async_stream::stream! {
            let mut recent = self.0.subscribe();
            loop {
                let events = recent.borrow_and_update().after(after);
                for event in events {
                    after = event.sequence;
                    yield event;
                }
                if !follow || recent.changed().await.is_err() {
                    return;
                }
            }
        }
    }
}

impl Recent {
    fn push(&mut self, event: Event) {
        if event.sequence <= self.last_sequence {
            return;
        }
        self.last_sequence = event.sequence;
        let kept = if event.kind == "refusal" { &mut self.refusals } else { &mut self.others };
        if kept.len() == KEPT {
            kept.pop_front();
        }
        kept.push_back(event);
    }

    fn after(&self, sequence: u64) -> Vec<Event> {
        let kept = [&self.refusals, &self.others].into_iter();
        let newer = kept.flat_map(|events| events.iter().rev().take_while(|event| event.sequence > sequence));
        let mut events: Vec<_> = newer.cloned().collect();
        events.sort_by_key(|event| event.sequence);
        events
    }
}

/// Copies the leader's events while another coordinator leads. Never returns.
pub async fn mirror_the_leaders(coordinator: &Coordinator) {
    let EventLog(recent) = &*coordinator.events;
    loop {
        let request = EventsRequest { after: recent.borrow().last_sequence, follow: true };
        // On a thin line the log goes first: a majority may be waiting for it, and nothing waits for these.
        if coordinator.group.is_up_to_date()
            && let Some(channel) = coordinator.group.leader_channel()
            && let Ok(mut events) = ControlClient::new(channel).events(request).await
        {
            while let Ok(Some(event)) = events.get_mut().message().await {
                recent.send_modify(|recent| recent.push(event));
            }
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
