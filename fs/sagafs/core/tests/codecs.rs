//! The format's structures come back as they went in, and no bytes make a decoder panic.

use crate::rig::cases;
use proptest::collection::{btree_set, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{select, Index};
use sagafs_core::format::*;
use sagafs_core::tree::Node;

type Bytes = Encoded<{ 2 * BLOCK_SIZE }>;

fn encoded(encode: impl FnOnce(&mut Bytes)) -> Bytes {
    let mut bytes = Bytes::new();
    encode(&mut bytes);
    bytes
}

/// Numbers of every length below `limit`, and the last.
fn below(limit: u64) -> impl Strategy<Value = u64> + Clone {
    prop_oneof![9 => (0..limit, 0..64u32).prop_map(|(n, shift)| n >> shift), 1 => Just(limit - 1)]
}

fn counter() -> impl Strategy<Value = u64> + Clone {
    below(COUNTER_MAX)
}

fn time() -> impl Strategy<Value = Timestamp> {
    let seconds = prop_oneof![any::<i64>(), select(&[0, -1, i64::MIN, i64::MAX][..])];
    (seconds, select(&[0, 999_999_999][..]))
        .prop_map(|(seconds, nanoseconds)| Timestamp { seconds, nanoseconds })
}

fn name() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(b'0'..=255, 1..4), vec(b'0'..=255, NAME_MAX)]
}

fn file_type() -> impl Strategy<Value = FileType> {
    select(&[1, 2, 4, 6, 8, 10, 12][..]).prop_map(|code| FileType::from_code(code).unwrap())
}

fn flags() -> impl Strategy<Value = FileFlags> {
    (0..64u64).prop_map(|bits| FileFlags::from_bits(bits).unwrap())
}

fn bitmap(positions: impl IntoIterator<Item = u64>) -> Bitmap {
    positions.into_iter().fold(Bitmap::EMPTY, |all, at| all | Bitmap::of(at..at + 1))
}

/// Stretches and stray positions, so that each form of a word occurs.
fn positions() -> impl Strategy<Value = Vec<u64>> {
    (btree_set(0..SEGMENT_BLOCKS, 0..40), 0..=SEGMENT_BLOCKS, 0..=SEGMENT_BLOCKS, any::<bool>())
        .prop_map(|(strays, start, end, plain)| {
            let inside = |at: &u64| (start..end).contains(at) != (!plain && strays.contains(at));
            (0..SEGMENT_BLOCKS).filter(inside).collect()
        })
}

#[test]
fn no_extent_lies_past_the_largest_file() {
    let content = Content::Unwritten { birth: Generation(1), blocks: 1 };
    let (value, _) = Extent { first: 0, content }.encode();
    assert_eq!(Extent::decode(FILE_BLOCKS_MAX - 1, &value).unwrap().first, FILE_BLOCKS_MAX - 1);
    assert!(Extent::decode(FILE_BLOCKS_MAX, &value).unwrap_err().is_damage());
}

/// Gives `bytes` to every decoder.
fn decode_all(bytes: &[u8], number: u64) {
    let _ = (Item::decode(bytes), MapKey::decode(bytes), RegistryKey::decode(bytes));
    let _ = (Status::decode(bytes), Segment::decode(bytes), NodePointer::decode(bytes));
    let _ = (Entry::decode_by_name(bytes), Entry::decode_by_offset(number, bytes));
    let _ = (Extent::decode(number, bytes), Run::decode(Address(number), bytes));
    let _ = (Shares::decode(bytes), Steps::new(bytes).take(9).count());
    for (key, value) in (0..bytes.len().min(24)).map(|at| bytes.split_at(at)) {
        let _ = Dead::decode(key, value).map(|dead| dead.references());
    }
    let _ = FilesetRecord::decode(FilesetId(number), bytes);
    let _ = (Change::decode(&mut Reader::new(bytes)), NodeHeader::decode(bytes));
    let _ = RecordHeader::decode(bytes, number, Place(number));
}

/// Gives every decoder `bytes` cut short, and with one byte changed.
fn decode_near(bytes: &[u8], (index, byte): (Index, u8), number: u64) {
    let (mut bytes, index) = (bytes.to_vec(), index.index(bytes.len()));
    decode_all(&bytes[..index], number);
    bytes[index] = byte;
    decode_all(&bytes, number);
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn numbers_return_and_ordinals_sort(number in below(u64::MAX), pair in [counter(), counter()]) {
        prop_assert_eq!(Reader::whole(&encoded(|to| to.number(number)), Reader::number), Ok(number));
        let [first, second] = pair.map(|value| encoded(|to| to.ordinal(value)));
        prop_assert_eq!(Reader::whole(&first, Reader::ordinal), Ok(pair[0]));
        prop_assert_eq!(first[..].cmp(&second), pair[0].cmp(&pair[1]));
    }

    #[test]
    fn keys_return_and_sort_by_vnode_and_kind(
        vnode in below(COUNTER_MAX - 1), name in name(), number in below(FILE_BLOCKS_MAX),
        flaw: (Index, u8),
    ) {
        let acl = AclId::of(&name);
        let items = [
            Item::Status, Item::Target, Item::Acl(AclKind::Object), Item::Acl(AclKind::InitialObject),
            Item::Acl(AclKind::InitialContainer), Item::Xattr(&name, 0), Item::Xattr(&name, 16),
            Item::Name(&name), Item::Offset(number), Item::Data(number),
            Item::Orphan(VnodeId(number)), Item::SharedAcl(acl, 0), Item::SharedAcl(acl, 2),
        ];
        let mut previous = Key::new();
        for vnode in [VnodeId(vnode), VnodeId(vnode + 1)] {
            for item in items {
                let key = item.key(vnode);
                prop_assert_eq!(Item::decode(&key), Ok((vnode, item)));
                prop_assert!(previous[..] < key[..]);
                prop_assert!(key.starts_with(&Item::Status.key(vnode)[..Item::vnode_prefix(vnode)]));
                decode_near(&key, flaw, number);
                previous = key;
            }
        }
    }

    #[test]
    fn statuses_and_entries_return(
        file_type in file_type(), ids: [u32; 5], counters in [counter(), counter(), counter()],
        times in [time(), time(), time(), time()], permissions in 0..=0o7777u16, trimming: bool,
        overhangs: bool, flags in flags(), name in name(), flaw: (Index, u8),
    ) {
        let (regular, directory) = (file_type == FileType::Regular, file_type == FileType::Directory);
        let [btime, atime, mtime, ctime] = times;
        let status = Status {
            file_type, permissions, btime, atime, mtime, ctime, flags,
            trimming: trimming && regular,
            overhangs: overhangs && regular,
            cut: ids[3] % 2 == 1,
            detached: trimming && directory,
            uid: ids[0],
            gid: ids[1],
            links: ids[2] & LINK_MAX & !1,
            size: if regular { FILE_SIZE_MAX - counters[0] } else { (file_type == FileType::Symlink).into() },
            stored_bytes: if regular { counters[1] } else { 0 },
            uniquifier: ids[3],
            data_version: counters[0],
            fileset_version: counters[1],
            parent: VnodeId(counters[2].max(1)),
            device: if file_type.is_device() { DeviceNumber { major: ids[4], minor: ids[0] } } else { DeviceNumber::default() },
            next_offset: if directory { counters[0].max(2) } else { 0 },
        };
        prop_assert_eq!(Status::decode(&status.encode()), Ok(status));
        decode_near(&status.encode(), flaw, 0);
        prop_assert_eq!(Status::decode(&Status { overhangs: true, ..status }.encode()).is_ok(), regular);

        let status = Status { trimming: false, detached: false, ..status };
        let steps = [Step::Vnode { status, target: &[] }, Step::Unwritten { block: counters[0] >> 20, count: counters[1] >> 20 }];
        for step in steps.map(|step| (VnodeId::ROOT, step)) {
            let batch = sagafs_sim::transfer::encode(&[step]);
            prop_assert_eq!(Vec::from_iter(Steps::new(&batch)), [Ok(step)]);
            decode_near(&batch, flaw, 0);
        }

        let entry = Entry { vnode: VnodeId(counters[0].max(2)), file_type, offset: counters[1].max(2) };
        prop_assert_eq!(Entry::decode_by_name(&entry.encode_by_name()), Ok(entry));
        let value = [&entry.encode_by_offset()[..], &name].concat();
        prop_assert_eq!(Entry::decode_by_offset(entry.offset, &value), Ok((&name[..], entry)));
    }

    #[test]
    fn extents_return(
        first in below(FILE_BLOCKS_MAX - SEGMENT_BLOCKS), address in counter(), birth in counter(),
        last_bytes in 1..=BLOCK_SIZE as u16, length in 1..=INLINE_MAX, held in below(u32::MAX.into()),
        flaw: (Index, u8),
    ) {
        let (address, birth) = (Address(address.max(SEGMENT_BLOCKS)), Generation(birth));
        let bytes = Vec::from_iter((0..INLINE_MAX).map(|at| at as u8));
        let checksums = &bytes[..4 * (1 + length % (SEGMENT_BLOCKS - address.index()) as usize)];
        let blocks = Content::Blocks { address, birth, last_bytes, checksums };
        let unwritten = Content::Unwritten { birth, blocks: (FILE_BLOCKS_MAX - first).min(held + 1) as u32 };
        for content in [Content::Inline { birth, bytes: &bytes[..length] }, blocks, unwritten] {
            let extent = Extent { first, content };
            let value = [&extent.encode().0[..], extent.encode().1].concat();
            prop_assert_eq!(Extent::decode(extent.end() - 1, &value), Ok(extent));
            decode_near(&value[..value.len().min(30)], flaw, first);
        }
    }

    #[test]
    fn shares_return_and_fit_an_item(
        stretches in vec((1..40usize, prop_oneof![Just(0), below(u32::MAX.into())]), 0..30),
        ragged: bool, flaw: (Index, u8),
    ) {
        let mut shares = Shares::none().unwrap();
        let counts = stretches.iter().flat_map(|&(length, count)| vec![count as u32; length]);
        for (index, (slot, count)) in shares.counts_mut().iter_mut().zip(counts).enumerate() {
            *slot = if ragged { u32::MAX - 1 - index as u32 % 2 } else { count };
        }
        let value = shares.encode().unwrap();
        prop_assert!(value.len() <= VALUE_MAX);
        prop_assert_eq!(value.is_empty(), shares.counts().iter().all(|&count| count == 0));
        let decoded = Shares::decode(&value).ok().map(|found| found.counts().to_vec());
        prop_assert_eq!(decoded, (!value.is_empty()).then(|| shares.counts().to_vec()));
        if !value.is_empty() {
            decode_near(&value, flaw, 0);
        }
    }

    #[test]
    fn the_dead_return_and_sort_by_birth(
        birth in below(COUNTER_MAX - 1), span in below(COUNTER_MAX / SEGMENT_BLOCKS - 1),
        blocks in 1..=SEGMENT_BLOCKS, references in below(u32::MAX.into()), flaw: (Index, u8),
    ) {
        let (birth, bytes) = (Generation(birth), blocks * BLOCK_BYTES * references);
        let data = Dead { birth, address: Span(span + 1).address(0), blocks, bytes };
        prop_assert_eq!(data.references(), references);
        let uneven = Dead { bytes: bytes + 1, ..data };
        prop_assert!(Dead::decode(&uneven.key(), &uneven.encode()).is_err());
        let sums = [Dead::INLINE, Dead::UNWRITTEN].map(|address| Dead { address, blocks: 0, ..data });
        for dead in [data, sums[0], sums[1]] {
            prop_assert_eq!(Dead::decode(&dead.key(), &dead.encode()), Ok(dead));
            let [from, next] = [0, 1].map(|later| Dead::key_from(Generation(birth.0 + later)));
            prop_assert!((&from[..]..&next[..]).contains(&&dead.key()[..]));
            decode_near(&[&dead.key()[..], &dead.encode()].concat(), flaw, 0);
        }
    }

    #[test]
    fn a_bitmap_is_a_set(set in positions(), index in 0..SEGMENT_BLOCKS) {
        let map = bitmap(set.iter().copied());
        prop_assert_eq!(Vec::from_iter(map.positions()), &set[..]);
        prop_assert_eq!((map.first(), map.last()), (set.first().copied(), set.last().copied()));
        prop_assert_eq!(map.count(), set.len() as u64);
        prop_assert_eq!(map.rank(index), set.iter().filter(|&&at| at < index).count() as u64);
        prop_assert_eq!(map.streak(index), (index..).take_while(|at| set.contains(at)).count() as u64);
        prop_assert_eq!(map.lowest(index), bitmap(set.iter().copied().take(index as usize)));
    }

    #[test]
    fn the_items_of_the_map_return(
        stored in positions(), live in positions(), id in below(SEGMENTS_MAX),
        span in below(COUNTER_MAX / SEGMENT_BLOCKS), flaw: (Index, u8),
    ) {
        let (stored, id) = (bitmap(stored) | Bitmap::of(9..10), SegmentId(id));
        let run = Run { span: Span(span), place: id.place(0), stored, live: stored & bitmap(live) };
        prop_assert_eq!(Run::decode(run.last(), &run.encode()), Ok(run));
        decode_near(&run.encode(), flaw, run.last().0);
        let segment = Segment { state: SegmentState::Closed, live: run.live.count(), stamp: span };
        prop_assert_eq!(Segment::decode(&segment.encode()), Ok(segment));
        let last = run.last();
        for key in [MapKey::Run(last), MapKey::Segment(id), MapKey::Resident(id, last), MapKey::Queue(segment, id), MapKey::Shares(Span(span))] {
            prop_assert_eq!(MapKey::decode(&key.encode()), Ok(key));
            decode_near(&key.encode(), flaw, span);
        }
    }

    #[test]
    fn the_items_of_the_registry_return(
        id: u64, name in vec(b'a'..=b'z', 1..=FILESET_NAME_MAX), damaged: bool, created in time(),
        counters in [counter(), counter(), counter()], checksum in option::of(any::<u32>()),
        flaw: (Index, u8),
    ) {
        let (id, [version, vnodes, stored_bytes]) = (FilesetId(id), counters);
        let birth = Generation(version);
        let root = checksum.map(|checksum| NodePointer { location: vnodes & !3, mirror: 0, birth, checksum, blocks: 4 });
        let fresh = crate::rig::Rig::new(64).open.record();
        let next_vnode = VnodeId(vnodes.max(2));
        let totals = FilesetTotals { next_vnode, version, vnodes, stored_bytes, ..fresh.totals };
        let name_field = Encoded::copy_of(&name).unwrap();
        let settings = Settings { history_limit: stored_bytes, ..fresh.settings };
        let (cut, sequence) = (version % 2 == 1, vnodes);
        let record = FilesetRecord { id, name: name_field, damaged, cut, created, sequence, settings, root, totals, ..fresh };
        prop_assert_eq!(FilesetRecord::decode(id, &record.encode()), Ok(record));
        decode_near(&record.encode(), flaw, 0);
        let heir = RegistryKey::Heir(id, FilesetId(version));
        for key in [RegistryKey::Record(id), RegistryKey::Name(&name), heir, RegistryKey::Doomed(id)] {
            let bytes = key.encode();
            prop_assert_eq!(RegistryKey::decode(&bytes), Ok(key));
        }
    }

    #[test]
    fn changes_return(
        vnodes in [counter(), counter()], name in name(), value in option::of(vec(any::<u8>(), 0..200)),
        now in time(), file_type in file_type(), flag: bool, ids: (u32, u32, u16), size: Option<u64>,
        flags in option::of(flags()), last_bytes in 1..=BLOCK_SIZE as u16, flaw: (Index, u8),
    ) {
        let ([dir, vnode], name, value) = (vnodes.map(VnodeId), &name[..], value.as_deref());
        let (uid, gid, permissions) = ids;
        let (owner, device) = (Owner { uid, gid, permissions }, DeviceNumber { major: gid, minor: uid });
        let new = NewVnode { file_type, owner, device, target: value.unwrap_or_default() };
        let attributes = Attributes {
            permissions: flag.then_some(permissions), uid: Some(uid), gid: None, size,
            atime: flag.then_some(now), mtime: Some(now), ctime: None, flags,
        };
        let rename = |mode| Change::Rename(Rename { from: (dir, name), to: (vnode, b"to"), mode, uniquifier: uid, labels: value.unwrap_or_default(), now });
        let xattr = |mode| Change::SetXattr { vnode, name, value, mode, now };
        let (address, place) = (Address(dir.0.max(SEGMENT_BLOCKS) & !1), Place(u64::from(uid) * 2));
        let changes = [
            Change::Create { dir, name: flag.then_some(name), new, cell: flag.then_some([7; 16]), uniquifier: gid, labels: value.unwrap_or_default(), now },
            Change::Link { dir, name, vnode, now },
            Change::Unlink { dir, name, directory: flag, now },
            rename(RenameMode::Replace), rename(RenameMode::NoReplace), rename(RenameMode::Exchange),
            rename(RenameMode::Whiteout { owner, replace: flag }),
            Change::SetAttributes { vnode, attributes },
            xattr(XattrMode::Any), xattr(XattrMode::Create), xattr(XattrMode::Replace),
            Change::SetAcls { vnode, acls: [Some(name), None, Some(&[])], permissions: None, now },
            Change::SetAcls { vnode, acls: [None, flag.then_some(name), None], permissions: Some(owner.permissions), now },
            Change::Attach(Attach { vnode, first: dir.0, address, place, size: size.unwrap_or(0), checksums: b"12345678", digest: size }),
            Change::Inline { vnode, block: dir.0, bytes: name },
            Change::Moves { moves: name, dir, token: flag.then_some(name), now },
            Change::Punch { vnode, first: dir.0, blocks: vnode.0 },
            Change::Preallocate { vnode, first: dir.0, blocks: uid },
            Change::Share(Share { vnode, first: dir.0, address, last_bytes, size: size.unwrap_or(0), checksums: b"12345678" }),
        ];
        for change in changes {
            let bytes = encoded(|to| change.encode(FilesetId(dir.0), to));
            prop_assert_eq!(Reader::whole(&bytes, Change::decode), Ok((FilesetId(dir.0), change)));
            decode_near(&bytes, flaw, 0);
        }
    }

    #[test]
    fn a_record_is_found_only_whole_in_its_place_and_epoch(
        epoch: u64, counters in [counter(), counter(), counter()], ends_commit: bool,
        changes in vec(any::<u8>(), 0..100), index: Index, bit in 0..8,
    ) {
        let [place, position, flushed] = counters;
        let (place, length) = (Place(place), changes.len() as u32);
        let header = RecordHeader { epoch, place, position, flushed, length, ends_commit, is_keyed: epoch % 2 == 0 };
        let mut record = [&[0; RECORD_HEADER][..], &changes].concat();
        header.seal(&mut record);
        prop_assert_eq!(RecordHeader::decode(&record, epoch, place), Some((header, &changes[..])));
        prop_assert_eq!(RecordHeader::decode(&record, epoch ^ 1, place), None);
        prop_assert_eq!(RecordHeader::decode(&record, epoch, place.plus(1)), None);
        *index.get_mut::<u8>(&mut record) ^= 1u8 << bit;
        prop_assert_eq!(RecordHeader::decode(&record, epoch, place), None);
    }

    #[test]
    fn a_superblock_that_decodes_is_encoded_alike(flaws in vec((12..700usize, any::<u8>()), 0..3)) {
        let mut block = sagafs_sim::host::formatted(64).durable().get(1).bytes().into_owned();
        flaws.iter().for_each(|&(at, byte)| block[at] = byte);
        Superblock::seal(&mut block);
        let decoded = Superblock::decode(&block);
        prop_assert!(decoded.is_ok() || !flaws.is_empty());
        if let Ok(superblock) = decoded {
            superblock.encode(&mut block);
            let again = Superblock::decode(&block).unwrap();
            prop_assert_eq!(format!("{again:?}"), format!("{superblock:?}"));
        }
    }

    #[test]
    fn any_bytes_decode_or_are_refused(
        bytes in vec(prop_oneof![any::<u8>(), 0..4u8, Just(0), Just(255)], 0..80),
        number in counter(), level in 0..2u8, items in 0..4u16,
    ) {
        decode_all(&bytes, number);
        let mut node = vec![0; BLOCK_SIZE];
        node[NODE_HEADER..][..bytes.len()].copy_from_slice(&bytes);
        let birth = Generation(1);
        let checksum = NodeHeader { level, blocks: 1, items, owner: 0, location: 0, birth }.seal(&mut node);
        let pointer = NodePointer { location: 0, mirror: 0, birth, checksum, blocks: 1 };
        if let Ok(node) = Node::decode(&node, &pointer) {
            prop_assert!((0..node.len()).map(|index| node.key(index)).is_sorted());
        }
    }
}
