//! Aggregates made by the core.

use super::{Disk, Workload};
use fastrand::Rng;
use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::{
    FileFlags, FileType, Role, VnodeId, BLOCK_BYTES, BLOCK_SIZE, DEFAULT_CELL,
};
use sagafs_core::sys::{hosted, now, Device, Shared};
use sagafs_core::{
    Aggregate, Attributes, Error, FormatOptions, NewVnode, OpenFileset, OpenOptions,
};
use sagafs_core::{Operation, Owner, Result, XattrMode};
use sagafs_testkit::RegistryExt;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

pub const OWNER: Owner = Owner { uid: 1000, gid: 1000, permissions: 0o755 };

pub fn open(disk: &Arc<Disk>) -> Result<Shared<Aggregate>> {
    let options = OpenOptions { memory_bytes: Some(64 << 20), ..Default::default() };
    Aggregate::open(Device::new(disk.clone()), &options)
}

pub fn writable(disk: &Arc<Disk>) -> Shared<Aggregate> {
    let aggregate = open(disk).unwrap();
    aggregate.start_writing().unwrap();
    aggregate
}

pub fn fileset(aggregate: &Shared<Aggregate>, name: &str) -> OpenFileset {
    OpenFileset::open(aggregate, name.as_bytes()).unwrap()
}

/// The fileset "root", for writing.
pub fn mount(disk: &Arc<Disk>) -> OpenFileset {
    fileset(&writable(disk), "root")
}

/// A copy of a shared image. What this thread does next must not depend on which one built that.
pub fn copy_of(image: &LazyLock<Arc<Disk>>) -> Arc<Disk> {
    let disk = image.copy();
    // A seed that was used before would give an id again.
    hosted::simulate(!super::Forge(disk.clone()).superblock().generation.0);
    disk
}

pub fn formatted(mebibytes: usize, seed: u64) -> Arc<Disk> {
    hosted::simulate(seed);
    let disk = Disk::new(mebibytes);
    let options =
        FormatOptions { uuid: [7; 16], cell: DEFAULT_CELL, label: Default::default(), root: OWNER };
    Aggregate::format(Device::new(disk.clone()), &options).unwrap();
    disk
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// An ACL that goes with the mode 0755, but shuts out so many `users`.
pub fn acl(users: u32) -> Acl {
    let base = Acl::from_mode(Cell(DEFAULT_CELL), OWNER.permissions, false).unwrap();
    let denied = (0..users).map(|uid| Entry::new(Tag::User(uid.into()), Rights::NONE));
    let mask = Entry::new(Tag::MaskObj, Rights::from_mode_bits(0o5));
    Acl::new(base.default_cell(), base.entries().chain(denied).chain([mask])).unwrap()
}

pub fn make(
    fileset: &OpenFileset,
    dir: VnodeId,
    name: &str,
    file_type: FileType,
) -> Result<VnodeId> {
    let target: &[u8] = if file_type == FileType::Symlink { b"some/target" } else { b"" };
    let new = NewVnode { file_type, owner: OWNER, device: Default::default(), target };
    Ok(fileset.create_as(dir, Some(name.as_bytes()), &new, Some(fileset.local_cell()), now())?.0)
}

pub fn make_file(
    fileset: &OpenFileset,
    dir: VnodeId,
    name: &str,
    length: usize,
) -> Result<VnodeId> {
    let vnode = make(fileset, dir, name, FileType::Regular)?;
    fileset.write(vnode, 0, &noise(vnode.0, length)).map(|()| vnode)
}

pub fn resize(fileset: &OpenFileset, vnode: VnodeId, size: u64) -> Result<()> {
    fileset.set_attributes(vnode, &Attributes { size: Some(size), ..Default::default() })
}

/// Makes the blocks of `vnode` from `first` on share those that a file of `source` has of `blocks`.
pub fn reflink(
    fileset: &OpenFileset,
    (vnode, mut first): (VnodeId, u64),
    (source, from): (&OpenFileset, VnodeId),
    mut blocks: Range<u64>,
) -> Result<()> {
    let status = source.status(from)?;
    if status.file_type != FileType::Regular {
        return Err(Error::Invalid("only a regular file has data"));
    }
    let size = first * BLOCK_BYTES + status.size.saturating_sub(blocks.start * BLOCK_BYTES);
    while !blocks.is_empty() {
        let done = fileset.reflink_some((vnode, first), size, (source, from), blocks.clone())?;
        (first, blocks.start) = (first + done, blocks.start + done);
    }
    Ok(())
}

/// The vnodes of [`small`].
pub const DIR: VnodeId = VnodeId(2);
pub const SUB: VnodeId = VnodeId(3);
pub const FILE: VnodeId = VnodeId(4);
pub const OTHER: VnodeId = VnodeId(5);
pub const LINK: VnodeId = VnodeId(6);
pub const ORPHAN: VnodeId = VnodeId(7);

fn populate(fileset: &OpenFileset) -> Result<()> {
    make(fileset, VnodeId::ROOT, "dir", FileType::Directory)?;
    make(fileset, DIR, "sub", FileType::Directory)?;
    make_file(fileset, DIR, "file", 8 * BLOCK_SIZE)?;
    make_file(fileset, SUB, "other", 2 * BLOCK_SIZE)?;
    make(fileset, VnodeId::ROOT, "link", FileType::Symlink)?;
    make_file(fileset, VnodeId::ROOT, "orphan", BLOCK_SIZE)?;
    fileset.unlink(VnodeId::ROOT, b"orphan", now())?;
    fileset.set_xattr(FILE, b"user.long", Some(&noise(0, 5000)), XattrMode::Any, now())
}

fn unmounted(fill: impl FnOnce(&OpenFileset) -> Result<()>) -> Arc<Disk> {
    let disk = formatted(64, 1);
    let fileset = mount(&disk);
    fill(&fileset).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    disk
}

/// One leaf, with /dir/file, /dir/sub/other, /link and an orphan.
pub fn small() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| unmounted(populate));
    copy_of(&IMAGE)
}

/// As [`small`], with so many files in /many that its indexes each fill several leaves.
pub fn wide() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| {
        unmounted(|fileset| {
            populate(fileset)?;
            let many = make(fileset, VnodeId::ROOT, "many", FileType::Directory)?;
            (0..400)
                .try_for_each(|n| make_file(fileset, many, &format!("{n:0100}"), n * 20).map(drop))
        })
    });
    copy_of(&IMAGE)
}

/// The further vnodes of [`linked`].
pub const COPY: VnodeId = VnodeId(8);
pub const SPARE: VnodeId = VnodeId(9);
pub const FAR: VnodeId = VnodeId(2);

/// As [`small`], with reflinks. /copy has the blocks of /dir/file and then its first four again, and
/// /far in the fileset "second" has those from 2 to 5. So pairs of them have 3, 4, 3 and 2 references.
///
/// The append-only /spare has data in blocks 0 and 3 and ends there. Blocks 1, 2 and 4 to 8 are
/// unwritten, and so are blocks 4 and 5 of /far.
pub fn linked() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| {
        let disk = small();
        let aggregate = writable(&disk);
        let fill = |root: &OpenFileset| {
            make_file(root, VnodeId::ROOT, "copy", 0)?;
            reflink(root, (COPY, 0), (root, FILE), 0..8)?;
            reflink(root, (COPY, 8), (root, COPY), 0..4)?;
            make_file(root, VnodeId::ROOT, "spare", BLOCK_SIZE)?;
            root.preallocate(SPARE, 0..9)?;
            root.write(SPARE, 3 * BLOCK_BYTES, &noise(3, BLOCK_SIZE))?;
            let flags = Some(FileFlags::APPEND);
            root.set_attributes(SPARE, &Attributes { flags, ..Default::default() })?;

            aggregate.registry.create_fileset(b"second", OWNER)?;
            let second = fileset(&aggregate, "second");
            make_file(&second, VnodeId::ROOT, "far", 0)?;
            reflink(&second, (FAR, 0), (root, FILE), 2..6)?;
            second.preallocate(FAR, 4..6)?;
            aggregate.stop_writing()
        };
        fill(&fileset(&aggregate, "root")).unwrap();
        disk
    });
    copy_of(&IMAGE)
}

/// [`linked`] in a chain of clones: "old" as in [`with_family`], then "new", then "root". Each of the
/// last two has dropped a part of /copy and of /spare, and "twin" has linked more to /copy.
pub fn linked_family() -> Arc<Disk> {
    static IMAGE: LazyLock<Arc<Disk>> = LazyLock::new(|| {
        let disk = with_family(linked());
        let aggregate = writable(&disk);
        let [root, twin, old] = ["root", "twin", "old"].map(|name| fileset(&aggregate, name));
        let change = || {
            reflink(&twin, (COPY, 12), (&old, FILE), 0..8)?;
            root.punch(COPY, 1..11)?;
            root.punch(SPARE, 6..9)?;
            reflink(&root, (COPY, 1), (&root, FILE), 2..8)?;
            make_clone(root.aggregate(), "root", "new", Role::Clone);
            root.punch(COPY, 0..3)?;
            root.punch(SPARE, 5..6)?;
            root.preallocate(SPARE, 7..8)?;
            root.aggregate().stop_writing()
        };
        change().unwrap();
        disk
    });
    copy_of(&IMAGE)
}

/// As [`small`], then cut off after three commits, which made /first, /second and /third.
pub fn crashed() -> Arc<Disk> {
    let disk = small();
    let fileset = mount(&disk);
    for name in ["first", "second", "third"] {
        make_file(&fileset, VnodeId::ROOT, name, 3 * BLOCK_SIZE).unwrap();
        fileset.aggregate().checkpoints.commit().unwrap();
    }
    disk.copy()
}

pub fn administer(aggregate: &Aggregate, operation: Operation<'_>) {
    aggregate.registry.administer(&[operation], &mut None).unwrap();
}

pub fn make_clone(aggregate: &Aggregate, source: &str, name: &str, role: Role) {
    let (source, name) = (source.as_bytes(), name.as_bytes());
    administer(aggregate, Operation::Clone { source, name, role, replace: false });
}

/// The image as the clone "old". From that descend "root" and the writable "twin", which have each
/// overwritten a block of /dir/file, and the read-only "same".
pub fn with_family(disk: Arc<Disk>) -> Arc<Disk> {
    let root = mount(&disk);
    make_clone(root.aggregate(), "root", "old", Role::Clone);
    make_clone(root.aggregate(), "old", "twin", Role::ReadWrite);
    make_clone(root.aggregate(), "old", "same", Role::Clone);
    root.aggregate().stop_writing().unwrap();
    for (block, name) in [(0, "root"), (1, "twin")] {
        let aggregate = open(&disk).unwrap();
        aggregate.start_writing().unwrap();
        let fileset = OpenFileset::open(&aggregate, name.as_bytes()).unwrap();
        fileset.write(FILE, block * BLOCK_SIZE as u64, &noise(block, BLOCK_SIZE)).unwrap();
        aggregate.stop_writing().unwrap();
    }
    disk.copy()
}

/// Two filesets after random work and some cleaning, still mounted.
pub fn busy(seed: u64) -> (Arc<Disk>, Shared<Aggregate>) {
    let (disk, random) = (formatted(64, seed), &mut Rng::with_seed(seed));
    let aggregate = open(&disk).unwrap();
    aggregate.start_writing().unwrap();
    aggregate.registry.create_fileset(b"second", OWNER).unwrap();
    let start = |name: &str| Workload::new(OpenFileset::open(&aggregate, name.as_bytes()).unwrap());
    let (mut root, mut second) = (start("root"), start("second"));
    second.sources.push(OpenFileset::open(&aggregate, b"root").unwrap());
    root.run(random, 400);
    second.run(random, 60);
    if random.bool() {
        aggregate.checkpoints.clean(4).unwrap();
    }
    root.run(random, 60);
    second.run(random, 20);
    (disk, aggregate)
}
