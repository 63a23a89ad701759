//! The differences between two filesets, by path.

use crate::backend::Handle;
use crate::host::join;
use anyhow::Result;
use sagafs_core::format::{Status, Step, VnodeId};
use sagafs_core::Parts;
use std::collections::{BTreeMap, HashMap};

type Path = Vec<u8>;

/// What happened to a path.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Removed,
    Added,
    Renamed { from: Path },
    Modified,
}

/// How one vnode differs.
#[derive(Default)]
struct Difference {
    /// Both are absent if they are alike.
    old: Option<Status>,
    new: Option<Status>,
    lost: Vec<(VnodeId, Vec<u8>)>,
    gained: Vec<(VnodeId, Vec<u8>)>,
    has_other_content: bool,
    has_other_entries: bool,
}

impl Difference {
    fn is_same_file(&self) -> bool {
        let identity = |status: Status| (status.file_type, status.uniquifier);
        self.old.map(identity) == self.new.map(identity)
    }

    /// Reading, renaming and linking are no modification, and a directory's entries count apart.
    fn is_modified(&self) -> bool {
        let Some((old, new)) = self.old.zip(self.new) else {
            return self.has_other_content && self.is_same_file();
        };
        let attributes = |it: Status| (it.permissions, it.uid, it.gid, it.device, it.flags);
        let is_written = (old.size, old.mtime) != (new.size, new.mtime) && !self.has_other_entries;
        self.has_other_content
            || is_written
            || attributes(old) != attributes(new)
            || !self.is_same_file()
    }
}

fn differences(old: &Handle, new: &Handle) -> Result<BTreeMap<VnodeId, Difference>> {
    let mut found = BTreeMap::<_, Difference>::new();
    let parts = [Parts::UNLINKS, Parts::VNODES, Parts::XATTRS, Parts::EXTENTS, Parts::ENTRIES];
    new.each_step(old, Parts(parts.iter().map(|part| part.0).sum()), |vnode, step| {
        let own = found.entry(vnode).or_default();
        match step {
            Step::Delete => {}
            Step::Vnode { status, .. } => own.new = Some(status),
            Step::Unlink { target, name, .. } | Step::Entry { target, name, .. } => {
                own.has_other_entries = true;
                let Difference { lost, gained, .. } = found.entry(target).or_default();
                let names = if matches!(step, Step::Unlink { .. }) { lost } else { gained };
                names.push((vnode, name.to_vec()));
            }
            _ => own.has_other_content = true,
        }
    })?;
    old.each_step(new, Parts::VNODES, |vnode, step| {
        if let Step::Vnode { status, .. } = step {
            found.entry(vnode).or_default().old = Some(status);
        }
    })?;
    Ok(found)
}

/// Whether `new` differs from `old` in more than its files having been read.
pub fn any(old: &Handle, new: &Handle) -> Result<bool> {
    let differs = |it: &Difference| it.has_other_entries || it.is_modified();
    Ok(differences(old, new)?.values().any(differs))
}

/// Finds paths in one fileset, and remembers those of directories.
struct Paths<'a>(&'a Handle, HashMap<VnodeId, Path>);

impl Paths<'_> {
    fn find(&self, vnode: VnodeId) -> Path {
        self.0.path_of(vnode).unwrap_or_else(|| format!("<vnode {}>", vnode.0).into())
    }

    fn of_entry(&mut self, (dir, name): &(VnodeId, Vec<u8>)) -> Path {
        let mut path = self.1.get(dir).cloned().unwrap_or_else(|| self.find(*dir));
        self.1.entry(*dir).or_insert_with(|| path.clone());
        join(&mut path, name);
        path
    }
}

/// What turns `old` into `new`, in the order of the paths.
pub fn list(old: &Handle, new: &Handle) -> Result<Vec<(Path, Change)>> {
    let [mut old_paths, mut new_paths] = [old, new].map(|side| Paths(side, HashMap::new()));
    let mut changes = Vec::new();
    for (vnode, difference) in differences(old, new)? {
        let (mut lost, mut gained) = (difference.lost.clone(), difference.gained.clone());
        if difference.is_same_file() {
            // A name that went away and came back has only another offset.
            let [were, are] = [&lost, &gained]
                .map(|names| names.iter().cloned().collect::<std::collections::HashSet<_>>());
            lost.retain(|name| !are.contains(name));
            gained.retain(|name| !were.contains(name));
        }
        if difference.is_modified() && (difference.is_same_file() || gained.is_empty()) {
            changes.push((new_paths.find(vnode), Change::Modified));
        }
        for name in &gained {
            let from = lost.pop_if(|_| difference.is_same_file());
            let change = from
                .map_or(Change::Added, |from| Change::Renamed { from: old_paths.of_entry(&from) });
            changes.push((new_paths.of_entry(name), change));
        }
        changes.extend(lost.iter().map(|name| (old_paths.of_entry(name), Change::Removed)));
    }
    changes.sort();
    // To its users, a file that was replaced by a new one was modified.
    changes.dedup_by(|later, earlier| {
        let is_replaced =
            earlier.0 == later.0 && (&earlier.1, &later.1) == (&Change::Removed, &Change::Added);
        if is_replaced {
            earlier.1 = Change::Modified;
        }
        is_replaced
    });
    Ok(changes)
}
