// SPDX-License-Identifier: GPL-2.0

//! The program behind the Makefile.

use std::io::{self, stdin, stdout, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use sagafs_dev::bench;
use sagafs_dev::build::Checkout;
use sagafs_dev::setup::{self, Kernel};
use sagafs_dev::suite::{self, GuestOptions, Tally};
use sagafs_dev::vm::{self, Job, Machine};

/// Builds and runs sagafs. Start it from the top of the checkout, as the Makefile does.
#[derive(Parser)]
enum Task {
    /// Fill the cache with the Debian root, the kernel tree and the guest's image
    Setup,
    /// Build the module for one of the VM's kernels
    Module {
        #[arg(long, value_enum, default_value_t = Kernel::Stock)]
        kernel: Kernel,
    },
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
    /// Take a narrated tour of sagafs in a VM
    Demo,
    /// Run the linters, the native tests, the VM tests on both series, and those of the packages
    Test(GuestOptions),
    /// Run the linters
    Lint,
    /// Run the tests that need no VM
    TestNative,
    /// Run those of them that take no more than a few seconds
    TestQuick,
    /// Run the VM tests
    TestVm(GuestOptions),
    /// Run a few VM tests on the kernel series before the newest
    TestPrevious(GuestOptions),
    /// Run VM tests, and stress, on the debug kernel
    TestDebug(GuestOptions),
    /// Measure sagafs beside other filesystems
    Bench(bench::Options),
}

fn run(task: Task) -> Result<ExitCode> {
    let checkout = &Checkout::current()?;
    let boot = |machine, job| vm::run(checkout, &setup::ensure()?, &machine, &job, &mut stdout());
    let test_guest = |options, kernel| test(|tally| suite::guest(checkout, options, kernel, tally));
    match task {
        Task::Setup => _ = setup::ensure()?,
        Task::Module { kernel } => {
            let toolchain = setup::ensure()?;
            checkout.build_module(&toolchain, &toolchain.bootable(kernel)?)?;
        }
        Task::Tools => _ = checkout.build_tools()?,
        Task::LintModule => checkout.lint_module(&setup::ensure()?)?,
        Task::Vm { run: Some(file), machine } => boot(machine, Job::script(&file)?)?,
        Task::Vm { machine, .. } if stdin().is_terminal() => {
            boot(machine, Job::shell(checkout.top()))?
        }
        Task::Vm { machine, .. } => {
            boot(machine, Job::commands(checkout.top(), io::read_to_string(stdin())?))?
        }
        Task::Demo => boot(Machine::default(), Job::script(Path::new("tools/dev/guest/demo.sh"))?)?,
        Task::Bench(options) => bench::run(checkout, &options)?,
        Task::Lint => return Ok(test(|tally| suite::lint(checkout, tally))),
        Task::TestNative => return Ok(test(suite::native)),
        Task::TestQuick => return Ok(test(suite::quick)),
        Task::TestVm(options) => return Ok(test_guest(&options, Kernel::Stock)),
        Task::TestPrevious(options) => return Ok(test_guest(&options, Kernel::Previous)),
        Task::TestDebug(options) => return Ok(test_guest(&options, Kernel::Debug)),
        Task::Test(options) => return Ok(test(|tally| suite::all(checkout, &options, tally))),
    }
    Ok(ExitCode::SUCCESS)
}

fn test(parts: impl FnOnce(&mut Tally)) -> ExitCode {
    let mut tally = Tally::default();
    parts(&mut tally);
    ExitCode::from(u8::from(!tally.finish()))
}

fn main() -> ExitCode {
    run(Task::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
