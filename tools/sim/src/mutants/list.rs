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

const FLUSH: &str = "self.volume.flush()";
const EXPORT: &str = "transfer/export.rs";

pub const MUTANTS: &[Mutant] = &[
    mutant(
        "shares that change after the cut are in the checkpoint",
        ["space/shares.rs", "fn note_with_shares", "map.deferred.is_on", "false"],
    ),
    mutant(
        "a frozen node keeps provisional pointers",
        ["space/frozen.rs", "fn encode_entry", "resolve_in(earlier, child)", "None"],
    ),
    mutant("no flush after a commit", ["journal/mod.rs", "pub fn commit", FLUSH, "Ok(())"]),
    mutant("no flush before the superblock", ["checkpoint/cut.rs", "fn publish", FLUSH, "Ok(())"]),
    mutant("no flush after the superblock", ["checkpoint/cut.rs", "write_slot(", FLUSH, "Ok(())"]),
    mutant("no flush at mount", ["checkpoint/mod.rs", "fn start_writing", FLUSH, "Ok(())"]),
    mutant(
        "writing goes on after a failed flush",
        ["volume/mod.rs", "fn flush", "self.halt(error)", "error"],
    ),
    mutant(
        "a segment is reused before its checkpoint is durable",
        [
            "space/allocator.rs",
            "fn first_free",
            "segment.stamp > self.durable.0.max(from.stamp)",
            "false",
        ],
    ),
    mutant(
        "a segment is reused under a read",
        ["space/allocator.rs", "fn first_free", "space.volume.is_pinned(id)", "false"],
    ),
    mutant(
        "a segment is discarded under a read",
        ["space/seal.rs", "fn discard_released", "self.volume.is_pinned(id)", "false"],
    ),
    mutant(
        "a write in flight does not keep its segment open",
        [
            "volume/leases.rs",
            "fn is_idle",
            "self.leases.load(SeqCst) == 0",
            "self.leases.load(SeqCst) <= 1",
        ],
    ),
    mutant(
        "no space is reserved",
        [
            "fileset/quota.rs",
            "Measure::Allocated, blocks, grace",
            "space.try_reserve(blocks)",
            "true",
        ],
    ),
    mutant(
        "replay does not check a commit's data",
        ["journal/replay.rs", "fn replay_commit", "found == digest", "true"],
    ),
    mutant(
        "a record that shares its flush has only a CRC",
        ["journal/stream.rs", "is_keyed:", "!has_barrier", "false"],
    ),
    mutant(
        "data that is not carried shares a flush with its record",
        ["journal/barrier.rs", "digest: None", "true", "false"],
    ),
    mutant(
        "replay accepts a torn record",
        ["format/record.rs", "pub fn decode", "header.checksum(record) == checksum", "true"],
    ),
    mutant(
        "replay accepts the records of another mount",
        ["format/record.rs", "pub fn decode", "header.epoch == epoch", "true"],
    ),
    mutant(
        "a commit uses runway that no checkpoint names yet",
        ["journal/stream.rs", "fn usable", "self.unannounced", "0"],
    ),
    mutant(
        "a commit follows a gap in the journal",
        ["journal/mod.rs", "fn write_pending", "flushed < stream.gap_end", "false"],
    ),
    mutant(
        "a failed write leaves no gap in the journal",
        ["journal/mod.rs", "fn write_commit", "self.record_gap()", "()"],
    ),
    mutant(
        "a checkpoint points at a failed write",
        ["checkpoint/cut.rs", "fn publish", "self.volume.check_none_stranded()?", "()"],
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
        ["registry/administer.rs", "fn edit_visibly", "self.journal.record_gap()", "()"],
    ),
    mutant("the quota is not enforced", ["fileset/quota.rs", "fn passes", "limit > 0", "false"]),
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
        ["transfer/export_data.rs", "fn common_start", "kept == counts", "true"],
    ),
    mutant(
        "a reflink is not counted",
        ["space/shares.rs", "fn note_with_shares", "share(counts)", "Ok(())"],
    ),
    mutant(
        "a shared block dies with its first reference",
        ["space/shares.rs", "fn unshare", "alike[0] < references", "true"],
    ),
    mutant(
        "a release ignores the counts of shares",
        [
            "space/events.rs",
            "fn concern_shares",
            "self.map.read().shares(self, address.span(), |_| Ok(()))?.is_some()",
            "false",
        ],
    ),
    mutant(
        "a dead list frees one reference of several",
        ["space/events.rs", "pub fn freeing", "u32::MAX.into()", "1"],
    ),
    mutant(
        "a reflink shows what a truncation cut off",
        [
            "files/ranges.rs",
            "pub fn reflink_some",
            "Change::Share(share)",
            "Change::Share(Share { last_bytes: 4096, ..share })",
        ],
    ),
    mutant(
        "a reflink leaves data where its source has a hole",
        [
            "files/ranges.rs",
            "pub fn reflink_some",
            "self.punch(vnode, first..first + hole)",
            "Ok::<(), Error>(())",
        ],
    ),
    mutant(
        "a reflink passes the quota",
        [
            "fileset/mod.rs",
            "pub fn apply",
            "journal.is_none()",
            "journal.is_none() || matches!(change, Change::Share(_))",
        ],
    ),
    mutant(
        "a punch stops after one step",
        ["vnode/ranges.rs", "fn punch_some", "Outcome::Unfinished", "Outcome::Done"],
    ),
    mutant(
        "preallocation holds no space",
        ["space/accounting.rs", "fn used_blocks", "self.usage.unwritten.get()", "0"],
    ),
    mutant(
        "unwritten space is never given back",
        ["space/events.rs", "pub fn freeing", "dead.bytes / BLOCK_BYTES", "0"],
    ),
    mutant(
        "a write past the end leaves the unwritten extent",
        [
            "vnode/data.rs",
            "fn write_extent",
            "extent.first < old.extents_end()",
            "extent.first * BLOCK_BYTES < old.size",
        ],
    ),
    mutant(
        "a truncation to the same size keeps an overhang",
        ["vnode/attributes.rs", "fn set_attributes", "size > old.size", "size >= old.size"],
    ),
    mutant(
        "a full disk refuses preallocated blocks",
        ["vnode/occupant.rs", "pub fn occupant", "Occupant::OwnUnwritten", "Occupant::Reflinked"],
    ),
    mutant(
        "a tail goes inline over a whole block",
        ["io/write.rs", "fn ends_inline", "blocks.stored()?.1 < BLOCK_BYTES", "true"],
    ),
    mutant(
        "an extent has the checksum of its first block for all",
        ["io/request.rs", "fn add_extent", "piece.checksum(at)", "piece.checksum(0)"],
    ),
    mutant(
        "a write that failed is attached",
        ["io/request.rs", "let outcome = match", "written", "Ok::<(), Fault>(())"],
    ),
    mutant(
        "a synced write that the commit has no room for is lost",
        ["io/request.rs", "fn carry(self)", "carry(&piece) == Ok(true)", "carry(&piece).is_ok()"],
    ),
    mutant(
        "an export leaves out the space past the end",
        [
            "transfer/export_data.rs",
            "fn data",
            "status.extents_end()",
            "status.size.div_ceil(4096)",
        ],
    ),
    mutant(
        "an export relies on space that a truncation takes",
        [EXPORT, "fn needs_whole", "new.overhangs", "false"],
    ),
    mutant(
        "a dump loses flags",
        ["format/transfer.rs", "fn encode_status", "status.flags.bits()", "0"],
    ),
    mutant(
        "all flags are inherited",
        [
            "format/status.rs",
            "pub fn inherited_by",
            "Self::NO_DUMP.0 | Self::NO_ATIME.0",
            "u8::MAX",
        ],
    ),
    mutant(
        "a label is not made durable",
        [
            "checkpoint/upkeep.rs",
            "pub fn set_label",
            "self.take_checkpoint(&mut upkeep, false)",
            "Ok::<(), Error>(())",
        ],
    ),
];
