//! Finding the title that a request means. One that is held here needs no leader, and any other needs one
//! round trip to it, which for a viewer also brings the verdict. A node that is cut off goes by its mirror.

use std::net::IpAddr;
use std::sync::Arc;

use matinee_model::{TitleName, Version};
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Record, Wire};
use matinee_store::Store;

use super::folder::Indexes;
use crate::cluster::{LeaderClient, Listing, Mirror, Reporter, Site};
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
        /// It goes by the title's timeline, and is not owed its rate.
        is_timed: bool,
    },
}

pub struct Found {
    pub title: Arc<Record>,
    pub offer: Option<Offer>,
}

pub struct Finder {
    pub leader: Arc<LeaderClient>,
    pub reporter: Arc<Reporter>,
    pub mirror: Arc<Mirror>,
    pub site: Arc<Site>,
    pub store: Arc<Store>,
    pub home: Arc<Home>,
    pub audience: Arc<Audience>,
    pub indexes: Arc<Indexes>,
}

impl Finder {
    /// An empty `version` is whichever has the name now. Any other is found by a name that it has lost, too.
    pub async fn title(&self, name: &str, version: &str, intent: Intent) -> Result<Found, Failure> {
        let name: TitleName = name.parse()?;
        match version {
            "" => self.title_named(&name, intent).await,
            version => Some(self.title_of(version.parse()?, intent).await?)
                .filter(|found| found.title.name == name || found.title.edits > 0)
                .ok_or_else(Failure::version_gone),
        }
    }

    /// The version that has this name now.
    pub async fn title_named(&self, name: &TitleName, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        let held = self.held(|| self.store.title_named(name));
        self.held_or(held, Key::Name(name.to_string()), intent).await
    }

    /// The title at `path`, or the folder title that it is a file of.
    pub async fn title_along(&self, path: &TitleName, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        let held = self.held(|| path.lineage().find_map(|name| self.store.title_named(&name)));
        let held = held.filter(|title| title.name == *path || title.folder.is_some());
        self.held_or(held, Key::Path(path.to_string()), intent).await
    }

    pub async fn title_of(&self, version: Version, intent: Intent) -> Result<Found, Failure> {
        self.leader.catch_up().await;
        let held = self.held(|| self.store.title_at(version));
        self.held_or(held, Key::Version(version.to_wire()), intent).await
    }

    /// Whether `path` can be looked up without waiting for an election.
    pub fn can_look_up(&self, path: &TitleName) -> bool {
        self.leader.is_in_touch() || path.lineage().any(|name| self.store.title_named(&name).is_some())
    }

    /// Whether all of it can be played with no link.
    pub fn is_here(&self, title: &Record) -> bool {
        self.store.has_complete(title.version) || self.home.has_all_of(title.version, title.size)
    }

    /// Whether there is no leader, and the mirror can stand in for it.
    pub fn can_answer_alone(&self) -> bool {
        !self.leader.is_in_touch() && self.mirror.is_whole()
    }

    /// What `look` finds in the store, if the leader knows that it is here.
    ///
    /// The leader acknowledges a change once the holders that it knows of have taken it. A copy that began a moment
    /// later has the record from before the change, until the leader hears of the copy and corrects or removes it.
    /// A leader of 0.1.0 never says that it has heard.
    fn held(&self, look: impl Fn() -> Option<Arc<Record>>) -> Option<Arc<Record>> {
        let version = look()?.version;
        if self.leader.knows_parts_and_mirrors() && self.reporter.is_unheard_of(version) {
            return None;
        }
        // The correction may have come since the first look.
        look().filter(|title| title.version == version)
    }

    async fn held_or(&self, held: Option<Arc<Record>>, key: Key, intent: Intent) -> Result<Found, Failure> {
        let title = match held {
            Some(title) if !self.leader.is_cut_off() => return Ok(Found { title, offer: None }),
            Some(title) => title,
            None => match self.ask_leader(&key, intent).await {
                Err(Failure::Unavailable(_)) if self.can_answer_alone() => self.look_in_mirror(&key)?,
                found => return found,
            },
        };

        if self.home.can_learn_ladder(&title)
            && let Ok(index) = Box::pin(self.indexes.of(title.clone())).await
        {
            self.home.learn_ladder(title.version, &index.ladder);
        }
        let can_be_served = match intent {
            Intent::Describe => true,
            Intent::Download => self.is_here(&title),
            Intent::Watch { offset, .. } => self.is_here(&title) || self.would_share(&title, offset),
        };
        if !can_be_served {
            let (name, node) = (title.name.as_str(), &self.site.name);
            return Err(Failure::Unavailable(format!(
                "{name:?} is not here, and {node} is cut off: it finds no leader"
            )));
        }
        Ok(Found { title, offer: None })
    }

    fn look_in_mirror(&self, key: &Key) -> Result<Arc<Record>, Failure> {
        let (found, what) = match key {
            Key::Name(name) => (self.mirror.title_named(&name.parse()?), format!("{name:?}")),
            Key::Path(text) => {
                let path: TitleName = text.parse()?;
                let found = path.lineage().find_map(|name| self.mirror.title_named(&name));
                (found.filter(|title| title.name == path || title.folder.is_some()), format!("{text:?}"))
            }
            Key::Version(version) => {
                (self.mirror.title_at(Version::from_wire(version.clone())?), "this version".into())
            }
        };
        let node = &self.site.name;
        found.ok_or_else(|| {
            Failure::UnheardOf(format!("{node} has not heard of {what}, and is cut off: it finds no leader"))
        })
    }

    async fn ask_leader(&self, key: &Key, intent: Intent) -> Result<Found, Failure> {
        if let Some(found) = self.open_at_leader(key, intent).await {
            return found;
        }
        let Listing { title, sources } = self.leader.lookup(key.clone()).await?;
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
        // The mirror also knows the titles whose parts are from before a restart.
        let title = last_read.or_else(|| self.look_in_mirror(key).ok());
        title.is_some_and(|title| self.would_share(&title, offset))
    }

    fn would_share(&self, title: &Record, offset: Option<u64>) -> bool {
        let in_stored_bytes = |offset: u64| offset.saturating_add(title.index_bytes());
        self.home.would_share(title, offset.map_or(title.size.0.saturating_sub(1), in_stored_bytes))
    }

    /// `None` if the title must be looked up first, and the viewer admitted afterwards.
    async fn open_at_leader(&self, key: &Key, intent: Intent) -> Option<Result<Found, Failure>> {
        let Intent::Watch { offset, address, is_returning, is_timed } = intent else { return None };
        let has_room = is_returning
            || (address.is_none_or(|address| self.audience.enter(address, false).is_ok())
                && self.site.check_quota().is_ok());
        if !has_room || !self.leader.admits_by_name() || self.may_need_no_grant(key, offset) {
            return None;
        }

        self.leader.rest.wake();
        let id = rand::random();
        let admit = internal::Admit {
            id,
            returning: is_returning,
            seeking: offset.is_none_or(is_a_seek),
            lookup: Some(internal::LookupRequest { key: Some(key.clone()) }),
            offset: offset.unwrap_or(0),
            is_timed: is_timed && offset.is_some(),
            ..Default::default()
        };
        let answer = self.reporter.ask(admit).await?;
        let offer = answer.verdict.map(|verdict| Offer::Verdict(id, verdict));
        Some(answer.title?.map(|title| Found { title: title.into(), offer }))
    }
}
