//! Answering the asks and probes that come on other nodes' lines.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::home::line::MAX_EXTENT_BYTES;
use matinee_model::pacing::Appetite;
use matinee_model::{Rate, RoundTrip};
use matinee_proto::internal::{self, line_reply, line_request};
use matinee_proto::peer::{Health, LineStream};
use matinee_proto::{Failure, piece_checksum};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Status;

use super::{Held, Source};
use crate::lines::frames;

/// The home hears this soon that an ask is held up, and then this often. It would otherwise blame the line.
const NOTICE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(900));
/// How long an ask waits for its hold on a fast network.
const HOLD_PATIENCE: Duration = Duration::from_secs(1);
/// On a shorter line, an extent that takes TCP two round trips is no matter.
const WINDOW_TELLS_FROM: Duration = Duration::from_millis(100);

type Replies = mpsc::UnboundedSender<internal::LineReply>;

/// Returns when no more connections can come.
pub async fn answer_lines(source: Arc<Source>, mut connections: mpsc::Receiver<LineStream>) {
    let clock = rand::random();
    while let Some(stream) = connections.recv().await {
        tokio::spawn(converse(source.clone(), stream, clock));
    }
}

async fn converse(source: Arc<Source>, stream: LineStream, clock: u64) {
    let ((replies, queue), health) = (mpsc::unbounded_channel(), stream.get_ref().0.health().clone());
    if health.round_trip().median() >= Some(WINDOW_TELLS_FROM) {
        health.follow_window();
    }
    let hear = |request: internal::LineRequest| match request.kind {
        Some(line_request::Kind::Ask(ask)) => {
            _ = tokio::spawn(answer(source.clone(), ask, health.clone(), replies.clone()))
        }
        Some(line_request::Kind::Probe(probe)) => {
            send(&replies, line_reply::Kind::Echo(echo(&source, probe, clock)))
        }
        None => {}
    };
    frames::converse(stream, queue, hear).await;
}

fn send(replies: &Replies, reply: line_reply::Kind) {
    replies.send(internal::LineReply { kind: Some(reply) }).ok();
}

fn echo(
    source: &Source,
    internal::Probe { home, streams, ceiling_bps, starved }: internal::Probe,
    clock: u64,
) -> internal::Echo {
    let appetite = Appetite { streams, ceiling: Rate(ceiling_bps), starved };
    let (allowance, is_busy) =
        home.parse().map(|home| source.throttle.allow(&home, appetite)).unwrap_or_default();
    internal::Echo { sent_ns: source.throttle.now().as_nanos(), clock, allowance_bps: allowance.0, is_busy }
}

/// It runs to its end even if the connection does not, since a cursor must not be left in the middle of a read.
async fn answer(source: Arc<Source>, ask: internal::Ask, health: Health, replies: Replies) {
    let (round_trip, window_bytes) = (health.round_trip(), health.window_bytes());
    let (mut read, mut patience) = (std::pin::pin!(read(&source, &ask, round_trip)), NOTICE.0);
    let reply = loop {
        match timeout(patience, &mut read).await {
            Ok(Ok(extent)) => break line_reply::Kind::Extent(internal::Extent { window_bytes, ..extent }),
            Ok(Err(cause)) => {
                let status = Status::from(cause);
                let (code, message) = (status.code().into(), status.message().into());
                break line_reply::Kind::Declined(internal::Declined { ask: ask.id, code, message });
            }
            Err(_) => send(&replies, line_reply::Kind::HeldUp(ask.id)),
        }
        patience = NOTICE.1;
    };
    send(&replies, reply);
}

async fn read(
    source: &Source,
    ask: &internal::Ask,
    round_trip: RoundTrip,
) -> Result<internal::Extent, Failure> {
    if ask.end <= ask.start || ask.end - ask.start > MAX_EXTENT_BYTES {
        return Err(Failure::malformed("the extent"));
    }
    let hold = timeout(round_trip.patience(HOLD_PATIENCE), source.holds.wait_for(ask.hold)).await;
    let (home, held) = hold.map_err(|_| Failure::Unavailable("the hold has ended".into()))?;

    let (version, data) = match &*held {
        Held::Upload(outbox) => (outbox.version, outbox.read(ask.start..ask.end)?),
        Held::Replica { paced, cursors } => {
            source.stopping.check_running()?;
            (paced.replica.version(), cursors.read(paced, ask).await?)
        }
    };
    source.throttle.note_fetched(&home, data.len() as u64, ask.is_lent);
    Ok(internal::Extent {
        ask: ask.id,
        checksum: piece_checksum(version, ask.start, &data),
        data,
        window_bytes: None,
    })
}
