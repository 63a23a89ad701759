//! Shows that the simulator has teeth.
//!
//! Every mutant is planted in one temporary copy of the core, behind a switch that only the copy
//! has, so it is built once. With all switches off, the same runs must pass.

mod list;

use anyhow::{ensure, Context, Result};
use list::{Mutant, MUTANTS};
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

const CORE: &str = "fs/sagafs/core";
const CRATES: [&str; 5] = [CORE, "tools/dump", "tools/fsck", "tools/sim", "tools/testkit"];
/// A mutant that survives this many crash states has escaped.
const STATES: u64 = 50_000;
const SWITCH: &str = "
fn is_mutant(name: &str) -> bool {
    static CHOSEN: std::sync::OnceLock<std::string::String> = std::sync::OnceLock::new();
    CHOSEN.get_or_init(|| std::env::var(\"SAGAFS_MUTANT\").unwrap_or_default()) == name
}
";

/// Tests the mutants whose names hold any of `words`, or all if there are none.
pub fn test(words: &[String]) -> Result<()> {
    let is_chosen = |it: &&Mutant| words.is_empty() || words.iter().any(|w| it.name.contains(w));
    let chosen = Vec::from_iter(MUTANTS.iter().filter(is_chosen));
    ensure!(!chosen.is_empty(), "no mutant's name has any of {words:?}");
    let copy = tempfile::tempdir()?;
    let program = build(copy.path())?;
    let simulate = |mutant: &str, states: u64| {
        let mut command = Command::new(&program);
        command.args(["run", "--states", &states.to_string()]).env("SAGAFS_MUTANT", mutant);
        command.env("RUST_BACKTRACE", "0").output().context("cannot start the simulator")
    };
    let (mut escaped, mut furthest) = (0, 0);
    for Mutant { name, .. } in &chosen {
        let output = simulate(name, STATES)?;
        furthest = furthest.max(progress(&output));
        match verdict(&output) {
            Some(verdict) => println!("caught   {name}\n         {verdict:.150}"),
            None => {
                escaped += 1;
                println!("ESCAPED  {name}");
            }
        }
    }
    let control = simulate("", furthest + 1)?;
    ensure!(control.status.success(), "the runs fail with no mutant: {:?}", verdict(&control));
    println!("{} caught, {escaped} escaped", chosen.len() - escaped);
    ensure!(escaped == 0, "the simulator misses a mutant");
    Ok(())
}

/// The crash states of the rounds that ended.
fn progress(output: &Output) -> u64 {
    let text = String::from_utf8_lossy(&output.stderr);
    let counts = text.lines().filter_map(|line| line.split_once(" of ")?.0.parse().ok());
    counts.max().unwrap_or(0)
}

/// The seed and the message of a run that failed.
fn verdict(output: &Output) -> Option<String> {
    let text = String::from_utf8_lossy(&output.stderr);
    let (_, seed) = text.lines().find(|line| line.starts_with("seed "))?.split_once("replay ")?;
    let message = text.lines().skip_while(|line| !line.contains("panicked at")).nth(1)?;
    Some(format!("{seed}: {message}"))
}

/// Builds the simulator on a mutated core in the folder `copy`. Returns the program.
fn build(copy: &Path) -> Result<std::path::PathBuf> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    for part in CRATES.into_iter().chain(["Cargo.toml", "Cargo.lock"]) {
        copy_sources(&checkout.join(part), &copy.join(part))?;
    }
    for mutant in MUTANTS {
        let path = copy.join(CORE).join(mutant.file);
        let mut text = fs::read_to_string(&path)?;
        mutant.plant(&mut text)?;
        fs::write(path, text)?;
    }
    let root = copy.join(CORE).join("lib.rs");
    fs::write(&root, format!("#![allow(warnings)]\n{}{SWITCH}", fs::read_to_string(&root)?))?;

    // Kept between runs, for the dependencies' sake.
    let target = checkout.join("target/mutants");
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["build", "--quiet", "--package", "sagafs-sim", "--target-dir"]).arg(&target);
    cargo.env("CARGO_INCREMENTAL", "0").current_dir(copy);
    ensure!(cargo.status().context("cannot start cargo")?.success(), "the mutants do not build");
    Ok(target.join("debug/sagafs-sim"))
}

fn copy_sources(from: &Path, to: &Path) -> Result<()> {
    if from.is_file() {
        return Ok(fs::write(to, fs::read(from)?)?);
    }
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        // Leaves out other workspaces, with their build products.
        if !from.join(&name).join("Cargo.lock").exists() {
            copy_sources(&from.join(&name), &to.join(&name))?;
        }
    }
    Ok(())
}
