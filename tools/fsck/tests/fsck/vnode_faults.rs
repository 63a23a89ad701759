//! One planted fault in a fileset each, with valid checksums.

use crate::support::images::{self, small, DIR, FILE, LINK, ORPHAN, OTHER, SUB};
use crate::support::{in_vnode, repair_of, Content, Forge, Tree};
use sagafs_core::format::{Address, Entry, FileType, Generation, Item, Status, VnodeId};
use sagafs_core::Error::Corrupt;
use sagafs_fsck::{plan, Counter, Finding, Loss, MapFault, Options, TreeName, VnodeFault};

/// The small image, and what it holds.
fn start() -> (Forge, Content) {
    (Forge(small()), Content::of(&small()))
}

fn count(counter: Counter, stated: u64, found: u64) -> VnodeFault {
    VnodeFault::Count { counter, stated, found }
}

fn total(counter: Counter, stated: u64, found: u64) -> Finding {
    Finding::FilesetTotal { fileset: "root".into(), counter, stated, found }
}

/// The stored bytes of the small image.
const STORED: u64 = 11 * 4096;

fn put_entry(forge: &Forge, dir: VnodeId, name: &str, entry: Entry) {
    forge.put(Tree::ROOT, &Item::Name(name.as_bytes()).key(dir), &entry.encode_by_name());
    let value = [&entry.encode_by_offset(), name.as_bytes()].concat();
    forge.put(Tree::ROOT, &Item::Offset(entry.offset).key(dir), &value);
}

/// Names a directory, and counts that in the parent alone.
fn add_subdirectory(forge: &Forge, dir: VnodeId, name: &str, vnode: VnodeId) {
    let mut offset = 0;
    forge.edit_status(dir, |status| {
        offset = status.next_offset;
        (status.next_offset, status.size, status.links) =
            (offset + 1, status.size + 1, status.links + 1);
    });
    put_entry(forge, dir, name, Entry { vnode, file_type: FileType::Directory, offset });
}

/// Removes a name, and counts that in the parent alone.
fn remove_entry(forge: &Forge, dir: VnodeId, name: &str) {
    let key = Item::Name(name.as_bytes()).key(dir);
    let entry = Entry::decode_by_name(&forge.get(Tree::ROOT, &key)).unwrap();
    forge.remove(Tree::ROOT, &key);
    forge.remove(Tree::ROOT, &Item::Offset(entry.offset).key(dir));
    forge.edit_status(dir, |status| {
        status.size -= 1;
        status.links -= u32::from(entry.file_type == FileType::Directory);
    });
}

#[test]
fn wrong_fields_of_a_status_are_corrected() {
    type Case = (VnodeId, &'static str, fn(&mut Status), VnodeFault);
    let cases: [Case; 8] = [
        (FILE, "/dir/file", |status| status.links = 3, count(Counter::Links, 3, 1)),
        (FILE, "/dir/file", |status| status.links = 0, count(Counter::Links, 0, 1)),
        (
            FILE,
            "/dir/file",
            |status| status.stored_bytes = 1,
            count(Counter::StoredBytes, 1, 32768),
        ),
        (DIR, "/dir", |status| status.links = 2, count(Counter::Links, 2, 3)),
        (DIR, "/dir", |status| status.size = 1, count(Counter::Size, 1, 2)),
        (SUB, "/dir/sub", |status| status.parent = VnodeId::ROOT, count(Counter::Parent, 1, 2)),
        (VnodeId::ROOT, "/", |status| status.parent = DIR, count(Counter::Parent, 2, 1)),
        (LINK, "/link", |status| status.size = 4, count(Counter::Size, 4, 11)),
    ];
    for (vnode, path, edit, fault) in cases {
        let (forge, content) = start();
        forge.edit_status(vnode, edit);
        assert_eq!(repair_of(&forge.0, &[in_vnode(vnode, path, fault)]), content);
    }
}

#[test]
fn wrong_totals_and_the_damaged_mark_are_corrected() {
    let version = Forge(small()).record("root").totals.version;
    type Case = (fn(&mut sagafs_core::format::FilesetRecord), Finding);
    let charged = Forge(small()).record("root").totals.charged_bytes;
    let cases: [Case; 7] = [
        (|record| record.totals.shared_bytes = 9, total(Counter::SharedBytes, 9, 0)),
        (|record| record.totals.charged_bytes = 9, total(Counter::ChargedBytes, 9, charged)),
        (|record| record.totals.vnodes = 70, total(Counter::Vnodes, 70, 7)),
        (|record| record.totals.stored_bytes = 0, total(Counter::StoredBytes, 0, STORED)),
        (|record| record.totals.next_vnode = LINK, total(Counter::NextVnode, 6, 8)),
        (|record| record.totals.version = 1, total(Counter::Version, 1, version)),
        (|record| record.damaged = true, Finding::MarkedDamaged { fileset: "root".into() }),
    ];
    for (edit, finding) in cases {
        let (forge, content) = start();
        forge.edit_record("root", edit);
        assert_eq!(repair_of(&forge.0, &[finding]), content);
    }
}

#[test]
fn each_index_is_rebuilt_from_the_other() {
    let disagree = |by_name, by_offset, stray| {
        [in_vnode(DIR, "/dir", VnodeFault::IndexesDisagree { by_name, by_offset, stray })]
    };
    let (forge, content) = start();
    forge.remove(Tree::ROOT, &Item::Name(b"file").key(DIR));
    assert_eq!(repair_of(&forge.0, &disagree(1, 0, 0)), content);

    let forge = Forge(small());
    forge.remove(Tree::ROOT, &Item::Offset(2).key(DIR));
    assert_eq!(repair_of(&forge.0, &disagree(0, 1, 0)), content);

    // The offset of "sub".
    let (forge, entry) =
        (Forge(small()), Entry { vnode: FILE, file_type: FileType::Regular, offset: 2 });
    forge.put(Tree::ROOT, &Item::Name(b"file").key(DIR), &entry.encode_by_name());
    assert_eq!(repair_of(&forge.0, &disagree(0, 1, 1)), content);
}

#[test]
fn an_offset_that_would_be_given_again_is_skipped() {
    let (forge, content) = start();
    forge.remove(Tree::ROOT, &Item::Offset(3).key(DIR));
    put_entry(&forge, DIR, "file", Entry { vnode: FILE, file_type: FileType::Regular, offset: 9 });
    let found = in_vnode(DIR, "/dir", count(Counter::NextOffset, 4, 10));
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn an_entry_gets_the_type_of_its_vnode() {
    let (forge, content) = start();
    put_entry(&forge, DIR, "file", Entry { vnode: FILE, file_type: FileType::Fifo, offset: 3 });
    let found = in_vnode(FILE, "/dir/file", VnodeFault::WrongTypeInEntry);
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn a_vnode_without_a_name_goes_to_lost_found() {
    for (vnode, name) in [(FILE, "file"), (SUB, "sub")] {
        let (forge, mut content) = start();
        remove_entry(&forge, DIR, name);
        let path = format!("/lost+found/#{}", vnode.0);
        content.add_private_directory("/lost+found", 8);
        content.rename(&format!("/dir/{name}"), &path);
        assert_eq!(
            repair_of(&forge.0, &[in_vnode(vnode, &path, VnodeFault::Unreachable)]),
            content
        );

        // The next repair uses the same directory.
        remove_entry(&forge, VnodeId::ROOT, "link");
        content.rename("/link", "/lost+found/#6");
        let found = in_vnode(LINK, "/lost+found/#6", VnodeFault::Unreachable);
        assert_eq!(repair_of(&forge.0, &[found]), content);
    }
}

#[test]
fn a_lost_found_that_others_can_enter_is_not_used() {
    let forge = Forge(small());
    let fileset = images::mount(&forge.0);
    images::make(&fileset, VnodeId::ROOT, "lost+found", FileType::Directory).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    let mut content = Content::of(&forge.0);
    remove_entry(&forge, DIR, "file");
    content.add_private_directory("/lost+found.1", 9);
    content.rename("/dir/file", "/lost+found.1/#4");
    let found = in_vnode(FILE, "/lost+found.1/#4", VnodeFault::Unreachable);
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn a_loop_of_directories_is_broken() {
    let (forge, mut content) = start();
    remove_entry(&forge, VnodeId::ROOT, "dir");
    add_subdirectory(&forge, SUB, "back", DIR);
    forge.edit_status(DIR, |status| status.parent = SUB);
    content.add_private_directory("/lost+found", 8);
    content.rename("/dir", "/lost+found/#2");
    assert_eq!(
        repair_of(&forge.0, &[in_vnode(DIR, "/lost+found/#2", VnodeFault::InLoop)]),
        content
    );
}

#[test]
fn a_directory_keeps_the_name_in_its_own_parent() {
    let (forge, content) = start();
    add_subdirectory(&forge, VnodeId::ROOT, "again", SUB);
    let found = in_vnode(SUB, "/dir/sub", VnodeFault::SecondName("again".into()));
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn a_directory_with_a_name_is_not_detached() {
    let (forge, content) = start();
    forge.edit_status(SUB, |status| status.detached = true);
    assert_eq!(repair_of(&forge.0, &[in_vnode(SUB, "/dir/sub", VnodeFault::Detached)]), content);
}

#[test]
fn the_orphan_list_is_corrected() {
    let (forge, content) = start();
    forge.remove(Tree::ROOT, &Item::Orphan(ORPHAN).key(VnodeId::FILESET));
    assert_eq!(
        repair_of(&forge.0, &[in_vnode(ORPHAN, "", VnodeFault::MissingFromOrphans)]),
        content
    );

    forge.put(Tree::ROOT, &Item::Orphan(FILE).key(VnodeId::FILESET), &[]);
    assert_eq!(
        repair_of(&forge.0, &[in_vnode(FILE, "/dir/file", VnodeFault::StrayOrphan)]),
        content
    );
}

#[test]
fn a_lost_status_is_rebuilt_for_the_superuser_alone() {
    let cases = [(OTHER, "/dir/sub/other", 0o600), (DIR, "/dir", 0o700), (LINK, "/link", 0o777)];
    for (vnode, path, permissions) in cases {
        let (forge, mut content) = start();
        forge.remove(Tree::ROOT, &Item::Status.key(vnode));
        (content.file(path).uid, content.file(path).permissions) = (0, permissions);
        assert_eq!(repair_of(&forge.0, &[in_vnode(vnode, path, VnodeFault::StatusLost)]), content);
    }
}

#[test]
fn a_deleted_file_that_lost_its_status_stays_deleted() {
    let (forge, content) = start();
    forge.remove(Tree::ROOT, &Item::Status.key(ORPHAN));
    assert_eq!(repair_of(&forge.0, &[in_vnode(ORPHAN, "", VnodeFault::StatusLost)]), content);
}

#[test]
fn a_link_without_a_target_is_removed() {
    let (forge, mut content) = start();
    forge.remove(Tree::ROOT, &Item::Target.key(LINK));
    content.root().remove("/link");
    let found = [
        in_vnode(LINK, "", VnodeFault::Remnant),
        in_vnode(LINK, "/link", VnodeFault::Lost),
        total(Counter::Vnodes, 7, 6),
    ];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn an_incomplete_attribute_is_removed() {
    for chunk in 0..2 {
        let (forge, mut content) = start();
        forge.remove(Tree::ROOT, &Item::Xattr(b"user.long", chunk).key(FILE));
        content.file("/dir/file").xattrs.clear();
        let found = in_vnode(FILE, "/dir/file", VnodeFault::BrokenXattr("user.long".into()));
        assert_eq!(repair_of(&forge.0, &[found]), content);
    }
}

#[test]
fn malformed_and_misplaced_items_are_removed() {
    let cases: [(&[u8], &[u8], _); 4] = [
        (&[1, 4, 0x77], b"", "a key has an unknown kind"),
        (&Item::Target.key(FILE), b"target", "an item does not suit the type of its vnode"),
        (&Item::Data(20).key(FILE), &[9], "an extent has an unknown form"),
        (&Item::Target.key(VnodeId::FILESET), b"target", "an item belongs to no vnode"),
    ];
    for (key, value, check) in cases {
        let (forge, content) = start();
        forge.put(Tree::ROOT, key, value);
        let tree = TreeName::Fileset("root".into());
        let found = Finding::BadItem { tree, key: key.into(), cause: Corrupt(check) };
        assert_eq!(repair_of(&forge.0, &[found]), content);
    }
}

#[test]
fn an_extent_past_the_end_is_cut_so_that_growing_shows_zeros() {
    let (forge, mut content) = start();
    forge.edit_status(FILE, |status| status.size = 5000);
    content.file("/dir/file").bytes.truncate(5000);
    let found = [in_vnode(FILE, "/dir/file", VnodeFault::PastEnd { block: 0 })];
    assert_eq!(repair_of(&forge.0, &found), content);

    let (fileset, mut tail) = (images::mount(&forge.0), [1; 5000]);
    images::resize(&fileset, FILE, 10_000).unwrap();
    fileset.read(FILE, 5000, &mut tail).unwrap();
    assert_eq!(tail, [0; 5000]);
}

#[test]
fn of_two_overlapping_extents_the_later_is_cut() {
    let (forge, content) = start();
    forge.put(Tree::ROOT, &Item::Data(0).key(FILE), &[0, 1, b'x']);
    forge.edit_status(FILE, |status| status.stored_bytes += 1);
    forge.edit_record("root", |record| record.totals.stored_bytes += 1);
    let mut content = content;
    content.file("/dir/file").bytes[..4096].fill(0);
    content.file("/dir/file").bytes[0] = b'x';
    let found = in_vnode(FILE, "/dir/file", VnodeFault::ExtentsOverlap { block: 0 });
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn an_extent_from_the_future_is_restamped() {
    let (forge, content) = start();
    forge.edit_extent(FILE, 7, |_, birth| *birth = Generation(99));
    let found = in_vnode(FILE, "/dir/file", VnodeFault::ExtentBornTooLate { block: 0 });
    assert_eq!(repair_of(&forge.0, &[found]), content);
}

#[test]
fn an_extent_that_points_nowhere_becomes_a_hole() {
    let (forge, mut content) = start();
    let first = forge.address(OTHER, 1);
    forge.edit_extent(OTHER, 1, |address, _| *address = Address(1 << 40));
    content.file("/dir/sub/other").bytes.fill(0);
    let found = [
        in_vnode(
            OTHER,
            "/dir/sub/other",
            VnodeFault::DataLost { bytes: 0..8192, cause: Loss::Unmapped },
        ),
        Finding::Map(MapFault::Leaked { blocks: 2, first }),
    ];
    assert_eq!(repair_of(&forge.0, &found), content);
}

#[test]
fn a_shared_block_stays_with_the_file_whose_checksum_it_has() {
    let (forge, mut content) = start();
    let (first, others) = (forge.address(FILE, 7), forge.address(OTHER, 1));
    forge.edit_extent(FILE, 7, |address, _| *address = Address(others.0 - 6));
    let quick = sagafs_fsck::check(&forge.0.device(), &Options::default()).unwrap();
    let found = [MapFault::Leaked { blocks: 2, first }, MapFault::MissingShares(first.span())];
    assert_eq!(quick.findings, found.map(Finding::Map));

    plan(&forge.0.device(), &Options::default()).unwrap().apply().unwrap();
    content.file("/dir/file").bytes.fill(0);
    assert_eq!(repair_of(&forge.0, &[]), content);
}
