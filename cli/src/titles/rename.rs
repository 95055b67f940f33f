//! `matinee mv`.

use matinee_client::{ErrorKind, Rename};
use matinee_model::TitleName;
use serde_json::json;

use super::name_or_folder;
use crate::exit::wrong_usage;
use crate::{Options, output};

#[derive(clap::Args)]
#[command(
    after_help = "No bytes move, and viewers play on. Pins stay with their prefixes, and do not follow."
)]
pub struct Move {
    /// A title, or a folder of them
    #[arg(value_parser = name_or_folder)]
    old: TitleName,

    /// Its new name. A title goes into one that ends with a slash, and / alone is the top
    new: String,

    /// Delete the titles that have the new names, in place of refusing
    #[arg(long)]
    force: bool,
}

impl Move {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let client = options.client()?;
        let mut new = match self.new.as_str() {
            "/" => String::new(),
            text => name_or_folder(text).map_err(wrong_usage)?.to_string(),
        };
        if self.new.ends_with('/') {
            match client.info(self.old.as_str()).await {
                Ok(_) => new = format!("{new}/{}", self.old.last_part()).trim_start_matches('/').into(),
                Err(error) if *error.kind() == ErrorKind::NoSuchTitle => {}
                Err(error) => return Err(error.into()),
            }
        }

        let rename = Rename::new(self.old.as_str(), &new);
        let titles = client.rename(if self.force { rename.replacing() } else { rename }).await?;
        let text = format!(
            "renamed {} to {}: {}",
            self.old,
            if new.is_empty() { "/" } else { &new },
            output::count(titles, "title")
        );
        output::print(
            options.json,
            &json!({"name": self.old.as_str(), "new_name": new, "titles": titles}),
            &text,
        )
    }
}
