// SPDX-License-Identifier: GPL-2.0

//! The list of tests that sagafs is expected to fail.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{ensure, Context, Result};

pub struct Expected(BTreeMap<String, String>);

impl Expected {
    pub fn read(file: &Path) -> Result<Self> {
        let read = || Self::parse(&fs::read_to_string(file)?);
        read().with_context(|| format!("cannot use {file:?}"))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut reasons = BTreeMap::new();
        for line in text.lines().map(str::trim) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (test, reason) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
            ensure!(test.starts_with("generic/"), "{test:?} is not a name such as generic/001");
            ensure!(!reason.is_empty(), "{test} is listed without a reason");
            let earlier = reasons.insert(test.to_owned(), reason.trim_start().to_owned());
            ensure!(earlier.is_none(), "{test} is listed twice");
        }
        Ok(Self(reasons))
    }

    /// Why `filesystem` is expected to fail `test`, if it is.
    pub fn reason(&self, filesystem: &str, test: &str) -> Option<&str> {
        self.0.get(test).filter(|_| filesystem == "sagafs").map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_entry_needs_a_reason_and_excuses_only_sagafs() {
        let expected = Expected::parse("# a\n\ngeneric/001   writes in place\n").unwrap();
        assert_eq!(expected.reason("sagafs", "generic/001"), Some("writes in place"));
        assert_eq!(expected.reason("btrfs", "generic/001"), None);
        for bad in ["generic/001", "generic/001  ", "001 why", "generic/001 a\ngeneric/001 b"] {
            assert!(Expected::parse(bad).is_err(), "{bad:?} was accepted");
        }
    }

    #[test]
    fn our_own_list_is_well_formed() {
        Expected::parse(include_str!("../expected-failures.txt")).unwrap();
    }
}
