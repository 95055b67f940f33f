//! The commands about titles.

mod browse;
mod fetch;
mod inputs;
mod ladder;
mod playlist;
mod put;
mod seed;
mod source;

pub use browse::{Info, List, Remove, Url};
pub use fetch::{Get, Play};
pub use inputs::Inputs;
pub use put::{Placement, Put, title_rate};
pub use seed::Seed;
