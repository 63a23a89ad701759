// SPDX-License-Identifier: GPL-2.0

//! What sagafs aims for, and whether a run meets it.

use super::samples::{Figure, Samples};
use super::{Part, BASELINE, RAW};
use crate::vm::DiskProfile;

const OURS: &str = "sagafs";

/// The most that a workload may cost on the cloud disk.
const COUNTERS: [(&str, Figure, &str, f64); 7] = [
    ("rand-write", Figure::Writes, "write requests", 150.0),
    ("append-fsync", Figure::MibWritten, "MiB written", 8.5),
    ("append-fsync", Figure::Writes, "write requests", 2050.0),
    ("append-fsync", Figure::Flushes, "flushes", 1010.0),
    ("safe-replace", Figure::MibWritten, "MiB written", 2.5),
    ("small-create", Figure::MibWritten, "MiB written", 55.0),
    ("small-read", Figure::Reads, "read requests", 2500.0),
];

/// A line for each target that the run has the figures for.
pub fn verdicts(samples: &Samples, part: Part, disk: DiskProfile, filesystems: &[&str]) -> String {
    let mut lines = String::new();
    let mut at_most = |what: String, value: f64, limit: f64| {
        if !value.is_nan() && !limit.is_nan() {
            let verdict = if value <= limit { "met" } else { "MISSED" };
            lines += &format!("  {verdict:8}{what}: {value:.2}, and at most {limit:.2}\n");
        }
    };
    let mean = samples.mean(OURS);
    let seconds = |name, workload| samples.range(name, workload, Figure::Seconds);
    match (part, disk) {
        (Part::Files, DiskProfile::Cloud) => {
            at_most("geometric mean".into(), mean, 0.6);
            for peer in filesystems.iter().filter(|&&name| name != OURS && name != BASELINE) {
                at_most(format!("geometric mean, beside {peer}'s"), mean, samples.mean(peer));
            }
            for work in samples.counted_workloads() {
                at_most(format!("{work}, times ext4's"), samples.ratio(OURS, work), 1.25);
                let (best, worst) = (seconds(OURS, work)[0], seconds("btrfs", work)[2]);
                at_most(format!("{work}, best seconds beside btrfs's worst"), best, worst);
                let raw = seconds(RAW, work)[1];
                at_most(
                    format!("{work}, seconds beside 90% of the disk's speed"),
                    seconds(OURS, work)[1],
                    raw / 0.9,
                );
            }
            for (work, figure, unit, limit) in COUNTERS {
                at_most(format!("{work}, {unit}"), samples.median(OURS, work, figure), limit);
            }
        }
        (Part::Files, _) => {
            at_most("geometric mean, beside btrfs's".into(), mean, samples.mean("btrfs"))
        }
        (Part::Latency, DiskProfile::Cloud) => {
            at_most("sync-p99, times ext4's".into(), samples.ratio(OURS, "sync-p99"), 1.0)
        }
        _ => {}
    }
    if lines.is_empty() {
        return lines;
    }
    format!("\nTargets\n{lines}")
}

#[cfg(test)]
mod tests {
    use super::super::samples::tests::lines;
    use super::*;

    #[test]
    fn a_target_is_met_or_missed_and_one_without_figures_is_left_out() {
        let lines = lines(&[("ext4", "safe-replace", 2.0), ("sagafs", "safe-replace", 1.0)]);
        let samples = Samples::parse(&lines).unwrap();
        let said = verdicts(&samples, Part::Files, DiskProfile::Cloud, &["ext4", "sagafs"]);
        let expected = "\nTargets\n  met     geometric mean: 0.50, and at most 0.60\n  \
            met     safe-replace, times ext4's: 0.50, and at most 1.25\n  \
            MISSED  safe-replace, MiB written: 3.00, and at most 2.50\n";
        assert_eq!(said, expected);
    }
}
