//! How a view that was edited goes back into its ACL.

use super::{lookup, PosixEntry, PosixTag};
use crate::core::acl::{Acl, Cell, Entry, Rights, Tag};
use crate::core::sys::Vec;
use crate::core::{require, Result};

/// The ACL that says what `wanted` does, and no more. Fails if `wanted` is not a valid ACL.
#[inline(never)]
pub(in crate::core::acl) fn fresh(
    wanted: &[PosixEntry],
    local_cell: Cell,
    directory: bool,
) -> Result<Acl> {
    let known = wanted.iter().all(|entry| entry.permissions <= 7);
    require(known, "a POSIX ACL has no permission but read, write and execute")?;
    let to_dfs = |entry: &PosixEntry| Entry::new(entry.tag.to_dfs(), entry.rights(directory));
    Acl::new(local_cell, wanted.iter().map(to_dfs))
}

/// A caller saw `old` as `shown`, and wants `wanted`.
pub(super) struct Merge<'a> {
    pub(super) old: &'a Acl,
    pub(super) shown: &'a [PosixEntry],
    pub(super) wanted: &'a [PosixEntry],
    pub(super) directory: bool,
}

impl<'a> Merge<'a> {
    #[inline(never)]
    pub(super) fn apply(&self, local_cell: Cell) -> Result<Acl> {
        require(
            self.old.default_cell() == local_cell,
            "the ACL's default cell is foreign; change it with sagafs acl",
        )?;
        let plain = fresh(self.wanted, local_cell, self.directory)?;
        let new = Acl::new(local_cell, self.entries(&plain)?.iter().copied())?;
        self.check_kept(&new, &plain)?;
        self.check_removed(&new, &plain)?;
        Ok(new)
    }

    /// The entries of `plain` and those that were not shown, in the old order as far as it goes.
    fn entries(&self, plain: &'a Acl) -> Result<Vec<Entry<'a>>> {
        let mut entries = Vec::new();
        for entry in self.old.entries().filter(|entry| !entry.is(Tag::MaskObj)) {
            match PosixTag::of(entry.tag).filter(|_| !entry.delegate) {
                Some(tag) if lookup(self.wanted, tag) != lookup(self.shown, tag) => {
                    if let Some(rights) = plain.rights_in(entry.tag, false) {
                        entries.push(Entry { rights, ..entry })?;
                    }
                }
                _ => entries.push(entry)?,
            }
        }
        for entry in plain.entries().filter(|entry| entry.needs_mask()) {
            if self.old.rights_in(entry.tag, false).is_none() {
                entries.push(entry)?;
            }
        }
        if plain.mask().is_some() || entries.iter().any(Entry::needs_mask) {
            let mask = plain.mask().unwrap_or(plain.base.group) | self.unseen_in_mask();
            entries.push(Entry::new(Tag::MaskObj, mask))?;
        }
        Ok(entries)
    }

    /// What the old mask let through that the view did not show.
    fn unseen_in_mask(&self) -> Rights {
        let seen = |tag| lookup(self.shown, tag).map(|entry| entry.rights(self.directory));
        let (group, mask) = (seen(PosixTag::GroupObj), seen(PosixTag::Mask));
        match self.old.mask() {
            Some(old) => old - mask.unwrap_or_default(),
            None => self.old.base.group - (group.unwrap_or_default() & mask.unwrap_or(Rights::ALL)),
        }
    }

    /// What `entry` of `new` may grant that the caller did not ask for.
    fn unseen(&self, entry: &Entry<'_>, new: &Acl, plain: &Acl) -> Rights {
        let mut rights = entry.effective(new.mask());
        let mut asked = Rights::NONE;
        if let Some(rights) = plain.rights_in(entry.tag, entry.delegate) {
            asked = Entry { rights, ..*entry }.effective(plain.mask());
        }
        // Another group may bring the write and execute that insert and delete need.
        let united = is_group(entry) && new.mask().is_some_and(|mask| mask.contains(Rights::WX));
        if !(united && self.directory) {
            rights = rights.usable(self.directory);
        }
        (rights & Rights::ALL) - asked
    }

    /// What `entry` surely granted before.
    fn before(&self, entry: &Entry<'_>) -> Rights {
        let rights = self.old.rights_in(entry.tag, entry.delegate).unwrap_or_default();
        Entry { rights, ..*entry }.effective(self.old.mask()).usable(self.directory)
    }

    fn check_kept(&self, new: &Acl, plain: &Acl) -> Result<()> {
        let safe = new
            .entries()
            .filter(Entry::is_masked)
            .all(|entry| self.before(&entry).contains(self.unseen(&entry, new, plain)));
        require(safe, "the new mask would grant rights that POSIX does not show; use sagafs acl")
    }

    /// Whoever loses an entry gets what a later step of the access check gives.
    fn check_removed(&self, new: &Acl, plain: &Acl) -> Result<()> {
        let unseen = |chosen: &dyn Fn(&Entry<'_>) -> bool| {
            let entries = new.entries().filter(|entry| chosen(entry));
            entries.fold(Rights::NONE, |all, entry| all | self.unseen(&entry, new, plain))
        };
        let from_other = unseen(&|entry| entry.is(Tag::OtherObj));
        let from_groups =
            unseen(&|entry| entry.is(Tag::GroupObj) || matches!(entry.tag, Tag::Group(_)));
        for removed in self.old.entries() {
            let gained = match removed.tag {
                _ if new.rights_in(removed.tag, removed.delegate).is_some() => continue,
                Tag::User(_) => {
                    from_other | from_groups | unseen(&|entry| entry.tag == removed.tag)
                }
                Tag::Group(_) => from_other,
                _ => continue,
            };
            require(
                self.before(&removed).contains(gained),
                "removing the entry would grant rights that POSIX does not show; use sagafs acl",
            )?;
        }
        Ok(())
    }
}

fn is_group(entry: &Entry<'_>) -> bool {
    entry.is(Tag::GroupObj) || matches!(entry.tag, Tag::Group(_) | Tag::ForeignGroup(..))
}
