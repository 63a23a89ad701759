//! Results go to standard output; warnings, errors and progress go to standard error.
//!
//! Nothing here panics on a closed pipe, as `println!` would.

use anyhow::{Context, Result};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use sagafs_core::sys::Severity;
use std::fmt::{Arguments, Display};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

/// The program's other names.
pub const ALIASES: [&str; 2] = ["mkfs.sagafs", "fsck.sagafs"];

/// It draws only on a terminal.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// The name that the program answers to.
pub fn program() -> &'static str {
    let called = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    ALIASES.into_iter().find(|alias| called.ends_with(alias)).unwrap_or("sagafs")
}

/// Writes `bytes` to standard output.
pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).context("cannot write the output")
}

/// Whether `error` says only that nobody reads the output any more.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

/// Writes a line to standard output.
pub fn line(text: impl Display) -> Result<()> {
    BARS.suspend(|| bytes(format!("{text}\n").as_bytes()))
}

/// Writes a JSON document to standard output.
pub fn json(value: &serde_json::Value) -> Result<()> {
    line(format_args!("{value:#}"))
}

/// Writes a line to standard error, after the program's name.
pub fn warn(text: impl Display) {
    let line = format!("{}: {text}\n", program());
    let _ = BARS.suspend(|| io::stderr().write_all(line.as_bytes()));
}

/// Shows a line of the core's log, unless it only repeats the last, as each read of a bad node does.
pub fn core_log(_: Severity, line: Arguments<'_>) {
    static LAST: Mutex<String> = Mutex::new(String::new());
    let line = line.to_string();
    if LAST.lock().is_ok_and(|mut last| std::mem::replace(&mut *last, line.clone()) != line) {
        warn(line);
    }
}

/// A bar that counts bytes toward `total`. It vanishes when dropped.
pub fn byte_progress(doing: &'static str, total: u64) -> ProgressBar {
    bar(doing, total, "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left")
}

/// A bar for a stream of about `total` bytes, or a count of them if that is unknown.
pub fn stream_progress(doing: &'static str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => byte_progress(doing, total),
        None => bar(doing, 0, "{spinner} {msg} {bytes}, {bytes_per_sec}"),
    }
}

/// A line that counts `what`, of which the total is unknown.
pub fn count_progress(what: &'static str) -> ProgressBar {
    bar(what, 0, "{spinner} {human_pos} {msg}")
}

/// A bar for work in stages, which set its message and length.
pub fn stage_progress() -> ProgressBar {
    bar("", 1, "{msg} {wide_bar} {percent}%")
}

fn bar(message: &'static str, total: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    let bar = BARS.add(ProgressBar::new(total));
    let bar = bar.with_style(style).with_message(message).with_finish(ProgressFinish::AndClear);
    // It shows at once, since the first step may be the long one.
    bar.tick();
    bar
}
