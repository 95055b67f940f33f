//! ffmpeg, which makes the tests' videos and plays them.

use crate::Shell;

/// Runs it with words that are split at spaces, and returns what it prints. Any error in a video fails the test.
pub async fn ffmpeg(shell: &Shell, line: &str) -> String {
    let argv: Vec<_> = "ffmpeg -nostdin -v error -xerror".split(' ').chain(line.split_whitespace()).collect();
    shell.run_program(&argv).await.text()
}
