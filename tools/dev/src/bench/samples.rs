// SPDX-License-Identifier: GPL-2.0

//! What the filesystems scored in their turns, and the tables of it.

use anyhow::{Context, Result};

use super::BASELINE;

const MIB: f64 = (1 << 20) as f64;
/// A workload that is shown, but left out of the geometric mean. What follows it has a mean of its own.
const BESIDE_THE_MEAN: &str = "reread";

/// The figures in a line of sagafs-bench, in order.
#[derive(Clone, Copy, PartialEq)]
pub enum Figure {
    Seconds,
    Processor,
    Reads,
    MibRead,
    Writes,
    MibWritten,
    Flushes,
}

/// Each with its title, its unit, and the decimals to show.
const FIGURES: [(Figure, &str, f64, usize); 7] = [
    (Figure::Seconds, "Seconds (and times ext4's)", 1.0, 3),
    (Figure::Processor, "Processor seconds", 1.0, 2),
    (Figure::Reads, "Read requests", 1.0, 0),
    (Figure::MibRead, "MiB read", MIB, 1),
    (Figure::Writes, "Write requests", 1.0, 0),
    (Figure::MibWritten, "MiB written", MIB, 1),
    (Figure::Flushes, "Flushes", 1.0, 0),
];

struct Sample<'a> {
    filesystem: &'a str,
    workload: &'a str,
    figures: [f64; FIGURES.len()],
}

/// What has no sample is NaN, and is shown as a dash.
pub struct Samples<'a>(Vec<Sample<'a>>);

impl<'a> Samples<'a> {
    pub fn parse(lines: &'a str) -> Result<Self> {
        let parse = |line: &'a str| {
            let mut fields = line.split('\t');
            let (filesystem, workload) = fields.next().zip(fields.next())?;
            let figures: Vec<f64> =
                fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
            Some(Sample { filesystem, workload, figures: figures.try_into().ok()? })
        };
        let parse = |line| parse(line).with_context(|| format!("{line:?} is not a measurement"));
        lines.lines().map(parse).collect::<Result<_>>().map(Self)
    }

    /// In the order in which they ran.
    pub fn workloads(&self) -> Vec<&'a str> {
        let mut workloads = Vec::new();
        for sample in &self.0 {
            if !workloads.contains(&sample.workload) {
                workloads.push(sample.workload);
            }
        }
        workloads
    }

    /// Those that count in the geometric mean.
    pub fn counted_workloads(&self) -> Vec<&'a str> {
        self.workloads().into_iter().filter(|&name| name != BESIDE_THE_MEAN).collect()
    }

    /// The least, the median and the greatest of the rounds.
    pub fn range(&self, filesystem: &str, workload: &str, figure: Figure) -> [f64; 3] {
        let (at, unit) = (figure as usize, FIGURES[figure as usize].2);
        let rounds = self.0.iter().filter(|s| (s.filesystem, s.workload) == (filesystem, workload));
        let mut values: Vec<_> = rounds.map(|sample| sample.figures[at] / unit).collect();
        values.sort_by(f64::total_cmp);
        match values.len() {
            0 => [f64::NAN; 3],
            n => [values[0], (values[(n - 1) / 2] + values[n / 2]) / 2.0, values[n - 1]],
        }
    }

    pub fn median(&self, filesystem: &str, workload: &str, figure: Figure) -> f64 {
        self.range(filesystem, workload, figure)[1]
    }

    /// A time as a multiple of ext4's.
    pub fn ratio(&self, filesystem: &str, workload: &str) -> f64 {
        let seconds = |name| self.median(name, workload, Figure::Seconds);
        seconds(filesystem) / seconds(BASELINE)
    }

    /// The geometric mean of those.
    pub fn mean(&self, filesystem: &str) -> f64 {
        self.mean_of(filesystem, &self.counted_workloads())
    }

    fn mean_of(&self, filesystem: &str, workloads: &[&str]) -> f64 {
        let product: f64 = workloads.iter().map(|name| self.ratio(filesystem, name)).product();
        product.powf(1.0 / workloads.len() as f64)
    }

    /// A table for each figure, with a row for each workload and a column for each filesystem.
    pub fn report(&self, filesystems: &[&str]) -> String {
        let row = |title: &str, cell: &dyn Fn(&str) -> String| {
            let shown = |name| Some(cell(name)).filter(|it| !it.contains("NaN"));
            let cells =
                filesystems.iter().map(|it| format!("{:>15}", shown(it).unwrap_or("-".into())));
            format!("{title:27}{}\n", cells.collect::<String>())
        };
        let table = |title, cell: &dyn Fn(&str, &str) -> String| {
            let rows = self.workloads().into_iter();
            let rows = rows.map(|work| row(&format!("  {work}"), &|name| cell(name, work)));
            format!("\n{}{}", row(title, &str::to_owned), rows.collect::<String>())
        };
        let mut report = String::new();
        for (figure, title, _, decimals) in FIGURES {
            let value =
                |name: &str, work: &str| format!("{:.decimals$}", self.median(name, work, figure));
            if figure != Figure::Seconds {
                report += &table(title, &value);
                continue;
            }
            report += &table(title, &|name, work| {
                format!("{} ({:.2})", value(name, work), self.ratio(name, work))
            });
            let workloads = self.workloads();
            for group in workloads.split(|&it| it == BESIDE_THE_MEAN).filter(|it| !it.is_empty()) {
                let mean = |name: &str| format!("({:.2})", self.mean_of(name, group));
                report += &row("  geometric mean", &mean);
            }
            report += &table("Spread, of the median", &|name, work| {
                let [least, median, greatest] = self.range(name, work, figure);
                format!("{:.0}%", 100.0 * (greatest - least) / median)
            });
        }
        report
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// The lines of the guest for these times, with 3 MiB written in each.
    pub fn lines(times: &[(&str, &str, f64)]) -> String {
        let line = |(name, work, seconds): &_| {
            format!("{name}\t{work}\t{seconds}\t0\t0\t0\t0\t3145728\t0\n")
        };
        times.iter().map(line).collect()
    }

    #[test]
    fn the_report_has_medians_ratios_their_geometric_mean_and_the_spread() {
        let lines = lines(&[
            ("ext4", "a", 1.0),
            ("ext4", "a", 9.0),
            ("ext4", "a", 2.0),
            ("ext4", "b", 1.0),
            ("ext4", "reread", 1.0),
            ("ext4", "c", 1.0),
            ("xfs", "c", 3.0),
            ("xfs", "a", 4.0),
            ("xfs", "b", 7.0),
            ("xfs", "b", 9.0),
        ]);
        let report = Samples::parse(&lines).unwrap().report(&["ext4", "xfs"]);
        let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let rows: Vec<_> = report.lines().map(squeeze).collect();
        let expected = [
            "a 2.000 (1.00) 4.000 (2.00)",
            "b 1.000 (1.00) 8.000 (8.00)",
            "reread 1.000 (1.00) -",
            "c 1.000 (1.00) 3.000 (3.00)",
            "geometric mean (1.00) (4.00)",
            "geometric mean (1.00) (3.00)",
        ];
        assert_eq!(rows[2..8], expected);
        assert!(["a 400% 0%", "a 3.0 3.0"].iter().all(|&row| rows.contains(&row.into())));
        assert!(Samples::parse("ext4\ta\t1\n").is_err());
    }
}
