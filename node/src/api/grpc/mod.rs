//! The public gRPC services, with reflection and health.

mod admin;
mod chunks;
mod library;

use std::sync::Arc;

use futures::TryFutureExt;
use futures::stream::BoxStream;
use matinee_proto::v1::admin_server::{self, AdminServer};
use matinee_proto::v1::library_server::{self, LibraryServer};
use matinee_proto::{Failure, PUBLIC_DESCRIPTORS};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;
use tower::ServiceExt;

pub use self::admin::AdminService;
pub use self::library::LibraryService;
use super::access::Access;
use crate::library::Clearance;

/// Room for the header of a folder with the most files that one can have.
const MAX_MESSAGE: usize = 16 * 1024 * 1024;
/// A message is read before its call can look at the token, so without the token it must be small.
const MAX_STRANGERS_MESSAGE: usize = 16 * 1024;

type Answer<T> = Result<Response<T>, Status>;
pub type Answers<T> = BoxStream<'static, Result<T, Status>>;

/// The message of a request that has the token.
fn authorized<T>(access: &Access, request: Request<T>) -> Result<T, Failure> {
    access.check_writer(request.metadata().as_ref())?;
    Ok(request.into_inner())
}

/// The message of a request that only reads, and so needs the token only in a private cluster.
fn permitted<T>(access: &Access, request: Request<T>) -> Result<T, Failure> {
    cleared(access, request).map(|(message, _)| message)
}

/// The same, with which titles it may read.
fn cleared<T>(access: &Access, request: Request<T>) -> Result<(T, Clearance), Failure> {
    let clearance = access.check_viewer(request.metadata().as_ref())?;
    Ok((request.into_inner(), clearance))
}

pub fn router(
    library: LibraryService,
    admin: AdminService,
    access: Arc<Access>,
) -> Result<axum::Router, Failure> {
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(async move {
        for service in [library_server::SERVICE_NAME, admin_server::SERVICE_NAME] {
            reporter.set_service_status(service, ServingStatus::Serving).await;
        }
    });

    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(PUBLIC_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let broken = |cause: tonic_reflection::server::Error| Failure::Internal(cause.to_string());
    let routes = |max_message| {
        let routes = Routes::new(LibraryServer::new(library.clone()).max_decoding_message_size(max_message))
            .add_service(AdminServer::new(admin.clone()).max_decoding_message_size(max_message))
            .add_service(health.clone().max_decoding_message_size(max_message))
            .add_service(reflection().build_v1().map_err(broken)?.max_decoding_message_size(max_message))
            .add_service(
                reflection().build_v1alpha().map_err(broken)?.max_decoding_message_size(max_message),
            );
        Ok::<_, Failure>(routes.prepare().into_axum_router())
    };

    let (trusted, strangers) = (routes(MAX_MESSAGE)?, routes(MAX_STRANGERS_MESSAGE)?);
    Ok(axum::Router::new().fallback(move |request: axum::extract::Request| {
        let routes = if access.check_writer(request.headers()).is_ok() { trusted } else { strangers };
        routes.oneshot(request).map_ok(chunks::put_in_body)
    }))
}
