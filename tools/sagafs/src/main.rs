//! `sagafs`, which is also `mkfs.sagafs` and `fsck.sagafs` when it is called by those names.
//!
//! - [`commands`] and [`mkfs`]: one module for each command, with its options.
//! - [`backend`]: an aggregate to administer, through the module or through the core.
//! - [`files`]: reading and extracting files without the module.
//! - [`disk`]: devices and images, opened exclusively.
//! - [`host`]: walking this machine's directories, at any depth.
//! - [`text`]: what people read and type.

mod backend;
mod commands;
mod disk;
mod files;
mod host;
mod mkfs;
mod text;

use anyhow::Result;
use clap::Parser;
use commands::{cat, clean, extract, grow, list, ls, scrub, status};
use std::io::{self, ErrorKind};
use std::process::ExitCode;
use text::output;

/// What a shell reports for a program that SIGPIPE ended.
const CLOSED_PIPE: u8 = 141;

/// Make, check, inspect and maintain sagafs aggregates
///
/// AGGR is a device, an image file, or any path inside a mounted fileset.
#[derive(Parser)]
#[command(
    name = "sagafs",
    version,
    propagate_version = true,
    after_help = "Examples:
  sagafs mkfs disk.img 10G
  sagafs status /mnt
  sagafs ls -l disk.img root /etc"
)]
enum Command {
    Mkfs(mkfs::Mkfs),
    Status(status::Status),
    List(list::List),
    Scrub(scrub::Scrub),
    Clean(clean::Clean),
    Grow(grow::Grow),
    Ls(ls::Ls),
    Cat(cat::Cat),
    Extract(extract::Extract),
}

impl Command {
    fn run(self) -> Result<()> {
        match self {
            Self::Mkfs(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Scrub(command) => command.run(),
            Self::Clean(command) => command.run(),
            Self::Grow(command) => command.run(),
            Self::Ls(command) => command.run(),
            Self::Cat(command) => command.run(),
            Self::Extract(command) => command.run(),
        }
    }
}

fn main() -> ExitCode {
    sagafs_core::sys::hosted::set_logger(output::core_log);
    let command = match output::program() {
        "mkfs.sagafs" => Command::Mkfs(mkfs::Mkfs::parse()),
        _ => Command::parse(),
    };
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::from(CLOSED_PIPE),
        Err(error) if error.is::<files::Reported>() => ExitCode::FAILURE,
        Err(error) => {
            output::warn(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
