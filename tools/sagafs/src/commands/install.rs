//! `sagafs install` and `sagafs completions`.

use crate::install::{self, Item, INITRAMFS_HOOK};
use crate::replacement::Replacement;
use crate::text::{count, name::show, output};
use anyhow::{ensure, Context, Result};
use clap::ValueHint;
use clap_complete::Shell;
use serde_json::json;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::{Path, PathBuf};

/// Install this program for the whole system, with all that goes with it
///
/// That is mkfs.sagafs and fsck.sagafs, the udev rule for UUID= and LABEL=, the hooks for systemd
/// and an initramfs, the man pages, and completions for bash, zsh and fish. `make install` and the
/// packages have done this already. The kernel module is not part of it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo ~/.cargo/bin/sagafs install
  sagafs install --links
  sagafs install --prefix /usr --destdir stage")]
pub struct Install {
    /// Where it will run from
    #[arg(long, value_name = "DIR", default_value = "/usr/local", value_parser = parse_prefix)]
    #[arg(value_hint = ValueHint::DirPath)]
    prefix: String,
    /// Put the files below this directory, as for a package
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    destdir: Option<PathBuf>,
    /// Only make mkfs.sagafs and fsck.sagafs, beside this program
    #[arg(long, conflicts_with_all = ["prefix", "destdir"])]
    links: bool,
    /// Remove what it would install
    #[arg(long)]
    remove: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// It is written into scripts and a udev rule, in single quotes.
fn parse_prefix(text: &str) -> Result<String, &'static str> {
    if !text.starts_with('/') {
        Err("a prefix starts with /, as in /usr/local")
    } else if text.contains(|c: char| c.is_control() || "'\"\\$%:".contains(c)) {
        Err("udev and systemd cannot take a prefix with a quote, a backslash, $, % or a colon")
    } else {
        Ok(text.trim_end_matches('/').into())
    }
}

impl Install {
    pub fn run(self) -> Result<()> {
        let (top, items) = if self.links {
            let program = std::env::current_exe()?;
            ensure!(program.ends_with("sagafs"), "rename {} to sagafs first", show(&program));
            (program.with_file_name(""), install::links("", "sagafs"))
        } else {
            let mut top = self.destdir.clone().unwrap_or_default().into_os_string();
            top.push(format!("{}/", self.prefix));
            (top.into(), install::items(&self.prefix, &crate::programs())?)
        };
        // Whatever the caller's own is, everyone must be able to use these.
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let mut done = Vec::new();
        for (name, item) in &items {
            let path = top.join(name);
            let changed = if self.remove { remove(&path) } else { put(&path, item).map(|()| true) };
            let verb = if self.remove { "remove" } else { "write" };
            if changed.with_context(|| format!("cannot {verb} {}", show(&path)))? {
                done.push(path);
            }
        }
        if self.json {
            let paths: Vec<_> = done.iter().map(|path| path.to_string_lossy()).collect();
            return output::json(
                &json!({if self.remove { "removed" } else { "installed" }: paths}),
            );
        }
        let verb = if self.remove { "Removed" } else { "Installed" };
        output::line(format_args!(
            "{verb} {} in {}",
            count(done.len() as u64, "file"),
            show(&top)
        ))?;
        if !self.remove && !self.links && self.destdir.is_none() && self.prefix != "/usr" {
            let hook =
                crate::text::name::quote(top.join(INITRAMFS_HOOK).as_os_str().as_encoded_bytes());
            output::line(format_args!(
                "To boot from sagafs: ln -s {hook} /etc/initramfs-tools/hooks"
            ))?;
        }
        Ok(())
    }
}

/// Replaces what is there in one step, so that a running copy is not disturbed.
fn put(path: &Path, item: &Item) -> io::Result<()> {
    fs::create_dir_all(path.parent().ok_or(ErrorKind::InvalidInput)?)?;
    if path.is_symlink() || matches!(item, Item::Link(_)) {
        remove(path)?;
    }
    let (bytes, mode) = match item {
        Item::Link(target) => return symlink(target, path),
        Item::Data(bytes) => (bytes, 0o644),
        Item::Program(bytes) => (bytes, 0o755),
    };
    let new = Replacement::of(path)?;
    new.file().write_all(bytes)?;
    new.file().set_permissions(Permissions::from_mode(mode))?;
    new.commit()
}

/// Returns whether it was there. A directory of sagafs's own goes with its last file.
fn remove(path: &Path) -> io::Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        removed => removed?,
    }
    if let Some(own) =
        path.parent().filter(|it| it.ends_with("lib/sagafs") || it.ends_with("70sagafs"))
    {
        let _ = fs::remove_dir(own);
    }
    Ok(true)
}

/// Print the script that completes sagafs's commands in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(sagafs completions bash)
  sagafs completions fish > ~/.config/fish/completions/sagafs.fish")]
pub struct Completions {
    /// The shell that will read it
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        let [sagafs, ..] = crate::programs();
        output::bytes(&install::completions(sagafs, self.shell))
    }
}
