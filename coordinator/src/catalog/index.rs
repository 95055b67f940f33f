//! The catalog's titles in memory, by version and by name. Raft's snapshot and log are their only lasting form.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use matinee_model::{MemberName, TitleName, Version};
use matinee_proto::{Failure, Record, Wire, internal};

/// A title, and the nodes that have a complete replica of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub title: Record,
    pub holders: Vec<MemberName>,
}

impl Wire for Entry {
    type Form = internal::CatalogEntry;

    fn to_wire(&self) -> Self::Form {
        let holders = self.holders.iter().map(ToString::to_string).collect();
        internal::CatalogEntry { title: Some(self.title.to_wire()), holders, replaces: None }
    }

    fn from_wire(form: Self::Form) -> Result<Self, Failure> {
        let holders = form.holders.iter().map(|holder| holder.parse()).collect::<Result<_, _>>()?;
        Ok(Self { title: Record::required(form.title)?, holders })
    }
}

/// An entry is replaced and never changed, so whoever has one can read it with no lock.
#[derive(Default)]
pub struct Index {
    entries: BTreeMap<Version, Arc<Entry>>,
    names: BTreeMap<TitleName, Arc<Entry>>,
}

impl Index {
    pub fn by_version(&self, version: Version) -> Option<Entry> {
        self.entries.get(&version).map(|entry| Entry::clone(entry))
    }

    pub fn by_name(&self, name: &str) -> Option<Entry> {
        self.names.get(name).map(|entry| Entry::clone(entry))
    }

    /// The titles whose names begin with `prefix` and come after `after`, in order.
    pub fn list<'a>(&'a self, prefix: &'a str, after: &str) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let names = self.names.range::<str, _>((start, Bound::Unbounded));
        names.take_while(move |(name, _)| name.as_str().starts_with(prefix)).map(|(_, entry)| &**entry)
    }

    /// Those of the titles whose names begin with `prefix`, in the order of the names.
    pub fn versions_under(&self, prefix: &str) -> Vec<Version> {
        self.list(prefix, "").map(|entry| entry.title.version).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.values()
    }

    pub fn put(&mut self, entry: Entry) {
        let entry = Arc::new(entry);
        self.names.insert(entry.title.name.clone(), entry.clone());
        self.entries.insert(entry.title.version, entry);
    }

    pub fn remove(&mut self, title: &Record) {
        self.entries.remove(&title.version);
        self.forget_name(&title.name);
    }

    /// For a title that is about to be put under another.
    pub fn forget_name(&mut self, name: &TitleName) {
        self.names.remove(name);
    }
}
