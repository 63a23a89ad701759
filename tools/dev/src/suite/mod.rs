// SPDX-License-Identifier: GPL-2.0

//! The test run. Every part runs, even after one has failed, and the last line counts them all.

mod guest;
mod lint;
mod native;

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::Arc;
use std::thread;

use anyhow::Result;

use crate::build::Checkout;
use crate::process::announce;
use crate::setup::Kernel;

pub use guest::{run as guest, Options as GuestOptions};
pub use lint::run as lint;
pub use native::{quick, run as native};

/// Runs every part. The VM tests take as long as the others together, so they run beside them, and
/// their output is held back until the others have ended.
pub fn all(checkout: &Checkout, options: &GuestOptions, tally: &mut Tally) {
    let is_held_back = Arc::new(AtomicBool::new(true));
    let mut beside = Tally { is_held_back: is_held_back.clone(), ..Tally::default() };
    thread::scope(|scope| {
        scope.spawn(|| guest(checkout, options, Kernel::Stock, &mut beside));
        lint(checkout, tally);
        native(tally);
        guest(checkout, options, Kernel::Previous, tally);
        native::packages(tally);
        announce("The VM tests on the newest kernel, which have been running meanwhile");
        is_held_back.store(false, SeqCst);
    });
    // A failure to show it does not change the verdict.
    let _ = io::stdout().write_all(&beside.unshown);
    tally.passed += beside.passed;
    tally.failed.append(&mut beside.failed);
}

#[derive(Default)]
pub struct Tally {
    passed: usize,
    /// The name of each test or check that failed.
    failed: Vec<String>,
    is_held_back: Arc<AtomicBool>,
    /// The output that was still held back when its part ended.
    unshown: Vec<u8>,
}

impl Tally {
    /// Runs `tests`, shows what they write, and counts them.
    fn run(&mut self, name: &str, tests: impl FnOnce(&mut Transcript) -> Result<()>) {
        let is_held_back = self.is_held_back.clone();
        let mut transcript = Transcript { bytes: Vec::new(), shown: 0, is_held_back };
        let result = tests(&mut transcript);
        self.unshown.extend(&transcript.bytes[transcript.shown..]);
        self.record_tests(name, &transcript.bytes, result);
    }

    /// Counts one check.
    fn record(&mut self, name: &str, result: Result<()>) {
        match result {
            Ok(()) => self.passed += 1,
            Err(error) => {
                eprintln!("error: {error:#}");
                self.failed.push(name.to_owned());
            }
        }
    }

    /// Counts the tests in `output`, which is in the form of Rust's test harness, as is that of the
    /// VM tests. `result` is that of the whole run, which counts only if it is a failure that no
    /// test explains. A test that was announced and never ended has failed.
    fn record_tests(&mut self, name: &str, output: &[u8], result: Result<()>) {
        let (mut announced, mut ended) = (0, 0);
        let failures_before = self.failed.len();
        for line in String::from_utf8_lossy(output).lines() {
            if let Some(rest) = line.strip_prefix("running ") {
                announced += rest.split(' ').next().and_then(|n| n.parse().ok()).unwrap_or(0);
            } else if let Some(test) = line.strip_prefix("test ") {
                let Some((test, verdict)) = test.split_once(" ... ") else { continue };
                ended += 1;
                match verdict.split([' ', ',']).next() {
                    Some("ok") => self.passed += 1,
                    Some("ignored") => {}
                    _ => self.failed.push(test.to_owned()),
                }
            }
        }
        self.failed.extend((ended..announced).map(|_| format!("{name}: a test that never ran")));
        match result {
            Err(error) if self.failed.len() > failures_before => eprintln!("error: {error:#}"),
            Err(error) => self.record(name, Err(error)),
            Ok(()) if announced == 0 => self.record(name, Err(anyhow::anyhow!("no test ran"))),
            Ok(()) => {}
        }
    }

    /// Prints the summary, and returns whether all passed.
    pub fn finish(self) -> bool {
        println!();
        for same in self.failed.chunk_by(|a, b| a == b) {
            match same.len() {
                1 => println!("FAILED: {}", same[0]),
                count => println!("FAILED: {} ({count} times)", same[0]),
            }
        }
        println!("{} passed, {} failed", self.passed, self.failed.len());
        self.failed.is_empty()
    }
}

/// Keeps what is written to it, and shows it on standard output as soon as it may.
struct Transcript {
    bytes: Vec<u8>,
    shown: usize,
    is_held_back: Arc<AtomicBool>,
}

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.extend_from_slice(bytes);
        if !self.is_held_back.load(SeqCst) {
            io::stdout().write_all(&self.bytes[self.shown..])?;
            self.shown = self.bytes.len();
        }
        self.flush().map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(output: &str, succeeded: bool) -> (usize, usize) {
        let mut tally = Tally::default();
        let result = if succeeded { Ok(()) } else { Err(anyhow::anyhow!("the run failed")) };
        tally.record_tests("run", output.as_bytes(), result);
        (tally.passed, tally.failed.len())
    }

    #[test]
    fn tests_are_counted_by_their_verdicts() {
        let output =
            "running 3 tests\ntest a ... ok\ntest b ... FAILED\ntest c ... ignored, slow\n\
                      test result: FAILED. 1 passed\nrunning 1 test\ntest d ... ok (0.1 s)\n";
        assert_eq!(count(output, false), (2, 1));
    }

    #[test]
    fn tests_that_hung_or_never_ran_have_failed() {
        assert_eq!(count("running 4 tests\ntest a ... ok\ntest b ... ", false), (1, 3));
        assert_eq!(count("", false), (0, 1));
        assert_eq!(count("", true), (0, 1));
    }

    #[test]
    fn a_run_can_fail_though_its_tests_passed() {
        assert_eq!(count("running 1 test\ntest a ... ok\n", false), (1, 1));
    }
}
