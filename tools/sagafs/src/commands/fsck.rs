//! `fsck.sagafs`: the command line of the crate `sagafs-fsck`, with the exit codes of fsck(8).

use crate::disk::{mounts, Access, Disk};
use crate::text::name::{put_json, show};
use crate::text::{advice, count, output, size::human};
use anyhow::{ensure, Context, Result};
use indicatif::ProgressBar;
use sagafs_core::format::BLOCK_BYTES;
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_fsck::{Error, Finding, Options, Plan, Progress, Repair, Report};
use serde_json::{json, Value};
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

/// The exit code when the check itself could not be done.
const FAILED: u8 = 8;
/// The exit code for a wrong command line.
pub const USAGE: u8 = 16;
/// No more than this of a file is read as a plan, in case it is an image.
const PLAN_MAX: u64 = 256 << 20;

/// Check an unmounted aggregate, and repair it
///
/// With none of -n, -p, -y, --plan and --apply, it asks before it repairs if its input is a
/// terminal, and otherwise only checks.
#[derive(clap::Parser)]
#[command(
    name = "fsck.sagafs",
    version,
    after_help = "Exit status:
  0 clean, 1 repaired, 4 faults remain, 8 could not check, 16 wrong usage

Examples:
  fsck.sagafs -n -f /dev/vdb
  fsck.sagafs -y disk.img
  fsck.sagafs --plan repairs.txt /dev/vdb; fsck.sagafs --apply repairs.txt /dev/vdb"
)]
pub struct Fsck {
    /// Check every structure, and change nothing
    #[arg(short = 'n', group = "mode")]
    check: bool,
    /// For booting: return at once if it is sound, and make only repairs that lose nothing
    #[arg(short = 'p', visible_short_alias = 'a', group = "mode")]
    preen: bool,
    /// Check everything, and make every repair without asking
    #[arg(short = 'y', group = "mode")]
    repair: bool,
    /// Write the repairs to FILE, and change nothing
    #[arg(long, value_name = "FILE", group = "mode")]
    plan: Option<PathBuf>,
    /// Make the repairs in FILE, unless the device has changed since
    #[arg(long, value_name = "FILE", group = "mode")]
    apply: Option<PathBuf>,
    /// With -n or -p, check everything, including all file data
    #[arg(short, long)]
    force: bool,
    /// Take back a disk that was wiped, or that holds something else now, which destroys that
    #[arg(long, conflicts_with = "preen")]
    reclaim: bool,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
    /// A block device, or an image file
    device: PathBuf,
}

/// How the aggregate was left. Each is its exit code.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Clean = 0,
    Repaired = 1,
    Faulty = 4,
}

struct Outcome {
    verdict: Verdict,
    /// There is none after a quick look, or after applying a plan.
    report: Option<Report>,
    /// The repairs that were made.
    repairs: Vec<Repair>,
    /// What to know or do next.
    advice: String,
}

impl Outcome {
    /// Nothing was changed. The advice is for the case that there are faults.
    fn checked(report: Report, advice: impl Into<String>) -> Self {
        let (verdict, advice) = match report.is_clean() {
            true => (Verdict::Clean, String::new()),
            false => (Verdict::Faulty, advice.into()),
        };
        Self { verdict, report: Some(report), repairs: Vec::new(), advice }
    }

    fn repaired(report: Option<Report>, repairs: Vec<Repair>) -> Self {
        let verdict = if repairs.is_empty() { Verdict::Clean } else { Verdict::Repaired };
        Self { verdict, report, repairs, advice: String::new() }
    }
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        let worked = self.work(&output::stage_progress());
        let outcome = match worked {
            Ok(outcome) => outcome,
            Err(error) if matches!(error.downcast_ref(), Some(Error::Unrepairable(_))) => {
                let advice = error.to_string();
                Outcome { verdict: Verdict::Faulty, report: None, repairs: Vec::new(), advice }
            }
            Err(error) => {
                match error.is::<Error>() {
                    true => output::warn(format_args!("{}: {error}", show(&self.device))),
                    false => output::warn(format_args!("{error:#}{}", advice::after(&error))),
                }
                return ExitCode::from(FAILED);
            }
        };
        let shown = match self.json {
            true => output::json(&self.to_json(&outcome)),
            false => output::line(self.to_text(&outcome)),
        };
        match shown {
            Err(error) if !output::is_closed_pipe(&error) => {
                output::warn(format_args!("{error:#}"));
                ExitCode::from(outcome.verdict as u8 | FAILED)
            }
            _ => ExitCode::from(outcome.verdict as u8),
        }
    }

    fn open(&self, access: Access) -> Result<Arc<dyn BlockDevice>> {
        self.adopt(Disk::open(&self.device, access)?)
    }

    fn adopt(&self, disk: Disk) -> Result<Arc<dyn BlockDevice>> {
        if !self.reclaim {
            disk.refuse_foreign(&self.device)?;
        }
        Ok(Arc::new(disk))
    }

    fn work(&self, bar: &ProgressBar) -> Result<Outcome> {
        let progress = |Progress { stage, done, total }| {
            bar.set_message(stage.to_string());
            bar.update(|state| {
                state.set_len(total);
                state.set_pos(done);
            });
        };
        let usual = Options { read_data: self.force, progress: Some(&progress) };
        let thorough = Options { read_data: true, ..usual };

        if let Some(file) = &self.plan {
            return self.write_plan(file, &thorough);
        }
        if let Some(file) = &self.apply {
            let (device, mut text) = (self.open(Access::Write)?, Vec::new());
            let read = File::open(file).and_then(|file| file.take(PLAN_MAX).read_to_end(&mut text));
            read.with_context(|| format!("cannot read {}", show(file)))?;
            return Ok(Outcome::repaired(
                None,
                sagafs_fsck::apply(&device, &text, usual.progress)?,
            ));
        }
        if self.preen {
            return self.preen(&usual);
        }
        if self.check || (!self.repair && (self.json || !io::stdin().is_terminal())) {
            let report = sagafs_fsck::check(&self.open(Access::Read)?, &usual)?;
            let mut outcome = Outcome::checked(report, "-y repairs, and --plan FILE shows how");
            if outcome.verdict == Verdict::Clean && !self.force {
                outcome.advice = "-f also verifies file data".into();
            }
            return Ok(outcome);
        }
        let device = self.open(Access::Write)?;
        let plan = sagafs_fsck::plan(&device, &thorough)?;
        if !self.repair && !plan.is_empty() && !bar.suspend(|| confirm(&plan))? {
            return Ok(Outcome::checked(plan.report, "nothing was changed"));
        }
        let mut outcome = carry_out(plan)?;
        if let [before @ (1..), after] = sagafs_fsck::retry_retired(&device)? {
            let tried = count(before, "retired segment");
            outcome.advice = format!("{} of {tried} given back", before.saturating_sub(after));
        }
        Ok(outcome)
    }

    fn preen(&self, options: &Options<'_>) -> Result<Outcome> {
        // fstab has a line for each fileset, and the first may be mounted when the next is checked.
        let is_mounted = |found| mounts::of(&found).iter().any(|mount| mount.is_sagafs);
        if !self.force && self.device.metadata().is_ok_and(is_mounted) {
            let advice = "it is mounted, so it passed the module's checks".into();
            return Ok(Outcome { advice, ..Outcome::repaired(None, Vec::new()) });
        }
        // A sound aggregate passes on a read-only device too.
        let device = match self.force || self.device.is_file() {
            true => self.open(Access::Read)?,
            // A claim on the device would fail the mount of another line, which may be under way.
            false => self.adopt(Disk::glance_at(&self.device)?)?,
        };
        let is_sound = match self.force {
            true => sagafs_fsck::check(&device, options)?.is_clean(),
            false => sagafs_fsck::preen(&device)?.is_empty(),
        };
        if is_sound {
            return Ok(Outcome::repaired(None, Vec::new()));
        }
        drop(device);
        let plan = sagafs_fsck::plan(&self.open(Access::Write)?, options)?;
        if plan.loses_data() {
            let advice = "repair may lose data: see how with --plan FILE, or accept it with -y";
            return Ok(Outcome::checked(plan.report, advice));
        }
        carry_out(plan)
    }

    fn write_plan(&self, file: &Path, options: &Options<'_>) -> Result<Outcome> {
        let name = show(file);
        ensure!(!crate::disk::is_disk(file), "{name} is a disk; name another file for the plan");
        let identity = |path| rustix::fs::stat(path).map(|stat| crate::host::Identity::of(&stat));
        let is_the_device = identity(file).is_ok_and(|file| identity(&self.device) == Ok(file));
        ensure!(!is_the_device, "{name} is the disk; name another file for the plan");
        let plan = sagafs_fsck::plan(&self.open(Access::Read)?, options)?;
        fs::write(file, plan.to_string()).with_context(|| format!("cannot write {name}"))?;
        Ok(Outcome::checked(plan.report, format!("read {name}, then repair with --apply {name}")))
    }

    fn to_text(&self, outcome: &Outcome) -> String {
        let mut lines = Vec::new();
        if let Some(report) = &outcome.report {
            lines.extend(report.notes.iter().map(|note| format!("note: {note}")));
        }
        lines.extend(outcome.repairs.iter().map(Repair::to_string));
        let mut summary = match (outcome.verdict, &outcome.report) {
            (Verdict::Clean, None) => "clean".into(),
            (Verdict::Clean, Some(Report { totals, .. })) => format!(
                "clean, {}, {}, {} of {} in use",
                count(totals.filesets, "fileset"),
                count(totals.vnodes, "file"),
                human(totals.live_blocks * BLOCK_BYTES),
                human(totals.blocks * BLOCK_BYTES),
            ),
            (Verdict::Repaired, _) => {
                format!("{} made", count(outcome.repairs.len() as u64, "repair"))
            }
            (Verdict::Faulty, None) => "damaged".into(),
            (Verdict::Faulty, Some(Report { findings, .. })) => {
                lines.extend(findings.iter().map(Finding::to_string));
                count(findings.len() as u64, "fault")
            }
        };
        if !outcome.advice.is_empty() {
            summary += &format!("; {}", outcome.advice);
        }
        lines.push(format!("{}: {summary}", show(&self.device)));
        lines.join("\n")
    }

    fn to_json(&self, outcome: &Outcome) -> Value {
        let mended = outcome.repairs.iter().filter_map(|repair| match repair {
            Repair::Mend(finding) => Some(finding),
            Repair::Recover => None,
        });
        let report = outcome.report.as_ref();
        let findings: Vec<_> =
            report.map_or(mended.collect(), |report| report.findings.iter().collect());
        let notes = report.iter().flat_map(|report| &report.notes).map(ToString::to_string);
        let mut object = json!({
            "state": match outcome.verdict {
                Verdict::Clean => "clean",
                Verdict::Repaired => "repaired",
                Verdict::Faulty => "faulty",
            },
            "findings": findings.into_iter().map(finding_to_json).collect::<Value>(),
            "notes": notes.collect::<Value>(),
            "advice": Some(&outcome.advice).filter(|advice| !advice.is_empty()),
            "totals": report.map(|Report { totals, .. }| json!({
                "filesets": totals.filesets,
                "files": totals.vnodes,
                "live": totals.live_blocks * BLOCK_BYTES,
                "size": totals.blocks * BLOCK_BYTES,
            })),
        });
        put_json(&mut object, "device", self.device.as_os_str().as_bytes());
        object
    }
}

fn finding_to_json(finding: &Finding) -> Value {
    let mut object = json!({
        "message": finding.to_string(),
        "remedy": finding.remedy(),
        "loses_data": finding.loses_data(),
    });
    if let Finding::Vnode { fileset, vnode, path, .. } = finding {
        object["fileset"] = fileset.as_str().into();
        object["vnode"] = vnode.0.into();
        path.iter().for_each(|path| put_json(&mut object, "path", path));
    }
    object
}

fn carry_out(plan: Plan) -> Result<Outcome> {
    let outcome = Outcome::repaired(Some(plan.report.clone()), plan.repairs.clone());
    plan.apply()?;
    Ok(outcome)
}

/// Shows the repairs, and asks once for them all, since they were worked out together.
fn confirm(plan: &Plan) -> Result<bool> {
    let mut question: String = plan.repairs.iter().map(|repair| format!("{repair}\n")).collect();
    question +=
        if plan.loses_data() { "Some data will be lost. " } else { "No data will be lost. " };
    output::bytes(format!("{question}Repair? [y/N] ").as_bytes())?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
