//! Listing titles: as the leader has them, or from this node's own mirror and disks while it is cut off.

use std::collections::BTreeMap;
use std::sync::Arc;

use matinee_model::{Size, TitleName, Version};
use matinee_proto::{Failure, Record, v1};

use super::Library;
use super::find::Intent;

const MAX_PAGE: usize = 1000;

impl Library {
    pub async fn list(&self, request: &v1::ListRequest) -> Result<v1::ListResponse, Failure> {
        if request.here {
            self.leader.catch_up().await;
            return Ok(self.list_alone(request));
        }
        match self.leader.call(|mut leader| async move { leader.list(request.clone()).await }).await {
            Ok(page) => Ok(v1::ListResponse {
                titles: page.titles.into_iter().map(|title| self.say_if_here(title)).collect(),
                ..page
            }),
            // With no mirror it would pass off the little that it holds for the library.
            Err(Failure::Unavailable(_)) if self.finder.can_answer_alone() => Ok(self.list_alone(request)),
            Err(cause) => Err(cause),
        }
    }

    pub async fn info(&self, request: &v1::InfoRequest) -> Result<v1::Title, Failure> {
        match self.leader.call(|mut leader| async move { leader.info(request.clone()).await }).await {
            Err(Failure::Unavailable(_)) if !self.leader.is_in_touch() => {
                let found = self.finder.title_named(&request.name.parse()?, Intent::Describe).await?;
                Ok(self.describe(&found.title))
            }
            title => Ok(self.say_if_here(title?)),
        }
    }

    pub(super) fn describe(&self, title: &Record) -> v1::Title {
        self.describe_alone(title, &self.view())
    }

    fn list_alone(&self, request: &v1::ListRequest) -> v1::ListResponse {
        let size = Some(request.page_size as usize)
            .filter(|&size| size > 0)
            .map_or(MAX_PAGE, |size| size.min(MAX_PAGE));
        let (prefix, after) = (TitleName::normalize(&request.prefix), request.page_token.as_str());
        let is_wanted = |name: &TitleName| {
            name.as_str().starts_with(&prefix) && name.as_str() > after && !name.is_hidden_from(&prefix)
        };

        let (mirror, home) = (&self.finder.mirror, &self.delivery.home);
        let known = match request.here {
            true => {
                let of_parts =
                    home.titles_with_parts().into_iter().filter_map(|version| mirror.title_at(version));
                of_parts.filter(|title| is_wanted(&title.name) && self.finder.is_here(title)).collect()
            }
            false => mirror.list_among(&prefix, after, size + 1, is_wanted),
        };
        // Where the two differ, a replica is what a viewer would get.
        let held = self.delivery.store.complete_titles(is_wanted);
        let titles: BTreeMap<&TitleName, &Arc<Record>> =
            known.iter().chain(&held).map(|title| (&title.name, title)).collect();

        let last = titles.keys().nth(size - 1).filter(|_| titles.len() > size);
        let view = self.view();
        v1::ListResponse {
            next_page_token: last.map(ToString::to_string).unwrap_or_default(),
            titles: titles.values().take(size).map(|title| self.describe_alone(title, &view)).collect(),
            as_of_unix_s: view.as_of_unix_s,
        }
    }

    fn view(&self) -> View {
        let as_of_unix_s = (!self.leader.is_in_touch()).then(|| self.delivery.site.in_touch_unix_s());
        View { copies: self.leader.copies(), as_of_unix_s }
    }

    fn describe_alone(&self, title: &Record, view: &View) -> v1::Title {
        let own = self.delivery.store.has_complete(title.version).then(|| v1::Replica {
            node: self.delivery.name.to_string(),
            state: v1::replica::State::Complete.into(),
            layout: String::new(),
        });
        v1::Title {
            copies: title.copies.map_or(view.copies, u32::from),
            replicas: own.into_iter().collect(),
            here: Some(self.finder.is_here(title)),
            as_of_unix_s: view.as_of_unix_s,
            ..title.to_public()
        }
    }

    pub fn say_if_here(&self, title: v1::Title) -> v1::Title {
        // The size of a folder title is given without its index, so its parts cannot be judged by that.
        let is_here = |version: Version| {
            self.delivery.store.has_complete(version)
                || (title.playlist.is_empty()
                    && self.delivery.home.has_all_of(version, Size(title.size_bytes)))
        };
        v1::Title { here: Some(title.version.parse().is_ok_and(is_here)), ..title }
    }
}

/// What is the same for every title of one answer.
struct View {
    copies: u32,
    as_of_unix_s: Option<i64>,
}
