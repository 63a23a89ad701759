//! Reading a fileset's dead list. It follows from the trees, so a repair makes it anew.

use crate::references::References;
use crate::registry::label;
use crate::space::Volume;
use crate::walk::Skeleton;
use crate::{Finding, TreeName};
use sagafs_core::format::{Dead, FilesetRecord, Generation, NodePointer};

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
            Dead::decode(key, value).map(|item| references.add_item(&item))
        });
        Self { references, items, nodes: tree.nodes().collect(), sound: findings.len() == before }
    }
}
