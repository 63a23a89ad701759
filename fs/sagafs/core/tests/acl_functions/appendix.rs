//! The worked examples of appendix A. User 1 is ashok.

use super::text::{access, acl, assert_lists, entries, rights, HOME};
use sagafs_core::acl::{mask_for, Access, Acl, Creation, Entry, Tag};

/// What a file stores.
struct File {
    mode: u16,
    acl: Option<Acl>,
}

impl File {
    fn shown(&self) -> Acl {
        match &self.acl {
            Some(acl) => acl.with_mode(self.mode, false).unwrap(),
            None => Acl::from_mode(HOME, self.mode, false).unwrap(),
        }
    }

    /// `acl_edit -m`, which adds a mask where one is needed.
    fn modify(&mut self, text: &str) {
        let (shown, change) = (self.shown(), entries(text)[0]);
        let mut list: Vec<_> = shown.entries().filter(|entry| !entry.is(change.tag)).collect();
        list.push(change);
        if shown.mask().is_none() {
            list.extend(mask_for(&list).map(|mask| Entry::new(Tag::MaskObj, mask)));
        }
        let acl = Acl::new(HOME, list).unwrap();
        self.mode = acl.mode_bits();
        self.acl = (!acl.is_only_mode(HOME, false)).then(|| acl.without_mode(false).unwrap());
    }

    #[track_caller]
    fn assert(&self, mode: u16, text: &str) {
        assert_eq!(self.mode, mode);
        assert_lists(&self.shown(), text);
    }

    #[track_caller]
    fn assert_effective(&self, uid: u32, gid: u32, letters: &str) {
        let file = Access { mode: self.mode, ..access(self.acl.as_ref().unwrap(), false) };
        assert_eq!(file.rights_of_local(uid, &|group| group == gid), rights(letters));
    }
}

fn touch(initial_object: Option<&Acl>) -> File {
    let creation = Creation {
        initial_object,
        initial_container: None,
        local_cell: HOME,
        creator_cell: HOME,
        directory: false,
        mode: 0o666,
        umask: 0o77,
    };
    let inherited = creation.inherit().unwrap();
    File { mode: inherited.mode, acl: inherited.object }
}

#[test]
fn examples_1_to_9_keep_the_mode_and_the_acl_in_step() {
    let mut file = File { mode: 0o644, acl: None };
    file.assert(0o644, "user_obj:rwc group_obj:r other_obj:r");
    file.mode |= 0o001;
    file.assert(0o645, "user_obj:rwc group_obj:r other_obj:rx");
    file.mode |= 0o020;
    file.assert(0o665, "user_obj:rwc group_obj:rw other_obj:rx");
    file.modify("user_obj:rwxc");
    file.assert(0o765, "user_obj:rwxc group_obj:rw other_obj:rx");
    file.modify("group_obj:rwx");
    file.assert(0o775, "user_obj:rwxc group_obj:rwx other_obj:rx");
    assert_eq!(file.acl, None);
    file.modify("user:1:r");
    file.assert(0o775, "mask_obj:rwx user_obj:rwxc user:1:r group_obj:rwx other_obj:rx");
    file.mode &= !0o010;
    file.assert(0o765, "mask_obj:rw user_obj:rwxc user:1:r group_obj:rwx other_obj:rx");
    file.assert_effective(2, 0, "rw");
    file.modify("mask_obj:r");
    file.assert(0o745, "mask_obj:r user_obj:rwxc user:1:r group_obj:rwx other_obj:rx");
    file.assert_effective(2, 0, "r");
    file.modify("group_obj:-");
    file.assert(0o745, "mask_obj:r user_obj:rwxc user:1:r group_obj:- other_obj:rx");
}

#[test]
fn example_10_uses_the_umask_with_no_initial_acl() {
    let file = touch(None);
    assert_eq!((file.mode, file.acl), (0o600, None));
}

#[test]
fn examples_11_and_12_intersect_the_initial_acl_with_the_creation_mode() {
    let file = touch(Some(&acl("mask_obj:rwx user_obj:rwxc user:1:rwx group_obj:rw other_obj:r")));
    file.assert(0o664, "mask_obj:rw user_obj:rwc user:1:rwx group_obj:rw other_obj:r");
    file.assert_effective(1, 1, "rw");
    let unmasked = touch(Some(&acl("user_obj:rwxc group_obj:rx other_obj:")));
    unmasked.assert(0o640, "user_obj:rwc group_obj:r other_obj:");
}
