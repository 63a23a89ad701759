//! The faults that the simulator must catch.

use anyhow::{Context, Result};

/// One expression of the core, and what stands in for it.
pub struct Mutant {
    pub name: &'static str,
    /// Under `fs/sagafs/core`.
    pub file: &'static str,
    /// The expression is the first one after this text.
    pub after: &'static str,
    pub expression: &'static str,
    pub instead: &'static str,
}

impl Mutant {
    /// Puts it, behind its switch, in the `text` of its file.
    pub fn plant(&self, text: &mut String) -> Result<()> {
        let Self { name, file, after, expression, instead } = self;
        let start = text.find(after).and_then(|from| Some(from + text[from..].find(expression)?));
        let start =
            start.with_context(|| format!("{file} has no `{expression}` after `{after}`"))?;
        let both =
            format!("(if crate::is_mutant({name:?}) {{ {instead} }} else {{ {expression} }})");
        text.replace_range(start..start + expression.len(), &both);
        Ok(())
    }
}

const fn mutant(
    name: &'static str,
    [file, after, expression, instead]: [&'static str; 4],
) -> Mutant {
    Mutant { name, file, after, expression, instead }
}

const FLUSH: &str = "self.disk.flush()";
const EXPORT: &str = "aggregate/transfer/export.rs";

pub const MUTANTS: &[Mutant] = &[
    mutant("no flush after a commit", ["log/journal.rs", "pub fn commit", FLUSH, "Ok(())"]),
    mutant(
        "no flush before the superblock",
        ["log/checkpoint.rs", "fn write_cut", FLUSH, "Ok(())"],
    ),
    mutant("no flush after the superblock", ["log/checkpoint.rs", "write_slot(&", FLUSH, "Ok(())"]),
    mutant("no flush at mount", ["log/checkpoint.rs", "fn begin_epoch", FLUSH, "Ok(())"]),
    mutant(
        "writing goes on after a failed flush",
        ["log/disk.rs", "fn flush", "self.halt(error)", "error"],
    ),
    mutant(
        "a segment is reused before its checkpoint is durable",
        ["log/heads.rs", "fn take_segment", "segment.stamp <= self.durable.0", "true"],
    ),
    mutant(
        "a segment is reused under a read",
        ["log/heads.rs", "fn take_segment", "self.log.pins.holds(id)", "false"],
    ),
    mutant(
        "a segment is discarded under a read",
        ["log/checkpoint.rs", "fn discard_released", "self.pins.holds(id)", "false"],
    ),
    mutant(
        "a write in flight does not keep its segment open",
        [
            "log/heads.rs",
            "fn is_idle",
            "self.leases.load(SeqCst) == 0",
            "self.leases.load(SeqCst) <= 1",
        ],
    ),
    mutant(
        "no space is reserved",
        ["aggregate/room.rs", "fn reserve", "self.log.try_reserve(blocks)", "true"],
    ),
    mutant(
        "replay does not check a commit's data",
        ["log/replay.rs", "pub fn replay", "self.has_its_data(&commit, buffer)", "Ok(true)"],
    ),
    mutant(
        "replay accepts a torn record",
        ["format/record.rs", "pub fn decode", "crc32c(&record[4..]) == checksum", "true"],
    ),
    mutant(
        "replay accepts the records of another mount",
        ["format/record.rs", "pub fn decode", "header.epoch == epoch", "true"],
    ),
    mutant(
        "a commit uses runway that no checkpoint names yet",
        ["log/journal.rs", "fn usable", "self.unannounced", "0"],
    ),
    mutant(
        "a commit follows a gap in the journal",
        ["log/journal.rs", "pub fn commit", "flushed < stream.gap_end", "false"],
    ),
    mutant(
        "a failed write leaves no gap in the journal",
        ["log/journal.rs", "fn write_commit", "self.record_gap()", "()"],
    ),
    mutant(
        "a checkpoint points at a failed write",
        ["log/checkpoint.rs", "fn write_cut", "self.staging.stranded()", "None"],
    ),
    mutant(
        "overwritten blocks stay live",
        ["vnode/data.rs", "fn bury", "self.events.push(event)", "Ok(())"],
    ),
    mutant(
        "a truncation keeps the end of the last block",
        ["vnode/data.rs", "fn resize", "extent.clipped(bytes)", "extent"],
    ),
    mutant(
        "data that a clone shares is freed",
        ["vnode/data.rs", "fn bury", "dead.birth <= self.floor", "false"],
    ),
    mutant(
        "a node that a clone shares is freed",
        ["fileset/dead.rs", "fn retire", "pointer.birth > self.floor", "true"],
    ),
    mutant(
        "a clone leaves no gap in the journal",
        ["aggregate/administer.rs", "fn edited", "self.log.record_gap()", "()"],
    ),
    mutant("the quota is not enforced", ["fileset/quota.rs", "fn admit", "passes(0)", "false"]),
    mutant(
        "an export relies on extents that a truncation had yet to remove",
        [EXPORT, "fn needs_whole", "old.trimming", "false"],
    ),
    mutant(
        "an export forgets the nameless files of its base's original",
        [EXPORT, "fn is_reborn", "self.vnode < base.next_vnode", "self.statuses[0].is_some()"],
    ),
    mutant(
        "an export misses that a shared block was cut short",
        ["aggregate/transfer/export_data.rs", "fn common_start", "kept == counts", "true"],
    ),
];
