// SPDX-License-Identifier: GPL-2.0

//! The table of medians, ratios and targets.

/// A figure for each filesystem, or NaN where it has none.
pub type Figures = [f64; 2];

/// The samples of one thing, for each filesystem.
pub type Samples = [Vec<f64>; 2];

/// The name of a unit, and how many of it a sample of 1 is.
pub type Unit = (&'static str, f64);
pub const MILLISECONDS: Unit = ("ms", 1000.0);
pub const KIB: Unit = ("KiB", 1.0 / 1024.0);

/// What the first filesystem's figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

impl Target {
    fn judge(self, figure: f64) -> String {
        let (met, words, bound) = match self {
            Self::AtMost(bound) => (figure <= bound, "at most", bound),
            Self::Under(bound) => (figure < bound, "under", bound),
            Self::AtLeast(bound) => (figure >= bound, "at least", bound),
        };
        format!("{words} {bound}: {}", if met { "met" } else { "MISSED" })
    }
}

pub struct Report {
    columns: [&'static str; 2],
    section: String,
    /// Takes each line of the table, as soon as it is known.
    print: Box<dyn Fn(&str)>,
    samples: String,
}

impl Report {
    pub fn new(columns: [&'static str; 2], print: impl Fn(&str) + 'static) -> Self {
        Self { columns, section: String::new(), print: Box::new(print), samples: String::new() }
    }

    pub fn section(&mut self, title: &str) {
        self.section = title.into();
        (self.print)("");
        self.line(title, self.columns.map(String::from), "");
    }

    /// Adds a row of medians, and returns them in the samples' own unit.
    pub fn medians(&mut self, title: &str, (unit, factor): Unit, samples: &Samples) -> Figures {
        for (column, samples) in self.columns.iter().zip(samples) {
            let values: String = samples.iter().map(|s| format!("\t{:.3}", s * factor)).collect();
            self.samples += &format!("{column}\t{}\t{title}, {unit}{values}\n", self.section);
        }
        let medians = samples.each_ref().map(|samples| median(samples));
        self.row(&format!("{title}, {unit}"), medians.map(|median| median * factor), 1, "");
        medians
    }

    pub fn count(&mut self, title: &str, figures: Figures) {
        self.row(title, figures, 0, "");
    }

    pub fn target(&mut self, title: &str, figures: Figures, target: Target) {
        self.row(&format!("  {title}"), figures, 2, &target.judge(figures[0]));
    }

    fn row(&mut self, title: &str, figures: Figures, decimals: usize, verdict: &str) {
        let cell = |figure: f64| match figure.is_nan() {
            true => "-".into(),
            false => format!("{figure:.decimals$}"),
        };
        self.line(&format!("  {title}"), figures.map(cell), verdict);
    }

    fn line(&mut self, title: &str, [first, second]: [String; 2], verdict: &str) {
        (self.print)(format!("{title:52}{first:>10}{second:>10}  {verdict}").trim_end());
    }

    /// A line for each filesystem and row of medians, with tabs between the samples.
    pub fn samples(&self) -> &str {
        &self.samples
    }
}

pub fn ratios(above: Figures, below: Figures) -> Figures {
    [above[0] / below[0], above[1] / below[1]]
}

pub fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    match sorted.len() {
        0 => f64::NAN,
        count => (sorted[(count - 1) / 2] + sorted[count / 2]) / 2.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_judged_on_the_first_columns_median_and_missed_without_one() {
        let (sender, lines) = std::sync::mpsc::channel();
        let mut report = Report::new(["a", "b"], move |line| sender.send(line.to_owned()).unwrap());
        let few = report.medians("few", MILLISECONDS, &[vec![0.009, 0.001, 0.002], vec![0.001]]);
        let many = report.medians("many", MILLISECONDS, &[vec![0.003, 0.005], vec![0.007]]);
        report.target("ratio", ratios(many, few), Target::AtMost(2.0));
        report.target("ratio", ratios(many, few), Target::Under(2.0));
        report.target("none", [f64::NAN, 1.0], Target::AtLeast(0.0));
        let squeeze = |line: String| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let expected = [
            "few, ms 2.0 1.0",
            "many, ms 4.0 7.0",
            "ratio 2.00 7.00 at most 2: met",
            "ratio 2.00 7.00 under 2: MISSED",
            "none - 1.00 at least 0: MISSED",
        ];
        assert_eq!(lines.try_iter().map(squeeze).collect::<Vec<_>>(), expected);
    }
}
