//! The differences between two filesets, by path.

use crate::backend::Handle;
use crate::host::join;
use anyhow::Result;
use sagafs_core::format::{Status, Step, Steps, VnodeId};
use sagafs_core::Parts;
use std::collections::{BTreeMap, HashMap};

type Path = Vec<u8>;
/// A directory, and a name in it.
type Link = (VnodeId, Vec<u8>);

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
    lost: Vec<Link>,
    gained: Vec<Link>,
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

/// Finds paths in one fileset, in time that is in proportion to their length.
struct Paths<'a> {
    fileset: &'a Handle,
    /// A directory and a name in it, for some vnodes.
    links: HashMap<VnodeId, Link>,
    has_all_links: bool,
    /// The paths that the aggregate was asked for.
    found: HashMap<VnodeId, Path>,
}

impl<'a> Paths<'a> {
    fn new(fileset: &'a Handle, links: HashMap<VnodeId, Link>) -> Self {
        let found = HashMap::from([(VnodeId::ROOT, b"/".to_vec())]);
        Self { fileset, links, has_all_links: false, found }
    }

    fn of_vnode(&mut self, vnode: VnodeId) -> Path {
        let (mut top, mut names) = (vnode, Vec::new());
        // On a damaged disk the links can form a loop.
        while let Some((dir, name)) =
            self.links.get(&top).filter(|_| names.len() < self.links.len())
        {
            names.push(name);
            top = *dir;
        }
        let Some(mut path) = self.found.get(&top).cloned().or_else(|| self.fileset.path_of(top))
        else {
            if self.has_all_links {
                return format!("<vnode {}>", vnode.0).into();
            }
            self.read_all_links();
            return self.of_vnode(vnode);
        };
        self.found.entry(top).or_insert_with(|| path.clone());
        names.into_iter().rev().for_each(|name| join(&mut path, name));
        path
    }

    /// The aggregate gives no path that is longer than Linux allows. What damage hides stays nameless.
    fn read_all_links(&mut self) {
        self.has_all_links = true;
        let _ = self.fileset.export(None, Parts::ENTRIES, &mut |batch| {
            for step in Steps::new(batch) {
                if let (dir, Step::Entry { target, name, .. }) = step? {
                    self.links.entry(target).or_insert_with(|| (dir, name.to_vec()));
                }
            }
            Ok(())
        });
    }

    fn of_entry(&mut self, (dir, name): &Link) -> Path {
        let mut path = self.of_vnode(*dir);
        join(&mut path, name);
        path
    }
}

/// What turns `old` into `new`, in the order of the paths.
pub fn list(old: &Handle, new: &Handle) -> Result<Vec<(Path, Change)>> {
    let differences = differences(old, new)?;
    let links = |names: fn(&Difference) -> &[Link]| {
        let first =
            |(vnode, it): (&VnodeId, &Difference)| Some((*vnode, names(it).first()?.clone()));
        differences.iter().filter_map(first).collect()
    };
    let mut old_paths = Paths::new(old, links(|it| &it.lost));
    let mut new_paths = Paths::new(new, links(|it| &it.gained));
    let mut changes = Vec::new();
    for (vnode, difference) in differences {
        let (mut lost, mut gained) = (difference.lost.clone(), difference.gained.clone());
        if difference.is_same_file() {
            // A name that went away and came back has only another offset.
            let [were, are] = [&lost, &gained]
                .map(|names| names.iter().cloned().collect::<std::collections::HashSet<_>>());
            lost.retain(|name| !are.contains(name));
            gained.retain(|name| !were.contains(name));
        }
        if difference.is_modified() && (difference.is_same_file() || gained.is_empty()) {
            changes.push((new_paths.of_vnode(vnode), Change::Modified));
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
