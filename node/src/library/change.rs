//! Deleting, renaming, amending and copying titles, keeping empty folders, and making a change only on a condition.

use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use matinee_model::TitleName;
use matinee_proto::internal::lookup_request::Key;
use matinee_proto::internal::{self, edit};
use matinee_proto::peer::Health;
use matinee_proto::{Failure, PRIVATE, Record, Wire, expected_version, v1};

use super::Library;
use super::upload::Extras;
use crate::cluster::LeaderClient;
use crate::delivery::{Reader, Use, Viewing};

const MAX_ORIGIN_BYTES: usize = 256;

/// A name that changes this often between the test of a condition and the change is given up on.
const CONDITION_TRIES: usize = 16;

/// Whether a change may be made, given what has the name.
pub type Condition = Box<dyn Fn(Option<&Record>) -> bool + Send + Sync>;

impl Library {
    /// With a `version`, only that will do.
    pub async fn delete(&self, name: &TitleName, version: &str) -> Result<(), Failure> {
        let request = v1::DeleteRequest { name: name.to_string(), version: version.into() };
        self.leader.call_once(|mut leader| async move { leader.delete(request).await }).await.map(drop)
    }

    pub async fn delete_if(&self, name: &TitleName, condition: Option<&Condition>) -> Result<(), Failure> {
        let Some(condition) = condition else { return self.delete(name, "").await };
        let delete = |version: Bytes| async move {
            let version =
                matinee_model::Version::from_wire(version).map_err(|_| Failure::no_title(name.as_str()))?;
            self.delete(name, &version.to_string()).await
        };
        conditionally(&self.leader, name, condition, delete).await
    }

    /// Returns how many titles have new names.
    pub async fn rename(&self, request: v1::RenameRequest) -> Result<u64, Failure> {
        if request.new_name.trim_end_matches('/').parse().is_ok_and(|name: TitleName| name.is_reserved()) {
            return Err(Failure::Invalid(format!("the name {:?} is Matinee's own", request.new_name)));
        }
        let rename = edit::Rename { new_name: request.new_name, replaces: request.replaces };
        self.edit(request.name, &request.version, edit::Kind::Rename(rename)).await
    }

    pub async fn amend(&self, name: String, version: &str, amend: edit::Amend) -> Result<(), Failure> {
        amend.origin.as_deref().map(check_origin).transpose()?;
        self.edit(name, version, edit::Kind::Amend(amend)).await.map(drop)
    }

    /// Has `folder` stay while nothing is in it.
    pub async fn keep_folder(&self, folder: &str, extras: Extras) -> Result<(), Failure> {
        let header =
            v1::PutHeader { name: format!("{folder}/{}", TitleName::FOLDER_MARKER), ..Default::default() };
        self.uploads.put(header, extras, futures::stream::empty(), Health::default()).await.map(drop)
    }

    /// A range of a title's stored bytes, on lent capacity.
    pub fn download(
        &self,
        title: Arc<Record>,
        range: std::ops::Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, Failure>> + use<> {
        let viewing = Viewing::new(self.delivery.clone(), title, Use::Download, None);
        async_stream::try_stream! {
            let mut reader = Reader::open(viewing, range).await?;
            while let Some(bytes) = reader.next().await? {
                yield bytes;
            }
        }
    }

    /// Stores a range of `source` as a title of its own, which is private if that is.
    pub async fn copy(
        &self,
        source: Arc<Record>,
        range: std::ops::Range<u64>,
        name: &TitleName,
        mut extras: Extras,
    ) -> Result<v1::PutResponse, Failure> {
        // A timeline is read anew, and gives the same rate.
        let keeps_rate = source.folder.is_none() && source.timeline.is_none();
        let header = v1::PutHeader {
            name: name.to_string(),
            size_bytes: range.end - range.start,
            rate_bps: keeps_rate.then_some(source.rate.0),
            modified_unix_ns: source.modified_unix_ns(),
            ..Default::default()
        };
        extras.headers.extend(source.headers().get(PRIVATE).map(|acl| (PRIVATE.into(), acl.clone())));
        self.uploads.put(header, extras, self.download(source, range), Health::default()).await
    }

    async fn edit(&self, name: String, version: &str, kind: edit::Kind) -> Result<u64, Failure> {
        let edit = internal::Edit { name, version: expected_version(version)?, kind: Some(kind) };
        self.leader.rest.wake();
        Ok(self.leader.call_once(|mut leader| async move { leader.change(edit).await }).await?.titles)
    }
}

pub(super) fn check_origin(origin: &str) -> Result<(), Failure> {
    let too_long = || Failure::Invalid(format!("a title's origin may have {MAX_ORIGIN_BYTES} bytes at most"));
    (origin.len() <= MAX_ORIGIN_BYTES).then_some(()).ok_or_else(too_long)
}

/// Returns the version for which the condition holds, which is empty if nothing has the name.
pub(super) async fn check_condition(
    leader: &LeaderClient,
    name: &TitleName,
    condition: &Condition,
) -> Result<Bytes, Failure> {
    let present = match leader.lookup(Key::Name(name.to_string())).await {
        Err(Failure::NoSuchTitle(_)) => None,
        listing => Some(listing?.title),
    };
    let version = present.as_ref().map(|title| title.version.to_wire()).unwrap_or_default();
    condition(present.as_deref()).then_some(version).ok_or_else(|| Failure::unmet(name.as_str()))
}

/// The condition is tested here, and the catalog makes the `change` only if the name still has the version that was
/// tested. So the two are one step, whatever the condition is.
pub(super) async fn conditionally<T, Change: Future<Output = Result<T, Failure>>>(
    leader: &LeaderClient,
    name: &TitleName,
    condition: &Condition,
    change: impl Fn(Bytes) -> Change,
) -> Result<T, Failure> {
    for _ in 0..CONDITION_TRIES {
        match change(check_condition(leader, name, condition).await?).await {
            Err(Failure::Unmet(_)) => {}
            outcome => return outcome,
        }
    }
    Err(Failure::Conflict(format!("{:?} keeps changing; nothing was changed by this request", name.as_str())))
}
