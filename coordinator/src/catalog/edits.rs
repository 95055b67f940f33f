//! Renaming and amending titles, and changes that expect a name to have a certain version.

use matinee_model::{TitleName, Version};
use matinee_proto::internal::edit::{Amend, Kind, Rename};
use matinee_proto::{Failure, Wire, internal};

use super::{Catalog, Entry, Outcome};

impl Catalog {
    pub(super) fn edit(&mut self, internal::Edit { name, version, kind }: internal::Edit) -> Outcome {
        if !version.is_empty() {
            self.expect(&name, &version)?;
        }
        match (kind.ok_or_else(|| Failure::malformed("the edit"))?, self.titles.by_name(&name)) {
            (Kind::Rename(rename), entry) => self.rename(&name, entry, rename),
            (Kind::Amend(amend), Some(entry)) => self.amend(entry, amend),
            (Kind::Delete(_), Some(entry)) => Ok(vec![self.retire(entry)]),
            (_, None) => Err(Failure::no_title(&name)),
        }
    }

    /// Fails unless `version` has the name, or with an empty one unless nothing has.
    pub(super) fn expect(&self, name: &str, version: &[u8]) -> Result<(), Failure> {
        let present = self.titles.by_name(name).map(|entry| entry.title.version.to_wire());
        if present.unwrap_or_default() == version { Ok(()) } else { Err(Failure::unmet(name)) }
    }

    /// The titles that a rename of `name` would move.
    pub fn titles_in(&self, name: &str) -> Vec<Version> {
        match self.titles.by_name(name) {
            Some(entry) => vec![entry.title.version],
            None => self.titles.versions_under(&format!("{name}/")),
        }
    }

    /// Everything is checked before anything is changed.
    fn rename(
        &mut self,
        name: &str,
        single: Option<Entry>,
        Rename { new_name, replaces }: Rename,
    ) -> Outcome {
        let folder = format!("{name}/");
        let moving = match single {
            Some(entry) => vec![entry],
            None => self.titles.list(&folder, "").cloned().collect(),
        };
        if moving.is_empty() {
            return Err(Failure::NoSuchTitle(format!("there is no title or folder named {name:?}")));
        }

        let stays = |other: &TitleName| other.as_str() != name && !other.as_str().starts_with(&folder);
        let (mut names, mut replaced) = (Vec::new(), Vec::new());
        for Entry { title, .. } in &moving {
            let within = &title.name.as_str()[name.len()..];
            let new: TitleName = format!("{new_name}{within}").trim_start_matches('/').parse()?;
            self.check_name_among(&new, stays)?;
            match self.titles.by_name(new.as_str()).filter(|_| stays(&new)) {
                Some(other) if replaces || new.is_folder_marker() => replaced.push(other),
                Some(_) => {
                    return Err(Failure::Conflict(format!(
                        "there is a title named {:?} already; nothing was renamed",
                        new.as_str()
                    )));
                }
                None => {}
            }
            names.push(new);
        }

        let mut touched: Vec<_> = replaced.into_iter().map(|entry| self.retire(entry)).collect();
        moving.iter().for_each(|entry| self.titles.forget_name(&entry.title.name));
        for (mut entry, new) in moving.into_iter().zip(names) {
            entry.title.name = new;
            touched.push(self.save_edited(entry));
        }
        Ok(touched)
    }

    fn amend(&mut self, mut entry: Entry, amend: Amend) -> Outcome {
        if amend.edits.is_some_and(|edits| edits != entry.title.edits) {
            return Err(Failure::unmet(entry.title.name.as_str()));
        }
        let attributes = entry.title.attributes.get_or_insert_default();
        attributes.modified_unix_ns = amend.modified_unix_ns.or(attributes.modified_unix_ns);
        amend.origin.into_iter().for_each(|origin| attributes.origin = origin);
        if let Some(content_type) = amend.content_type {
            (entry.title.content_type, attributes.headers) = (content_type, amend.headers);
        }
        Ok(vec![self.save_edited(entry)])
    }

    fn save_edited(&mut self, mut entry: Entry) -> Version {
        (entry.title.edits, entry.title.edited) =
            (entry.title.edits.saturating_add(1), Some(self.next_mark()));
        let version = entry.title.version;
        self.titles.put(entry);
        version
    }
}
