// SPDX-License-Identifier: GPL-2.0

//! One guest's share of the tests. It ends early if a test hangs, crashes or spoils the guest.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{bail, Result};
use sagafs_dev::vm::{Console, Guest, Heard};

use crate::results::Verdict;
use crate::transcript::{Passage, Transcript};

/// For booting, and for what `check` does before its first test.
const START_LIMIT: Duration = Duration::from_secs(600);
/// For a guest whose test is overdue to show its tasks and power off.
const GRACE: Duration = Duration::from_secs(30);

pub struct Outcome {
    pub verdict: Verdict,
    pub reason: String,
    pub time: Duration,
}

/// What ended a passage.
#[derive(Clone, Copy, PartialEq)]
enum End {
    NextTest,
    PowerOff,
    Overdue,
}

pub struct Shard<'a> {
    guest: Guest,
    /// What the guest shares.
    folder: &'a Path,
    transcript: Transcript,
    has_ended: bool,
}

impl<'a> Shard<'a> {
    /// Waits for the guest to begin its `first` test.
    pub fn begin(guest: Guest, folder: &'a Path, first: &str) -> Result<Self> {
        let mut shard = Self { guest, folder, transcript: Transcript::default(), has_ended: false };
        let (passage, end) = shard.follow(Some(first), START_LIMIT)?;
        let console = shard.guest.new_console_lines()?;
        if end != End::NextTest || console.fault().is_some() {
            bail!(
                "a guest did not get to its first test:\n{}\n{}",
                console.excerpt(),
                passage.text
            );
        }
        Ok(shard)
    }

    /// Whether the guest is of no use for more tests.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Waits for the end of `test`, and leaves its files in the folder's `results`.
    pub fn finish(&mut self, test: &str, next: Option<&str>, limit: Duration) -> Result<Outcome> {
        let start = Instant::now();
        let (passage, end) = self.follow(next, limit)?;
        let time = start.elapsed().min(limit);
        let console = self.guest.new_console_lines()?;

        let file = |ending| self.folder.join(format!("results/{test}.{ending}"));
        fs::create_dir_all(self.folder.join("results/generic"))?;
        fs::write(file("log"), &passage.text)?;
        fs::write(file("dmesg"), console.readable())?;
        if self.folder.join("unfinished").exists() {
            fs::rename(self.folder.join("unfinished"), file("out.bad"))?;
        }

        let (verdict, reason) = judge(test, &passage, end, &console);
        self.has_ended = end != End::NextTest
            || verdict == Verdict::Crashed
            || (verdict != Verdict::Passed && passage.spoilt_the_guest());
        Ok(Outcome { verdict, reason, time })
    }

    fn follow(&mut self, next: Option<&str>, limit: Duration) -> Result<(Passage, End)> {
        let deadline = Instant::now() + limit;
        let end = loop {
            if let Some(passage) = next.and_then(|next| self.transcript.take_before(next)) {
                return Ok((passage, End::NextTest));
            }
            match self.guest.listen(deadline) {
                Heard::Output(bytes) => self.transcript.push(&bytes),
                Heard::End => break End::PowerOff,
                Heard::Nothing => break End::Overdue,
            }
        };
        if end == End::Overdue {
            fs::write(self.folder.join("overdue"), "")?;
            let deadline = Instant::now() + GRACE;
            while let Heard::Output(_) = self.guest.listen(deadline) {}
        }
        Ok((self.transcript.take_rest(), end))
    }
}

/// A fault in the kernel fails even a test that tells xfstests to overlook it.
fn judge(test: &str, passage: &Passage, end: End, console: &Console) -> (Verdict, String) {
    match (console.fault(), end) {
        (Some(fault), _) => {
            let untimed = fault.split_once("] ").map_or(fault, |(_, rest)| rest);
            (Verdict::Crashed, untimed.to_owned())
        }
        (None, End::Overdue) => (Verdict::TimedOut, "still running at TIMEOUT".into()),
        (None, End::PowerOff) if !passage.was_last => {
            (Verdict::Crashed, "the guest stopped".into())
        }
        (None, _) => passage.verdict(test),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_counts_only_if_the_guest_was_well() {
        let verdict = |was_last, end, console: &str| {
            let passage = Passage { text: "generic/001    4s\n".into(), was_last };
            judge("generic/001", &passage, end, &Console(console.into())).0
        };
        assert_eq!(verdict(false, End::NextTest, "[ 1.0] run fstests\n"), Verdict::Passed);
        assert_eq!(verdict(true, End::PowerOff, ""), Verdict::Passed);
        assert_eq!(verdict(false, End::NextTest, "[ 1.0] WARNING: x.c:1\n"), Verdict::Crashed);
        assert_eq!(verdict(false, End::PowerOff, ""), Verdict::Crashed);
        assert_eq!(verdict(true, End::Overdue, ""), Verdict::TimedOut);
    }
}
