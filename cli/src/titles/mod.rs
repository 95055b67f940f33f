//! The commands about titles.

mod browse;
mod fetch;
mod inputs;
mod ladder;
mod origin;
mod put;
mod rename;
mod seed;
mod sender;
mod source;
mod strm;
mod sync;
mod walk;

pub use browse::{Info, List, Remove, Url};
pub use fetch::{Get, Play};
pub use inputs::Inputs;
use matinee_model::{NameError, TitleName};
pub use put::Put;
pub use rename::Move;
pub use seed::Seed;
pub use sender::{Placement, title_rate};
pub use strm::Strm;
pub use sync::Synchronize;

/// A folder's name may be written with a slash at its end.
fn name_or_folder(text: &str) -> Result<TitleName, NameError> {
    text.strip_suffix('/').unwrap_or(text).parse()
}
