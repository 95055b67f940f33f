//! This node as a member of the cluster: its session with the leader, what it reports, its neighbours, and what it
//! keeps of the catalog for when it is cut off.
//!
//! Nothing here knows what an order means. The session hands each up to a [`Follower`].

mod leader;
mod mirror;
mod neighbours;
mod reporter;
mod rest;
mod session;
mod site;

pub use self::leader::{LeaderClient, Listing, no_leader};
pub use self::mirror::{Mirror, MirrorFile};
pub use self::neighbours::{Neighbours, keep_measuring};
pub use self::reporter::{Booking, Granted, Reporter};
pub use self::rest::Rest;
pub use self::session::{Follower, Member};
pub use self::site::{Site, SiteFile};
