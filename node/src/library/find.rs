//! Finding the title that a request means. One that is held here needs no leader, and any other needs one
//! round trip to it, which for a viewer also brings the verdict.

use std::net::IpAddr;
use std::sync::Arc;

use matinee_model::{TitleName, Version};
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Record, Wire};
use matinee_store::Store;

use crate::cluster::{LeaderClient, Listing, Reporter};
use crate::delivery::Audience;
use crate::delivery::home::{Home, Offer, is_a_seek};

/// What a title is looked up for.
#[derive(Clone, Copy)]
pub enum Intent {
    Describe,
    Download,
    /// A viewing that has no grant is about to read from `offset`, or with `None` from near the end.
    Watch {
        offset: Option<u64>,
        address: Option<IpAddr>,
        is_returning: bool,
    },
}

pub struct Found {
    pub title: Arc<Record>,
    pub offer: Option<Offer>,
}

pub struct Finder {
    pub leader: Arc<LeaderClient>,
    pub reporter: Arc<Reporter>,
    pub store: Arc<Store>,
    pub home: Arc<Home>,
    pub audience: Arc<Audience>,
}

impl Finder {
    /// An empty `version` is whichever has the name now.
    pub async fn title(&self, name: &str, version: &str, intent: Intent) -> Result<Found, Failure> {
        let name: TitleName = name.parse()?;
        match version {
            "" => self.title_named(&name, intent).await,
            version => Some(self.title_of(version.parse()?, intent).await?)
                .filter(|found| found.title.name == name)
                .ok_or_else(Failure::version_gone),
        }
    }

    /// The version that has this name now.
    pub async fn title_named(&self, name: &TitleName, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        self.held_or(self.store.title_named(name), Key::Name(name.to_string()), intent).await
    }

    /// The title at `path`, or the folder title that it is a file of.
    pub async fn title_along(&self, path: &TitleName, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        let held = path.lineage().find_map(|name| self.store.title_named(&name));
        let held = held.filter(|title| title.name == *path || title.folder.is_some());
        self.held_or(held, Key::Path(path.to_string()), intent).await
    }

    pub async fn title_of(&self, version: Version, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        self.held_or(self.store.title_at(version), Key::Version(version.to_wire()), intent).await
    }

    /// Whether `path` can be looked up without waiting for an election.
    pub fn can_look_up(&self, path: &TitleName) -> bool {
        self.leader.is_in_touch() || path.lineage().any(|name| self.store.title_named(&name).is_some())
    }

    async fn held_or(&self, held: Option<Arc<Record>>, key: Key, intent: Intent) -> Result<Found, Failure> {
        if let Some(title) = held {
            return Ok(Found { title, offer: None });
        }
        if let Some(found) = self.open_at_leader(&key, intent).await {
            return found;
        }
        let Listing { title, sources } = self.leader.lookup(key).await?;
        Ok(Found { title, offer: matches!(intent, Intent::Download).then_some(Offer::Sources(sources)) })
    }

    /// Goes by the version that was last read here under the name. It is only a guess until the leader has answered.
    fn may_need_no_grant(&self, key: &Key, offset: Option<u64>) -> bool {
        let last_read = match key {
            Key::Name(path) | Key::Path(path) => path
                .parse::<TitleName>()
                .ok()
                .and_then(|path| path.lineage().find_map(|name| self.home.last_read(&name))),
            Key::Version(version) => {
                Version::from_wire(version.clone()).ok().and_then(|version| self.home.last_read_at(version))
            }
        };
        last_read.is_some_and(|title| {
            let offset = offset
                .map_or(title.size.0.saturating_sub(1), |offset| offset.saturating_add(title.index_bytes()));
            self.home.would_share(&title, offset)
        })
    }

    /// `None` if the title must be looked up first, and the viewer admitted afterwards.
    async fn open_at_leader(&self, key: &Key, intent: Intent) -> Option<Result<Found, Failure>> {
        let Intent::Watch { offset, address, is_returning } = intent else { return None };
        let has_room =
            is_returning || address.is_none_or(|address| self.audience.enter(address, false).is_ok());
        if !has_room || !self.leader.admits_by_name() || self.may_need_no_grant(key, offset) {
            return None;
        }

        let id = rand::random();
        let admit = internal::Admit {
            id,
            returning: is_returning,
            seeking: offset.is_none_or(is_a_seek),
            lookup: Some(internal::LookupRequest { key: Some(key.clone()) }),
            offset: offset.unwrap_or(0),
            ..Default::default()
        };
        let answer = self.reporter.ask(admit).await?;
        let offer = answer.verdict.map(|verdict| Offer::Verdict(id, verdict));
        Some(answer.title?.map(|title| Found { title: title.into(), offer }))
    }
}
