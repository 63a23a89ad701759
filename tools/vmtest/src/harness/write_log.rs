// SPDX-License-Identifier: GPL-2.0

//! Reading the log of dm-log-writes, and making from it the disks that a crash could leave.
//!
//! The target logs a write only when a flush has made it durable, just before that flush. It logs a
//! mark at once. So a mark that follows a flush was made when no later write was safe yet.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use memmap2::MmapMut;

use super::{open_direct, open_disk_to_read, Outcome, PAGE, SECTOR};

const MAGIC: usize = 0x6a736677736872;
const FLUSH: usize = 1 << 0;
const FORCED: usize = 1 << 1;
const DISCARD: usize = 1 << 2;
const MARK: usize = 1 << 3;

/// What the disk did between two flushes.
#[derive(Default)]
pub struct Interval {
    /// The last mark that was made before the interval's end.
    pub mark: Option<String>,
    writes: Vec<Write>,
}

struct Write {
    bytes: Range<usize>,
    /// Where the log has the data. A discard has none.
    source: Option<usize>,
}

pub struct WriteLog {
    device: File,
    pub intervals: Vec<Interval>,
}

impl WriteLog {
    pub fn read(device: &str) -> Outcome<Self> {
        let device = File::open(device)?;
        let read_header = |offset: usize| {
            let mut sector = [0; SECTOR];
            device.read_exact_at(&mut sector, offset as u64)?;
            let mut fields = [0; 4];
            for (field, bytes) in fields.iter_mut().zip(sector.chunks(8)) {
                *field = usize::from_le_bytes(bytes.try_into()?);
            }
            Outcome::Ok((fields, sector[size_of_val(&fields)..].to_vec()))
        };
        let ([magic, version, entries, sector_size], _) = read_header(0)?;
        assert_eq!((magic, version, sector_size as u32), (MAGIC, 1, SECTOR as u32));

        let (mut intervals, mut current, mut offset) = (Vec::new(), Interval::default(), SECTOR);
        for _ in 0..entries {
            let ([sector, count, flags, text_length], text) = read_header(offset)?;
            offset += SECTOR;
            if flags & MARK != 0 {
                current.mark = Some(String::from_utf8(text[..text_length].to_vec())?);
            } else if count > 0 {
                let source = (flags & DISCARD == 0).then_some(offset);
                offset += source.map_or(0, |_| count * SECTOR);
                let bytes = sector * SECTOR..(sector + count) * SECTOR;
                current.writes.push(Write { bytes, source });
            }
            if flags & (FLUSH | FORCED) != 0 {
                let next = Interval { mark: current.mark.clone(), writes: Vec::new() };
                intervals.push(std::mem::replace(&mut current, next));
            }
        }
        intervals.push(current);
        Ok(Self { device, intervals })
    }

    /// Applies to `image` the blocks of the interval's writes that `lands` picks.
    pub fn replay(
        &self,
        interval: &Interval,
        image: &mut [u8],
        mut lands: impl FnMut() -> bool,
    ) -> Outcome {
        for Write { bytes, source } in &interval.writes {
            let mut data = vec![0; bytes.len()];
            if let Some(source) = source {
                self.device.read_exact_at(&mut data, *source as u64)?;
            }
            for (old, new) in image[bytes.clone()].chunks_mut(PAGE).zip(data.chunks(PAGE)) {
                if lands() {
                    old.copy_from_slice(new);
                }
            }
        }
        Ok(())
    }
}

/// The first `bytes` of a disk, past its page cache, which a mounted filesystem does not keep
/// up to date.
pub fn read_image(device: &str, bytes: usize) -> Outcome<MmapMut> {
    let mut image = MmapMut::map_anon(bytes)?;
    open_disk_to_read(device)?.read_exact_at(&mut image, 0)?;
    Ok(image)
}

pub fn write_image(device: &str, image: &MmapMut) -> Outcome {
    Ok(open_direct(device)?.write_all_at(image, 0)?)
}
