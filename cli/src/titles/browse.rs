//! `matinee ls`, `info`, `rm` and `url`.

use std::time::Duration;

use matinee_client::Title;
use matinee_model::{Rate, Size, TitleName, parse_duration};
use serde_json::json;

use crate::Options;
use crate::output::{self, columns, word};

#[derive(clap::Args)]
pub struct List {
    /// Only the titles whose names begin with this
    prefix: Option<String>,
    /// Only those that the node can play with no link
    #[arg(long)]
    here: bool,
}

#[derive(clap::Args)]
pub struct Info {
    name: TitleName,
}

#[derive(clap::Args)]
pub struct Remove {
    name: TitleName,
}

#[derive(clap::Args)]
pub struct Url {
    name: TitleName,
    /// How long the address works [default: until the title is replaced or deleted]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    expires: Option<Duration>,
}

impl List {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (client, prefix) = (options.client()?, self.prefix.unwrap_or_default());
        let titles = if self.here { client.list_here(&prefix).await? } else { client.list(&prefix).await? };
        titles.first().into_iter().for_each(note_if_cut_off);
        let row = |title: &Title| {
            let nodes: Vec<_> = title.replicas.iter().map(|replica| replica.node.as_str()).collect();
            let place = match title.here {
                _ if title.as_of_unix_s.is_none() && !self.here => nodes.join(","),
                Some(true) => "here".into(),
                _ => "elsewhere".into(),
            };
            [
                Size(title.size_bytes).to_string(),
                Rate(title.rate_bps).to_string(),
                length(title),
                place,
                title.name.clone(),
            ]
        };
        output::print(options.json, &titles, &columns(&titles.iter().map(row).collect::<Vec<_>>()))
    }
}

impl Info {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let title = options.client()?.info(self.name.as_str()).await?;
        note_if_cut_off(&title);
        let least = title.least_rate_bps.map(|bits| format!(", and {} for its lowest rendition", Rate(bits)));
        let mut rows = vec![
            ("name", title.name.clone()),
            ("size", format!("{} ({} bytes)", Size(title.size_bytes), title.size_bytes)),
            ("rate", format!("{}{}", Rate(title.rate_bps), least.unwrap_or_default())),
            ("length", length(&title)),
            ("type", title.content_type.clone()),
            ("put", output::date(title.created_unix_s)),
            ("blake3", title.blake3.clone()),
            ("copies", title.copies.to_string()),
        ];
        rows.extend(title.here.map(|is_here| ("here", if is_here { "yes" } else { "no" }.into())));
        let replicas = title.replicas.iter().map(|replica| {
            format!(
                "{}: {}, {}",
                replica.node,
                word(&replica.state),
                replica.layout.as_deref().unwrap_or("-")
            )
        });
        rows.extend(replicas.map(|replica| ("replica", replica)));

        let rows: Vec<_> = rows.into_iter().map(|(label, value)| [label.into(), value]).collect();
        output::print(options.json, &title, &columns(&rows))
    }
}

impl Remove {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        options.client()?.delete(self.name.as_str()).await?;
        output::print(options.json, &json!({"name": self.name.as_str()}), &format!("deleted {}", self.name))
    }
}

impl Url {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let url = options.client()?.url(self.name.as_str(), self.expires).await?;
        output::print(options.json, &json!({"url": url}), &url)
    }
}

fn note_if_cut_off(title: &Title) {
    if let Some(unix_s) = title.as_of_unix_s {
        output::note(format_args!("the node is cut off; this is the library {}", output::as_of(unix_s)));
    }
}

fn length(title: &Title) -> String {
    title
        .duration_s
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .map_or("-".into(), output::clock)
}
