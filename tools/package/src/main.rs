// SPDX-License-Identifier: GPL-2.0

//! The program behind `make deb` and `make test-package`.
//!
//! `deb` packs what `make install` stages. `trial` installs the packages in the clean system of
//! `clean_root`, and has `boot` start that twice: on ext4, and on sagafs.

mod boot;
#[cfg(test)]
mod check_kernel;
mod clean_root;
mod deb;
mod trial;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use sagafs_dev::build::Checkout;
use sagafs_dev::setup::Kernel;

use clean_root::Initramfs;

/// Builds and tests the packages. Start it from the top of the checkout, as the Makefile does.
#[derive(Parser)]
enum Task {
    /// Build the packages of the tools and of the module into build/deb
    Deb {
        /// The module to pack [default: its source, for DKMS]
        #[arg(long, value_name = "FILE")]
        module: Option<PathBuf>,
    },
    /// Build them, install them in a clean system, and boot that
    Test {
        /// The module to pack [default: its source, for DKMS]
        #[arg(long, value_name = "FILE")]
        module: Option<PathBuf>,
        #[arg(long, value_enum, default_value_t = Kernel::Stock)]
        kernel: Kernel,
        #[arg(long, value_enum, default_value_t = Initramfs::InitramfsTools)]
        initramfs: Initramfs,
    },
}

fn run(task: Task) -> Result<()> {
    let checkout = &Checkout::current()?;
    match task {
        Task::Deb { module } => {
            let packages = deb::build(module.as_deref(), &checkout.output("deb"))?;
            packages.iter().for_each(|package| println!("{}", package.display()));
            Ok(())
        }
        Task::Test { module, kernel, initramfs } => {
            trial::run(checkout, module.as_deref(), kernel, initramfs)
        }
    }
}

fn main() -> ExitCode {
    run(Task::parse()).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
