//! What the leader tells this node to do, and the pulses from which it learns how the node fares.
//!
//! Whatever takes time is done on the side, so that no order waits for another.

mod pulses;

use std::sync::Arc;

use matinee_model::Version;
use matinee_proto::internal::order;
use matinee_proto::{Failure, Record, Wire};
use matinee_store::Store;

use crate::cluster::{Follower, LeaderClient, Mirror, Neighbours, Reporter};
use crate::delivery::pins::Filler;
use crate::delivery::{Delivery, Throttle, copy};

pub struct Orders {
    pub leader: Arc<LeaderClient>,
    pub reporter: Arc<Reporter>,
    pub neighbours: Arc<Neighbours>,
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub delivery: Arc<Delivery>,
    pub mirror: Arc<Mirror>,
    pub filler: Arc<Filler>,
}

impl Follower for Orders {
    fn obey(&self, order: order::Kind) -> Result<(), Failure> {
        match order {
            // The session keeps these to itself.
            order::Kind::Welcome(_)
            | order::Kind::CaughtUp(_)
            | order::Kind::Roster(_)
            | order::Kind::Verdict(_) => {}
            order::Kind::Forecasts(forecasts) => self.delivery.home.take_forecasts(forecasts)?,
            order::Kind::Findings(findings) => self.mirror.take_findings(findings, &self.reporter),
            order::Kind::Listed(title) => self.mirror.add(title),
            order::Kind::Unlisted(version) => self.mirror.remove(Version::from_wire(version)?),
            order::Kind::Echo(id) => self.reporter.hear_echo(id),
            order::Kind::Site(rules) => self.delivery.site.set_rules(rules),
            order::Kind::Keep(order) => {
                if let Some(title) = order.title {
                    copy::keep(&self.delivery, &Record::from_wire(title)?.into());
                }
                self.reporter.restate(order.grant);
            }
            order::Kind::Loans(loans) => self.throttle.set_loans(loans, self.leader.round_trip()),
            order::Kind::Copy(order) => {
                let (granted, title) = (self.reporter.accept(order.granted)?, Record::required(order.title)?);
                let consequence = format!("the copy of {:?} was given up", title.name.as_str());
                on_the_side(
                    consequence,
                    copy::run(self.delivery.clone(), title.into(), granted, order.usable_bytes),
                );
            }
            order::Kind::Mark(title) => {
                let (store, title) = (self.store.clone(), Arc::new(Record::from_wire(title)?));
                // Not on the side, since an old name must be gone before the next echo is heard.
                store.take_edits(&title);
                tokio::spawn(async move { store.mark(title).await });
            }
            order::Kind::Remove(version) => self.store.remove(Version::from_wire(version)?),
            order::Kind::Close(order) => {
                self.store.set_closed(Version::from_wire(order.version)?, order.closed)
            }
            order::Kind::Move(order) => {
                let granted = self.reporter.accept(order.to)?;
                if let Some(viewing) = self.delivery.owners.of(order.from) {
                    on_the_side("a viewer stays where they are".into(), async move {
                        viewing.move_to(order.from, granted).await
                    });
                }
            }
            order::Kind::Scrub(order) => self.store.scrub_all(order),
            order::Kind::Describe(version) => {
                self.store
                    .title_at(Version::from_wire(version)?)
                    .inspect(|title| self.reporter.describe(title));
            }
        }
        Ok(())
    }

    fn session_began(&self) {
        self.delivery.home.catch_up();
        if self.leader.knows_parts_and_mirrors() {
            self.mirror.begin_session(&self.reporter);
        }
    }

    async fn send_pulses(&self) {
        pulses::send(self).await;
    }

    fn session_ended(&self) {
        self.throttle.end_loans();
        self.mirror.end_session();
    }
}

fn on_the_side(consequence: String, work: impl Future<Output = Result<(), Failure>> + Send + 'static) {
    tokio::spawn(async move { work.await.inspect_err(|cause| tracing::warn!(%cause, "{consequence}")) });
}
