// SPDX-License-Identifier: GPL-2.0

//! The program behind `make xfstests`.
//!
//! xfstests' own `check` runs and judges each test. This program deals the tests out to guests in
//! shards, follows what `check` prints, adds what the kernel's console says, and keeps a result for
//! each test as it ends. A test that has a result is not run again, so a run resumes.

mod expected;
mod report;
mod results;
mod run;
mod shard;
mod transcript;
mod tree;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{ensure, Result};
use clap::{Args, Parser};
use sagafs_dev::build::Checkout;

use expected::Expected;
use report::Column;
use results::Results;
use tree::Tree;

/// Runs xfstests in VMs. Start it from the top of the checkout, as the Makefile does.
#[derive(Parser)]
enum Task {
    /// Run the tests that have no result yet, and report
    Run {
        #[command(flatten)]
        choice: Choice,
        #[command(flatten)]
        options: run::Options,
    },
    /// Report the results that there are
    Report(Choice),
}

#[derive(Args)]
struct Choice {
    /// A tree of xfstests that has been built
    #[arg(long, value_name = "DIR")]
    tree: PathBuf,
    /// Generic tests and groups of them, with spaces between
    #[arg(long, default_value = "quick")]
    tests: String,
    #[arg(long, default_value = "sagafs", value_parser = ["sagafs", "btrfs", "ext4", "xfs"])]
    filesystem: String,
    /// Where the results are kept [default: build/xfstests/FILESYSTEM]
    #[arg(long, value_name = "DIR")]
    results: Option<PathBuf>,
    /// Other results to show beside them
    #[arg(long, value_name = "DIR")]
    beside: Option<PathBuf>,
}

/// Returns whether every chosen test has a result, and none is a surprise.
fn perform(task: Task) -> Result<bool> {
    let (choice, options) = match task {
        Task::Run { choice, options } => (choice, Some(options)),
        Task::Report(choice) => (choice, None),
    };
    let checkout = Checkout::current()?;
    let tree = Tree::open(&choice.tree)?;
    let tests = tree.select(&choice.tests)?;
    let expected = Expected::read(&checkout.top().join("tools/xfstests/expected-failures.txt"))?;
    let beside = choice.beside.as_deref().map(Results::open).transpose()?;
    let folder =
        choice.results.unwrap_or_else(|| checkout.output("xfstests").join(&choice.filesystem));

    if let Some(options) = options {
        let results = Results::create(&folder, &choice.filesystem)?;
        run::run(&checkout, &tree, &tests, &results, &expected, &options)?;
    }

    let all = [Results::open(&folder)?].into_iter().chain(beside);
    let columns = all.map(|results| Column::read(&results, &tests, &expected));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    ensure!(!columns[0].is_empty(), "{folder:?} has no result for any of these tests");
    print!("{}", report::render(&tests, &columns));
    Ok(columns[0].is_as_expected(&tests))
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(as_expected) => ExitCode::from(u8::from(!as_expected)),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
