//! Who may change the cluster: whoever has a token.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use matinee_proto::Failure;

const MIN_TOKEN_BYTES: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error("a token must be at least {MIN_TOKEN_BYTES} random characters, with one token on each line")]
pub struct ShortToken;

/// The tokens that a node accepts. They are kept as hashes, which compare in constant time.
pub struct Tokens(Vec<blake3::Hash>);

impl Tokens {
    /// Reads a token from each line, so that a new one can be brought in before the old one goes.
    pub fn parse(text: &str) -> Result<Self, ShortToken> {
        let tokens: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        if tokens.is_empty() || tokens.iter().any(|token| token.len() < MIN_TOKEN_BYTES) {
            return Err(ShortToken);
        }
        Ok(Self(tokens.into_iter().map(|token| blake3::hash(token.as_bytes())).collect()))
    }

    pub(crate) fn check(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, token)) if self.0.contains(&blake3::hash(token.trim().as_bytes())) => Ok(()),
            Some(_) => Err(Failure::Unauthorized("the token is not this cluster's".into())),
            None => Err(Failure::Unauthorized("this needs the cluster's token".into())),
        }
    }
}
