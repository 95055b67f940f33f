//! The Rust client of Matinee, a video-on-demand cluster.
//!
//! Any node answers for the whole cluster. A [`Client`] that is given several tries them in turn, and a
//! [`Stream`] whose node dies goes on through another at the same byte. It needs a Tokio runtime.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use matinee_client::{Client, Upload};
//!
//! let client = Client::new(["http://127.0.0.1:7400"])?.with_token(&std::env::var("MATINEE_TOKEN")?)?;
//!
//! let file = tokio::fs::File::open("film.mp4").await?;
//! client.put(Upload::new("film.mp4", file.metadata().await?.len()), file).await?;
//!
//! let mut stream = client.play("film.mp4", 0).await?;
//! while let Some(bytes) = stream.next().await? {
//!     println!("{} more bytes", bytes.len());
//! }
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod admin;
mod change;
mod error;
mod library;
mod nodes;
mod sites;
mod status;
mod stream;
mod title;

pub use admin::{Event, Events, Restored, Setting};
pub use change::Rename;
pub use error::{Error, ErrorKind, Limit, Refusal};
pub use library::{Progress, RenditionKind, Stored, Upload};
pub use nodes::Client;
pub use sites::{At, LineRules, Pin, Pinned};
pub use status::{
    Admissions, Budget, Coordinator, Disk, DiskState, Line, Node, NodeState, Parts, Risk, Status, Upkeep,
};
pub use stream::{Route, Stream};
pub use title::{File, Replica, ReplicaState, Title};
