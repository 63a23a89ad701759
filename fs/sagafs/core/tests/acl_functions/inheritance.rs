//! New directories, and creators from other cells.

use super::text::{acl, assert_lists, entries, AWAY, HOME};
use sagafs_core::acl::{Acl, Creation};
use sagafs_core::Error;

const MKDIR: Creation<'_> = Creation {
    initial_object: None,
    initial_container: None,
    local_cell: HOME,
    creator_cell: HOME,
    directory: true,
    mode: 0o2775,
    umask: 0o27,
};

#[test]
fn a_directory_gets_the_container_acl_and_both_initial_ones() {
    let files = acl("user_obj:rwc group_obj: other_obj:");
    let directories = acl("user_obj:rwxcid group_obj:wxi other_obj:rwxid");
    let both =
        Creation { initial_object: Some(&files), initial_container: Some(&directories), ..MKDIR };
    let new = both.inherit().unwrap();
    assert_eq!(new.mode, 0o2735);
    let shown = new.object.unwrap().with_mode(new.mode, true).unwrap();
    assert_lists(&shown, "user_obj:rwxcid group_obj:wxi other_obj:rx");
    assert_eq!(new.initial_object.as_ref(), Some(&files));
    assert_eq!(new.initial_container.as_ref(), Some(&directories));

    let new = Creation { initial_container: None, ..both }.inherit().unwrap();
    assert_eq!((new.mode, new.object), (0o2750, None));
    assert_eq!(new.initial_object.as_ref(), Some(&files));

    let file = Creation { directory: false, ..both }.inherit().unwrap();
    assert_eq!((file.mode, file.initial_object, file.initial_container), (0o2600, None, None));
}

#[test]
fn a_foreign_creator_always_gets_an_acl_in_its_own_cell() {
    let new = Creation { creator_cell: AWAY, ..MKDIR }.inherit().unwrap();
    let shown = new.object.unwrap().with_mode(new.mode, true).unwrap();
    assert_eq!(shown.default_cell(), AWAY);
    assert_lists(&shown, "user_obj:rwxcid group_obj:rx other_obj:");
}

#[test]
fn a_foreign_creator_swaps_the_local_and_the_foreign_entries() {
    let base = "user_obj:rwxcid group_obj:r other_obj:r mask_obj:rx foreign_other:away:x";
    let initial = acl(&format!(
        "{base} user:1:r group:2:w user_delegate:3:x foreign_user:away:1:c \
         foreign_group_delegate:away:2:i"
    ));
    let some = Some(&initial);
    let creation =
        Creation { initial_object: some, initial_container: some, creator_cell: AWAY, ..MKDIR };
    let new = creation.inherit().unwrap();
    let shown = new.object.unwrap().with_mode(new.mode, true).unwrap();
    let expected = format!(
        "{base} foreign_user:home:1:r foreign_group:home:2:w foreign_user_delegate:home:3:x \
         user:1:c group_delegate:2:i"
    );
    for acl in [shown, new.initial_object.unwrap(), new.initial_container.unwrap()] {
        assert_eq!(acl, Acl::new(AWAY, entries(&expected)).unwrap());
        assert_eq!(acl.rebased(HOME).unwrap(), initial);
    }
}

#[test]
fn an_acl_that_rewriting_makes_too_long_fails_the_creation() {
    let users: String = (1..300).map(|uid| format!(" user:{uid}:")).collect();
    let long = acl(&format!("user_obj:c group_obj: other_obj:r mask_obj:{users}"));
    let creation = Creation { initial_container: Some(&long), creator_cell: AWAY, ..MKDIR };
    assert_eq!(creation.inherit().unwrap_err(), Error::Invalid("an ACL has at most 8188 bytes"));
}
