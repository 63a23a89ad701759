//! Giving names in `lost+found` to the vnodes that have none.

use super::namespace::ROOT;
use super::vnode::new_status;
use super::Fileset;
use crate::Result;
use sagafs_core::format::{AclKind, Entry, FileType, Item, VnodeId};

const LOST_FOUND: &str = "lost+found";

/// `stem`, then `stem.1`, `stem.2` and so on.
fn numbered(stem: &str, attempt: u64) -> Vec<u8> {
    match attempt {
        0 => stem.into(),
        _ => format!("{stem}.{attempt}").into(),
    }
}

impl Fileset<'_, '_> {
    /// Names each of `rows` after its number.
    pub(super) fn reconnect(&mut self, rows: &[usize]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        if std::mem::take(&mut self.rootless) {
            self.draft.put_status(VnodeId::ROOT, &new_status(FileType::Directory));
            self.totals.vnodes += 1;
        }
        let dir = self.lost_found()?;
        for &row in rows {
            let stem = format!("#{}", self.rows[row].id.0);
            let mut attempt = 0;
            while self.lookup(dir, &numbered(&stem, attempt))?.is_some() {
                attempt += 1;
            }
            self.adopt(dir, &numbered(&stem, attempt), row)?;
        }
        Ok(())
    }

    /// The directories above a lost vnode may have kept others from it. So it goes only into a
    /// directory that is closed to all but the superuser.
    fn lost_found(&mut self) -> Result<usize> {
        let mut attempt = 0;
        while let Some(entry) = self.lookup(ROOT, &numbered(LOST_FOUND, attempt))? {
            if let Some(row) = self.row_of(entry.vnode) {
                let status = self.status(row)?;
                // An ACL can give control, whatever the mode.
                let acl = self.draft.get(self.volume, entry.vnode, Item::Acl(AclKind::Object))?;
                let closed = status.uid == 0 && status.permissions & 0o077 == 0 && acl.is_none();
                if status.is_directory() && closed {
                    return Ok(row);
                }
            }
            attempt += 1;
        }
        let (id, status) = (self.totals.next_vnode, new_status(FileType::Directory));
        self.totals.next_vnode = VnodeId(id.0 + 1);
        self.draft.put_status(id, &status);
        self.add_row(id, &status, true);
        let row = self.rows.len() - 1;
        self.adopt(ROOT, &numbered(LOST_FOUND, attempt), row)?;
        Ok(row)
    }

    fn lookup(&mut self, dir: usize, name: &[u8]) -> Result<Option<Entry>> {
        let value = self.draft.get(self.volume, self.rows[dir].id, Item::Name(name))?;
        Ok(value.map(|value| Entry::decode_by_name(&value)).transpose()?)
    }

    /// Gives a vnode its only name.
    fn adopt(&mut self, dir: usize, name: &[u8], row: usize) -> Result<()> {
        let (parent, offset) = (self.rows[dir].id, self.status(dir)?.next_offset);
        let vnode = &mut self.rows[row];
        (vnode.names, vnode.home) = (1, Some((dir, offset)));
        let entry = Entry { vnode: vnode.id, file_type: vnode.file_type, offset };
        self.add_entry(dir, name, &entry)?;
        self.update(row, |status| {
            status.parent = parent;
            status.links = if status.is_directory() { status.links } else { 1 };
        })
    }
}
