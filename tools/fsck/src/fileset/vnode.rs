//! Checking the items of one vnode against each other.

use super::entries::Entries;
use super::extents::Extents;
use super::{Fileset, Row};
use crate::{Counter, VnodeFault};
use sagafs_core::format::{verify, DeviceNumber, Entry, Extent, FileType, Item, Status, VnodeId};
use sagafs_core::format::{
    AclId, AclKind, FIRST_ENTRY_OFFSET, TARGET_MAX, XATTR_CHUNK, XATTR_VALUE_MAX,
};
use sagafs_core::sys::hosted;
use sagafs_core::{Error, Result};

/// The number and the length of a piece of an attribute.
type Chunk = (u8, usize);

/// The vnode whose items are passing by.
pub struct Vnode {
    pub id: VnodeId,
    status: Option<Status>,
    /// From the status, or else from the first item that only one type has.
    file_type: Option<FileType>,
    target_length: Option<u64>,
    /// By kind.
    acls: [Option<AclId>; 3],
    had_bad_item: bool,
    /// By name.
    xattrs: Vec<(Vec<u8>, Vec<Chunk>)>,
    entries: Entries,
    extents: Extents,
}

impl Vnode {
    pub fn new(id: VnodeId) -> Self {
        Self {
            id,
            status: None,
            file_type: (id == VnodeId::ROOT).then_some(FileType::Directory),
            target_length: None,
            acls: [None; 3],
            had_bad_item: false,
            xattrs: Vec::new(),
            entries: Entries::default(),
            extents: Extents::default(),
        }
    }

    /// Hears of an item that must go, which may be of any vnode.
    pub fn note_bad_item(&mut self, key: &[u8]) {
        self.had_bad_item |=
            key.starts_with(&Item::Status.key(self.id)[..Item::vnode_prefix(self.id)]);
    }

    fn has_attributes(&self) -> bool {
        !self.xattrs.is_empty() || self.acls != [None; 3]
    }

    fn expect(&mut self, file_type: FileType) -> Result<()> {
        let fits = *self.file_type.get_or_insert(file_type) == file_type;
        verify(fits, "an item does not suit the type of its vnode")
    }
}

/// A status that lets nobody but the superuser in, since the true owner and mode are unknown.
pub fn new_status(file_type: FileType) -> Status {
    let (now, directory) = (hosted::now(), file_type == FileType::Directory);
    Status {
        file_type,
        detached: false,
        permissions: match file_type {
            FileType::Directory => 0o700,
            FileType::Symlink => 0o777,
            _ => 0o600,
        },
        trimming: false,
        overhangs: false,
        cut: false,
        flags: Default::default(),
        uid: 0,
        gid: 0,
        links: if directory { 2 } else { 1 },
        size: 0,
        stored_bytes: 0,
        uniquifier: hosted::random() as u32,
        data_version: 0,
        fileset_version: 0,
        parent: VnodeId::ROOT,
        btime: now,
        atime: now,
        mtime: now,
        ctime: now,
        device: DeviceNumber::default(),
        next_offset: if directory { FIRST_ENTRY_OFFSET } else { 0 },
    }
}

/// Whether the chunks are numbered from 0, and all but the last are full.
fn is_whole(chunks: &[Chunk]) -> bool {
    let in_place = |(index, &(number, length)): (usize, &Chunk)| {
        usize::from(number) == index && (length < XATTR_CHUNK) == (index + 1 == chunks.len())
    };
    chunks.iter().enumerate().all(in_place)
        && chunks.iter().map(|(_, length)| length).sum::<usize>() <= XATTR_VALUE_MAX
}

impl Row {
    fn new(id: VnodeId, status: &Status, rebuilt: bool) -> Self {
        let &Status { file_type, trimming, detached, links, parent, .. } = status;
        Self { id, file_type, trimming, detached, rebuilt, links, parent, names: 0, home: None }
    }
}

impl Fileset<'_, '_> {
    /// Takes in an item, or says why it must go.
    pub(super) fn add_item(
        &mut self,
        vnode: &mut Vnode,
        item: Item<'_>,
        value: &[u8],
    ) -> Result<()> {
        match item {
            Item::Status => {
                let status = Status::decode(value)?;
                vnode.expect(status.file_type)?;
                vnode.status = Some(status);
            }
            Item::Target => {
                let sound = (1..=TARGET_MAX).contains(&value.len()) && !value.contains(&0);
                verify(sound, "a symbolic link's target is malformed")?;
                vnode.expect(FileType::Symlink)?;
                vnode.target_length = Some(value.len() as u64);
            }
            Item::Acl(kind) => {
                let id = AclId::decode(value)?;
                if kind != AclKind::Object {
                    vnode.expect(FileType::Directory)?;
                }
                let suits = vnode.file_type.is_none_or(|file_type| kind.suits(file_type));
                verify(suits, "a symbolic link has an ACL")?;
                vnode.acls[kind as usize] = Some(id);
            }
            Item::Xattr(name, _) if AclKind::of_xattr(name).is_some() => {
                return Err(Error::Corrupt("an attribute has the name of an ACL"))
            }
            Item::Xattr(name, chunk) => match vnode.xattrs.last_mut() {
                Some((last, chunks)) if last == name => chunks.push((chunk, value.len())),
                _ => vnode.xattrs.push((name.to_vec(), vec![(chunk, value.len())])),
            },
            Item::Name(name) => {
                let entry = Entry::decode_by_name(value)?;
                vnode.expect(FileType::Directory)?;
                vnode.entries.by_name.push((name.into(), entry));
            }
            Item::Offset(offset) => {
                let (name, entry) = Entry::decode_by_offset(offset, value)?;
                vnode.expect(FileType::Directory)?;
                vnode.entries.by_offset.push((name.into(), entry));
            }
            Item::Data(last) => {
                let extent = Extent::decode(last, value)?;
                vnode.expect(FileType::Regular)?;
                self.add_extent(vnode.id, vnode.status.as_ref(), &mut vnode.extents, extent);
            }
            Item::Orphan(_) | Item::SharedAcl(..) => {}
        }
        Ok(())
    }

    /// Checks a vnode whose items have all passed, and gives it a row unless it must go.
    pub(super) fn finish_vnode(&mut self, vnode: Vnode) {
        let id = vnode.id;
        let nothing = vnode.status.is_none() && !vnode.has_attributes() && vnode.entries.is_empty();
        if id == VnodeId::ROOT && nothing && self.record.inconsistent {
            self.rootless = true;
            return self.rows.push(Row::new(id, &new_status(FileType::Directory), true));
        }
        self.totals.next_vnode = VnodeId(id.0 + 1);
        let is_link = vnode.file_type == Some(FileType::Symlink);
        let Some(file_type) = vnode.file_type.filter(|_| !is_link || vnode.target_length.is_some())
        else {
            return self.discard(&vnode);
        };
        let rebuilt = vnode.status.is_none();
        let mut status = vnode.status.unwrap_or_else(|| new_status(file_type));
        if rebuilt {
            self.faults.push((id, VnodeFault::StatusLost));
        }
        self.check_acls_of((id, file_type), vnode.acls, rebuilt, vnode.had_bad_item);
        self.check_xattrs(&vnode);
        match (file_type, vnode.target_length) {
            (FileType::Regular, _) => self.finish_extents(id, &mut status, rebuilt, vnode.extents),
            (FileType::Directory, _) => {
                self.finish_entries(id, &mut status, rebuilt, vnode.entries)
            }
            (_, Some(length)) => self.correct(id, rebuilt, Counter::Size, &mut status.size, length),
            _ => {}
        }
        if vnode.status != Some(status) {
            self.draft.put_status(id, &status);
        }
        self.add_row(id, &status, rebuilt);
    }

    pub(super) fn add_row(&mut self, id: VnodeId, status: &Status, rebuilt: bool) {
        self.rows.push(Row::new(id, status, rebuilt));
        self.totals.vnodes += 1;
        self.totals.stored_bytes += status.stored_bytes;
        self.totals.version =
            self.totals.version.max(status.data_version).max(status.fileset_version);
    }

    /// Sets a field of a status to what was `found`. A difference is a fault, unless `explained`.
    pub(super) fn correct(
        &mut self,
        vnode: VnodeId,
        explained: bool,
        counter: Counter,
        field: &mut u64,
        found: u64,
    ) {
        let stated = std::mem::replace(field, found);
        if stated != found && !explained {
            self.faults.push((vnode, VnodeFault::Count { counter, stated, found }));
        }
    }

    fn check_xattrs(&mut self, vnode: &Vnode) {
        for (name, chunks) in vnode.xattrs.iter().filter(|(_, chunks)| !is_whole(chunks)) {
            chunks
                .iter()
                .for_each(|&(chunk, _)| self.draft.remove(vnode.id, Item::Xattr(name, chunk)));
            self.faults.push((vnode.id, VnodeFault::BrokenXattr(name.clone())));
        }
        if self.may_have_lost(vnode.id, Item::Acl(AclKind::Object), Item::Name(b"")) {
            self.faults.push((vnode.id, VnodeFault::XattrsInLostLeaf));
        }
    }

    /// Removes what is left of a vnode that has no type, or of a link that has no target.
    fn discard(&mut self, vnode: &Vnode) {
        if vnode.status.is_some() || vnode.has_attributes() {
            self.faults.push((vnode.id, VnodeFault::Remnant));
            self.draft.remove(vnode.id, Item::Status);
        }
        self.discard_acls(vnode.id, vnode.acls);
        for (name, chunks) in &vnode.xattrs {
            chunks
                .iter()
                .for_each(|&(chunk, _)| self.draft.remove(vnode.id, Item::Xattr(name, chunk)));
        }
    }
}
