//! Which cluster a client command talks to, and with what token.

use anyhow::Context;
use matinee_client::Client;

use crate::Options;
use crate::config::read_text;
use crate::local::Description;

impl Options {
    pub fn client(&self) -> anyhow::Result<Client> {
        self.client_of(&self.urls()?)
    }

    /// A client of some of the cluster's nodes.
    pub fn client_of(&self, urls: &[String]) -> anyhow::Result<Client> {
        let client = Client::new(urls)?;
        match self.token()? {
            Some(token) => Ok(client.with_token(&token)?),
            None => Ok(client),
        }
    }

    pub fn token(&self) -> anyhow::Result<Option<String>> {
        let text = self.tokens()?.or_else(|| self.remembered_token()).unwrap_or_default();
        // A node's own file may have several, and comments.
        let mut lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        Ok(lines.find_map(|line| line.split_whitespace().next_back()).map(String::from))
    }

    /// The text of `--token-file`, or else of `MATINEE_TOKEN`.
    pub fn tokens(&self) -> anyhow::Result<Option<String>> {
        let in_variable = || std::env::var("MATINEE_TOKEN").ok().filter(|token| !token.is_empty());
        Ok(self.token_file.as_deref().map(read_text).transpose()?.or_else(in_variable))
    }

    fn given_urls(&self) -> Vec<String> {
        self.server.iter().filter(|url| !url.trim().is_empty()).cloned().collect()
    }

    pub fn urls(&self) -> anyhow::Result<Vec<String>> {
        let given = self.given_urls();
        if !given.is_empty() {
            return Ok(given);
        }
        let last = Description::last().context(
            "there is no cluster to talk to; start one with `matinee up`, or name a node with --server",
        )?;
        Ok(last.urls())
    }

    /// The token of the last local cluster goes to that cluster's nodes and nowhere else.
    fn remembered_token(&self) -> Option<String> {
        let last = Description::last()?;
        let is_its_own = |url: &String| last.urls().iter().any(|own| own == url.trim().trim_end_matches('/'));
        self.given_urls().iter().all(is_its_own).then(|| last.token.clone())
    }
}
