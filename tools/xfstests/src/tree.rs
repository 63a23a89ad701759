// SPDX-License-Identifier: GPL-2.0

//! The user's tree of xfstests, which is only ever read.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use sagafs_dev::cache::Cache;
use sagafs_dev::process::Checked;
use sagafs_dev::sandbox::Sandbox;

/// Tests run some of the tree's programs as other users.
const MAKE_IMAGE: &str = "tar -C /tree --exclude=./.git --exclude=./results --exclude=./configs \
    --owner=0 --group=0 --mode=a+rX -c . | mke2fs -q -t ext4 -O ^has_journal -d - /out/tree.img 4G";

pub struct Tree {
    folder: PathBuf,
    /// On each line a generic test's number, then its groups.
    groups: String,
}

impl Tree {
    pub fn open(folder: &Path) -> Result<Self> {
        ensure!(folder.join("check").is_file(), "{folder:?} is not a tree of xfstests");
        let unbuilt = || format!("xfstests has not been built: run make in {folder:?}");
        ensure!(folder.join("ltp/fsstress").is_file(), unbuilt());
        let groups = fs::read_to_string(folder.join("tests/generic/group.list"));
        Ok(Self { folder: folder.canonicalize()?, groups: groups.with_context(unbuilt)? })
    }

    /// The tests that `words` name, in order. Each is a test or a group, with or without `generic/`.
    pub fn select(&self, words: &str) -> Result<Vec<String>> {
        let mut tests = BTreeSet::new();
        for word in words.split_whitespace() {
            let wanted = word.strip_prefix("generic/").unwrap_or(word);
            let lines = self.groups.lines().filter(|line| !line.starts_with('#'));
            let mut found = lines
                .filter(|line| line.split_whitespace().any(|name| name == wanted))
                .filter_map(|line| line.split_whitespace().next())
                .peekable();
            ensure!(found.peek().is_some(), "{word:?} is not a generic test or a group of them");
            tests.extend(found.map(|number| format!("generic/{number}")));
        }
        ensure!(!tests.is_empty(), "no test is named");
        Ok(tests.into_iter().collect())
    }

    /// Makes a disk image of the tree in `folder`: an emulated guest reads that much faster than 9p.
    pub fn make_image(&self, cache: &Cache, folder: &Path) -> Result<PathBuf> {
        let sandbox = Sandbox::reader(cache).read_only(&self.folder, "/tree");
        let mut bash = sandbox.writable(folder, "/out").command("bash");
        bash.args(["-o", "pipefail", "-c", MAKE_IMAGE]).stdout(std::io::stderr());
        bash.run().with_context(|| format!("cannot make a disk image of {:?}", self.folder))?;
        Ok(folder.join("tree.img"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tests_are_chosen_by_name_and_by_group() {
        let groups = "# See each test\n\n001 auto quick\n002 auto\n003 quick rw\n".into();
        let tree = Tree { folder: PathBuf::new(), groups };
        assert_eq!(tree.select("generic/quick").unwrap(), ["generic/001", "generic/003"]);
        assert_eq!(tree.select("rw 002 generic/003").unwrap(), ["generic/002", "generic/003"]);
        for bad in ["", "quick 004", "each", "xfs/001", "qui"] {
            assert!(tree.select(bad).is_err(), "{bad:?} was accepted");
        }
    }
}
