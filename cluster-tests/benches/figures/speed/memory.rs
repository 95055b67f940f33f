//! A limit on a server's memory, with the page cache that it may use. It needs root.

use std::fs;
use std::path::{Path, PathBuf};

/// A control group of its own. The process leaves it when this is dropped.
pub struct MemoryLimit(PathBuf);

impl MemoryLimit {
    /// It counts what the process takes from now on.
    pub fn on(pid: u32, bytes: u64) -> std::io::Result<Self> {
        let (root, limit) = match Path::new("/sys/fs/cgroup/memory").exists() {
            true => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            false => ("/sys/fs/cgroup", "memory.max"),
        };
        let group = Self(Path::new(root).join(format!("matinee-figures-{pid}")));
        fs::create_dir(&group.0)?;
        fs::write(group.0.join(limit), bytes.to_string())?;
        fs::write(group.0.join("cgroup.procs"), pid.to_string())?;
        Ok(group)
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.0.join("cgroup.procs")).unwrap_or_default().lines() {
            fs::write(self.0.with_file_name("cgroup.procs"), pid).ok();
        }
        fs::remove_dir(&self.0).ok();
    }
}
