//! This node as a member of the cluster: its session with the leader, what it reports, and its neighbours.
//!
//! Nothing here knows what an order means. The session hands each up to a [`Follower`].

mod leader;
mod neighbours;
mod reporter;
mod session;

pub use self::leader::{LeaderClient, Listing, no_leader};
pub use self::neighbours::{Neighbours, keep_measuring};
pub use self::reporter::{Booking, Granted, Reporter};
pub use self::session::{Follower, Member};
