//! Checking that the entries form one tree that holds every vnode but the orphans.

use super::{Fileset, Link};
use crate::{Counter, Result, VnodeFault};
use sagafs_core::format::{Entry, FileType, Item, VnodeId};

/// The root has the lowest number, and always has a row.
pub const ROOT: usize = 0;

impl Fileset<'_, '_> {
    pub(super) fn check_namespace(&mut self) -> Result<()> {
        for link in std::mem::take(&mut self.links) {
            self.follow(link)?;
        }
        let mut lost = self.break_loops()?;
        for row in ROOT..self.rows.len() {
            self.check_detached(row)?;
            let vnode = &self.rows[row];
            if row == ROOT || vnode.names > 0 || vnode.links == 0 || vnode.detached {
                continue;
            }
            let id = vnode.id;
            // It was deleted, and nobody expects it back.
            if vnode.rebuilt && self.orphans.contains(&id) && vnode.file_type != FileType::Directory
            {
                self.update(row, |status| status.links = 0)?;
            } else {
                self.faults.push((id, VnodeFault::Unreachable));
                lost.push(row);
            }
        }
        self.reconnect(&lost)?;
        (ROOT..self.rows.len()).try_for_each(|row| self.check_links(row))?;
        self.check_orphans();
        Ok(())
    }

    /// Only while a fileset is being built may a directory wait for its name.
    fn check_detached(&mut self, row: usize) -> Result<()> {
        let vnode = &mut self.rows[row];
        if vnode.detached && (row == ROOT || vnode.names > 0 || !self.record.inconsistent) {
            vnode.detached = false;
            self.faults.push((vnode.id, VnodeFault::Detached));
            self.update(row, |status| status.detached = false)?;
        }
        Ok(())
    }

    /// Counts an entry in the vnode that it names.
    fn follow(&mut self, Link { dir, entry }: Link) -> Result<()> {
        let Some(row) = self.row_of(entry.vnode) else {
            let name = self.remove_entry(dir, entry.offset, entry.file_type)?;
            self.dangling.push((dir, name, entry.vnode));
            return Ok(());
        };
        let file_type = self.rows[row].file_type;
        if file_type != entry.file_type {
            self.faults.push((entry.vnode, VnodeFault::WrongTypeInEntry));
            let name = self.remove_entry(dir, entry.offset, entry.file_type)?;
            self.add_entry(dir, &name, &Entry { file_type, ..entry })?;
        }
        let (here, vnode) = ((dir, entry.offset), &mut self.rows[row]);
        let Some(home) = vnode.home.filter(|_| file_type == FileType::Directory) else {
            vnode.home.get_or_insert(here);
            vnode.names = vnode.names.saturating_add(1);
            return Ok(());
        };
        // A directory keeps the name that is in the parent that it knows.
        let moves = self.rows[home.0].id != self.rows[row].parent
            && self.rows[dir].id == self.rows[row].parent;
        let (kept, extra) = if moves { (here, home) } else { (home, here) };
        self.rows[row].home = Some(kept);
        let name = self.remove_entry(extra.0, extra.1, file_type)?;
        self.faults.push((entry.vnode, VnodeFault::SecondName(name)));
        Ok(())
    }

    /// Takes the name from one directory of each loop. Returns their rows.
    fn break_loops(&mut self) -> Result<Vec<usize>> {
        const UNSEEN: usize = usize::MAX;
        let mut seen_from = vec![UNSEEN; self.rows.len()];
        let mut cut = Vec::new();
        for start in 0..self.rows.len() {
            let mut next = Some(start);
            while let Some(row) = next.filter(|&row| seen_from[row] == UNSEEN) {
                seen_from[row] = start;
                next = self.rows[row].home.map(|(dir, _)| dir);
            }
            let Some(row) = next.filter(|&row| seen_from[row] == start) else { continue };
            if let Some((dir, offset)) = self.rows[row].home.take() {
                self.remove_entry(dir, offset, FileType::Directory)?;
                self.faults.push((self.rows[row].id, VnodeFault::InLoop));
                cut.push(row);
            }
        }
        Ok(cut)
    }

    /// Checks a file's count of links, or a directory's parent.
    fn check_links(&mut self, row: usize) -> Result<()> {
        let vnode = &self.rows[row];
        let (id, rebuilt, mut links) = (vnode.id, vnode.rebuilt, vnode.links);
        let home = vnode.home.map(|(dir, _)| self.rows[dir].id);
        let stated = (links, vnode.parent);
        let mut parent = home.filter(|_| rebuilt).unwrap_or(vnode.parent);
        if vnode.file_type != FileType::Directory {
            links = vnode.names;
        } else if let Some(home) = home.or((row == ROOT).then_some(VnodeId::ROOT)) {
            links = links.max(2);
            self.correct(id, rebuilt, Counter::Parent, &mut parent.0, home.0);
        }
        self.correct(id, rebuilt, Counter::Links, &mut stated.0.into(), links.into());
        if stated != (links, parent) {
            self.update(row, |status| (status.links, status.parent) = (links, parent))?;
        }
        Ok(())
    }

    fn check_orphans(&mut self) {
        for vnode in
            self.rows.iter().filter(|vnode| vnode.links == 0 || vnode.trimming || vnode.detached)
        {
            if !self.orphans.remove(&vnode.id) {
                self.faults.push((vnode.id, VnodeFault::MissingFromOrphans));
                self.draft.put(VnodeId::FILESET, Item::Orphan(vnode.id), &[]);
            }
        }
        for &vnode in &self.orphans {
            self.faults.push((vnode, VnodeFault::StrayOrphan));
            self.draft.remove(VnodeId::FILESET, Item::Orphan(vnode));
        }
    }

    /// Removes an entry from both indexes and from its directory's counts. Returns its name.
    fn remove_entry(&mut self, dir: usize, offset: u64, file_type: FileType) -> Result<Vec<u8>> {
        let name = self.name_at(dir, offset)?;
        self.draft.remove(self.rows[dir].id, Item::Name(&name));
        self.draft.remove(self.rows[dir].id, Item::Offset(offset));
        self.update(dir, |status| {
            status.size = status.size.saturating_sub(1);
            status.links = status.links.saturating_sub((file_type == FileType::Directory).into());
        })?;
        Ok(name)
    }

    /// Adds an entry to both indexes and to its directory's counts.
    pub(super) fn add_entry(&mut self, dir: usize, name: &[u8], entry: &Entry) -> Result<()> {
        self.draft.put_entry(self.rows[dir].id, name, entry);
        self.update(dir, |status| {
            status.size += 1;
            status.links = status.links.max(2) + u32::from(entry.file_type == FileType::Directory);
            status.next_offset = status.next_offset.max(entry.offset + 1);
        })
    }
}
