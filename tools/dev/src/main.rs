// SPDX-License-Identifier: GPL-2.0

//! The program behind the Makefile.
//!
//! A Rust module must be built by the very compiler that built its kernel, so `setup` makes a
//! Debian root with both in a cache outside the checkout. `build` compiles the module inside that
//! root and the tools outside it, and `vm` boots an image of the same root. Once set up, the cache
//! is only read, and all output goes under the checkout's `build/`, so checkouts can share it.

mod build;
mod cache;
mod process;
mod sandbox;
mod setup;
mod vm;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use build::Checkout;
use vm::{Job, Machine};

/// Builds and runs sagafs. Start it from the top of the checkout, as the Makefile does.
#[derive(Parser)]
enum Task {
    /// Fill the cache with the Debian root, the kernel tree and the guest's image
    Setup,
    /// Build build/module/sagafs.ko for the VM's kernel
    Module,
    /// Build the tools into build/bin
    Tools,
    /// Run the kernel's clippy on the module, with warnings denied
    LintModule,
    /// Boot a VM with the module loaded and the tools on the PATH
    Vm {
        /// Run this file with bash, in its folder, instead of a shell
        #[arg(long, value_name = "FILE")]
        run: Option<PathBuf>,
        #[command(flatten)]
        machine: Machine,
    },
}

fn run(task: Task) -> Result<()> {
    let checkout = Checkout::current()?;
    match task {
        Task::Setup => setup::ensure().map(drop),
        Task::Module => checkout.build_module(&setup::ensure()?).map(drop),
        Task::Tools => checkout.build_tools().map(drop),
        Task::LintModule => checkout.lint_module(&setup::ensure()?),
        Task::Vm { run, machine } => {
            let job = match run {
                Some(file) => Job::script(&file)?,
                None if std::io::stdin().is_terminal() => Job::shell(checkout.top()),
                None => Job::commands(checkout.top(), std::io::read_to_string(std::io::stdin())?),
            };
            vm::run(&checkout, &setup::ensure()?, &machine, &job, &mut std::io::stdout())
        }
    }
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
