//! The pair of S3 keys that belongs to a token. It is worked out, so nothing stores it and it goes when the token does.

/// Neither gives away the token.
#[derive(Clone, PartialEq, Eq)]
pub struct S3Keys {
    pub access_key: String,
    pub secret_key: String,
}

impl S3Keys {
    /// They have the lengths of Amazon's, which some tools insist on.
    pub fn of(token: &str) -> Self {
        let derive = |purpose| blake3::Hash::from(blake3::derive_key(purpose, token.as_bytes())).to_hex();
        Self {
            access_key: format!("MA{}", derive("matinee s3 access key")[..18].to_ascii_uppercase()),
            secret_key: derive("matinee s3 secret key")[..40].into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tokens_keys_never_change_since_other_programs_have_them_in_their_settings() {
        let S3Keys { access_key, secret_key } = S3Keys::of("0123456789abcdef");
        assert_eq!(
            (access_key.as_str(), secret_key.as_str()),
            ("MA79DAE8E6CF0DC089E2", "bc1f400fdd595bd6c47c89dea19c6cb700b76f2b")
        );
    }
}
