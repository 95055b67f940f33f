//! What is checked before a `COPY` or a `MOVE`.
//!
//! dav-server deletes what is at the destination first, and only then finds out whether it can go on. So whatever would
//! stop it must be found here, and it must read the request just as these checks do.

use http::HeaderValue;
use http::request::Parts;
use matinee_model::TitleName;
use matinee_proto::Failure;

use super::in_root;
use crate::library::Tree;

pub struct Destination {
    /// With no slash at either end.
    pub name: String,
    pub may_replace: bool,
    is_move: bool,
}

impl Destination {
    /// `None` for other methods. It leaves the headers in a form that has only one reading.
    pub fn of(request: &mut Parts, root: &str) -> Result<Option<Self>, Failure> {
        if !matches!(request.method.as_str(), "COPY" | "MOVE") {
            return Ok(None);
        }
        let malformed = || {
            Failure::Invalid(format!(
                "the Destination must be an address under {root}/, with its name escaped"
            ))
        };
        let address = request.headers.get("destination").and_then(|value| value.to_str().ok()?.parse().ok());
        let address: http::Uri = address.ok_or_else(malformed)?;
        let name = in_root(address.path(), root).ok_or_else(malformed)?;
        let may_replace =
            request.headers.get("overwrite").is_none_or(|value| value.as_bytes().eq_ignore_ascii_case(b"T"));

        request.headers.insert("destination", address.path().parse().map_err(|_| malformed())?);
        request.headers.insert("overwrite", HeaderValue::from_static(if may_replace { "T" } else { "F" }));
        Ok(Some(Self { name, may_replace, is_move: request.method == "MOVE" }))
    }

    /// Whether all that is at `source` can go there.
    pub fn check(&self, source: &str, tree: &Tree) -> Result<(), Failure> {
        let whole = source.parse().ok().and_then(|path| tree.title_along(&path));
        if let Some(whole) = whole.filter(|title| self.is_move && title.name.as_str() != source) {
            return Err(is_one_title(&whole.name));
        }
        for title in tree.titles_under(&format!("{source}/")) {
            format!("{}{}", self.name, &title.name.as_str()[source.len()..]).parse::<TitleName>()?;
        }
        Ok(())
    }
}

pub fn is_one_title(name: &TitleName) -> Failure {
    Failure::Conflict(format!("{:?} is one title, whose files cannot be changed", name.as_str()))
}
