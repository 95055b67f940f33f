//! The ways in, for viewers, clients and other nodes. Each only translates: it checks who asks, calls a layer
//! below, and puts the answer in its protocol's terms.

pub mod access;
pub mod grpc;
pub mod http;
pub mod listener;
pub mod metrics;
pub mod pages;
mod paths;
pub mod peer;
pub mod proxy;
pub mod s3;
pub mod status;
pub mod ticket;
mod viewers;
pub mod webdav;
