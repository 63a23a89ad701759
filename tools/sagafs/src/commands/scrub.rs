//! `sagafs scrub`.

use crate::backend::{Backend, Intent, Target};
use crate::text::name::{escape, put_json};
use crate::text::{count, output, size::human};
use anyhow::{ensure, Result};
use sagafs_core::format::{FilesetId, Place, VnodeId, BLOCK_BYTES, COUNTER_MAX};
use sagafs_core::Finding;
use serde_json::{json, Value};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

/// How many vnodes of a bad node are looked for by name. A leaf holds fewer; a branch can cover
/// millions, and each search reads directories.
const NAMED_MAX: usize = 512;

/// Read all that is stored and verify it, healing what has a good copy
///
/// Damaged files are named by their paths in their filesets. The exit status is 1 if damage remains.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs scrub /mnt
  sagafs scrub --json /dev/vdb | jq -r '.damage[].path'")]
pub struct Scrub {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

/// One thing found, in both forms.
struct Note {
    text: String,
    json: Value,
    healed: bool,
}

impl Scrub {
    pub fn run(self) -> Result<()> {
        let aggregate = self.aggregate.open(Intent::Heal)?;
        // Damage that keeps these from being read is for the scrub itself to find.
        let (status, filesets) =
            (aggregate.status().ok(), aggregate.filesets().unwrap_or_default());
        let namer = Namer { aggregate: &*aggregate, names: RefCell::default() };
        let mut notes = Vec::new();
        let mut note = |note: Note| {
            let shown = if self.json { Ok(()) } else { output::line(&note.text) };
            notes.push(note);
            shown
        };
        if status.as_ref().is_some_and(|status| status.journal_damaged) {
            let text = "damaged: the journal, so some synced changes are missing".into();
            note(Note { text, json: json!({"kind": "journal"}), healed: false })?;
        }
        for fileset in filesets.iter().filter(|fileset| fileset.damaged) {
            let text = format!("damaged: fileset {}, which is read-only", escape(&fileset.name));
            note(namer.note("fileset", fileset.id, text))?;
        }

        let live = status.map_or(0, |status| status.report.live_blocks * BLOCK_BYTES);
        let progress = output::byte_progress("Scrubbing", live);
        let mut scrub = sagafs_core::Scrub::default();
        loop {
            match aggregate.scrub_step(&mut scrub)? {
                None => {}
                Some(Finding::Finished) => break,
                Some(Finding::Healed(place)) => note(copy("copy", place, true))?,
                Some(Finding::BadCopy(place)) => note(copy("copy", place, false))?,
                Some(Finding::BadCatalog(place)) => note(copy("catalog", place, false))?,
                Some(Finding::BadNode(fileset, vnodes)) => note(namer.bad_node(fileset, vnodes))?,
                Some(Finding::BadData(fileset, vnode, blocks)) => {
                    note(namer.bad_data(fileset, vnode, blocks))?
                }
            }
            progress.set_position(live.min(scrub.verified_blocks * BLOCK_BYTES));
        }
        drop(progress);
        aggregate.close()?;
        self.conclude(notes, scrub.verified_blocks * BLOCK_BYTES)
    }

    fn conclude(&self, notes: Vec<Note>, verified: u64) -> Result<()> {
        let (healed, damage): (Vec<_>, Vec<_>) = notes.into_iter().partition(|note| note.healed);
        if self.json {
            let list =
                |notes: &[Note]| notes.iter().map(|note| note.json.clone()).collect::<Value>();
            output::json(
                &json!({"verified": verified, "healed": list(&healed), "damage": list(&damage)}),
            )?;
        } else {
            let (verified, healed) = (human(verified), healed.len());
            output::line(format_args!(
                "Verified {verified}: {healed} healed, {} damaged",
                damage.len()
            ))?;
        }
        let advice = match damage.iter().all(|note| note.json["kind"] == "data") {
            true => "unless the device was away meanwhile, restore or delete the files named",
            false => "copy what you need, then run fsck.sagafs -y while it is unmounted",
        };
        let places = count(damage.len() as u64, "place");
        ensure!(damage.is_empty(), "{} is damaged in {places}; {advice}", self.aggregate.name());
        Ok(())
    }
}

/// A fault in what is stored twice.
fn copy(kind: &str, place: Place, healed: bool) -> Note {
    let offset = place.0 * BLOCK_BYTES;
    let what = match (kind, healed) {
        ("catalog", _) => "damaged: both copies of a catalog node",
        (_, true) => "healed: one copy of the superblock or of a catalog node",
        (_, false) => "damaged, and not writable: one copy of the superblock or of a catalog node",
    };
    let json = json!({"kind": kind, "device_offset": offset});
    Note { text: format!("{what}, at byte {offset} of the device"), json, healed }
}

/// Puts names to the numbers in a finding.
struct Namer<'a> {
    aggregate: &'a dyn Backend,
    /// The names of filesets, by id.
    names: RefCell<HashMap<u64, String>>,
}

impl Namer<'_> {
    fn fileset(&self, id: FilesetId) -> String {
        let mut names = self.names.borrow_mut();
        if !names.contains_key(&id.0) {
            // The fileset may be newer than the scrub.
            let filesets = self.aggregate.filesets().unwrap_or_default();
            names.extend(filesets.iter().map(|fileset| (fileset.id.0, escape(&fileset.name))));
        }
        names.entry(id.0).or_insert_with(|| format!("{:016x}", id.0)).clone()
    }

    fn note(&self, kind: &str, fileset: FilesetId, text: String) -> Note {
        Note { text, json: json!({"kind": kind, "fileset": self.fileset(fileset)}), healed: false }
    }

    fn bad_data(&self, fileset: FilesetId, vnode: VnodeId, blocks: Range<u64>) -> Note {
        let path = self.aggregate.path_of(fileset, vnode);
        let file = path.as_deref().map_or(format!("(vnode {}, with no path)", vnode.0), escape);
        let [offset, end] = [blocks.start, blocks.end].map(|block| block * BLOCK_BYTES);
        let (name, length) = (self.fileset(fileset), end - offset);
        let text = format!("damaged: {name}:{file}: {} at byte {offset}", human(length));
        let mut note = self.note("data", fileset, text);
        for (key, number) in [("vnode", vnode.0), ("offset", offset), ("length", length)] {
            note.json[key] = number.into();
        }
        match path {
            Some(path) => put_json(&mut note.json, "path", &path),
            None => note.json["path"] = Value::Null,
        }
        note
    }

    fn bad_node(&self, fileset: FilesetId, vnodes: Range<VnodeId>) -> Note {
        let (name, first) = (self.fileset(fileset), vnodes.start.0.max(VnodeId::ROOT.0));
        if vnodes.is_empty() {
            let text = format!("damaged: the dead list of fileset {name}, which holds no file");
            return self.note("dead_list", fileset, text);
        }
        let last = Some(vnodes.end.0 - 1).filter(|&last| last < COUNTER_MAX);
        let range = last.map_or(format!("from {first} on"), |last| format!("{first} to {last}"));
        let text = format!("damaged: a tree node of fileset {name}, with parts of vnodes {range}");
        let mut note = self.note("node", fileset, text);
        let mut files = Vec::new();
        for vnode in (first..vnodes.end.0).take(NAMED_MAX) {
            let Some(path) = self.aggregate.path_of(fileset, VnodeId(vnode)) else { continue };
            note.text += &format!("\n  {name}:{}", escape(&path));
            let mut file = json!({"vnode": vnode});
            put_json(&mut file, "path", &path);
            files.push(file);
        }
        note.json["first_vnode"] = first.into();
        note.json["last_vnode"] = last.into();
        note.json["files"] = files.into();
        note
    }
}
