//! Filling a new replica from another node's.

use std::sync::Arc;

use matinee_model::budget::{Ask, Priority};
use matinee_model::cluster::Purpose;
use matinee_proto::{Failure, Record};
use matinee_store::{Origin, Writer};

use super::Delivery;
use super::supply::{Reader, Ride, Supply, Use};
use crate::cluster::Granted;
use crate::counters::METRICS;

/// Makes a copy that the leader has ordered. The grant is given back however it ends.
pub async fn run(
    delivery: Arc<Delivery>,
    title: Arc<Record>,
    granted: Granted,
    usable_bytes: Option<u64>,
) -> Result<(), Failure> {
    // A copy for demand is one stream at the title's rate, and leaves the loans to viewers.
    let (priority, usage) = match granted.purpose {
        Purpose::Repair => (Priority::Repair, Use::Granted(Purpose::Repair)),
        purpose => (Priority::New, Use::Steady(purpose)),
    };
    let _bandwidth =
        delivery.throttle.reserve(Ask { asker: 0, priority, rate: granted.booking.rate }, false, None)?;

    let supply = Supply::new(delivery.clone(), title.clone(), usage);
    supply.start_with(granted).await?;
    let writer =
        delivery.store.create(title.version, title.size, Origin::Copy { title, usable_bytes }).await?;
    fill(&supply, writer, None).await
}

pub async fn fill(supply: &Arc<Supply>, writer: Writer, ride: Option<&Ride>) -> Result<(), Failure> {
    let outcome = pour(supply, writer, ride).await;
    METRICS.count_copy(outcome.is_ok());
    outcome
}

async fn pour(supply: &Arc<Supply>, mut writer: Writer, ride: Option<&Ride>) -> Result<(), Failure> {
    let title = &supply.title;
    let mut reader = Reader::open(supply.clone(), 0..title.size.0).await?;
    *writer.replica().source_distance.lock() = supply.round_trip();
    let mut hasher = blake3::Hasher::new();
    loop {
        let next = tokio::select! {
            biased;
            next = reader.next() => next?,
            cause = Ride::abandoned(supply, &writer), if ride.is_some() => return Err(cause),
        };
        let Some(bytes) = next else { break };
        hasher.update(&bytes);
        writer.append(bytes).await?;
        if let Some(ride) = ride {
            ride.turn(&writer, title.folder.is_some()).await?;
        }
    }

    if hasher.finalize() != title.hash {
        return Err(Failure::Damaged(format!(
            "the copy of {:?} does not match the title's hash",
            title.name.as_str()
        )));
    }
    writer.finish(title.clone()).await
}
