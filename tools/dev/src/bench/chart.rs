// SPDX-License-Identifier: GPL-2.0

//! A chart in SVG: for each workload, a bar for each filesystem's time as a multiple of ext4's.

use super::samples::Samples;
use super::BASELINE;

const HEIGHT: f64 = 330.0;
const LEFT: f64 = 44.0;
/// Where the bars stand.
const FLOOR: f64 = 300.0;
/// The height of ext4's time.
const UNIT: f64 = 110.0;
/// A longer bar is cut off here, and shows its figure.
const RATIO_MAX: f64 = 2.0;
const GROUP_WIDTH: f64 = 92.0;
const GROUP_GAP: f64 = 18.0;

/// Colours that stay apart for the colour-blind.
fn colour(filesystem: &str) -> &'static str {
    match filesystem {
        "sagafs" => "#d55e00",
        "xfs" => "#56b4e9",
        "btrfs" => "#009e73",
        "f2fs" => "#0072b2",
        _ => "#999999",
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

fn rectangle([x, y, width, height]: [f64; 4], fill: &str) -> String {
    format!("<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{fill}\"/>\n")
}

pub fn draw(samples: &Samples, filesystems: &[&str]) -> String {
    let others: Vec<_> = filesystems.iter().copied().filter(|&name| name != BASELINE).collect();
    let ratios =
        |ratio: &dyn Fn(&str) -> f64| others.iter().map(|name| ratio(name)).collect::<Vec<_>>();
    let mut groups = vec![("geometric mean", ratios(&|name| samples.mean(name)))];
    for workload in samples.counted_workloads() {
        groups.push((workload, ratios(&|name| samples.ratio(name, workload))));
    }

    let width = LEFT + GROUP_WIDTH * groups.len() as f64;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {HEIGHT}\" \
         font-family=\"sans-serif\" font-size=\"12\">\n"
    );
    svg += &rectangle([0.0, 0.0, width, HEIGHT], "white");
    svg += &text(LEFT, 20.0, "start", "Time, as a multiple of ext4's. Shorter is better.");
    for (index, name) in others.iter().enumerate() {
        let x = LEFT + 80.0 * index as f64;
        svg += &(rectangle([x, 32.0, 11.0, 11.0], colour(name))
            + &text(x + 16.0, 42.0, "start", name));
    }
    for (ratio, label, shade) in [(0.5, "0.5", "#ddd"), (1.0, "ext4", "#555"), (2.0, "2", "#ddd")] {
        let y = FLOOR - UNIT * ratio;
        svg += &(rectangle([LEFT, y, width - LEFT, 1.0], shade)
            + &text(LEFT - 6.0, y + 4.0, "end", label));
    }
    let bar = (GROUP_WIDTH - GROUP_GAP) / others.len() as f64;
    for (group, (title, ratios)) in groups.iter().enumerate() {
        let start = LEFT + GROUP_WIDTH * group as f64;
        svg += &text(start + GROUP_WIDTH / 2.0, FLOOR + 18.0, "middle", title);
        for (index, &ratio) in ratios.iter().enumerate().filter(|(_, ratio)| !ratio.is_nan()) {
            let (x, height) =
                (start + GROUP_GAP / 2.0 + bar * index as f64, UNIT * ratio.min(RATIO_MAX));
            svg += &rectangle([x, FLOOR - height, bar - 1.0, height], colour(others[index]));
            if ratio > RATIO_MAX {
                // Neighbours take turns on two lines, so that they do not touch.
                let y = FLOOR - height - 4.0 - 12.0 * (index % 2) as f64;
                svg += &text(x + bar / 2.0, y, "middle", &format!("{ratio:.1}"));
            }
        }
    }
    svg + "</svg>\n"
}

#[cfg(test)]
mod tests {
    use super::super::samples::tests::lines;
    use super::*;

    #[test]
    fn bars_are_to_scale_and_one_that_is_cut_off_shows_its_figure() {
        let lines = lines(&[("ext4", "a", 2.0), ("sagafs", "a", 1.0), ("xfs", "a", 7.0)]);
        let svg = draw(&Samples::parse(&lines).unwrap(), &["ext4", "sagafs", "xfs", "f2fs"]);
        assert_eq!(svg.matches("height=\"55.0\" fill=\"#d55e00\"").count(), 2, "{svg}");
        assert_eq!(svg.matches("height=\"220.0\"").count(), 2);
        assert!(svg.contains(">3.5<") && !svg.contains("NaN"));
    }
}
