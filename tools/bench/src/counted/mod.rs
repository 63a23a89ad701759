// SPDX-License-Identifier: GPL-2.0

//! The parts that run under the counted clock, where a nanosecond is an instruction.

mod clock;
pub mod cost;
pub mod crowd;
mod cut;

/// The filesystem that the others are compared with.
const BASELINE: &str = "ext4";
const OURS: &str = "sagafs";

/// A figure for each of `rows`, for each filesystem.
struct Table<'a> {
    rows: Vec<&'static str>,
    columns: Vec<(&'a str, Vec<f64>)>,
}

impl Table<'_> {
    fn column(&self, filesystem: &str) -> Option<&[f64]> {
        self.columns.iter().find(|(name, _)| *name == filesystem).map(|(_, it)| &it[..])
    }

    fn print_line(&self, title: &str, cell: impl Fn(&str, &[f64]) -> String) {
        let cells = self.columns.iter().map(|(name, it)| format!("{:>10}", cell(name, it)));
        println!("{title:44}{}", cells.collect::<String>());
    }

    fn print(&self, title: &str) {
        println!();
        self.print_line(title, |name, _| name.to_owned());
        for (index, row) in self.rows.iter().enumerate() {
            self.print_line(&format!("  {row}"), |_, figures| format!("{:.0}", figures[index]));
        }
    }
}

fn verdict(what: &str, figure: f64, most: f64) {
    let verdict = if figure <= most { "met" } else { "MISSED" };
    println!("  {verdict:8}{what}: {figure:.2}, and at most {most:.2}");
}

/// Of the ratios of `figures` to `baseline`.
fn geometric_mean(figures: &[f64], baseline: &[f64]) -> f64 {
    let logarithms = figures.iter().zip(baseline).map(|(figure, base)| (figure / base).ln());
    (logarithms.sum::<f64>() / figures.len() as f64).exp()
}

#[test]
fn the_mean_is_of_ratios() {
    assert!((geometric_mean(&[2.0, 80.0], &[1.0, 10.0]) - 4.0).abs() < 1e-9);
}
