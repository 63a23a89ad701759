//! Reading a fileset's dead list. It follows from the trees, so a repair makes it anew.

use crate::references::{References, Use};
use crate::registry::label;
use crate::space::{positions, Volume};
use crate::walk::Skeleton;
use crate::{Finding, TreeName};
use sagafs_core::format::{verify, Dead, FilesetRecord, Generation, NodePointer, BLOCK_BYTES};
use sagafs_core::Result;

/// A dead list as it is stored.
pub struct DeadList {
    pub references: References,
    pub items: u64,
    pub nodes: Vec<NodePointer>,
    /// It has no fault of its own.
    pub sound: bool,
}

impl DeadList {
    pub fn read(
        volume: &mut Volume<'_>,
        record: &FilesetRecord,
        generation: Generation,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let (volume, before) = (&mut volume.above(Generation(0)), findings.len());
        let name = TreeName::DeadList(label(record));
        let mut tree = Skeleton::empty(name, generation).read(volume, record.dead, findings);
        let (mut references, mut items) = (References::default(), 0);
        tree.scan(volume, findings, |key, value| {
            items += 1;
            add(&mut references, Dead::decode(key, value)?)
        });
        Self { references, items, nodes: tree.nodes().collect(), sound: findings.len() == before }
    }
}

fn add(references: &mut References, Dead { birth, address, blocks, bytes }: Dead) -> Result<()> {
    if blocks == 0 {
        references.add_inline(birth, bytes);
        return Ok(());
    }
    verify(bytes == 0 || bytes == blocks * BLOCK_BYTES, "a dead item's bytes are not its blocks'")?;
    let (used, all) = (if bytes == 0 { Use::Node } else { Use::Data }, positions(address, blocks));
    verify(references.among(address.span(), used, all).next().is_none(), "a block has died twice")?;
    references.add(address.span(), used, birth, all);
    Ok(())
}
