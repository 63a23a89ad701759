//! The access check (8.7, 8.8, 12.16). Nothing here allocates or sleeps.

use super::list::{Base, Class, Slot};
use super::mode::mirror;
use super::{Acl, Cell, Entry, Group, Groups, Identity, Principal, Rights, Tag};

/// The settings that apply to every object of a mount.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// The cell of the local users.
    pub cell: Cell,
    /// The local group that has control of everything (12.5).
    pub administrators: Option<u32>,
}

/// The ACL, owner and mode that decide access to one object.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    /// The settings of the object's mount.
    pub site: &'a Site,
    /// Its object ACL. `mode` overrides the entries that mirror it.
    pub acl: Option<&'a Acl>,
    /// Whom `UserObj` is for, whatever the ACL's default cell.
    pub owner: Principal,
    /// Whom `GroupObj` is for, whatever the ACL's default cell.
    pub group: Group,
    /// Only the nine permission bits count.
    pub mode: u16,
    /// Whether it is a directory.
    pub directory: bool,
}

/// Something that decided a party's rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason<'a> {
    /// An entry that matched, or the mask that then applied.
    Entry(Entry<'a>),
    /// No entry matched.
    NoEntry,
    /// The party is in the administrators' group.
    Administrator,
}

/// Hears the reasons for a party's rights, if anyone wants them.
trait Witness<'a> {
    fn note(&mut self, reason: impl FnOnce() -> Option<Reason<'a>>);
}

impl<'a> Witness<'a> for () {
    #[inline]
    fn note(&mut self, _: impl FnOnce() -> Option<Reason<'a>>) {}
}

struct Telling<'t, F>(usize, &'t mut F);

impl<'a, F: FnMut(usize, Reason<'a>)> Witness<'a> for Telling<'_, F> {
    fn note(&mut self, reason: impl FnOnce() -> Option<Reason<'a>>) {
        if let Some(reason) = reason() {
            (self.1)(self.0, reason);
        }
    }
}

impl<'a> Access<'a> {
    /// The rights of a local user. An id of `u32::MAX` is in no entry, and owns nothing.
    #[inline]
    pub fn rights_of_local(&self, uid: u32, groups: &impl Groups) -> Rights {
        let principal = Principal { cell: self.site.cell, id: uid };
        Check { access: self, delegate: false, witness: () }.party(principal, groups)
    }

    /// The rights that the initiator and every delegate of `identity` have.
    pub fn rights_of(&self, identity: &Identity<'_>) -> Rights {
        self.explain(identity, |_, _| ())
    }

    /// As [`Access::rights_of`], and gives `tell` each reason with the number of its party: 0 for
    /// the initiator, and from 1 for the delegates. A reason may come twice.
    pub fn explain(
        &self,
        identity: &Identity<'_>,
        mut tell: impl FnMut(usize, Reason<'a>),
    ) -> Rights {
        let (mut rights, mut first) = (Rights::ALL, 0);
        if !identity.is_authenticated() {
            let witness = Telling(0, &mut tell);
            rights = Check { access: self, delegate: false, witness }.unauthenticated();
            first = 1;
        }
        for (number, (principal, groups)) in (first..).zip(identity.parties(self.site.cell)) {
            let witness = Telling(number, &mut tell);
            let mut check = Check { access: self, delegate: number > 0, witness };
            rights = rights & check.party(principal, &groups);
        }
        rights
    }

    #[inline]
    fn stored(&self) -> &Base {
        self.acl.map_or(&Base::PLAIN, |acl| &acl.base)
    }

    /// One entry of [`Base::with_mode`]. A check needs few of them.
    #[inline]
    fn mirrored(&self, stored: Rights, shift: u32) -> Rights {
        mirror(stored, self.mode >> shift, self.directory)
    }
}

/// The check of one party. Its steps are inlined, as every open under an ACL takes them.
struct Check<'c, 'a, W> {
    access: &'c Access<'a>,
    delegate: bool,
    witness: W,
}

impl<'a, W: Witness<'a>> Check<'_, 'a, W> {
    #[inline(always)]
    fn party(&mut self, who: Principal, groups: &impl Groups) -> Rights {
        let mut rights = self.matching(who, groups);
        let site = self.access.site;
        if site.administrators.is_some_and(|gid| who.cell == site.cell && groups.contains(gid)) {
            self.witness.note(|| Some(Reason::Administrator));
            rights = rights | Rights::CONTROL;
        }
        rights.usable(self.access.directory)
    }

    fn unauthenticated(&mut self) -> Rights {
        let rights = self.first(Class::AnyOther, Some(0), 0);
        self.masked(rights).usable(self.access.directory)
    }

    #[inline(always)]
    fn matching(&mut self, who: Principal, groups: &impl Groups) -> Rights {
        let Access { site, acl, owner, group, .. } = self.access;
        let stored = self.access.stored();
        if who == *owner && who.id != u32::MAX {
            return self.simple(Tag::UserObj, self.access.mirrored(stored.user, 6));
        }
        let cell = acl.and_then(|acl| acl.cell_number(who.cell));
        if let Some(rights) = self.first(Class::User, cell, who.id) {
            return self.masked(Some(rights));
        }

        let mut united = None;
        if who.cell == group.cell && groups.contains(group.id) {
            let rights = match stored.mask {
                Some(_) => stored.group,
                None => self.access.mirrored(stored.group, 3),
            };
            united = Some(self.simple(Tag::GroupObj, rights));
        }
        if let (Some(acl), Some(cell)) = (acl, cell) {
            self.unite(acl, Class::Group.key(false, cell, 0), groups, &mut united);
            if self.delegate {
                self.unite(acl, Class::Group.key(true, cell, 0), groups, &mut united);
            }
        }
        if united.is_some() {
            return self.masked(united);
        }

        if who.cell == acl.map_or(site.cell, Acl::default_cell) {
            return self.simple(Tag::OtherObj, self.access.mirrored(stored.other, 0));
        }
        let rights = self.first(Class::ForeignOther, cell, 0);
        let rights = rights.or_else(|| self.first(Class::AnyOther, Some(0), 0));
        self.masked(rights)
    }

    /// The rights in an entry, or else, for a delegate, in its delegate form.
    #[inline(always)]
    fn first(&mut self, class: Class, cell: Option<u16>, id: u32) -> Option<Rights> {
        let (acl, cell) = (self.access.acl?, cell?);
        let slot = match acl.find(class.key(false, cell, id)) {
            None if self.delegate => acl.find(class.key(true, cell, id)),
            found => found,
        };
        slot.map(|slot| self.take(acl, slot))
    }

    /// Adds the entries for `groups` among those whose keys are `start` and an id.
    #[inline(always)]
    fn unite(&mut self, acl: &'a Acl, start: u64, groups: &impl Groups, all: &mut Option<Rights>) {
        let mut add = |slot| *all = Some(all.unwrap_or_default() | self.take(acl, slot));
        if let Some(count) = groups.count().filter(|&count| count < acl.slots().len()) {
            for gid in (0..count).filter_map(|index| groups.nth(index)) {
                acl.find(start | u64::from(gid)).into_iter().for_each(&mut add);
            }
        } else {
            let named = acl.slots().iter().filter(|slot| slot.key >> 32 == start >> 32);
            named.filter(|slot| groups.contains(slot.key as u32)).for_each(add);
        }
    }

    #[inline]
    fn take(&mut self, acl: &'a Acl, slot: &Slot) -> Rights {
        self.witness.note(|| acl.entry_at(slot.offset).map(Reason::Entry));
        slot.rights
    }

    #[inline]
    fn simple(&mut self, tag: Tag<'a>, rights: Rights) -> Rights {
        self.witness.note(|| Some(Reason::Entry(Entry::new(tag, rights))));
        rights
    }

    #[inline]
    fn masked(&mut self, matched: Option<Rights>) -> Rights {
        match (matched, self.access.stored().mask.map(|mask| self.access.mirrored(mask, 3))) {
            (Some(rights), Some(mask)) => rights & self.simple(Tag::MaskObj, mask),
            (Some(rights), None) => rights,
            (None, _) => {
                self.witness.note(|| Some(Reason::NoEntry));
                Rights::NONE
            }
        }
    }
}
