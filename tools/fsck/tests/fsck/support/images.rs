//! Aggregates made by the core.

use super::Disk;
use fastrand::Rng;
use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::{
    FileFlags, FileType, Role, VnodeId, BLOCK_BYTES, BLOCK_SIZE, DEFAULT_CELL,
};
use sagafs_core::sys::hosted::{self, now, Device, Shared};
use sagafs_core::{
    Aggregate, Attributes, Error, FormatOptions, NewVnode, OpenFileset, OpenOptions,
};
use sagafs_core::{Operation, Owner, RenameMode, Result, XattrMode};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

pub const OWNER: Owner = Owner { uid: 1000, gid: 1000, permissions: 0o755 };

pub fn open(disk: &Arc<Disk>) -> Result<Shared<Aggregate>> {
    let options = OpenOptions { memory_bytes: Some(64 << 20), ..Default::default() };
    Aggregate::open(Device::new(disk.clone()), &options)
}

/// The fileset "root", for writing.
pub fn mount(disk: &Arc<Disk>) -> OpenFileset {
    let aggregate = open(disk).unwrap();
    aggregate.start_writing().unwrap();
    OpenFileset::open(&aggregate, b"root").unwrap()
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
    IMAGE.copy()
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
    IMAGE.copy()
}

/// As [`small`], then cut off after three commits, which made /first, /second and /third.
pub fn crashed() -> Arc<Disk> {
    let disk = small();
    let fileset = mount(&disk);
    for name in ["first", "second", "third"] {
        make_file(&fileset, VnodeId::ROOT, name, 3 * BLOCK_SIZE).unwrap();
        fileset.aggregate().commit().unwrap();
    }
    disk.copy()
}

pub fn administer(aggregate: &Aggregate, operation: Operation<'_>) {
    aggregate.administer(&[operation], &mut None).unwrap();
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

/// Random operations of every kind on one fileset.
pub struct Workload {
    fileset: OpenFileset,
    /// Other filesets, whose blocks it shares.
    pub sources: Vec<OpenFileset>,
    dirs: Vec<VnodeId>,
    /// Some of these are gone.
    names: Vec<(VnodeId, String, VnodeId)>,
}

impl Workload {
    pub fn new(fileset: OpenFileset) -> Self {
        Self { fileset, sources: Vec::new(), dirs: vec![VnodeId::ROOT], names: Vec::new() }
    }

    /// The same, for a clone of the fileset.
    pub fn on(&self, fileset: OpenFileset) -> Self {
        Self { dirs: self.dirs.clone(), names: self.names.clone(), ..Self::new(fileset) }
    }

    /// Makes changes, with commits and checkpoints among them.
    pub fn run(&mut self, random: &mut Rng, steps: usize) {
        for _ in 0..steps {
            self.change(random, 1);
            match random.u32(..100) {
                0 => self.fileset.aggregate().checkpoint().unwrap(),
                1..=10 => self.fileset.aggregate().commit().unwrap(),
                _ => {}
            }
        }
    }

    pub fn change(&mut self, random: &mut Rng, steps: usize) {
        use Error::{Exists, Invalid, IsDirectory, NotDirectory, NotEmpty, NotFound, Stale};
        for _ in 0..steps {
            match self.step(random) {
                Ok(())
                | Err(
                    Exists | Invalid(_) | IsDirectory | NotDirectory | NotEmpty | NotFound | Stale,
                ) => {}
                Err(error) => panic!("{error}"),
            }
        }
    }

    fn step(&mut self, random: &mut Rng) -> Result<()> {
        let fileset = &self.fileset;
        let dir = *random.choice(&self.dirs).unwrap();
        let name = format!("{:x}{}", random.u32(..), "-".repeat(random.usize(..120)));
        let known = random.choice(&self.names).cloned();
        let (from, old, mut vnode) = known.unwrap_or((dir, name.clone(), VnodeId::ROOT));
        let longest = random.choice([100, 3000, 30_000]).unwrap();
        let length = random.usize(1..longest);
        let bytes = noise(random.u64(..), length);
        match random.u32(..52) {
            0..=11 => {
                vnode = make(fileset, dir, &name, FileType::Regular)?;
                fileset.write(vnode, 0, &bytes)?;
            }
            12..=13 => {
                vnode = make(fileset, dir, &name, FileType::Directory)?;
                self.dirs.push(vnode);
            }
            14 => vnode = make(fileset, dir, &name, FileType::Symlink)?,
            15 => vnode = make(fileset, dir, &name, FileType::Fifo)?,
            16..=17 => fileset.link(dir, name.as_bytes(), vnode, now())?,
            18..=20 => fileset.rename(
                from,
                old.as_bytes(),
                dir,
                name.as_bytes(),
                RenameMode::Replace,
                now(),
            )?,
            21..=23 => {
                fileset.unlink(from, old.as_bytes(), now())?;
                return if random.bool() { fileset.reclaim(vnode) } else { Ok(()) };
            }
            24 => return fileset.rmdir(from, old.as_bytes(), now()),
            25..=30 => return fileset.write(vnode, random.u64(..40_000), &bytes),
            31..=32 => return resize(fileset, vnode, random.u64(..40_000)),
            33..=36 => {
                let acl =
                    random.choice([None, Some(1), Some(2), Some(3), Some(200)]).unwrap().map(acl);
                return match random.u8(..4) {
                    0 => fileset.set_initial_acls(dir, [Some(acl.as_ref()); 2], now()),
                    _ => fileset.set_object_acl(vnode, acl.as_ref(), 0, now()).map(drop),
                };
            }
            37..=44 => {
                let Some(&(_, _, other)) = random.choice(&self.names) else { return Ok(()) };
                let source = self.sources.get(random.usize(..4));
                let source = match source {
                    Some(source) => (source, VnodeId(random.u64(2..60))),
                    None => (fileset, if random.u8(..4) == 0 { vnode } else { other }),
                };
                let start = random.u64(..4) * random.u64(..2);
                let (blocks, first) = (start..start + random.u64(1..9), random.u64(..12));
                let overlaps = first < blocks.end && start < first + blocks.end - start;
                let first = if source.1 == vnode && overlaps { blocks.end } else { first };
                return reflink(fileset, (vnode, first), source, blocks);
            }
            45..=47 => return fileset.preallocate(vnode, random.u64(..12)..random.u64(4..20)),
            48 => return fileset.punch(vnode, random.u64(..8)..random.u64(2..14)),
            49 => {
                let flags = Some(FileFlags::from_bits(random.u64(..16))?);
                return fileset.set_attributes(vnode, &Attributes { flags, ..Default::default() });
            }
            _ => {
                let value = Some(&bytes[..length.min(9000)]);
                return fileset.set_xattr(vnode, b"user.test", value, XattrMode::Any, now());
            }
        }
        self.names.push((dir, name, vnode));
        Ok(())
    }
}

/// Two filesets after random work and some cleaning, still mounted.
pub fn busy(seed: u64) -> (Arc<Disk>, Shared<Aggregate>) {
    let (disk, random) = (formatted(64, seed), &mut Rng::with_seed(seed));
    let aggregate = open(&disk).unwrap();
    aggregate.start_writing().unwrap();
    aggregate.create_fileset(b"second", OWNER).unwrap();
    let start = |name: &str| Workload::new(OpenFileset::open(&aggregate, name.as_bytes()).unwrap());
    let (mut root, mut second) = (start("root"), start("second"));
    second.sources.push(OpenFileset::open(&aggregate, b"root").unwrap());
    root.run(random, 400);
    second.run(random, 60);
    if random.bool() {
        aggregate.clean(4).unwrap();
    }
    root.run(random, 60);
    second.run(random, 20);
    (disk, aggregate)
}
