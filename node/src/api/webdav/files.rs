//! The library as the file system that dav-server works on, for one request.
//!
//! A folder exists while it has a title or a marker. An HLS or DASH title is a folder too, whose files cannot be changed.

use std::collections::BTreeMap;
use std::io::SeekFrom;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::Body;
use bytes::{Buf, Bytes};
use dav_server::davpath::DavPath;
use dav_server::fs::{
    DavDirEntry, DavFile, DavFileSystem, DavMetaData, FsError, FsFuture, FsResult, FsStream, OpenOptions,
    ReadDirMeta,
};
use futures::future::ready;
use futures::{FutureExt, StreamExt};
use http::request::Parts;
use matinee_model::TitleName;
use matinee_proto::internal::edit::Amend;
use matinee_proto::{Failure, Record, v1};
use parking_lot::Mutex;

use super::is_within;
use super::transfer::{Destination, is_one_title};
use crate::api::http::content::{file_in, locate};
use crate::api::http::select::Validators;
use crate::api::http::write;
use crate::library::upload::Extras;
use crate::library::{Clearance, Entry, Library, Tree};

#[derive(Clone)]
pub struct Files(Arc<Shared>);

struct Shared {
    library: Arc<Library>,
    tree: Tree,
    /// What the request names, and where a `COPY` or a `MOVE` takes it.
    source: String,
    destination: Option<Destination>,
    /// A `PUT` and its body, until the file is opened, and the time that it gives the file.
    upload: Mutex<Option<(Parts, Body)>>,
    modified_unix_ns: Option<i64>,
    failure: Mutex<Option<Failure>>,
}

/// A file or a folder. It serves as its own metadata, as its folder's entry, and as an open file that is already written.
#[derive(Clone, Debug)]
struct Item {
    name: String,
    /// Absent for a folder.
    size: Option<u64>,
    modified: SystemTime,
    etag: Option<String>,
}

/// With no slash at either end.
pub fn name_of(path: &DavPath) -> Result<String, Failure> {
    let text =
        std::str::from_utf8(path.as_bytes()).map_err(|_| Failure::Invalid("the name is not UTF-8".into()))?;
    Ok(TitleName::normalize(text.trim_matches('/')))
}

impl Files {
    pub async fn new(
        library: Arc<Library>,
        clearance: Clearance,
        (source, destination): (String, Option<Destination>),
        upload: Option<(Parts, Body)>,
        modified_unix_ns: Option<i64>,
    ) -> Result<Self, Failure> {
        let tree = library.tree().await?.seen_with(clearance);
        destination.iter().try_for_each(|destination| destination.check(&source, &tree))?;
        Ok(Self(
            Shared {
                library,
                tree,
                source,
                destination,
                upload: upload.into(),
                modified_unix_ns,
                failure: None.into(),
            }
            .into(),
        ))
    }

    /// The last that dav-server was given a vague error for.
    pub fn take_failure(&self) -> Option<Failure> {
        self.0.failure.lock().take()
    }

    /// A folder has no time of its own.
    pub async fn set_modified(&self, name: &str, unix_ns: i64) -> Result<(), Failure> {
        if name.parse().ok().and_then(|name| self.0.tree.title(&name)).is_none() {
            return Ok(());
        }
        self.0
            .library
            .amend(name.into(), "", Amend { modified_unix_ns: Some(unix_ns), ..Amend::default() })
            .await
    }

    fn run<'a, T>(&'a self, work: impl Future<Output = Result<T, Failure>> + Send + 'a) -> FsFuture<'a, T> {
        let error = |cause| match cause {
            Failure::NoSuchTitle(_) => FsError::NotFound,
            cause => {
                let is_full = matches!(&cause, Failure::Refused(refusal) if refusal.limit == matinee_model::Limit::Storage);
                *self.0.failure.lock() = Some(cause);
                if is_full { FsError::InsufficientStorage } else { FsError::Forbidden }
            }
        };
        work.map(move |outcome| outcome.map_err(error)).boxed()
    }

    async fn find(&self, name: &str) -> Result<Item, Failure> {
        let (tree, folder) = (&self.0.tree, format!("{name}/"));
        if name.is_empty() || tree.has_folder(&folder) {
            return Ok(self.folder(&folder));
        }
        let path: TitleName = name.parse().map_err(|_| Failure::no_title(name))?;
        let title = tree
            .title_along(&path)
            .filter(|title| !title.name.is_hidden_from(""))
            .ok_or_else(|| Failure::no_title(name))?;
        let Some(file) = file_in(&title, &path) else { return Ok(Item::of(&title)) };

        let (within, last) = file.split_at(file.len() - path.last_part().len());
        self.files_of(&title, within).await?.remove(last).ok_or_else(|| Failure::no_title(name))
    }

    async fn list(&self, name: &str) -> Result<Vec<Item>, Failure> {
        let (tree, folder) = (&self.0.tree, if name.is_empty() { String::new() } else { format!("{name}/") });
        if let Some(title) = name.parse().ok().and_then(|path| tree.title_along(&path)) {
            return Ok(self
                .files_of(&title, &folder[title.name.as_str().len() + 1..])
                .await?
                .into_values()
                .collect());
        }
        let item = |entry| match entry {
            Entry::Title(title) => Item::of(&title),
            Entry::Folder(folder) => self.folder(&folder),
        };
        Ok(tree.children(&folder).into_iter().map(item).collect())
    }

    /// What is directly in a folder `within` a folder title.
    async fn files_of(&self, title: &Arc<Record>, within: &str) -> Result<BTreeMap<String, Item>, Failure> {
        let (index, whole) = (self.0.library.indexes.of(title.clone()).await?, Item::of(title));
        let item = |file: &v1::File| {
            let rest = file.path.strip_prefix(within)?;
            let (name, size) =
                rest.split_once('/').map_or((rest, Some(file.size_bytes)), |(folder, _)| (folder, None));
            Some((name.to_owned(), Item { name: name.into(), size, ..whole.clone() }))
        };
        Ok(index.files.iter().filter_map(item).collect())
    }

    /// It is dated by its marker or its first title.
    fn folder(&self, folder: &str) -> Item {
        let oldest = self.0.tree.marker(folder).or_else(|| self.0.tree.first_in(folder));
        let name = folder.trim_end_matches('/').rsplit('/').next().unwrap_or_default().into();
        Item {
            name,
            size: None,
            modified: oldest.map_or(UNIX_EPOCH, |title| Validators::of(&title).modified),
            etag: None,
        }
    }

    /// As in a file system, a name needs its folder, and one of Matinee's own cannot be taken.
    fn new_name(&self, path: &DavPath) -> Result<TitleName, Failure> {
        let name: TitleName = name_of(path)?.parse()?;
        if name.is_reserved() {
            return Err(Failure::Invalid(format!("the name {:?} is Matinee's own", name.as_str())));
        }
        let has_folder =
            name.folders().last().is_none_or(|folder| self.0.tree.has_folder(&format!("{folder}/")));
        has_folder.then_some(name).ok_or_else(|| Failure::NoSuchTitle("there is no such folder".into()))
    }

    /// Something may come to the destination after dav-server has looked, so the catalog is told too.
    fn may_replace(&self) -> bool {
        self.0.destination.as_ref().is_none_or(|to| to.may_replace)
    }

    /// A client expects a folder to stay when the last thing in it has gone.
    async fn keep_folder_of(&self, name: &TitleName) -> Result<(), Failure> {
        let Some(folder) = name.folders().last() else { return Ok(()) };
        let (tree, within) = (&self.0.tree, format!("{name}/"));
        let after = tree.first_from(std::ops::Bound::Included(&format!("{name}0")));
        let inside = format!("{folder}/");
        let is_other = |title: Arc<Record>| {
            title.name != *name
                && title.name.as_str().starts_with(&inside)
                && !title.name.as_str().starts_with(&within)
        };
        if [tree.first_in(&inside), after].into_iter().flatten().any(is_other) {
            return Ok(());
        }
        self.0.library.keep_folder(folder, Extras::default()).await
    }

    async fn write(&self, path: &DavPath) -> Result<Item, Failure> {
        let (library, name) = (&self.0.library, self.new_name(path)?);
        if self.0.tree.title(&name).is_some_and(|title| title.folder.is_some()) {
            return Err(is_one_title(&name));
        }
        let header = v1::PutHeader {
            name: name.to_string(),
            modified_unix_ns: self.0.modified_unix_ns,
            ..Default::default()
        };
        let upload = self.0.upload.lock().take();
        let stored = match upload {
            Some((request, body)) => write::store(library, &name, header, &request, body).await?,
            // A lock on a name that nothing has makes an empty file, and must not empty one that has come meanwhile.
            None => {
                let header = v1::PutHeader { replaces: Some(String::new()), ..header };
                library
                    .uploads
                    .put(header, Extras::default(), futures::stream::empty(), Default::default())
                    .await?
            }
        };
        let title = stored.title.unwrap_or_default();
        Ok(Item {
            name: title.name,
            size: Some(title.size_bytes),
            modified: SystemTime::now(),
            etag: Some(title.version),
        })
    }

    /// dav-server empties a folder title file by file, and then removes the folder, which deletes the title.
    async fn remove(&self, path: &DavPath, is_folder: bool) -> Result<(), Failure> {
        let (library, name) = (&self.0.library, name_of(path)?.parse::<TitleName>()?);
        let (title, destination) =
            (self.0.tree.title_along(&name), self.0.destination.as_ref().map(|to| &to.name));
        if let Some(title) = title.as_ref().filter(|title| title.name != name) {
            let goes_whole = is_within(title.name.as_str(), destination.unwrap_or(&self.0.source));
            return goes_whole.then_some(()).ok_or_else(|| is_one_title(&title.name));
        }

        // What is copied or moved onto a file replaces it in one step, so it is never lost to a failure.
        let is_replaced = !is_folder && destination.is_some_and(|to| to == name.as_str());
        if is_replaced && self.find(&self.0.source).await?.size.is_some() {
            return Ok(());
        }

        self.keep_folder_of(&name).await?;
        match (title, self.0.tree.marker(&format!("{name}/"))) {
            (Some(title), _) | (None, Some(title)) => library.delete(&title.name, "").await?,
            (None, None) => {}
        }
        library.tree().await.map(drop)
    }
}

impl DavFileSystem for Files {
    fn open<'a>(&'a self, path: &'a DavPath, _: OpenOptions) -> FsFuture<'a, Box<dyn DavFile>> {
        self.run(async move { Ok(Box::new(self.write(path).await?) as Box<dyn DavFile>) })
    }

    fn read_dir<'a>(
        &'a self,
        path: &'a DavPath,
        _: ReadDirMeta,
    ) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        self.run(async move {
            let entries = self
                .list(&name_of(path)?)
                .await?
                .into_iter()
                .map(|item| Ok(Box::new(item) as Box<dyn DavDirEntry>));
            Ok(futures::stream::iter(entries).boxed())
        })
    }

    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        self.run(async move { Ok(Box::new(self.find(&name_of(path)?).await?) as Box<dyn DavMetaData>) })
    }

    fn create_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        let create = async move {
            if self.metadata(path).await.is_ok() {
                return Err(FsError::Exists);
            }
            let library = &self.0.library;
            self.run(async move {
                library.keep_folder(self.new_name(path)?.as_str(), Extras::default()).await?;
                library.tree().await.map(drop)
            })
            .await
        };
        create.boxed()
    }

    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(self.remove(path, true))
    }

    fn remove_file<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(self.remove(path, false))
    }

    fn rename<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(async move {
            let (name, new_name) = (name_of(from)?.parse::<TitleName>()?, self.new_name(to)?);
            if name.folders().last() != new_name.folders().last() {
                self.keep_folder_of(&name).await?;
            }
            let request = v1::RenameRequest {
                name: name.to_string(),
                new_name: new_name.to_string(),
                replaces: self.may_replace(),
                ..Default::default()
            };
            match self.0.library.rename(request).await {
                Err(Failure::Conflict(taken)) if !self.may_replace() => Err(Failure::Unmet(taken)),
                outcome => outcome.map(drop),
            }
        })
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(async move {
            let (library, path) = (&self.0.library, name_of(from)?.parse()?);
            let title = self.0.tree.title_along(&path).ok_or_else(|| Failure::no_title(path.as_str()))?;
            let (stored, _) = locate(library, None, &title, file_in(&title, &path)).await?;
            let mut extras = Extras::default();
            if !self.may_replace() {
                extras.condition = Some(Box::new(|present| present.is_none()));
            }
            library.copy(title, stored, &self.new_name(to)?, extras).await.map(drop)
        })
    }
}

impl Item {
    fn of(title: &Record) -> Self {
        let given =
            title.modified_unix_ns().map(|unix_ns| UNIX_EPOCH + Duration::from_nanos(unix_ns.max(0) as u64));
        Self {
            name: title.name.last_part().into(),
            size: title.folder.is_none().then_some(title.size.0),
            modified: given.unwrap_or(Validators::of(title).modified),
            etag: Some(title.version.to_string()),
        }
    }
}

impl DavMetaData for Item {
    fn len(&self) -> u64 {
        self.size.unwrap_or(0)
    }

    fn modified(&self) -> FsResult<SystemTime> {
        Ok(self.modified)
    }

    fn is_dir(&self) -> bool {
        self.size.is_none()
    }

    fn etag(&self) -> Option<String> {
        self.etag.clone()
    }
}

impl DavDirEntry for Item {
    fn name(&self) -> Vec<u8> {
        self.name.clone().into()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        ready(Ok(Box::new(self.clone()) as Box<dyn DavMetaData>)).boxed()
    }
}

impl DavFile for Item {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        DavDirEntry::metadata(self)
    }

    fn flush(&mut self) -> FsFuture<'_, ()> {
        ready(Ok(())).boxed()
    }

    fn write_buf(&mut self, _: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        ready(Err(FsError::NotImplemented)).boxed()
    }

    fn write_bytes(&mut self, _: Bytes) -> FsFuture<'_, ()> {
        ready(Err(FsError::NotImplemented)).boxed()
    }

    fn read_bytes(&mut self, _: usize) -> FsFuture<'_, Bytes> {
        ready(Err(FsError::NotImplemented)).boxed()
    }

    fn seek(&mut self, _: SeekFrom) -> FsFuture<'_, u64> {
        ready(Err(FsError::NotImplemented)).boxed()
    }
}
