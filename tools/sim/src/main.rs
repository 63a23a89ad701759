//! Long runs of the simulator, and the replay of one seed.

mod amplification;
mod mutants;

use clap::Parser;
use sagafs_sim::run::{run, Profile, Tally};

/// Each round of a long run. Those that are slow for each crash state come less often.
const ROUND: &[(Profile, u64)] =
    &[(Profile::Faults, 12), (Profile::Full, 1), (Profile::Crashes, 6), (Profile::Model, 1)];

/// Runs the sagafs core against a model, on a disk that crashes and fails.
#[derive(Parser)]
enum Command {
    /// Runs one seed after another, until enough crash states were checked
    Run {
        /// How many crash states to check
        #[arg(long, default_value_t = 1_000_000)]
        states: u64,
        /// The first seed
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Make only runs of this kind, and this many
        #[arg(long, requires = "runs")]
        profile: Option<Profile>,
        /// How many runs to make of --profile
        #[arg(long, requires = "profile")]
        runs: Option<u64>,
    },
    /// Repeats one run, and prints each step
    Replay { profile: Profile, seed: u64 },
    /// Plants faults in a copy of the core, and requires the simulator to catch each
    Mutants {
        /// Test only the mutants whose names hold one of these
        words: Vec<String>,
    },
    /// Measures the write amplification of random overwrites on a disk that is kept full
    Amplification,
}

fn main() -> anyhow::Result<()> {
    let mut tally = Tally::default();
    match Command::parse() {
        Command::Mutants { words } => return mutants::test(&words),
        Command::Amplification => return amplification::measure_all(),
        Command::Replay { profile, seed } => tally = run(profile, seed, true),
        Command::Run { profile: Some(profile), runs, seed, .. } => (0..runs.unwrap_or(1))
            .for_each(|at| tally += run(profile, seed.wrapping_add(at), false)),
        Command::Run { states, seed, .. } => {
            while tally.crash_states < states {
                for &(profile, runs) in ROUND {
                    (0..runs)
                        .for_each(|_| tally += run(profile, seed.wrapping_add(tally.runs), false));
                }
                eprintln!("{} of {states} crash states", tally.crash_states);
            }
        }
    }
    print!("{tally}");
    Ok(())
}
