//! `matinee put`.

use std::path::PathBuf;
use std::sync::Arc;

use futures::StreamExt;
use matinee_client::{Client, ErrorKind, Title};
use matinee_model::TitleName;

use super::inputs::{Input, Inputs, Naming};
use super::sender::{Placement, Sender, report, would_fail_every_file};
use super::walk::Trouble;
use crate::exit::wrong_usage;
use crate::{Options, output};

#[derive(clap::Args)]
pub struct Put {
    /// A file, an HLS or DASH folder, a folder of those, which are each named by their path in it, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// The title's name, or what goes in front of a folder's names; with a slash at its end, the folder to put all into [default: the file's name]
    #[arg(long)]
    name: Option<Naming>,

    #[command(flatten)]
    placement: Placement,
}

impl Put {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        if self.paths.iter().any(|path| path.as_os_str() == "-") {
            return self.put_standard_input(options).await;
        }
        let inputs = Inputs::gather(&self.paths, self.name.as_ref())?;
        let (titles, outcome) = inputs.put(&options.client()?, &self.placement, !options.json).await;
        if outcome.is_ok() || !titles.is_empty() {
            output::print(options.json, &titles, "")?;
        }
        outcome
    }

    async fn put_standard_input(&self, options: &Options) -> anyhow::Result<()> {
        let (Some(Naming::As(name)), [_]) = (&self.name, &self.paths[..]) else {
            return Err(wrong_usage(
                "standard input goes alone, and needs a name: matinee put - --name NAME",
            ));
        };
        let client = options.client()?;
        let sender = Sender::new(&client, &self.placement, !options.json, (1, 0));
        let title = sender.send_standard_input(name).await?;
        sender.announce_title("put", &title);
        output::print(options.json, &[title], "")
    }
}

impl Inputs {
    /// Goes on past whatever it cannot take. Returns the titles, and an error if any is missing.
    pub async fn put(
        self,
        client: &Client,
        placement: &Placement,
        announces: bool,
    ) -> (Vec<Title>, anyhow::Result<()>) {
        let Self { named, mut troubles } = self;
        let sender = Sender::new(
            client,
            placement,
            announces,
            (named.len(), named.values().map(|input| input.found.size).sum()),
        );

        let mut titles = Vec::new();
        {
            let work = async |(name, input): (&TitleName, &Input)| {
                (input.found.path.clone(), put_one(&sender, name, input).await)
            };
            let mut outcomes =
                std::pin::pin!(sender.each(named.iter().map(|own| (own, own.1.found.size)), &work));
            while let Some((path, outcome)) = outcomes.next().await {
                let is_hopeless = outcome.as_ref().is_err_and(would_fail_every_file);
                match outcome {
                    Ok((verb, title)) => {
                        sender.announce_title(verb, &title);
                        titles.push(title);
                    }
                    Err(cause) => troubles.push(Trouble { path, cause }),
                }
                if is_hopeless {
                    break;
                }
            }
        }
        drop(sender);
        (titles, report(troubles, "put"))
    }
}

async fn put_one(
    sender: &Sender<'_>,
    name: &TitleName,
    input: &Input,
) -> anyhow::Result<(&'static str, Title)> {
    let source = Arc::new(input.found.source()?);
    if input.origin.is_some() {
        match sender.client.info(name.as_str()).await {
            Ok(title) if sender.is_as_asked(&title) && source.is(&title).await? => {
                sender.pass(source.size());
                return Ok(("unchanged", title));
            }
            Err(error) if *error.kind() != ErrorKind::NoSuchTitle => return Err(error.into()),
            _ => {}
        }
    }
    Ok(("put", sender.send(name, input, &source).await?))
}
