//! Planning repairs, the text of a plan, and applying one.
//!
//! The text is for people, and is never interpreted. Applying it plans again, and goes ahead only
//! if that gives the same text.

use crate::overlay::{read_around_faults, Overlay};
use crate::rebuild::rebuild;
use crate::superblocks::{self, Slots};
use crate::survey::Survey;
use crate::{check, Error, Finding, Loss, MapFault, Note, Options, Progress, Report, Result};
use crate::{Stage, VnodeFault};
use sagafs_core::format::{BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::BlockDevice;
use sha2::{Digest, Sha256};
use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

const TITLE: &str = "sagafs repair plan, format 1";
const FINGERPRINT: &str = "fingerprint: ";
const DATA_VERIFIED: &str = "file data: verified";
const DATA_NOT_READ: &str = "file data: not read";

/// One step of a plan. It displays as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Repair {
    /// Replay the journal and finish any deletion that is under way, as a mount would.
    Recover,

    /// Apply [`Finding::remedy`].
    Mend(Finding),
}

impl Display for Repair {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Repair::Recover => {
                write!(f, "the last mount left work undone -> finish it, as the next would")
            }

            Repair::Mend(finding) => write!(f, "{finding} -> {}", finding.remedy()),
        }
    }
}

/// Repairs that were made in memory, and left a clean aggregate there. It displays as a plan file.
pub struct Plan {
    /// What the check found.
    pub report: Report,
    /// What will be done about it.
    pub repairs: Vec<Repair>,
    device: Arc<dyn BlockDevice>,
    overlay: Arc<Overlay>,
    read_data: bool,
    /// See [`state_of`].
    state: [u8; 32],
}

/// Checks `device` and works out its repair. Never writes.
pub fn plan(device: &Arc<dyn BlockDevice>, options: &Options<'_>) -> Result<Plan> {
    let state = state_of(device)?;
    let mut survey = Survey::take(device, options)?;
    if !options.read_data && survey.report.findings.iter().any(needs_checksums) {
        drop(survey);
        return plan(device, &Options { read_data: true, ..*options });
    }
    let mut repairs = Vec::new();
    if !survey.report.is_clean() {
        options.tell(Stage::Rehearsal, 0, 1);
        rebuild(&mut survey)?;
        let is_pending = |note: &Note| matches!(note, Note::Recovered | Note::Deleting);
        repairs.extend(survey.report.notes.iter().any(is_pending).then_some(Repair::Recover));
        repairs.extend(survey.report.findings.iter().cloned().map(Repair::Mend));
    }
    let (report, overlay) = (std::mem::take(&mut survey.report), survey.overlay.clone());
    drop(survey);
    if !repairs.is_empty() {
        let repaired: Arc<dyn BlockDevice> = overlay.clone();
        if let Some(left) = check(&repaired, &Options::default())?.findings.first() {
            return Err(Error::Unrepairable(format!(
                "a fault would remain: {left}; `sagafs extract` may still save files"
            )));
        }
    }
    Ok(Plan {
        report,
        repairs,
        device: device.clone(),
        overlay,
        read_data: options.read_data,
        state,
    })
}

/// Whether an extent may point to blocks that are not its own, which only the checksums can tell.
fn needs_checksums(finding: &Finding) -> bool {
    use VnodeFault::{DataLost, NotInOrigin};
    match finding {
        Finding::Map(MapFault::MissingShares(_) | MapFault::MalformedShares(_)) => true,
        Finding::Map(MapFault::ReferenceCount { stated, found, .. }) => stated < found,
        Finding::Vnode { fault, .. } => {
            matches!(fault, DataLost { cause: Loss::InNode, .. } | NotInOrigin { .. })
        }
        _ => false,
    }
}

/// A hash of the superblocks and the journal. Every change by sagafs ends in one or the other.
fn state_of(device: &Arc<dyn BlockDevice>) -> Result<[u8; 32]> {
    let slots = Slots::read(device)?;
    let runway = slots.newest.runway.iter().map(|id| (id.place(0), SEGMENT_BLOCKS as usize));
    let mut hash = Sha256::new_with_prefix(device.size().to_le_bytes());
    for (place, blocks) in superblocks::places().map(|place| (place, 1)).chain(runway) {
        let mut bytes = vec![0; blocks * BLOCK_SIZE];
        read_around_faults(&**device, place, &mut bytes);
        hash.update(bytes);
    }
    Ok(hash.finalize().into())
}

impl Plan {
    /// Whether there is nothing to repair.
    pub fn is_empty(&self) -> bool {
        self.repairs.is_empty()
    }

    /// Whether any repair does. See [`Finding::loses_data`].
    pub fn loses_data(&self) -> bool {
        self.report.findings.iter().any(Finding::loses_data)
    }

    /// Writes the repairs to the device that they were planned on. If that fails or is cut short,
    /// nothing is lost, and the repair can be planned and applied again.
    pub fn apply(self) -> Result<()> {
        self.write(&Options::default())
    }

    fn write(&self, options: &Options<'_>) -> Result<()> {
        if state_of(&self.device)? != self.state {
            return Err(Error::DeviceChanged);
        }
        match self.is_empty() {
            true => Ok(()),
            false => self.overlay.replay(options),
        }
    }

    /// It covers the repairs too, so that new damage counts as a change of the device.
    fn fingerprint(&self) -> String {
        let mut hash = Sha256::new_with_prefix(self.state);
        self.repairs.iter().for_each(|repair| hash.update(format!("{repair}\n")));
        format!("{:x}", hash.finalize())
    }
}

impl Display for Plan {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{TITLE}\n{FINGERPRINT}{}", self.fingerprint())?;
        writeln!(f, "{}", if self.read_data { DATA_VERIFIED } else { DATA_NOT_READ })?;
        writeln!(f, "repairs: {}\n", self.repairs.len())?;
        self.repairs.iter().try_for_each(|repair| writeln!(f, "{repair}"))
    }
}

/// Makes the repairs in `plan_file`, and returns them. Refuses, with nothing written, if the device
/// or the plan has changed since the plan was made.
pub fn apply(
    device: &Arc<dyn BlockDevice>,
    plan_file: &[u8],
    progress: Option<&dyn Fn(Progress)>,
) -> Result<Vec<Repair>> {
    let text = decode(plan_file)?;
    let given = lines(&text);
    let read_data = match given[..] {
        [(_, TITLE), (_, second), (_, third), ..] if second.starts_with(FINGERPRINT) => match third
        {
            DATA_VERIFIED => true,
            DATA_NOT_READ => false,
            _ => return Err(Error::PlanChanged { line: given[2].0 }),
        },
        [(_, TITLE), ..] => return Err(Error::BadPlan("its heading is incomplete".into())),
        _ => return Err(Error::BadPlan(format!("it does not start with \"{TITLE}\""))),
    };
    let options = Options { read_data, progress };
    let plan = plan(device, &options)?;
    let fresh = plan.to_string();
    let fresh = lines(&fresh);
    let differs =
        |&index: &usize| given.get(index).map(|at| at.1) != fresh.get(index).map(|at| at.1);
    match (0..given.len().max(fresh.len())).find(differs) {
        None => plan.write(&options).map(|()| plan.repairs),
        Some(1) => Err(Error::DeviceChanged),
        Some(index) => {
            let line = given.get(index).map_or(text.lines().count() + 1, |(number, _)| *number);
            Err(Error::PlanChanged { line })
        }
    }
}

/// Takes UTF-8, or UTF-16 with a byte-order mark, as editors save them.
fn decode(file: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16(&units).ok()
    };
    let text = match file {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let text = text.ok_or_else(|| Error::BadPlan("it is not UTF-8 text".into()))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The lines that are neither blank nor comments, trimmed, with their numbers.
fn lines(text: &str) -> Vec<(usize, &str)> {
    let numbered = (1..).zip(text.lines().map(str::trim));
    numbered.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).collect()
}
