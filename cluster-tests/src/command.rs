//! Running the binary as a user would, with a home folder of its own.

use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::{PATIENCE, Site, until};

/// A temporary folder, which is the home and the working folder of every command.
#[derive(Clone)]
pub struct Shell {
    folder: Arc<Folder>,
    pub variables: Vec<(String, String)>,
    /// Where its commands run, if not in the machine's own network.
    site: Option<Site>,
}

struct Folder(TempDir);

#[derive(Debug)]
pub struct Finished {
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

impl Default for Shell {
    fn default() -> Self {
        Self::under(&std::env::temp_dir())
    }
}

impl Shell {
    pub fn in_memory() -> Self {
        Self::under(Path::new("/dev/shm"))
    }

    fn under(parent: &Path) -> Self {
        let folder = tempfile::Builder::new().prefix("matinee-test-").tempdir_in(parent).unwrap();
        Self { folder: Arc::new(Folder(folder)), variables: Vec::new(), site: None }
    }

    /// A shell with the same folder and variables, whose commands run at `site`.
    pub fn at(&self, site: &Site) -> Self {
        Self { folder: self.folder.clone(), variables: self.variables.clone(), site: Some(site.clone()) }
    }

    /// `MATINEE_BINARY`, or else the one that was built with the tests.
    pub fn binary() -> PathBuf {
        let built =
            || std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("matinee-under-test");
        std::env::var_os("MATINEE_BINARY").map_or_else(built, PathBuf::from)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn command(&self, argv: &[impl AsRef<std::ffi::OsStr>]) -> Command {
        let mut command = Command::new(&argv[0]);
        let folder = self.folder.0.path();
        command.args(&argv[1..]).current_dir(folder).env_clear().env("HOME", folder);
        command.env("PATH", std::env::var_os("PATH").unwrap()).envs(self.variables.iter().cloned());
        if let Some(site) = &self.site {
            site.place(&mut command);
        }
        command
    }

    /// Runs `matinee` with words that are split at spaces.
    pub async fn run(&self, line: &str) -> Finished {
        self.run_words(&line.split_whitespace().collect::<Vec<_>>()).await
    }

    pub async fn run_words(&self, words: &[&str]) -> Finished {
        self.run_program(&[&[Self::binary().to_str().unwrap()], words].concat()).await
    }

    /// Runs a script with `sh`, in which `matinee` is the binary. It must succeed.
    pub async fn script(&self, text: &str) -> String {
        let script = format!("set -e\nmatinee() {{ '{}' \"$@\"; }}\n{text}", Self::binary().display());
        self.run_program(&["sh", "-c", &script]).await.text()
    }

    pub async fn run_program(&self, argv: &[&str]) -> Finished {
        let output = tokio::process::Command::from(self.command(argv))
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .output();
        let output = tokio::time::timeout(4 * PATIENCE, output)
            .await
            .unwrap_or_else(|_| panic!("{argv:?} did not end"));
        let output =
            output.unwrap_or_else(|cause| panic!("cannot run {argv:?}: {cause}; scripts/test installs it"));
        Finished {
            status: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// Starts a server, which stops if the test's own process ends, and logs to `NAME.log`.
    pub fn start(&self, name: &str, argv: &[String]) -> Process {
        let log =
            OpenOptions::new().create(true).append(true).open(self.path(&format!("{name}.log"))).unwrap();
        let mut command = self.command(argv);
        command
            .env("MATINEE_STOP_WITH_INPUT", "1")
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        Process(command.spawn().unwrap())
    }

    /// Makes a new `cert.pem` for the address `host`, and its `key.pem`.
    pub async fn certify(&self, host: &str) {
        let line = format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
             -addext subjectAltName=IP:{host} -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem"
        );
        self.run_program(&line.split(' ').collect::<Vec<_>>()).await.ok();
    }

    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(&format!("{name}.log"))).unwrap_or_default()
    }
}

/// A failed test shows the end of every log. With `MATINEE_KEEP` set, its folder stays too.
impl Drop for Folder {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let files = walkdir::WalkDir::new(self.0.path()).sort_by_file_name().into_iter().flatten();
        for log in files.filter(|file| file.path().extension().is_some_and(|extension| extension == "log")) {
            let text = std::fs::read_to_string(log.path()).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!("--- {}\n{}", log.path().display(), lines[lines.len().saturating_sub(15)..].join("\n"));
        }
        self.0.disable_cleanup(std::env::var_os("MATINEE_KEEP").is_some());
    }
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(
            self.status,
            Some(0),
            "{}{}",
            self.stderr,
            String::from_utf8_lossy(&self.stdout[..self.stdout.len().min(2000)])
        );
        self
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok().stdout).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, status: i32, cause: &str) {
        assert!(self.stderr.contains(cause), "expected {cause:?} in: {}", self.stderr);
        assert_eq!(self.status, Some(status), "{}", self.stderr);
    }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub async fn ended(&mut self) -> ExitStatus {
        until("a process ends", async || self.0.try_wait().unwrap()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// One of the sizes in a process's status, such as `VmRSS`, in bytes. Zero once it has ended.
pub fn memory(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let kibibytes =
        status.lines().find(|line| line.starts_with(field)).and_then(|line| line.split_whitespace().nth(1));
    1024 * kibibytes.map_or(0, |number| number.parse().unwrap())
}

/// The time that all of a process's threads have run.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks: u64 = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2)
        .map(|field| field.parse::<u64>().unwrap())
        .sum();
    ticks as f64 / 100.0
}
