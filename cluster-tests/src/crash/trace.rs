//! The system calls that changed files, in the order in which they happened in all the processes.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const CALLS: &str = "openat,write,pwritev,pwrite64,fallocate,ftruncate,fsync,fdatasync,?rename,renameat,renameat2,?unlink,unlinkat,?mkdir,mkdirat";

/// Its paths are relative to the cluster's folder.
#[derive(Clone, Debug)]
pub struct Step {
    pub time: SystemTime,
    pub path: PathBuf,
    pub call: Call,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    MakeFolder,
    Create,
    /// With no offset, at the end.
    Write {
        offset: Option<usize>,
        data: Vec<u8>,
    },
    Truncate(usize),
    PunchHole(std::ops::Range<usize>),
    Sync,
    RenameTo(PathBuf),
    Remove,
}

/// The words to put in front of a server's command. Each thread's calls go to a file in the working folder.
pub fn tracer() -> Vec<String> {
    let line = format!(
        "strace -ff -o trace --seccomp-bpf -ttt -T -y -xx -s 4000000 -e status=successful -e trace={CALLS}"
    );
    line.split(' ').map(String::from).collect()
}

pub fn read_traces(folder: &Path) -> Vec<Step> {
    let mut steps = Vec::new();
    for file in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if file.file_stem().is_some_and(|stem| stem == "trace") {
            steps.extend(
                std::fs::read_to_string(file)
                    .unwrap()
                    .lines()
                    .filter_map(|line| parse(line, folder))
                    .flatten(),
            );
        }
    }
    steps.retain(|step| step.path.extension().is_none_or(|extension| extension != "log"));
    steps.sort_by_key(|step| step.time);
    steps
}

/// Reads a line such as `17.25 write(9<\x2f\x61>, "\x00", 1) = 1 <0.0001>`. It took effect as it ended.
fn parse(line: &str, root: &Path) -> Option<Vec<Step>> {
    let (began, rest) = line.split_once(' ')?;
    let (name, rest) = rest.split_once('(')?;
    let (arguments, result) = rest.rsplit_once(") = ")?;
    let took = result.rsplit_once('<')?.1.trim_end_matches('>');
    let time = UNIX_EPOCH + Duration::from_secs_f64(began.parse::<f64>().ok()? + took.parse::<f64>().ok()?);

    let arguments: Vec<_> =
        arguments.split(", ").filter(|argument| !argument.starts_with("AT_FDCWD")).collect();
    let path = |index: usize| {
        Some(
            PathBuf::from(OsString::from_vec(unescape(arguments[index]))).strip_prefix(root).ok()?.to_owned(),
        )
    };
    let number = |index: usize| arguments[index].parse().ok();

    let calls = match name {
        "mkdir" | "mkdirat" => vec![Call::MakeFolder],
        "openat" if arguments[1].contains("O_TRUNC") => vec![Call::Create, Call::Truncate(0)],
        "openat" if arguments[1].contains("O_CREAT") => vec![Call::Create],
        "write" => vec![Call::Write { offset: None, data: unescape(arguments[1]) }],
        "pwritev" => vec![Call::Write {
            offset: number(arguments.len() - 1),
            data: unescape(&arguments[1..].concat()),
        }],
        "pwrite64" => vec![Call::Write { offset: number(3), data: unescape(arguments[1]) }],
        "fallocate" => vec![Call::PunchHole(number(2)?..number(2)? + number(3)?)],
        "ftruncate" => vec![Call::Truncate(number(1)?)],
        "fsync" | "fdatasync" => vec![Call::Sync],
        "rename" | "renameat" | "renameat2" => vec![Call::RenameTo(path(1)?)],
        "unlink" | "unlinkat" => vec![Call::Remove],
        _ => return None,
    };
    let path = path(0)?;
    Some(calls.into_iter().map(|call| Step { time, path: path.clone(), call }).collect())
}

fn unescape(text: &str) -> Vec<u8> {
    text.split("\\x").skip(1).map(|digits| u8::from_str_radix(&digits[..2], 16).unwrap()).collect()
}
