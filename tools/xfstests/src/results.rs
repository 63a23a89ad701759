// SPDX-License-Identifier: GPL-2.0

//! A folder of results: the name of their filesystem, and files such as `generic/001.json`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

/// The endings of the files that may be kept beside a test's record.
const ATTACHMENTS: [&str; 5] = ["log", "dmesg", "full", "out.bad", "hints"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Passed,
    NotRun,
    Failed,
    TimedOut,
    /// The kernel reported a fault, or the guest stopped.
    Crashed,
}

impl Verdict {
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Passed | Self::NotRun)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(match self {
            Self::Passed => "passed",
            Self::NotRun => "not run",
            Self::Failed => "failed",
            Self::TimedOut => "timed out",
            Self::Crashed => "crashed",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub verdict: Verdict,
    pub reason: String,
    pub seconds: u64,
    /// What was tested, since a resumed run may be of other code.
    pub build: String,
}

pub struct Results {
    pub folder: PathBuf,
    pub filesystem: String,
}

impl Results {
    pub fn open(folder: &Path) -> Result<Self> {
        let name = fs::read_to_string(folder.join("filesystem"))
            .with_context(|| format!("{folder:?} holds no results"))?;
        Ok(Self { folder: folder.canonicalize()?, filesystem: name.trim().to_owned() })
    }

    /// Opens the folder, and makes it first if it is missing or empty.
    pub fn create(folder: &Path, filesystem: &str) -> Result<Self> {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}"))?;
        if folder.read_dir()?.next().is_none() {
            fs::write(folder.join("filesystem"), format!("{filesystem}\n"))?;
        }
        let results =
            Self::open(folder).context("RESULTS must be new, empty or an earlier run's")?;
        let found = &results.filesystem;
        ensure!(found == filesystem, "{folder:?} has {found}'s results: name another in RESULTS");
        fs::create_dir_all(folder.join("generic"))?;
        Ok(results)
    }

    pub fn get(&self, test: &str) -> Result<Option<Record>> {
        let file = self.folder.join(format!("{test}.json"));
        let record = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => serde_json::from_slice(&bytes?),
        };
        record.map(Some).with_context(|| format!("{file:?} is damaged: remove it"))
    }

    /// Replaces all that is kept of `test` with `record` and its files in `source`. The record
    /// comes last and whole, so an interrupted run leaves no half of a result.
    pub fn put(&self, test: &str, record: &Record, source: &Path) -> Result<()> {
        let file = |ending: &str| self.folder.join(format!("{test}.{ending}"));
        for ending in ATTACHMENTS {
            let new = source.join(format!("{test}.{ending}"));
            if new.exists() {
                fs::rename(new, file(ending))?;
            } else if file(ending).exists() {
                fs::remove_file(file(ending))?;
            }
        }
        fs::write(file("new"), serde_json::to_string(record)? + "\n")?;
        Ok(fs::rename(file("new"), file("json"))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_result_replaces_all_of_the_old() {
        let top = tempfile::tempdir().unwrap();
        let results = Results::create(&top.path().join("kept"), "sagafs").unwrap();
        let record =
            |verdict| Record { verdict, reason: "a\n\"b".into(), seconds: 3, build: "x".into() };
        fs::create_dir(top.path().join("generic")).unwrap();
        fs::write(top.path().join("generic/001.out.bad"), "wrong").unwrap();
        assert_eq!(results.get("generic/001").unwrap(), None);

        for (verdict, has_bad_output) in [(Verdict::Failed, true), (Verdict::Passed, false)] {
            results.put("generic/001", &record(verdict), top.path()).unwrap();
            assert_eq!(results.get("generic/001").unwrap(), Some(record(verdict)));
            assert_eq!(results.folder.join("generic/001.out.bad").exists(), has_bad_output);
        }
    }

    #[test]
    fn a_folder_with_anything_else_in_it_is_refused() {
        let top = tempfile::tempdir().unwrap();
        Results::create(&top.path().join("kept"), "btrfs").unwrap();
        assert!(Results::create(&top.path().join("kept"), "btrfs").is_ok());
        assert!(Results::create(&top.path().join("kept"), "sagafs").is_err());
        assert!(Results::create(top.path(), "sagafs").is_err());
    }
}
