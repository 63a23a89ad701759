// SPDX-License-Identifier: GPL-2.0

//! Compaction moves a file's folios, with what sagafs has attached to them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

pub const TESTS: &[Test] = &[case!(dirty_and_mapped_folios_move)];

const SIZE: usize = 6 * MIB;

/// The physical page behind each page of a mapping.
fn frames(map: &[u8]) -> Outcome<Vec<u64>> {
    const FRAME_BITS: u32 = 55;
    let mut entries = vec![0; map.len() / PAGE * 8];
    let offset = map.as_ptr() as usize / PAGE * 8;
    File::open("/proc/self/pagemap")?.read_exact_at(&mut entries, offset as u64)?;
    let frame = |entry: &[u8; 8]| u64::from_le_bytes(*entry) % (1 << FRAME_BITS);
    Ok(entries.as_chunks().0.iter().map(frame).collect())
}

fn dirty_and_mapped_folios_move(filesystem: &Filesystem) -> Outcome {
    let (free, mut data) = (filesystem.free_bytes()?, pattern(1, SIZE));
    // Compaction leaves alone what is at the end of memory already, so it can take several files.
    for tries in 1..=20 {
        let (file, gaps) = (open(tries.to_string())?, open("gaps")?);
        // Folios of one page and of four, with free pages between them once "gaps" is empty.
        for offset in (0..SIZE).step_by(8 * PAGE) {
            for (start, length) in [(0, 4), (4, 1), (5, 1), (6, 1), (7, 1)] {
                let (start, length) = (offset + start * PAGE, length * PAGE);
                file.write_all_at(&data[start..][..length], start as u64)?;
                gaps.write_all_at(&data[..length], start as u64)?;
            }
        }
        let mut map = map_shared(&file)?;
        map[..SIZE / 2].copy_from_slice(&data[..SIZE / 2]);
        assert_bytes(&map, &data);
        gaps.set_len(0)?;
        let before = frames(&map)?;
        fs::write("/proc/sys/vm/compact_memory", "1")?;
        let moved = before
            .iter()
            .zip(frames(&map)?)
            .filter(|(old, new)| **old != *new && *new != 0)
            .count();
        if moved < 100 || Pages::of(&file)?.dirty < SIZE / PAGE {
            continue;
        }
        assert_bytes(&map, &data);
        data[SIZE / 4..][..SIZE / 2].fill(2);
        map[SIZE / 4..][..SIZE / 2].fill(2);
        assert_eq!(bytes_held(&file)?, SIZE);
        drop((map, file, gaps));
        filesystem.assert_used(free, tries * SIZE)?;
        filesystem.remount();
        assert_file(tries.to_string(), &data);
        return Ok(());
    }
    panic!("compaction moved no dirty folios");
}
