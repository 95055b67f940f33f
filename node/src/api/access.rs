//! Who may do what: a token changes the cluster, and a read-only one watches a private cluster.

use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use matinee_proto::{Failure, S3Keys};
use parking_lot::RwLock;

use crate::library::Clearance;

const MIN_TOKEN_BYTES: usize = 16;
const READ_ONLY: &str = "read-only";
/// How often the files of tokens and certificates are read again.
pub const RELOAD_EVERY: Duration = Duration::from_secs(2);

/// It never holds the text, which is secret.
#[derive(Debug, thiserror::Error)]
#[error(
    "each line must be a token of at least {MIN_TOKEN_BYTES} random characters, or \"{READ_ONLY}\" and one"
)]
pub struct BadTokens;

/// The tokens that a node accepts.
pub struct Tokens {
    known: RwLock<Vec<Token>>,
    file: Option<PathBuf>,
}

#[derive(PartialEq)]
struct Token {
    /// Hashes compare in constant time.
    hash: blake3::Hash,
    keys: S3Keys,
    may_write: bool,
}

/// The rules that every api applies to a request's headers.
pub struct Access {
    pub tokens: Tokens,
    /// Whether watching needs a token or a ticket.
    pub is_private: bool,
}

impl Access {
    pub fn check_viewer(&self, headers: &HeaderMap) -> Result<Clearance, Failure> {
        match self.tokens.may_write(headers) {
            Ok(_) => Ok(Clearance::Full),
            Err(cause) if self.is_private => Err(cause),
            Err(_) => Ok(Clearance::Public),
        }
    }

    pub fn check_writer(&self, headers: &HeaderMap) -> Result<(), Failure> {
        self.tokens
            .may_write(headers)?
            .then_some(())
            .ok_or_else(|| Failure::Unauthorized("the token is read-only".into()))
    }
}

impl Tokens {
    /// `text` has a token on each line, and came from `file` if from any.
    pub fn parse(text: &str, file: Option<PathBuf>) -> Result<Self, BadTokens> {
        Ok(Self { known: parse(text)?.into(), file })
    }

    /// Follows the file, so that a new token can be brought in and an old one taken out. Never returns.
    pub(crate) async fn follow_file(&self) {
        let mut has_complained = false;
        while let Some(path) = &self.file {
            tokio::time::sleep(RELOAD_EVERY).await;
            let bytes = tokio::fs::read(path).await.unwrap_or_default();
            match parse(&encoding_rs::UTF_8.decode(&bytes).0) {
                Ok(known) if known == *self.known.read() => has_complained = false,
                Ok(known) => {
                    tracing::info!(count = known.len(), "the tokens have changed");
                    *self.known.write() = known;
                }
                Err(_) if std::mem::replace(&mut has_complained, true) => {}
                Err(cause) => tracing::error!(?path, %cause, "the tokens stay as they were"),
            }
        }
        std::future::pending().await
    }

    /// It fails if the request has no token of either kind.
    pub(crate) fn may_write(&self, headers: &HeaderMap) -> Result<bool, Failure> {
        let token = token_in(headers)
            .ok_or_else(|| Failure::Unauthorized("this needs the cluster's token".into()))?;
        let hash = blake3::hash(token.trim().as_bytes());
        let found = self.known.read().iter().find(|known| known.hash == hash).map(|known| known.may_write);
        found.ok_or_else(|| Failure::Unauthorized("the token is not this cluster's".into()))
    }

    /// The keys of the token, and whether it may write.
    pub(crate) fn of_access_key(&self, access_key: &str) -> Option<(S3Keys, bool)> {
        let known = self.known.read();
        known
            .iter()
            .find(|known| known.keys.access_key == access_key)
            .map(|known| (known.keys.clone(), known.may_write))
    }
}

/// As `Bearer`, or as the password of `Basic` with any name.
fn token_in(headers: &HeaderMap) -> Option<String> {
    let (scheme, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return scheme.eq_ignore_ascii_case("bearer").then(|| credentials.into());
    }
    let pair = STANDARD.decode(credentials.trim()).ok()?;
    Some(String::from_utf8_lossy(&pair).split_once(':')?.1.into())
}

fn parse(text: &str) -> Result<Vec<Token>, BadTokens> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let token = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [token] | [READ_ONLY, token] if token.len() >= MIN_TOKEN_BYTES && token.is_ascii() => Ok(Token {
            hash: blake3::hash(token.as_bytes()),
            keys: S3Keys::of(token),
            may_write: token == line,
        }),
        _ => Err(BadTokens),
    };
    Some(lines.map(token).collect::<Result<Vec<_>, _>>()?).filter(|known| !known.is_empty()).ok_or(BadTokens)
}
