// SPDX-License-Identifier: GPL-2.0

//! The summary of one filesystem's results, or of two side by side, in reStructuredText.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::expected::Expected;
use crate::results::{Record, Results, Verdict};

/// A result, in the light of the list of expected failures.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Passed,
    /// The list is out of date.
    PassedThoughListed,
    FailedAsExpected,
    Failed,
    NotRun,
    Missing,
}

/// One filesystem's results for the chosen tests.
pub struct Column<'a> {
    filesystem: String,
    records: BTreeMap<String, Record>,
    expected: &'a Expected,
}

impl<'a> Column<'a> {
    pub fn read(results: &Results, tests: &[String], expected: &'a Expected) -> Result<Self> {
        let mut records = BTreeMap::new();
        for test in tests {
            records.extend(results.get(test)?.map(|record| (test.clone(), record)));
        }
        Ok(Self { filesystem: results.filesystem.clone(), records, expected })
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn is_as_expected(&self, tests: &[String]) -> bool {
        use Standing::*;
        self.count(tests, &[Failed, PassedThoughListed, Missing]) == 0
    }

    fn excuse(&self, test: &str) -> Option<&str> {
        self.expected.reason(&self.filesystem, test)
    }

    /// The list excuses neither a hang nor a fault in the kernel.
    fn standing(&self, test: &str) -> Standing {
        match (self.records.get(test).map(|record| record.verdict), self.excuse(test)) {
            (None, _) => Standing::Missing,
            (Some(Verdict::Passed), None) => Standing::Passed,
            (Some(Verdict::Passed), Some(_)) => Standing::PassedThoughListed,
            (Some(Verdict::NotRun), _) => Standing::NotRun,
            (Some(Verdict::Failed), Some(_)) => Standing::FailedAsExpected,
            (Some(_), _) => Standing::Failed,
        }
    }

    fn count(&self, tests: &[String], standings: &[Standing]) -> usize {
        tests.iter().filter(|test| standings.contains(&self.standing(test))).count()
    }

    fn remark(&self, test: &str) -> Option<String> {
        let Record { verdict, reason, .. } = self.records.get(test)?;
        match self.standing(test) {
            Standing::Failed => Some(format!("{verdict}: {reason}")),
            Standing::FailedAsExpected => Some(format!("expected: {}", self.excuse(test)?)),
            Standing::PassedThoughListed => Some("passed, but is listed as a failure".into()),
            _ => None,
        }
    }
}

const PASSES: &[Standing] = &[Standing::Passed, Standing::PassedThoughListed];

pub fn render(tests: &[String], columns: &[Column]) -> String {
    let mut parts = vec![table(&totals(tests, columns))];
    for column in columns {
        let builds: BTreeSet<_> = column.records.values().map(|record| &*record.build).collect();
        parts.push(format!(
            "{} ran on {}.\n",
            column.filesystem,
            Vec::from_iter(builds).join("; ")
        ));
    }
    if let [ours, theirs] = columns {
        parts.push(comparison(ours, theirs));
    }
    let details = [failures(tests, columns), reasons_not_run(columns)];
    parts.extend(details.iter().filter(|rows| rows.len() > 1).map(|rows| table(rows)));
    parts.join("\n")
}

fn row(title: &str, columns: &[Column], cell: impl Fn(&Column) -> String) -> Vec<String> {
    [title.to_owned()].into_iter().chain(columns.iter().map(cell)).collect()
}

fn totals(tests: &[String], columns: &[Column]) -> Vec<Vec<String>> {
    let counts = |title, standings| row(title, columns, |c| c.count(tests, standings).to_string());
    let seconds = |column: &Column| column.records.values().map(|r| r.seconds).sum::<u64>();
    vec![
        row(&format!("Of {} tests", tests.len()), columns, |column| column.filesystem.clone()),
        counts("Passed", PASSES),
        counts("Failed", &[Standing::Failed]),
        counts("Failed as expected", &[Standing::FailedAsExpected]),
        counts("Not run", &[Standing::NotRun]),
        counts("No result yet", &[Standing::Missing]),
        row("Minutes", columns, |column| seconds(column).div_ceil(60).to_string()),
    ]
}

fn comparison(ours: &Column, theirs: &Column) -> String {
    let shared: Vec<_> =
        ours.records.keys().filter(|test| theirs.records.contains_key(*test)).cloned().collect();
    let [our_passes, their_passes] = [ours, theirs].map(|column| column.count(&shared, PASSES));
    let percentage = (100 * our_passes).checked_div(their_passes);
    format!(
        "Of the {} tests with a result for both, {} passed {our_passes} and {} {their_passes}{}.\n",
        shared.len(),
        ours.filesystem,
        theirs.filesystem,
        percentage.map(|percentage| format!(": {percentage}% as many")).unwrap_or_default()
    )
}

fn failures(tests: &[String], columns: &[Column]) -> Vec<Vec<String>> {
    let mut rows = vec![["Test", "On", "Failure"].map(String::from).to_vec()];
    for column in columns {
        for test in tests {
            rows.extend(
                column.remark(test).map(|it| vec![test.clone(), column.filesystem.clone(), it]),
            );
        }
    }
    rows
}

/// The commonest reasons come first. One that names its filesystem shares a row with the other's.
fn reasons_not_run(columns: &[Column]) -> Vec<Vec<String>> {
    let mut counts = BTreeMap::<String, Vec<usize>>::new();
    for (index, column) in columns.iter().enumerate() {
        for record in column.records.values().filter(|record| record.verdict == Verdict::NotRun) {
            let reason = record.reason.replace(&column.filesystem, "FS");
            counts.entry(reason).or_insert_with(|| vec![0; columns.len()])[index] += 1;
        }
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by(|a, b| b.1.cmp(&a.1));
    let heading = columns.iter().map(|column| column.filesystem.clone());
    let mut rows = vec![heading.chain(["Not run, because".to_owned()]).collect()];
    for (reason, counts) in counts {
        rows.push(counts.iter().map(usize::to_string).chain([reason]).collect());
    }
    rows
}

/// The first row is the heading. The last column may run past its rule.
fn table(rows: &[Vec<String>]) -> String {
    const WIDEST_RULE: usize = 60;
    let width = |index: usize| rows.iter().map(|row| row[index].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(|index| width(index).min(WIDEST_RULE)).collect();
    let line = |cells: &Vec<String>| {
        let padded = cells.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  "));
        format!("{}\n", padded.collect::<String>().trim_end())
    };
    let rule = line(&widths.iter().map(|&width| "=".repeat(width)).collect());
    let body: String = rows[1..].iter().map(line).collect();
    format!("{rule}{}{rule}{body}{rule}", line(&rows[0]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use Verdict::*;

    fn tests(count: usize) -> Vec<String> {
        (1..=count).map(|number| format!("generic/{number:03}")).collect()
    }

    fn column<'a>(filesystem: &str, verdicts: &[Verdict], expected: &'a Expected) -> Column<'a> {
        let reason = format!("no {filesystem}");
        let record =
            |&verdict| Record { verdict, reason: reason.clone(), seconds: 1, build: "B".into() };
        let records = tests(verdicts.len()).into_iter().zip(verdicts.iter().map(record)).collect();
        Column { filesystem: filesystem.into(), records, expected }
    }

    #[test]
    fn the_list_excuses_only_a_plain_failure() {
        let expected = Expected::parse("generic/002 in place").unwrap();
        let is_fine = |verdicts| column("sagafs", verdicts, &expected).is_as_expected(&tests(2));
        assert!(is_fine(&[Passed, Failed]) && is_fine(&[NotRun, NotRun]));
        for bad in [
            &[Failed, Failed][..],
            &[Passed, Passed],
            &[Passed, Crashed],
            &[Passed, TimedOut],
            &[Passed],
        ] {
            assert!(!is_fine(bad), "{bad:?} was accepted");
        }
    }

    #[test]
    fn filesystems_are_compared_on_the_tests_that_both_have() {
        let expected = Expected::parse("generic/002 in place").unwrap();
        let ours = column("sagafs", &[Passed, Failed, NotRun, Passed], &expected);
        let report =
            render(&tests(4), &[ours, column("btrfs", &[Passed, Passed, NotRun], &expected)]);
        let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let lines: Vec<_> = report.lines().map(squeeze).collect();
        for line in [
            "Passed 2 2",
            "Failed as expected 1 0",
            "No result yet 0 1",
            "Of the 3 tests with a result for both, sagafs passed 1 and btrfs 2: 50% as many.",
            "generic/002 sagafs expected: in place",
            "1 1 no FS",
        ] {
            assert!(lines.contains(&line.to_owned()), "{line:?} is not in\n{report}");
        }
    }
}
