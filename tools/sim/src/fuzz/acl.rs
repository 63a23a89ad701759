//! The fuzz target for the parsers of ACLs and identities.

use super::{edit, EDIT_BYTES};
use sagafs_core::acl::{posix, Access, Acl, Cell, Creation, Entry, Group, Identity, Party};
use sagafs_core::acl::{Principal, Rights, Site, Tag};

const HOME: Cell = Cell([1; 16]);
const AWAY: Cell = Cell([2; 16]);

/// Parses `input` as it is, and then an ACL and an identity that it edits. Uses what is accepted,
/// and returns whether the edited ACL and the edited identity were.
pub fn acl(input: &[u8]) -> (bool, bool) {
    parse_and_use(input, input);
    let mut samples = [sample_acl(), sample_identity()];
    for &[piece, low, high, manner, operand] in input.as_chunks::<EDIT_BYTES>().0 {
        let content = &mut samples[usize::from(piece & 1)];
        let offset = usize::from(u16::from_le_bytes([low, high])) % content.len();
        match piece >> 1 {
            0..4 => content.truncate(offset + 1),
            4..8 => content.resize(content.len() + offset, operand),
            _ => edit(content, offset, manner, operand),
        }
    }
    parse_and_use(&samples[0], &samples[1])
}

fn sample_acl() -> Vec<u8> {
    let mut extension = [7; 32];
    extension[24..28].copy_from_slice(&3u32.to_be_bytes());
    let paired = [
        Tag::UserObj,
        Tag::GroupObj,
        Tag::OtherObj,
        Tag::User(1.into()),
        Tag::Group(2.into()),
        Tag::ForeignUser(AWAY, 1.into()),
        Tag::ForeignGroup(AWAY, 2.into()),
        Tag::ForeignOther(AWAY),
        Tag::AnyOther,
    ];
    let plain = [Tag::MaskObj, Tag::Extended(&extension)].into_iter().chain(paired);
    let entries = plain.map(|tag| Entry::new(tag, Rights::ALL));
    let delegates = paired.map(|tag| Entry { tag, delegate: true, rights: Rights::READ });
    Acl::new(HOME, entries.chain(delegates)).unwrap().bytes().to_vec()
}

fn sample_identity() -> Vec<u8> {
    let party = |cell, id| Party { principal: Principal { cell, id }, groups: &[2, 3] };
    Identity::encode(Some(party(AWAY, 1)), &[party(HOME, 2), party(AWAY, 3)]).unwrap().to_vec()
}

fn parse_and_use(acl_bytes: &[u8], identity_bytes: &[u8]) -> (bool, bool) {
    let (acl, identity) = (Acl::decode(acl_bytes).ok(), Identity::decode(identity_bytes).ok());
    for directory in [false, true] {
        if let Some(acl) = &acl {
            use_acl(acl, acl_bytes, directory);
        }
        if let Some(identity) = &identity {
            let (owner, _) = identity.creator(HOME);
            let site = &Site { cell: HOME, administrators: None };
            let (acl, group) = (acl.as_ref(), Group { cell: HOME, id: 3 });
            let access = Access { site, acl, owner, group, mode: 0o775, directory };
            assert!(Rights::ALL.contains(access.rights_of(identity)));
        }
    }
    (acl.is_some(), identity.is_some())
}

fn use_acl(acl: &Acl, bytes: &[u8], directory: bool) {
    assert_eq!(Acl::new(acl.default_cell(), acl.entries()).unwrap().bytes(), bytes);
    let stored = acl.without_mode(directory).unwrap();
    assert_eq!(stored.with_mode(acl.mode_bits(), directory).unwrap(), *acl);

    let mut view = posix::access_view(acl, HOME, directory).unwrap();
    assert_eq!(posix::set_access(acl, &view, HOME, directory).unwrap(), *acl);
    view[1].permissions ^= 2;
    let _ = posix::set_access(acl, &view, HOME, directory);

    let creation = Creation {
        initial_object: Some(acl),
        initial_container: Some(acl),
        local_cell: HOME,
        creator_cell: AWAY,
        directory,
        mode: 0o777,
        umask: 0,
    };
    if let Ok(inherited) = creation.inherit() {
        assert_eq!(inherited.mode, acl.mode_bits());
    }
}
