//! The `matinee` command: its arguments, and what each subcommand hands over to.
//!
//! This library is internal and may change in any release: use the command, or `matinee-client`.

mod admin;
mod audience;
mod config;
mod connect;
mod exit;
mod local;
mod manual;
mod output;
mod plan;
mod serve;
mod signals;
mod titles;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// A video-on-demand cluster for sites that a thin link joins.
#[derive(Parser)]
#[command(name = "matinee", version, after_help = exit::HELP, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

/// What every command takes.
#[derive(clap::Args)]
#[command(next_help_heading = "For every command")]
struct Options {
    /// The nodes to talk to; any will do [default: those that `up` or `demo` last started]
    #[arg(
        long,
        global = true,
        env = "MATINEE_SERVER",
        value_delimiter = ',',
        value_name = "URL",
        hide_env_values = true
    )]
    server: Vec<String>,
    /// A file with the cluster's token [default: the token in MATINEE_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Print the result as one JSON value
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Watch a small cluster serve an audience whose taste shifts
    Demo(audience::Demo),
    /// Run a whole cluster on this machine
    Up(local::Up),
    /// Run one node
    Node(Box<serve::Node>),
    /// Run one coordinator
    Coordinator(serve::Coordinator),

    /// Store videos
    Put(titles::Put),
    /// Keep a prefix equal to a folder
    Sync(titles::Synchronize),
    /// Download a title, on whatever capacity is spare
    Get(titles::Get),
    /// Stream a title to standard output at its guaranteed rate, as in: matinee play NAME | mpv -
    Play(titles::Play),
    /// List titles
    Ls(titles::List),
    /// Show a title and its replicas
    Info(titles::Info),
    /// Rename a title, or a folder of them
    Mv(titles::Move),
    /// Delete a title
    Rm(titles::Remove),
    /// Print an address at which to watch a title
    Url(titles::Url),

    /// Write a tree of .strm files, for Jellyfin, Emby and Kodi
    Strm(titles::Strm),
    /// Print the S3 keys that belong to the token, and have its rights
    S3Keys,
    /// Keep titles whole at some sites, fetched on capacity that is spare
    Pin(admin::Pin),
    /// Let pinned titles give way to others again
    Unpin(admin::Unpin),
    /// Show how far each pin has come
    Pins,
    /// Give a site's line a timetable, a window for filling, or a quota
    Line(admin::Line),
    /// Give a node the titles that were carried to its site on a disk
    Seed(titles::Seed),

    /// Show the leader, the link and the nodes
    Status,
    /// Check disks, room, clocks, lines, reach and releases, and say what to do about each finding
    Doctor(admin::Doctor),
    /// Show recent copies, removals and refusals, with the figures that decided them
    Events(admin::Events),
    /// Change a setting of the whole cluster
    #[command(subcommand)]
    Set(admin::Set),
    /// Move a node's titles and viewers to the others
    Drain(admin::Drain),
    /// Check every stored block, and repair those that are bad
    Scrub(admin::Scrub),
    /// Add, replace or take away a disk while its node runs
    #[command(subcommand)]
    Disk(admin::Disk),
    /// Add or remove a coordinator
    #[command(subcommand)]
    Quorum(admin::Quorum),
    /// Write the catalog and the settings to a file
    Backup(admin::Backup),
    /// Take a backup back in; no newer title is lost
    Restore(admin::Restore),

    /// Run a made-up or logged audience against a live cluster
    Load(audience::Load),
    /// Work out what a cluster needs, by simulation
    #[command(subcommand)]
    Plan(Box<plan::Command>),
    /// Write manual pages and shell completions to a folder
    #[command(hide = true)]
    Manual(manual::Manual),
}

pub fn main() -> ExitCode {
    exit::status_of(run())
}

fn run() -> anyhow::Result<()> {
    let words = config::complete(Arguments::command(), std::env::args_os().collect())?;
    let Arguments { command, options } = Arguments::try_parse_from(words)?;

    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command.run(&options));
    // A disk that has hung, or a reader of standard input, must not keep the process from ending.
    runtime.shutdown_background();
    outcome
}

impl Command {
    async fn run(self, options: &Options) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run(options).await,
            Self::Up(command) => command.run(options).await,
            Self::Node(command) => command.run(options).await,
            Self::Coordinator(command) => command.run().await,
            Self::Put(command) => command.run(options).await,
            Self::Sync(command) => command.run(options).await,
            Self::Mv(command) => command.run(options).await,
            Self::Strm(command) => command.run(options).await,
            Self::Get(command) => command.run(options).await,
            Self::Play(command) => command.run(options).await,
            Self::Ls(command) => command.run(options).await,
            Self::Info(command) => command.run(options).await,
            Self::Rm(command) => command.run(options).await,
            Self::Url(command) => command.run(options).await,
            Self::S3Keys => admin::s3_keys(options),
            Self::Pin(command) => command.run(options).await,
            Self::Unpin(command) => command.run(options).await,
            Self::Pins => admin::pins(options).await,
            Self::Line(command) => command.run(options).await,
            Self::Seed(command) => command.run(options).await,
            Self::Status => admin::status(options).await,
            Self::Events(command) => command.run(options).await,
            Self::Set(command) => command.run(options).await,
            Self::Drain(command) => command.run(options).await,
            Self::Scrub(command) => command.run(options).await,
            Self::Disk(command) => command.run(options).await,
            Self::Doctor(command) => command.run(options).await,
            Self::Quorum(command) => command.run(options).await,
            Self::Backup(command) => command.run(options).await,
            Self::Restore(command) => command.run(options).await,
            Self::Load(command) => command.run(options).await,
            Self::Manual(command) => command.run(Arguments::command()),
            Self::Plan(command) => plan::run(*command, options.json),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Arguments::command().debug_assert();
    }
}
