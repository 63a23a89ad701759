// SPDX-License-Identifier: GPL-2.0

//! The cache folder, and the stamps that say which steps of the set-up it has been through.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::process::{announce, Lock};

pub struct Cache {
    folder: PathBuf,
}

impl Cache {
    /// `$SAGAFS_CACHE`, or else `sagafs` in the user's cache folder.
    pub fn locate() -> Result<Self> {
        let variable =
            |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let folder = variable("SAGAFS_CACHE")
            .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("sagafs")))
            .or_else(|| Some(variable("HOME")?.join(".cache/sagafs")))
            .context("HOME is not set: name a cache folder in SAGAFS_CACHE")?;
        fs::create_dir_all(folder.join("stamps"))
            .with_context(|| format!("cannot make the cache folder {folder:?}"))?;
        Ok(Self { folder: folder.canonicalize()? })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The Debian root.
    pub fn root(&self) -> PathBuf {
        self.folder.join("root")
    }

    /// Runs `work` unless it has been finished before with the same `recipe`, which must hold all
    /// that the result depends on. `work` must cope with what an interrupted try left behind.
    pub fn step(
        &self,
        name: &str,
        title: &str,
        recipe: &str,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let stamp = self.folder.join("stamps").join(name);
        let is_done = || fs::read_to_string(&stamp).is_ok_and(|done| done == recipe);
        if is_done() {
            return Ok(());
        }
        let _lock = Lock::wait(&self.folder)?;
        if is_done() {
            return Ok(());
        }
        announce(title);
        fs::write(&stamp, "")?;
        work().with_context(|| format!("the set-up step \"{name}\" failed; make will retry it"))?;
        Ok(fs::write(&stamp, recipe)?)
    }

    /// Returns the answer remembered under `name`, and calls `ask` if there is none.
    pub fn remember(&self, name: &str, ask: impl FnOnce() -> Result<String>) -> Result<String> {
        let file = self.folder.join("stamps").join(name);
        let known = || fs::read_to_string(&file).ok().filter(|answer| answer.ends_with('\n'));
        if let Some(answer) = known() {
            return Ok(answer.trim_end().to_owned());
        }
        let _lock = Lock::wait(&self.folder)?;
        let answer = known().map_or_else(ask, Ok)?.trim_end().to_owned();
        fs::write(&file, format!("{answer}\n"))?;
        Ok(answer)
    }

    /// Forgets every finished step and every answer.
    pub fn forget_all(&self) -> Result<()> {
        for stamp in fs::read_dir(self.folder.join("stamps"))? {
            fs::remove_file(stamp?.path())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_runs_again_only_after_a_failure_or_a_new_recipe() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("stamps")).unwrap();
        let cache = Cache { folder: folder.path().into() };
        let runs = |recipe, succeeds: bool| {
            let mut ran = false;
            let result = cache.step("step", "A step", recipe, || {
                ran = true;
                succeeds.then_some(()).context("interrupted")
            });
            assert_eq!(result.is_ok(), succeeds);
            ran
        };
        assert!(runs("old", true));
        assert!(!runs("old", true));
        assert!(runs("new", false));
        assert!(runs("old", true), "the failed try may have spoilt the old result");
    }
}
