// SPDX-License-Identifier: GPL-2.0

//! Listing and setting ACLs, as DFS has them or through the POSIX view.

use super::access::bit;
use super::permission::Authority;
use crate::core::acl::posix::{self, Initial, PosixEntry, PosixTag};
use crate::core::acl::{Access, Acl, Bundle, Site, BUNDLE_XATTR};
use crate::core::format::{AclKind, FileType};
use crate::core::sys::{Severity, Vec};
use crate::core::{self as saga, XattrMode};
use crate::linux::compat::{ENODATA, EOPNOTSUPP};
use crate::linux::fs::{Inode, PosixKind};
use crate::linux::task::{has_borrowed_credentials, Caller};
use crate::linux::{c, require};
use crate::vfs::mount::busy::begin_change;
use core::sync::atomic::Ordering;
use kernel::prelude::{Error, KBox, Result, EEXIST, EINVAL, EPERM, GFP_KERNEL};

const POSIX_XATTRS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];

/// A caller that has control of an inode, which is locked.
struct Control<'a> {
    caller: &'a Caller<'a>,
    authority: Authority,
}

impl<'a> Control<'a> {
    fn of(caller: &'a Caller<'a>) -> Result<Self> {
        caller.inode.check_not_hidden()?;
        Ok(Self { caller, authority: caller.authority()? })
    }
}

impl Inode {
    fn has_acl(&self, kind: AclKind) -> bool {
        self.data().acl_kinds.load(Ordering::Relaxed) & bit(kind) != 0
    }

    fn note_acl(&self, kind: AclKind, exists: bool) {
        let others = self.data().acl_kinds.load(Ordering::Relaxed) & !bit(kind);
        self.data().acl_kinds.store(others | if exists { bit(kind) } else { 0 }, Ordering::Relaxed);
    }

    pub(crate) fn shown_acl(&self, kind: AclKind) -> Result<Option<Acl>> {
        Ok(self.has_acl(kind).then(|| self.fileset().acl(self.id(), kind)).transpose()?.flatten())
    }

    fn initial_acls(&self) -> Result<[Option<Acl>; 2]> {
        Ok([self.shown_acl(AclKind::InitialObject)?, self.shown_acl(AclKind::InitialContainer)?])
    }

    /// The inode's ACLs, and which of them POSIX cannot express. ACLs are too large for the stack.
    #[inline(never)]
    fn bundle(&self) -> Result<(KBox<Bundle>, [bool; 3])> {
        let mut bundle = KBox::new(Bundle([None, None, None]), GFP_KERNEL)?;
        for (kind, acl) in AclKind::ALL.into_iter().zip(&mut bundle.0) {
            *acl = self.shown_acl(kind)?;
        }
        let beyond = bundle.beyond_posix(self.fileset().local_cell(), self.is_directory())?;
        Ok((bundle, beyond))
    }

    /// The value of [`BUNDLE_XATTR`], which exists while POSIX cannot express one of the ACLs.
    pub(crate) fn bundle_value(&self) -> Result<Vec<u8>> {
        let (bundle, beyond) = self.bundle()?;
        Ok(beyond.contains(&true).then(|| bundle.encode()).ok_or(ENODATA)??)
    }

    /// The attributes that a copy needs, to have the same ACLs. Other filesystems refuse the DFS
    /// ones, so those are left out where the POSIX view says all.
    #[inline(never)]
    pub(crate) fn acl_xattrs(&self) -> Result<[Option<&'static [u8]>; 6]> {
        if !AclKind::ALL.into_iter().any(|kind| self.has_acl(kind)) {
            return Ok([None; 6]);
        }
        let (bundle, beyond) = self.bundle()?;
        let [object, files, directories] =
            AclKind::ALL.map(|kind| beyond[kind as usize].then_some(kind.xattr().to_bytes()));
        let [access, default] = POSIX_XATTRS;
        Ok([
            object,
            files,
            directories,
            beyond.contains(&true).then_some(BUNDLE_XATTR.to_bytes()),
            (!self.access_view(bundle.0[0].as_ref())?.is_empty()).then_some(access),
            bundle.0[1..].iter().any(Option::is_some).then_some(default),
        ])
    }

    /// The POSIX access ACL for this object ACL, or no entries if the mode says the same.
    fn access_view(&self, acl: Option<&Acl>) -> Result<Vec<PosixEntry>> {
        let Some(acl) = acl else { return Ok(Vec::new()) };
        let cell = self.fileset().local_cell();
        let mut view = posix::access_view(acl, cell, self.is_directory())?;
        let bits = view.iter().take(3).fold(0, |bits, entry| (bits << 3) | entry.permissions);
        if view.len() == 3 && bits == acl.mode_bits() {
            view.clear();
        }
        Ok(view)
    }

    /// What the ACLs become when [`BUNDLE_XATTR`] is set, or removed. `None` if they stay.
    #[inline(never)]
    fn next_bundle(&self, value: Option<&[u8]>, mode: XattrMode) -> Result<Option<KBox<Bundle>>> {
        let (mut bundle, beyond) = self.bundle()?;
        let (cell, is_directory) = (self.fileset().local_cell(), self.is_directory());
        *bundle = match (value, beyond.contains(&true), mode) {
            // A program that removes each name of an earlier list may have removed the ACLs already.
            (None, false, _) => return Ok(None),
            (None, true, _) => bundle.reduced_to_posix(cell, is_directory),
            (Some(_), true, XattrMode::Create) => return Err(EEXIST),
            (Some(_), false, XattrMode::Replace) => return Err(ENODATA),
            (Some(value), ..) => Bundle::decode(value),
        }
        .map_err(|cause| self.refuse_acl(cause))?;
        Ok(Some(bundle))
    }

    /// An errno cannot say which rule an ACL breaks.
    fn refuse_acl(&self, cause: saga::Error) -> Error {
        if let saga::Error::Invalid(rule) = cause {
            let (fileset, id) = (self.fileset(), self.id());
            fileset.log(Severity::Info, id, format_args!("an ACL was refused: {rule}"));
        }
        cause.into()
    }

    fn replace_object_acl(&self, control: &Control<'_>, acl: Option<&Acl>) -> Result {
        let (fileset, is_directory) = (self.fileset(), self.is_directory());
        // A foreign owner's cell is that of the ACL, so another cell would be another owner.
        let site = Site { cell: fileset.local_cell(), administrators: None };
        let owners = |acl| {
            let access = Access::of(&site, acl, control.caller.inode.owner(), is_directory);
            (access.owner, access.group)
        };
        let keeps_owners = owners(self.shown_acl(AclKind::Object)?.as_ref()) == owners(acl);
        require(keeps_owners || control.caller.overrides(c::CAP_CHOWN), EPERM)?;
        // Allocate first: once the core has the ACL, updating the inode must not fail.
        let stored = acl.map(|acl| acl.to_store(site.cell, is_directory)).transpose()?.flatten();
        let cached =
            stored.map(|stored| self.mount().store.acls.add(fileset, stored)).transpose()?;
        self.remove_file_caps(control.authority)?;
        let (now, kept_bits) = (self.now(), control.caller.bits_to_keep(control.authority));
        let permissions =
            self.with_space(|| fileset.set_object_acl(self.id(), acl, kept_bits, now))?;
        self.note_acl(AclKind::Object, cached.is_some());
        self.set_acl(cached, permissions);
        self.touched(now);
        Ok(())
    }

    fn replace_initial_acls(&self, acls: [Option<Option<&Acl>>; 2]) -> Result {
        let now = self.now();
        self.with_space(|| self.fileset().set_initial_acls(self.id(), acls, now))?;
        for (kind, acl) in [AclKind::InitialObject, AclKind::InitialContainer].into_iter().zip(acls)
        {
            acl.inspect(|acl| self.note_acl(kind, acl.is_some()));
        }
        self.forget_posix_acls();
        self.touched(now);
        Ok(())
    }
}

/// Sets or removes a DFS ACL, or without a `kind` the bundle of them all.
pub(super) fn set_dfs(
    caller: &Caller<'_>,
    kind: Option<AclKind>,
    value: Option<&[u8]>,
    mode: XattrMode,
) -> Result {
    let control = Control::of(caller)?;
    // overlayfs passes these attributes down unchecked, as its mounter. Its copy-up goes on without
    // them only after this error.
    require(!has_borrowed_credentials(), EOPNOTSUPP)?;
    let _change = begin_change(caller.inode)?;
    match kind {
        Some(kind) => set_one(&control, kind, value, mode),
        None => set_bundle(&control, value, mode),
    }
}

/// Sets a POSIX ACL, which the VFS has found valid, or with no entries removes it.
pub(crate) fn set_acl(caller: &Caller<'_>, kind: PosixKind, entries: &[PosixEntry]) -> Result {
    set_posix(&Control::of(caller)?, kind, entries)?;
    caller.inode.sync_if_asked()
}

fn set_one(control: &Control<'_>, kind: AclKind, value: Option<&[u8]>, mode: XattrMode) -> Result {
    let inode = control.caller.inode;
    let fits = kind == AclKind::Object || inode.is_directory();
    require(fits && !inode.is(FileType::Symlink), EOPNOTSUPP)?;
    match (inode.has_acl(kind), mode) {
        (true, XattrMode::Create) => return Err(EEXIST),
        (false, XattrMode::Replace) => return Err(ENODATA),
        _ => {}
    }
    let acl = value.map(Acl::decode).transpose().map_err(|cause| inode.refuse_acl(cause))?;
    match kind {
        AclKind::Object => inode.replace_object_acl(control, acl.as_ref()),
        AclKind::InitialObject => inode.replace_initial_acls([Some(acl.as_ref()), None]),
        AclKind::InitialContainer => inode.replace_initial_acls([None, Some(acl.as_ref())]),
    }
}

/// Sets all the ACLs, or without a value drops what POSIX cannot express of the ACLs.
fn set_bundle(control: &Control<'_>, value: Option<&[u8]>, mode: XattrMode) -> Result {
    let inode = control.caller.inode;
    let Some(bundle) = inode.next_bundle(value, mode)? else { return Ok(()) };
    let [object, files, directories] = bundle.0.each_ref().map(Option::as_ref);
    let is_directory = inode.is_directory();
    let fits = is_directory || files.or(directories).is_none();
    require(fits && !inode.is(FileType::Symlink), EOPNOTSUPP)?;
    inode.replace_object_acl(control, object)?;
    match is_directory {
        true => inode.replace_initial_acls([Some(files), Some(directories)]),
        false => Ok(()),
    }
}

/// The tag `ACL_*`, the permissions and the id of an entry.
pub(crate) fn encode_acl_entry(&PosixEntry { tag, permissions }: &PosixEntry) -> (i16, u16, u32) {
    match tag {
        PosixTag::UserObj => (c::ACL_USER_OBJ, permissions, u32::MAX),
        PosixTag::User(id) => (c::ACL_USER, permissions, id),
        PosixTag::GroupObj => (c::ACL_GROUP_OBJ, permissions, u32::MAX),
        PosixTag::Group(id) => (c::ACL_GROUP, permissions, id),
        PosixTag::Mask => (c::ACL_MASK, permissions, u32::MAX),
        PosixTag::Other => (c::ACL_OTHER, permissions, u32::MAX),
    }
}

pub(crate) fn decode_acl_entry(tag: i16, permissions: u16, id: u32) -> Result<PosixEntry> {
    let tag = match tag {
        c::ACL_USER_OBJ => PosixTag::UserObj,
        c::ACL_USER => PosixTag::User(id),
        c::ACL_GROUP_OBJ => PosixTag::GroupObj,
        c::ACL_GROUP => PosixTag::Group(id),
        c::ACL_MASK => PosixTag::Mask,
        c::ACL_OTHER => PosixTag::Other,
        _ => return Err(EINVAL),
    };
    Ok(PosixEntry { tag, permissions })
}

/// The entries of a POSIX ACL, in order, or none.
pub(crate) fn get_acl(inode: &Inode, kind: PosixKind) -> Result<Vec<PosixEntry>> {
    let cell = inode.fileset().local_cell();
    if kind == PosixKind::Default {
        let [object, container] = inode.initial_acls()?;
        let initial = Initial { object: object.as_ref(), container: container.as_ref() };
        return Ok(posix::default_view(initial, cell)?);
    }
    inode.access_view(inode.shown_acl(AclKind::Object)?.as_ref())
}

fn set_posix(control: &Control<'_>, kind: PosixKind, entries: &[PosixEntry]) -> Result {
    let inode = control.caller.inode;
    let _change = begin_change(inode)?;
    let (cell, is_directory) = (inode.fileset().local_cell(), inode.is_directory());
    let refuse = |cause| inode.refuse_acl(cause);
    if kind == PosixKind::Default {
        let [object, container] = inode.initial_acls()?;
        let old = Initial { object: object.as_ref(), container: container.as_ref() };
        let (object, container) = posix::set_default(old, entries, cell).map_err(refuse)?;
        return inode.replace_initial_acls([Some(object.as_ref()), Some(container.as_ref())]);
    }
    let old = match inode.shown_acl(AclKind::Object)? {
        Some(old) => old,
        None if entries.is_empty() => return Ok(()),
        None => Acl::from_mode(cell, control.caller.inode.owner().permissions, is_directory)?,
    };
    let new = match entries {
        [] => posix::check_remove_access(&old, cell, is_directory).map(|()| None),
        _ => posix::set_access(&old, entries, cell, is_directory).map(Some),
    };
    inode.replace_object_acl(control, new.map_err(refuse)?.as_ref())
}
