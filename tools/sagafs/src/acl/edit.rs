//! Making a new ACL from an old one and a [`Listing`].

use super::listing::{Item, Listing};
use anyhow::{anyhow, bail, Result};
use sagafs_core::acl::{mask_for, Acl, Cell, Entry, Rights, Tag};

/// What becomes of a mask that the listing does not mention.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mask {
    Recompute,
    Keep,
}

/// An ACL in the making. An entry that was typed has its item, to take the blame.
struct Draft<'a> {
    cell: Cell,
    entries: Vec<(Entry<'a>, Option<&'a Item>)>,
}

impl<'a> Draft<'a> {
    fn of(old: &'a Acl, cell: Cell) -> Self {
        let moved = |it: Entry<'a>| Entry { tag: it.tag.rebased(old.default_cell(), cell), ..it };
        Self { cell, entries: old.entries().map(|it| (moved(it), None)).collect() }
    }

    /// `item` as this ACL writes it. `user:1001` is one person, whatever the ACL's default cell.
    fn translate(&self, item: &'a Item, typed_in: Cell) -> Entry<'a> {
        let entry = item.entry();
        match typed_in == self.cell {
            true => entry,
            false => Entry { tag: entry.tag.rebased(typed_in, self.cell), ..entry },
        }
    }

    fn position(&self, of: &Entry<'_>) -> Option<usize> {
        self.entries.iter().position(|(it, _)| (it.tag, it.delegate) == (of.tag, of.delegate))
    }

    /// An entry that is there keeps the bits that text cannot show.
    fn put(&mut self, entry: Entry<'a>, item: Option<&'a Item>) {
        if let Some(at) = self.position(&entry) {
            let old = self.entries[at].0;
            let rights = (old.rights - Rights::ALL) | (entry.rights & Rights::ALL);
            self.entries[at] = (Entry { rights, ..old }, item);
        } else {
            let later = self.entries.iter().position(|(it, _)| rank(it) > rank(&entry));
            self.entries.insert(later.unwrap_or(self.entries.len()), (entry, item));
        }
    }

    fn finish(mut self, listing: &Listing, mask: Mask) -> Result<Acl> {
        let is_typed = listing.items.iter().any(|item| item.entry().is(Tag::MaskObj));
        let is_kept = mask == Mask::Keep && self.plain().any(|it| it.is(Tag::MaskObj));
        if let Some(rights) = mask_for(&self.plain().collect::<Vec<_>>()) {
            if !is_typed && !is_kept {
                // Without a mask, the mode's group bits that are to stay are those of group_obj.
                let group = self.plain().find(|it| mask == Mask::Keep && it.is(Tag::GroupObj));
                self.put(Entry::new(Tag::MaskObj, group.map_or(rights, |it| it.rights)), None);
            }
        }
        Acl::new(self.cell, self.plain()).map_err(|rule| {
            match Acl::culprit(self.cell, self.plain()).and_then(|at| self.entries[at].1) {
                Some(item) => anyhow!("{}: {rule}", item.label),
                None => anyhow!("{rule}"),
            }
        })
    }

    fn plain(&self) -> impl Iterator<Item = Entry<'a>> + '_ {
        self.entries.iter().map(|&(entry, _)| entry)
    }
}

/// Where a new entry goes: the mask first, and then in the order of the access check.
fn rank(entry: &Entry<'_>) -> (bool, u8) {
    let step = match entry.tag {
        Tag::MaskObj => 0,
        Tag::UserObj => 1,
        Tag::User(_) => 2,
        Tag::ForeignUser(..) => 3,
        Tag::GroupObj => 4,
        Tag::Group(_) => 5,
        Tag::ForeignGroup(..) => 6,
        Tag::OtherObj => 7,
        Tag::ForeignOther(_) => 8,
        Tag::AnyOther => 9,
        Tag::Extended(_) => 10,
    };
    (entry.delegate, step)
}

/// `old`, with the entries of `listing` added or changed.
pub fn merge(old: &Acl, listing: &Listing, local_cell: Cell, mask: Mask) -> Result<Acl> {
    let mut draft = Draft::of(old, old.default_cell());
    for item in &listing.items {
        draft.put(draft.translate(item, listing.cell.unwrap_or(local_cell)), Some(item));
    }
    draft.finish(listing, mask)
}

/// The ACL of just these entries, in their order.
pub fn whole(listing: &Listing, local_cell: Cell) -> Result<Acl> {
    let entries = listing.items.iter().map(|item| (item.entry(), Some(item))).collect();
    Draft { cell: listing.cell.unwrap_or(local_cell), entries }.finish(listing, Mask::Recompute)
}

/// `old` without the entries that `keys` name, or `None` if it has none of them.
pub fn without(old: &Acl, keys: &Listing, local_cell: Cell, mask: Mask) -> Result<Option<Acl>> {
    let mut draft = Draft::of(old, old.default_cell());
    let before = draft.entries.len();
    for item in &keys.items {
        let entry = draft.translate(item, keys.cell.unwrap_or(local_cell));
        if entry.tag.is_required() && !entry.delegate {
            bail!("{}: every ACL has this entry; set its rights instead", item.label);
        }
        if let Some(at) = draft.position(&entry) {
            draft.entries.remove(at);
        }
    }
    (draft.entries.len() < before).then(|| draft.finish(keys, mask)).transpose()
}

/// The three required entries of `acl`, with those of their effective rights that are in `kept`.
pub fn base(acl: &Acl, kept: Rights) -> Result<Acl> {
    let required = acl.entries().filter(|it| it.tag.is_required() && !it.delegate);
    let entries = required.map(|it| {
        let kept = if it.is(Tag::UserObj) { kept | Rights::CONTROL } else { kept };
        Entry { rights: it.effective(acl.mask()) & kept, ..it }
    });
    Acl::new(acl.default_cell(), entries).map_err(|rule| anyhow!("{rule}"))
}
