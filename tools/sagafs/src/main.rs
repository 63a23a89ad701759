//! `sagafs`, which is also `mkfs.sagafs` when it is called by that name.

mod disk;
mod mkfs;
mod text;

use clap::Parser;
use std::process::ExitCode;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    Mkfs(mkfs::Mkfs),
}

fn main() -> ExitCode {
    let program = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let Command::Mkfs(mkfs) = match program.ends_with("mkfs.sagafs") {
        true => Command::Mkfs(mkfs::Mkfs::parse()),
        false => Command::parse(),
    };
    match mkfs.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mkfs.sagafs: {error:#}");
            ExitCode::FAILURE
        }
    }
}
