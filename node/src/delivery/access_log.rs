//! A line for each new viewer, as the CSV that `matinee plan simulate --trace` reads. No viewer waits for the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::SystemTime;

use matinee_model::MemberName;
use matinee_proto::Record;

const HEADING: [&str; 7] = ["time", "title", "site", "length", "rate", "result", "viewing"];
const MAX_WAITING: usize = 10_000;

pub struct AccessLog(SyncSender<[String; 7]>);

impl AccessLog {
    pub fn open(path: PathBuf) -> io::Result<Self> {
        append_to(&path)?;
        let (rows, waiting) = mpsc::sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("access log".into()).spawn(move || write_all(&path, &waiting))?;
        Ok(Self(rows))
    }

    pub fn record(&self, title: &Record, site: &MemberName, result: &str, viewing: u64) {
        let row = [
            humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            title.name.to_string(),
            site.to_string(),
            format!("{}ms", title.length().as_millis().max(100)),
            format!("{}bit", title.rate.0),
            result.into(),
            viewing.to_string(),
        ];
        self.0.try_send(row).ok();
    }
}

/// The file is opened for each batch, so it can be rotated by renaming it.
fn write_all(path: &Path, waiting: &Receiver<[String; 7]>) {
    while let Ok(first) = waiting.recv() {
        let written = append_to(path).and_then(|file| {
            let mut csv = csv::Writer::from_writer(file);
            [first]
                .into_iter()
                .chain(waiting.try_iter().take(MAX_WAITING))
                .try_for_each(|row| csv.write_record(row))?;
            csv.flush()
        });
        if let Err(cause) = written {
            tracing::warn!(?path, %cause, "the access log cannot be written");
            std::thread::sleep(std::time::Duration::from_secs(10));
        }
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    let mut file = OpenOptions::new().create(true).append(true).open(path)?;
    if file.metadata()?.len() == 0 {
        writeln!(file, "{}", HEADING.join(","))?;
    }
    Ok(file)
}
