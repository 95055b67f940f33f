//! nginx, which Matinee is measured beside and tried behind.

use crate::{Process, Shell, repository};

/// Starts it as one process in the shell's folder, behind the words of `wrapper`. `servers` goes in its `http` block.
pub fn start(shell: &Shell, name: &str, wrapper: &[String], servers: &str) -> Process {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path scratch;"))
        .concat();
    let text = format!(
        "daemon off; master_process off; pid {name}.pid; error_log stderr; events {{}} \
         http {{ access_log off; sendfile on; keepalive_requests 100000000; {folders} {servers} }}"
    );
    shell.write(&format!("{name}.conf"), text);

    // scripts/test unpacks it there.
    let unpacked = repository().join("target/nginx/usr/sbin/nginx");
    let binary = if unpacked.exists() { unpacked.to_str().unwrap() } else { "nginx" };
    let (folder, file) = (shell.path(""), format!("{name}.conf"));
    let words = [binary, "-e", "stderr", "-p", folder.to_str().unwrap(), "-c", &file].map(String::from);
    shell.start(name, &[wrapper, &words].concat())
}
