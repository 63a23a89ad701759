// SPDX-License-Identifier: GPL-2.0

//! Following what `check` prints: a test's name as it starts, and its verdict after that.

use crate::results::Verdict;

/// How the summary after the last test begins.
const SUMMARY: &str = "\nRan: ";

/// Signs that a test left a disk or a mount in a state that would fail the tests after it.
const SPOILT: [&str; 6] =
    ["is inconsistent", "is busy", "resource busy", "in use", "not mount", "already mounted"];

/// What has been printed since the running test began.
#[derive(Default)]
pub struct Transcript(Vec<u8>);

impl Transcript {
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// If `test` has begun, takes all that came before it.
    pub fn take_before(&mut self, test: &str) -> Option<Passage> {
        let mark = format!("\n{test} ");
        let newline = self.0.windows(mark.len()).position(|bytes| bytes == mark.as_bytes())?;
        Some(Passage::new(&self.0.drain(..=newline).collect::<Vec<_>>()))
    }

    pub fn take_rest(&mut self) -> Passage {
        Passage::new(&std::mem::take(&mut self.0))
    }
}

/// What was printed for one test.
pub struct Passage {
    pub text: String,
    /// Whether `check` went on to its summary.
    pub was_last: bool,
}

impl Passage {
    fn new(bytes: &[u8]) -> Self {
        let all = String::from_utf8_lossy(bytes);
        let end = all.find(SUMMARY);
        Self { text: all[..end.map_or(all.len(), |end| end + 1)].into(), was_last: end.is_some() }
    }

    /// The verdict of `check`, and its reason. Whatever is not clearly a pass is a failure.
    pub fn verdict(&self, test: &str) -> (Verdict, String) {
        let text = self.text.strip_prefix(test).unwrap_or(&self.text).trim();
        let first_line = |text: &str| text.lines().next().unwrap_or_default().trim().to_owned();
        if let Some(reason) = text.strip_prefix("[not run]") {
            return (Verdict::NotRun, first_line(reason));
        }
        // Only a pass ends with its time. The lines of a diff are indented further.
        let last_line =
            text.rsplit_once('\n').map_or(Some(text), |(_, line)| line.strip_prefix(' '));
        let seconds = last_line.and_then(|line| line.strip_suffix('s'));
        if seconds.is_some_and(|seconds| seconds.parse::<u32>().is_ok()) {
            return (Verdict::Passed, String::new());
        }
        // The path that it gives is the guest's.
        let reason = first_line(text.split(" (see ").next().unwrap_or(text));
        (Verdict::Failed, reason.trim_start_matches("- ").replace("]- ", "] "))
    }

    pub fn spoilt_the_guest(&self) -> bool {
        SPOILT.iter().any(|sign| self.text.contains(sign))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_ends_where_the_next_begins_however_the_bytes_arrive() {
        let mut transcript = Transcript::default();
        transcript.push(b"generic/001   - mismatch\n    generic/002 in a diff\ngeneric/00");
        assert!(transcript.take_before("generic/002").is_none());
        transcript.push(b"2    4s\nRan: generic/001 generic/002\n");
        let first = transcript.take_before("generic/002").unwrap();
        assert!(first.text.ends_with("in a diff\n") && !first.was_last);
        let last = transcript.take_rest();
        assert_eq!((&*last.text, last.was_last), ("generic/002    4s\n", true));
    }

    #[test]
    fn only_a_time_at_the_end_is_a_pass() {
        for (text, verdict, reason) in [
            (" 12s\n", Verdict::Passed, ""),
            ("umount: a remark\n 12s\n", Verdict::Passed, ""),
            ("[not run] no quotas\n", Verdict::NotRun, "no quotas"),
            (
                "- output mismatch (see /x)\n    +slept\n     12s\n",
                Verdict::Failed,
                "output mismatch",
            ),
            ("[failed, exit status 1]\n", Verdict::Failed, "[failed, exit status 1]"),
            ("[dumped core][not run] no\n", Verdict::Failed, "[dumped core][not run] no"),
            ("_check_dmesg: found (see /x)\n\n", Verdict::Failed, "_check_dmesg: found"),
            ("", Verdict::Failed, ""),
        ] {
            let passage = Passage::new(format!("generic/001       {text}").as_bytes());
            assert_eq!(passage.verdict("generic/001"), (verdict, reason.to_owned()), "{text:?}");
        }
    }
}
