//! The catalog's titles in sled, by version and by name.
//!
//! sled's `flush` does not sync on Linux, so nothing here is trusted after a restart: the index is
//! thrown away and built again from Raft's snapshot and log.

use std::io::ErrorKind;
use std::ops::Bound;
use std::path::Path;

use matinee_model::{MemberName, TitleName, Version};
use matinee_proto::{Failure, Record, Wire, internal};
use prost::Message;

const CACHE_BYTES: u64 = 8 * 1024 * 1024;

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

pub struct Index {
    entries: sled::Tree,
    names: sled::Tree,
    _database: sled::Db,
}

impl Index {
    pub fn create(folder: &Path) -> Result<Self, Failure> {
        match std::fs::remove_dir_all(folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(broken(error)),
            _ => {}
        }
        let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).flush_every_ms(Some(2000));
        let database = config.open().map_err(broken)?;
        let tree = |name| database.open_tree(name).map_err(broken);
        Ok(Self { entries: tree("entries")?, names: tree("names")?, _database: database })
    }

    pub fn by_version(&self, version: Version) -> Result<Option<Entry>, Failure> {
        self.by_key(&version.0.to_be_bytes())
    }

    pub fn by_name(&self, name: &str) -> Result<Option<Entry>, Failure> {
        self.names.get(name).map_err(broken)?.map_or(Ok(None), |key| self.by_key(&key))
    }

    /// The titles whose names begin with `prefix` and come after `after`, in order.
    pub fn list<'a>(
        &'a self,
        prefix: &'a str,
        after: &str,
    ) -> impl Iterator<Item = Result<Entry, Failure>> + use<'a> {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let names = self.names.range::<&str, _>((start, Bound::Unbounded));
        let names = names.take_while(move |item| {
            item.as_ref().map_or(true, |(name, _)| name.starts_with(prefix.as_bytes()))
        });
        names.filter_map(|item| item.map_err(broken).and_then(|(_, key)| self.by_key(&key)).transpose())
    }

    /// Those of the titles whose names begin with `prefix`, in the order of the names.
    pub fn versions_under(&self, prefix: &str) -> Result<Vec<Version>, Failure> {
        let version = |key: sled::IVec| Ok(Version(u128::from_be_bytes(key[..].try_into().map_err(broken)?)));
        self.names.scan_prefix(prefix).values().map(|key| version(key.map_err(broken)?)).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = Result<Entry, Failure>> {
        self.entries.iter().values().map(|value| decode(&value.map_err(broken)?))
    }

    pub fn put(&mut self, entry: &Entry) -> Result<(), Failure> {
        let key = entry.title.version.0.to_be_bytes();
        self.entries.insert(key, entry.to_wire().encode_to_vec()).map_err(broken)?;
        self.names.insert(entry.title.name.as_str(), &key).map(drop).map_err(broken)
    }

    pub fn remove(&mut self, title: &Record) -> Result<(), Failure> {
        self.entries.remove(title.version.0.to_be_bytes()).map_err(broken)?;
        self.forget_name(&title.name)
    }

    /// For a title that is about to be put under another.
    pub fn forget_name(&mut self, name: &TitleName) -> Result<(), Failure> {
        self.names.remove(name.as_str()).map(drop).map_err(broken)
    }

    pub fn clear(&mut self) -> Result<(), Failure> {
        self.entries.clear().and_then(|()| self.names.clear()).map_err(broken)
    }

    fn by_key(&self, key: &[u8]) -> Result<Option<Entry>, Failure> {
        self.entries.get(key).map_err(broken)?.map(|value| decode(&value)).transpose()
    }
}

fn decode(value: &[u8]) -> Result<Entry, Failure> {
    Entry::from_wire(internal::CatalogEntry::decode(value).map_err(broken)?).map_err(broken)
}

fn broken(cause: impl std::fmt::Display) -> Failure {
    Failure::Internal(format!("the catalog's index has failed: {cause}"))
}
