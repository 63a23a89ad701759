//! `sagafs`, which is also `mkfs.sagafs` and `fsck.sagafs` when it is called by those names.
//!
//! - [`commands`] and [`mkfs`]: one module for each command, with its options.
//! - [`backend`]: an aggregate to administer, through the module or through the core.
//! - [`acl`]: ACLs and identities, as text and on a mount.
//! - [`transfer`]: building filesets from steps, here and over ssh.
//! - [`nfs`]: exports for the kernel's NFS server.
//! - [`files`]: reading and extracting files without the module.
//! - [`disk`]: devices and images, opened exclusively.
//! - [`holders`]: who keeps a fileset, a mount or a disk in use.
//! - [`host`]: walking this machine's directories, at any depth.
//! - [`install`]: the udev rule, hooks, man pages and completions.
//! - [`text`]: what people read and type.

mod acl;
mod backend;
mod commands;
mod disk;
mod files;
mod flags;
mod holders;
mod host;
mod install;
mod mkfs;
mod nfs;
mod posix_xattr;
mod replacement;
#[cfg(test)]
mod tests;
mod text;
mod transfer;

use clap::{CommandFactory, Parser};
use commands::{cat, clean, extract, filesets, fsck, grow, ls, mount_points, scrub, status};
use commands::{commit, history, marks};
use std::io::{self, Write};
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
  sagafs ls -l disk.img root /etc

Mount options:
  fileset=NAME   the fileset to mount; root by default
  id=ID          the fileset with this id, whatever its name
  discard        discard segments as they become free
  norecovery     with ro: show the last checkpoint, and replay nothing
  expire=SECS    when idle mounts on mount points end; 0 for never
  admingid=GID   the group that has control of every object"
)]
enum Command {
    Mkfs(mkfs::Mkfs),
    Fsck(fsck::Fsck),
    Probe(commands::probe::Probe),
    Status(status::Status),
    List(filesets::List),
    Info(filesets::Info),
    Create(filesets::Create),
    Set(filesets::Set),
    Rename(filesets::Rename),
    Delete(filesets::Delete),
    Clone(filesets::MakeClone),
    Rollback(filesets::Rollback),
    Swap(filesets::Swap),
    Group(commands::group::Group),
    Tick(history::Tick),
    History(history::History),
    Recover(history::Recover),
    Commit(commit::Commit),
    Token(commit::Token),
    DataVersion(commit::DataVersion),
    Guard(marks::Guard),
    Stream(marks::Stream),
    Names(commands::names::Names),
    Mkmount(mount_points::MakeMount),
    Lsmount(mount_points::ListMount),
    Rmmount(mount_points::RemoveMount),
    Acl(commands::acl::Acl),
    As(commands::run_as::RunAs),
    Diff(commands::transfer::Diff),
    Dump(commands::transfer::Dump),
    Restore(commands::transfer::Restore),
    Move(commands::transfer::Move),
    Release(commands::transfer::Release),
    Serve(commands::transfer::Serve),
    Export(commands::export::Export),
    Unexport(commands::export::Unexport),
    Scrub(scrub::Scrub),
    Clean(clean::Clean),
    Grow(grow::Grow),
    Ls(ls::Ls),
    Cat(cat::Cat),
    Extract(extract::Extract),
    Install(commands::install::Install),
    Completions(commands::install::Completions),
}

/// The command line under each of the program's names.
fn programs() -> [clap::Command; 3] {
    [Command::command(), mkfs::Mkfs::command(), fsck::Fsck::command()]
}

impl Command {
    fn from_arguments() -> Result<Self, clap::Error> {
        match output::program() {
            "mkfs.sagafs" => mkfs::Mkfs::try_parse().map(Self::Mkfs),
            "fsck.sagafs" => fsck::Fsck::try_parse().map(Self::Fsck),
            _ => Self::try_parse(),
        }
    }

    fn run(self) -> ExitCode {
        let outcome = match self {
            Self::Fsck(command) => return command.run(),
            Self::Mkfs(command) => command.run(),
            Self::Probe(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Info(command) => command.run(),
            Self::Create(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Rename(command) => command.run(),
            Self::Delete(command) => command.run(),
            Self::Clone(command) => command.run(),
            Self::Rollback(command) => command.run(),
            Self::Swap(command) => command.run(),
            Self::Group(command) => command.run(),
            Self::Tick(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Recover(command) => command.run(),
            Self::Commit(command) => command.run(),
            Self::Token(command) => command.run(),
            Self::DataVersion(command) => command.run(),
            Self::Guard(command) => command.run(),
            Self::Stream(command) => command.run(),
            Self::Names(command) => command.run(),
            Self::Mkmount(command) => command.run(),
            Self::Lsmount(command) => command.run(),
            Self::Rmmount(command) => command.run(),
            Self::Acl(command) => command.run(),
            Self::As(command) => return command.run(),
            Self::Diff(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Move(command) => command.run(),
            Self::Release(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Unexport(command) => command.run(),
            Self::Scrub(command) => command.run(),
            Self::Clean(command) => command.run(),
            Self::Grow(command) => command.run(),
            Self::Ls(command) => command.run(),
            Self::Cat(command) => command.run(),
            Self::Extract(command) => command.run(),
            Self::Install(command) => command.run(),
            Self::Completions(command) => command.run(),
        };
        match outcome {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) if output::is_closed_pipe(&error) => ExitCode::from(CLOSED_PIPE),
            Err(error) if error.is::<files::Reported>() => ExitCode::FAILURE,
            Err(error) => {
                output::warn(format_args!("{error:#}{}", text::advice::after(&error)));
                ExitCode::FAILURE
            }
        }
    }
}

fn main() -> ExitCode {
    sagafs_core::sys::hosted::set_logger(output::core_log);
    let is_fsck = output::program() == "fsck.sagafs"
        || std::env::args_os().nth(1).is_some_and(|word| word == "fsck");
    match Command::from_arguments().map_err(text::usage::escaped).map_err(acl::habits::advise) {
        Ok(command) => command.run(),
        // The usual 2 would tell fsck(8) to reboot.
        Err(error) if is_fsck && error.use_stderr() => {
            let _ = error.print();
            ExitCode::from(fsck::USAGE)
        }
        Err(error) if error.use_stderr() => error.exit(),
        Err(help) => match help.print().and_then(|()| io::stdout().flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                output::warn(format_args!("cannot write the output: {error}"));
                ExitCode::FAILURE
            }
            _ => ExitCode::SUCCESS,
        },
    }
}
