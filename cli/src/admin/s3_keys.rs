//! `matinee s3-keys`. They follow from the token, so no cluster is asked.

use crate::exit::wrong_usage;
use crate::local::Keys;
use crate::{Options, output};

/// The text is for a shell, or for a file of variables.
pub fn s3_keys(options: &Options) -> anyhow::Result<()> {
    let missing =
        || wrong_usage("the keys belong to a token; give one with --token-file or in MATINEE_TOKEN");
    let keys = Keys::of(&options.token()?.ok_or_else(missing)?);
    let text = format!("AWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}", keys.access_key, keys.secret_key);
    output::print(options.json, &keys, &text)
}
