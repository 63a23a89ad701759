//! `sagafs status`.

use crate::backend::{self, Intent, Target};
use crate::disk::SEGMENT_BYTES;
use crate::text::name::{escape, put_json};
use crate::text::table::{self, Align};
use crate::text::{count, output, size::human, time};
use anyhow::Result;
use sagafs_core::format::{Statistics, BLOCK_BYTES};
use sagafs_core::{Condition, Report};
use serde_json::{json, Value};
use uuid::Uuid;

/// The longest bar of the histogram.
const BAR_WIDTH: u64 = 40;

/// Show an aggregate's space, segments, cleaner and error counts
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs status /mnt
  sagafs status --json /dev/vdb | jq .space.free")]
pub struct Status {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let status = self.aggregate.open(Intent::Read)?.status()?;
        if self.json {
            return output::json(&to_json(&status));
        }
        output::line(summary(&status))?;
        output::line(format_args!("\n{}", histogram(&status.report.histogram)))
    }
}

/// The counts come from the disk, and may be anything.
fn bytes(blocks: u64) -> u64 {
    blocks.saturating_mul(BLOCK_BYTES)
}

/// The capacity, and what of it is used and free.
fn space(report: &Report) -> [u64; 3] {
    let [capacity, free] = [report.space.total_blocks, report.space.free_blocks].map(bytes);
    [capacity, capacity.saturating_sub(free), free]
}

/// Bytes written to the device for each byte of file data.
fn amplification(statistics: &Statistics) -> Option<f64> {
    let written = bytes(statistics.written_blocks) as f64;
    (statistics.user_bytes > 0).then(|| written / statistics.user_bytes as f64)
}

fn summary(status: &backend::Status) -> String {
    let (report, statistics) = (&status.report, &status.report.statistics);
    let mut state = String::from(if status.mounted { "mounted" } else { "not mounted" });
    let Condition { halted, device_away, device_full, damaged } = report.condition;
    let troubles = [
        (halted, ", HALTED by a fault: see dmesg, then unmount and run fsck.sagafs"),
        (status.journal_damaged, ", JOURNAL DAMAGED: copy what you need, then run fsck.sagafs -y"),
        (device_away, ", DEVICE AWAY: changes wait in memory until it is back"),
        (device_full, ", DEVICE FULL: extend what is behind it, or remove files and run fstrim"),
        (damaged, ", DAMAGE FOUND: sagafs scrub says where"),
    ];
    state.extend(troubles.into_iter().filter_map(|(is_so, text)| is_so.then_some(text)));
    let [capacity, used, free] = space(report);
    let percent = (used * 100).div_ceil(capacity.max(1));
    let [capacity, used, free] = [capacity, used, free].map(human);
    let Report { segments, free_segments, catalog_segments, retired_segments, .. } = report;
    let in_use: u64 = report.histogram.iter().sum();
    let (user, written) = (human(statistics.user_bytes), human(bytes(statistics.written_blocks)));
    let emptied = count(statistics.cleaned_segments, "segment");
    let Statistics { read_errors, write_errors, checksum_errors, commits, .. } = statistics;

    let mut fields = vec![("UUID", Uuid::from_bytes(status.uuid).to_string())];
    fields.extend((!status.label.is_empty()).then(|| ("Label", escape(&status.label))));
    fields.extend([
        ("Cell", Uuid::from_bytes(status.cell).to_string()),
        ("Created", format!("{} UTC", time::utc(status.created))),
        ("Format", report.format.to_string()),
        ("State", state),
        ("Size", human(segments * SEGMENT_BYTES)),
        ("Space", format!("{used} used of {capacity} ({percent}%), {free} free")),
        (
            "Segments",
            format!(
                "{in_use} in use, {free_segments} free, {catalog_segments} for the catalog, \
                 {retired_segments} retired"
            ),
        ),
        ("Log", format!("checkpoint {}, {}", report.generation.0, count(*commits, "commit"))),
        ("Written", format!("{written} to the device, for {user} of file data")),
        (
            "Write amplification",
            amplification(statistics).map_or("-".into(), |by| format!("{by:.2}")),
        ),
        ("Cleaner", format!("{emptied} emptied, {} moved", human(bytes(statistics.moved_blocks)))),
        ("Errors", format!("{read_errors} read, {write_errors} write, {checksum_errors} checksum")),
        (
            "Lost",
            format!(
                "{} given up, {} dropped by recovery",
                count(statistics.lost_writes, "write"),
                count(statistics.dropped_changes, "change")
            ),
        ),
    ]);
    table::fields(fields)
}

fn histogram(buckets: &[u64]) -> String {
    let most = buckets.iter().copied().max().unwrap_or(0).max(1);
    let mut rows = vec![["LIVE", "SEGMENTS", ""].map(String::from)];
    for (index, &segments) in buckets.iter().enumerate() {
        let [low, high] = [index, index + 1].map(|edge| edge * 100 / buckets.len());
        let bar = "#".repeat((segments * BAR_WIDTH).div_ceil(most) as usize);
        rows.push([format!("{low}-{high}%"), segments.to_string(), bar]);
    }
    let table = table::render([Align::Right, Align::Right, Align::Left], &rows);
    table.lines().map(str::trim_end).collect::<Vec<_>>().join("\n")
}

fn to_json(status: &backend::Status) -> Value {
    let (report, statistics) = (&status.report, &status.report.statistics);
    let [capacity, used, free] = space(report);
    let mut object = json!({
        "uuid": Uuid::from_bytes(status.uuid).to_string(),
        "cell": Uuid::from_bytes(status.cell).to_string(),
        "created": status.created,
        "mounted": status.mounted,
        "format": report.format,
        "halted": report.condition.halted,
        "device_away": report.condition.device_away,
        "device_full": report.condition.device_full,
        "damaged": report.condition.damaged,
        "journal_damaged": status.journal_damaged,
        "generation": report.generation.0,
        "commits": statistics.commits,
        "size": report.segments * SEGMENT_BYTES,
        "space": {"capacity": capacity, "used": used, "free": free, "live": bytes(report.live_blocks)},
        "segments": {
            "size": SEGMENT_BYTES,
            "total": report.segments,
            "in_use": report.histogram.iter().sum::<u64>(),
            "free": report.free_segments,
            "catalog": report.catalog_segments,
            "retired": report.retired_segments,
            "histogram": report.histogram,
        },
        "written": {"user": statistics.user_bytes, "device": bytes(statistics.written_blocks)},
        "write_amplification": amplification(statistics),
        "cleaner": {"segments": statistics.cleaned_segments, "moved": bytes(statistics.moved_blocks)},
        "errors": {
            "read": statistics.read_errors,
            "write": statistics.write_errors,
            "checksum": statistics.checksum_errors,
            "lost_writes": statistics.lost_writes,
            "dropped_changes": statistics.dropped_changes,
        },
    });
    put_json(&mut object, "label", &status.label);
    object
}
