//! Which fields of the catalog's records may be in use.
//!
//! A coordinator drops the fields that it does not know, so its catalog would drift from the others'. The catalog
//! therefore has a schema, which only rises, and a command carries a newer field only after one that raises the
//! schema. Release 0.1.0 knows schema 0.

use matinee_proto::Failure;
use matinee_proto::internal::command::Kind;
use matinee_proto::internal::{Edit, edit};

/// The newest that this release knows.
pub const SCHEMA: u32 = 1;

pub fn check_known(schema: u32) -> Result<u32, Failure> {
    if schema > SCHEMA {
        return Err(Failure::Internal(format!(
            "the catalog has schema {schema}, from a newer release; upgrade this coordinator"
        )));
    }
    Ok(schema)
}

/// A command less the fields that schema 0 lacks, or nothing if it lacks the whole command.
pub fn without_additions(mut command: Kind) -> Option<Kind> {
    match &mut command {
        Kind::SetEdge(_) | Kind::ChangePins(_) | Kind::SetLine(_) | Kind::RaiseSchema(_) => return None,
        Kind::Begin(head) => head.settings.iter_mut().for_each(|settings| settings.ahead_ms = None),
        Kind::Configure(settings) => settings.ahead_ms = None,
        Kind::Edit(Edit { name, kind: Some(edit::Kind::Delete(_)), .. }) => {
            return Some(Kind::Delete(name.clone()));
        }
        Kind::Edit(_) => return None,
        Kind::CondemnReplica(id) if id.edits.is_some() => return None,
        Kind::Publish(entry) | Kind::Adopt(entry) => {
            entry.replaces = None;
            if let Some(title) = &mut entry.title {
                (title.timeline, title.attributes, title.edits, title.edited) = Default::default();
                if title.layout == matinee_model::stripe::Layout::DoubleParity.name() {
                    title.layout.clear();
                }
                title.folder.iter_mut().for_each(|folder| folder.least_rate_bps = None);
            }
        }
        _ => {}
    }
    Some(command)
}
