// SPDX-License-Identifier: GPL-2.0

//! The tests that run inside the VM. `make test-vm` starts this program there.
//!
//! Each test is a process of its own, so that a SIGBUS fails only that test, and starts in the root
//! of a fresh filesystem. When it returns, the harness compares the whole tree before and after a
//! remount and runs fsck. The tests of POSIX behaviour also pass on ext4, which checks the tests.

mod harness;
mod tests;

use std::io::Write;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Instant;

use clap::Parser;

use harness::{Kind, Test};

#[derive(Parser)]
struct Options {
    /// The filesystem to test
    #[arg(long, value_enum, default_value_t = Kind::Sagafs)]
    filesystem: Kind,
    /// Run only the tests whose names contain one of these
    only: Vec<String>,
    /// Run this one test in this process
    #[arg(long, hide = true)]
    child: Option<String>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    if !Path::new("/run/sagafs/job").exists() {
        eprintln!("these tests format disks, so they run only in the VM of `make test-vm`");
        return ExitCode::FAILURE;
    }
    let mut tests = tests::ALL.concat();
    tests.retain(|test| test.applies_to(options.filesystem));

    if let Some(name) = options.child {
        let test = tests.iter().find(|test| test.name() == name).expect("no such test");
        test.run(options.filesystem);
        return ExitCode::SUCCESS;
    }

    tests.retain(|test| test.is_chosen_by(&options.only));
    if tests.is_empty() {
        eprintln!("no test's name contains any of {:?}", options.only);
        return ExitCode::FAILURE;
    }
    let Ok(()) = tests::stack::watch();
    // The host counts against this line, so that a test that never ran is a failure.
    println!("running {} tests", tests.len());
    let failures = tests.iter().filter(|test| !passes(test, options.filesystem)).count();
    ExitCode::from(u8::from(failures > 0))
}

fn passes(test: &Test, kind: Kind) -> bool {
    let name = test.name();
    print!("test {name} ... ");
    std::io::stdout().flush().expect("cannot write the results");
    // On the console, this says which test a fault in the kernel belongs to.
    std::fs::write("/dev/kmsg", format!("test {name}\n")).expect("cannot write to the kernel log");

    let start = Instant::now();
    let mut child = Command::new("/proc/self/exe");
    child.args(["--filesystem", kind.name(), "--child", &name]);
    let output = child.output().expect("cannot start the test");
    let passed = output.status.success();
    let verdict = if passed { "ok".into() } else { format!("FAILED, {}", output.status) };
    println!("{verdict} ({:.1} s)", start.elapsed().as_secs_f64());
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    for line in printed.lines().filter(|line| !line.is_empty() && !line.contains("RUST_BACKTRACE"))
    {
        println!("    {line}");
    }
    if !passed {
        harness::clean_up();
    }
    passed
}
