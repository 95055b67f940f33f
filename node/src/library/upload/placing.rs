//! Finding an upload its holders.

use futures::future::join_all;
use matinee_model::{MemberName, TitleName, Version};
use matinee_proto::{Failure, Wire, internal, v1};

use super::Uploads;
use super::sink::Sink;

/// Fails as an upload of that size would, for want of room or for its name.
pub async fn check_place(
    uploads: &Uploads,
    name: &TitleName,
    header: &v1::PutHeader,
    size_bytes: u64,
) -> Result<(), Failure> {
    let request = &request_for(uploads, name, header, size_bytes);
    uploads.leader.rest.wake();
    uploads.leader.call(|mut leader| async move { leader.place(request.clone()).await }).await.map(drop)
}

/// Asks the leader where the title should go, and again without any node that turns it down.
pub async fn open_sinks(
    uploads: &Uploads,
    name: &TitleName,
    header: &v1::PutHeader,
    size_bytes: u64,
) -> Result<(Version, Vec<Sink>), Failure> {
    let mut request = request_for(uploads, name, header, size_bytes);
    let mut first_failure = None;
    uploads.leader.rest.wake();
    loop {
        let asked = &request;
        let placed = uploads.leader.call(|mut leader| async move { leader.place(asked.clone()).await }).await;
        let targets = placed.map_err(|cause| first_failure.clone().unwrap_or(cause))?.nodes;
        let targets: Vec<MemberName> =
            targets.iter().map(|target| target.parse()).collect::<Result<_, _>>()?;

        if targets.iter().any(|target| *target != uploads.name) {
            uploads.site.check_quota()?;
        }

        let version = Version(rand::random());
        let part = internal::store_part::Header {
            version: version.to_wire(),
            size_bytes,
            layout: header.layout.clone(),
            entry: uploads.name.to_string(),
            ..Default::default()
        };
        let opened = join_all(targets.iter().map(|target| Sink::open(uploads, target, part.clone()))).await;
        if opened.iter().all(Result::is_ok) {
            return Ok((version, opened.into_iter().flatten().collect()));
        }
        for (target, cause) in
            targets.iter().zip(opened).filter_map(|(target, sink)| Some((target, sink.err()?)))
        {
            request.avoid.push(target.to_string());
            first_failure.get_or_insert(cause);
        }
    }
}

fn request_for(
    uploads: &Uploads,
    name: &TitleName,
    header: &v1::PutHeader,
    size_bytes: u64,
) -> internal::PlaceRequest {
    internal::PlaceRequest {
        name: name.to_string(),
        size_bytes,
        copies: header.copies,
        first: header.node.clone(),
        entry: uploads.name.to_string(),
        avoid: Vec::new(),
    }
}
