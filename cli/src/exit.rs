//! The one place where a failure becomes a message and an exit status.

use std::fmt::Display;
use std::process::ExitCode;

use matinee_client::{ErrorKind, Limit};

use crate::output::{self, ReaderGone};

pub const HELP: &str =
    "Exit status: 0 done, 1 failed, 2 wrong usage, 3 refused for lack of capacity, 4 no such title.";

const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;
const REFUSED: u8 = 3;
const NO_SUCH_TITLE: u8 = 4;

pub fn wrong_usage(message: impl Display) -> anyhow::Error {
    clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("{message}\n")).into()
}

pub fn status_of(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.is::<ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.print().ok();
        return if usage.use_stderr() { WRONG_USAGE.into() } else { ExitCode::SUCCESS };
    }

    let (status, advice) = match error.downcast_ref().map(matinee_client::Error::kind) {
        Some(ErrorKind::Invalid) => (WRONG_USAGE, ""),
        Some(ErrorKind::Refused(refusal)) if refusal.limit == Limit::Holders => {
            (FAILED, "; `matinee status` shows what is down")
        }
        Some(ErrorKind::Refused(_)) => (REFUSED, "; `matinee status` shows what is in use"),
        Some(ErrorKind::NoSuchTitle) => (NO_SUCH_TITLE, "; `matinee ls` lists the titles"),
        Some(ErrorKind::Unauthorized) => (FAILED, "; give the token with --token-file or in MATINEE_TOKEN"),
        Some(ErrorKind::Unavailable) if format!("{error:#}").contains("invalid peer certificate") => {
            (FAILED, "; name its authority in SSL_CERT_FILE, or the certificate itself if it has CA:FALSE")
        }
        Some(ErrorKind::Unavailable) if format!("{error:#}").contains("no Matinee node answers") => {
            (FAILED, "; check --server, or start a cluster with `matinee up`")
        }
        _ => (FAILED, ""),
    };
    output::note(format_args!("error: {error:#}{advice}"));
    status.into()
}
