//! Random arguments: mostly sound, often at a limit, and now and then wrong.

use super::Run;
use sagafs_core::format::{FileType, Status, Timestamp, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, FILE_BLOCKS_MAX, NAME_MAX};
use sagafs_core::Owner;

/// One argument in this many is not chosen to succeed.
const WRONG: u32 = 40;

impl Run {
    pub(super) fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    pub(super) fn choose<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    pub(super) fn maybe<T>(&mut self, choose: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.one_in(3).then(|| choose(self))
    }

    pub(super) fn choose_weighted<T: Copy>(&mut self, choices: &[(u32, T)]) -> T {
        let mut left = self.rng.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
        for &(weight, choice) in choices {
            match left.checked_sub(weight) {
                Some(rest) => left = rest,
                None => return choice,
            }
        }
        unreachable!("the number is below the sum of the weights")
    }

    /// Mostly a vnode that is `wanted`; else any, or a number that was or will be one.
    pub(super) fn choose_vnode(&mut self, wanted: impl Fn(&Status) -> bool) -> VnodeId {
        let model = self.model();
        let fitting = model.vnodes.iter().filter(|(_, vnode)| wanted(&vnode.status));
        let fitting: Vec<_> = fitting.map(|(&id, _)| id).collect();
        if fitting.is_empty() || self.one_in(WRONG) {
            return VnodeId(self.rng.u64(..=model.next_vnode.0));
        }
        self.choose(&fitting)
    }

    pub(super) fn choose_file(&mut self) -> VnodeId {
        self.choose_vnode(|status| status.file_type == FileType::Regular)
    }

    pub(super) fn choose_stored_file(&mut self) -> VnodeId {
        self.choose_vnode(|status| status.stored_bytes > 0)
    }

    /// Names come from a small set, so that they meet, and many are long, so that trees grow.
    pub(super) fn choose_name(&mut self) -> Vec<u8> {
        if self.one_in(WRONG) {
            let wrong: [&[u8]; 6] = [b"", b".", b"..", b"a/b", b"a\0", &[b'x'; NAME_MAX + 1]];
            return self.choose(&wrong).to_vec();
        }
        let number = self.rng.u8(1..=40);
        let mut name = vec![b'n'; [0, 7, 30, NAME_MAX - 1][usize::from(number) % 4]];
        name.push(number + 0x70);
        name
    }

    /// A directory and a name, which `exists` there if that can be had.
    pub(super) fn choose_entry(&mut self, exists: bool) -> (VnodeId, Vec<u8>) {
        let dir = self.choose_vnode(|status| status.is_directory() && (status.size > 0 || !exists));
        let model = self.model();
        let names = model.vnodes.get(&dir).filter(|_| exists).map(|dir| dir.entries.keys());
        let name = names.and_then(|names| self.rng.choice(names));
        (dir, name.cloned().unwrap_or_else(|| self.choose_name()))
    }

    pub(super) fn choose_time(&mut self) -> Timestamp {
        let any = self.rng.i64(..);
        let seconds = self.choose(&[any, any >> 30, i64::MIN, i64::MAX, 0]);
        let wrong = self.one_in(4 * WRONG);
        let nanoseconds = if wrong { 1_000_000_000 } else { self.rng.u32(..1_000_000_000) };
        Timestamp { seconds, nanoseconds }
    }

    pub(super) fn choose_owner(&mut self) -> Owner {
        let permissions = if self.one_in(WRONG) { 0o10000 } else { self.rng.u16(..=0o7777) };
        Owner { uid: self.rng.u32(..), gid: self.rng.u32(..3), permissions }
    }

    /// A block of `file`: mostly in it or just after it.
    pub(super) fn choose_block(&mut self, file: VnodeId) -> u64 {
        let size = self.model().vnodes.get(&file).map_or(0, |vnode| vnode.status.size);
        match self.rng.u32(..WRONG) {
            0 => FILE_BLOCKS_MAX - self.rng.u64(..4),
            1 => self.rng.u64(..1 << 40),
            2..20 => self.rng.u64(..3),
            _ => self.rng.u64(..=(size / BLOCK_BYTES).min(1000) + 1),
        }
    }

    /// A position in the block, often at its start.
    pub(super) fn choose_offset(&mut self, block: u64) -> u64 {
        block * BLOCK_BYTES + if self.one_in(3) { 0 } else { self.rng.u64(..BLOCK_BYTES) }
    }

    /// Bytes that are not zero, and that differ from call to call and from block to block.
    pub(super) fn choose_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut pattern = [0; 61];
        self.rng.fill(&mut pattern);
        let mut bytes = pattern.map(|byte| byte.max(1)).repeat(length.div_ceil(pattern.len()));
        bytes.truncate(length);
        bytes
    }
}
