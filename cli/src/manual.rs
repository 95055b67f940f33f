//! `matinee manual`: the manual pages and shell completions that go into packages.

use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Manual {
    dir: PathBuf,
}

impl Manual {
    pub fn run(self, command: clap::Command) -> anyhow::Result<()> {
        let write = || {
            std::fs::create_dir_all(&self.dir)?;
            for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
                clap_complete::generate_to(shell, &mut command.clone(), "matinee", &self.dir)?;
            }
            clap_mangen::generate_to(command, &self.dir)
        };
        write().with_context(|| format!("cannot write to {:?}", self.dir))
    }
}
