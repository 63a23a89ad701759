//! Turning a fuzzer's bytes into arguments: mostly plausible, often at a limit, now and then wild.

use sagafs_core::format::{DeviceNumber, FileFlags, FileType, Item, Key, Status, Step, Timestamp};
use sagafs_core::format::{VnodeId, KEY_MAX, NAME_MAX, TARGET_MAX};
use sagafs_core::format::{BLOCK_SIZE, COUNTER_MAX, FILE_BLOCKS_MAX, INLINE_MAX, XATTR_VALUE_MAX};

static FILLER: [u8; XATTR_VALUE_MAX + 1] = [b'x'; XATTR_VALUE_MAX + 1];

/// What is left of an input. Zeros follow it.
pub struct Arguments<'a>(pub &'a [u8]);

impl<'a> Arguments<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 > 0
    }

    pub fn is_rare(&mut self) -> bool {
        self.byte() >= 240
    }

    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// Up to `longest` bytes, as they come.
    pub fn raw(&mut self, longest: usize) -> &'a [u8] {
        let length = usize::from(self.byte()).min(longest).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn number(&mut self) -> u64 {
        let limits = [0, 4096, 1 << 32, FILE_BLOCKS_MAX, COUNTER_MAX / 2, COUNTER_MAX, 1 << 63];
        match self.byte() {
            small @ ..240 => u64::from(small % 24),
            near => self.one_of(&limits).wrapping_add(u64::from(near % 4)).wrapping_sub(2),
        }
    }

    pub fn vnode(&mut self) -> VnodeId {
        VnodeId(self.number())
    }

    pub fn fileset_name(&mut self) -> &'a [u8] {
        match self.byte() {
            ..240 => self.one_of(&[&b"root"[..], b"base", b"built", b"a", b"b"]),
            240..248 => &FILLER[..self.one_of(&[0, 111, 112, 5000])],
            _ => self.raw(8),
        }
    }

    /// Of an entry or an attribute.
    fn name(&mut self) -> &'a [u8] {
        match self.byte() {
            ..240 => self.one_of(&[&b"A"[..], b"Al", b"Ad", b"B", b"f", b"s", b"new", b"user.a"]),
            240..248 => &FILLER[..self.one_of(&[0, NAME_MAX, NAME_MAX + 1, 5000])],
            _ => self.raw(8),
        }
    }

    fn bytes(&mut self) -> &'a [u8] {
        let limits = [9, 9, INLINE_MAX, TARGET_MAX, BLOCK_SIZE, 3 * BLOCK_SIZE, XATTR_VALUE_MAX];
        let length = self.one_of(&limits) + usize::from(self.is_rare());
        &FILLER[..if self.is_rare() { 0 } else { length }]
    }

    /// A key of a fileset's tree, or a start of one, or anything.
    pub fn key(&mut self) -> Key {
        let (number, vnode) = (self.number(), self.vnode());
        let (xattr, name) = (Item::Xattr(b"user.a", number as u8), Item::Name(b"f"));
        let items =
            [Item::Status, Item::Target, xattr, name, Item::Offset(number), Item::Data(number)];
        let key = self.one_of(&items).key(vnode);
        let bytes = match self.byte() {
            ..200 => &key[..],
            cut @ 200..230 => &key[..usize::from(cut) % key.len()],
            _ => self.raw(KEY_MAX),
        };
        Key::copy_of(bytes).unwrap_or_default()
    }

    fn status(&mut self) -> Status {
        use FileType::{CharDevice, Directory, Fifo, Regular, Symlink};
        let nanoseconds = if self.is_rare() { self.number() as u32 } else { 0 };
        let time = Timestamp { seconds: self.number() as i64, nanoseconds };
        let [small, large] = [self.number(), self.number()];
        Status {
            file_type: self.one_of(&[Regular, Regular, Directory, Symlink, CharDevice, Fifo]),
            permissions: small as u16,
            trimming: false,
            overhangs: self.byte() >= 180,
            cut: self.byte() >= 240,
            flags: FileFlags::from_bits(small % 64).unwrap_or_default(),
            detached: false,
            uid: small as u32,
            gid: large as u32,
            links: large as u32,
            size: self.number().wrapping_mul(self.one_of(&[1, 1000])),
            stored_bytes: large,
            uniquifier: small as u32,
            data_version: small,
            fileset_version: large,
            parent: self.vnode(),
            btime: time,
            atime: time,
            mtime: time,
            ctime: time,
            device: DeviceNumber { major: large as u32, minor: small as u32 },
            next_offset: self.number(),
        }
    }

    pub fn step(&mut self) -> (VnodeId, Step<'a>) {
        let (vnode, block) = (self.vnode(), self.number());
        let step = match self.byte() % 15 {
            0 => Step::Unlink { offset: block, target: vnode, name: self.name() },
            1 => Step::Delete,
            2..5 => {
                let status = self.status();
                let has_target = (status.file_type == FileType::Symlink) != self.is_rare();
                Step::Vnode { status, target: if has_target { self.bytes() } else { &[] } }
            }
            5 => Step::Xattr { name: self.name(), value: self.bytes() },
            6 => Step::RemoveXattr { name: self.name() },
            7 => Step::CopyXattr { from: VnodeId(block), name: self.name() },
            8 => Step::Hole { block, count: self.number() },
            9 => Step::Data { block, bytes: self.bytes() },
            10 => Step::Inline { block, bytes: self.bytes() },
            11 | 12 => Step::Entry { offset: block, target: self.vnode(), name: self.name() },
            13 => Step::Unwritten { block, count: self.number() },
            _ => return (VnodeId::FILESET, Step::End { next_vnode: vnode, version: block }),
        };
        (vnode, step)
    }
}
