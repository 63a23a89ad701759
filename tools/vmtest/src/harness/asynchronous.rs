// SPDX-License-Identifier: GPL-2.0

//! Linux's two ways to have many requests in flight. Each returns when all have completed.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::{opcode, types, IoUring};
use memmap2::MmapMut;
use rustix::io::{Errno, ReadWriteFlags};

use super::{aligned, checked};

pub struct Request {
    is_write: bool,
    offset: usize,
    pub buffer: MmapMut,
    pub result: Result<usize, Errno>,
}

pub type Engine = fn(&File, &mut [Request], ReadWriteFlags) -> io::Result<()>;
pub const ENGINES: [Engine; 2] = [by_aio, by_io_uring];

impl Request {
    pub fn write(offset: usize, bytes: &[u8]) -> Self {
        let buffer = aligned(bytes).expect("no memory");
        Self { is_write: true, offset, buffer, result: Err(Errno::INPROGRESS) }
    }

    pub fn read(offset: usize, length: usize) -> Self {
        Self { is_write: false, ..Self::write(offset, &vec![0xee; length]) }
    }

    fn complete(&mut self, result: i64) {
        self.result = usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result as i32));
    }
}

fn by_aio(file: &File, requests: &mut [Request], flags: ReadWriteFlags) -> io::Result<()> {
    let describe = |(index, request): (usize, &mut Request)| {
        // SAFETY: It has only integers.
        let mut block: libc::iocb = unsafe { std::mem::zeroed() };
        block.aio_data = index as u64;
        block.aio_rw_flags = flags.bits() as _;
        block.aio_lio_opcode = request.is_write.into();
        block.aio_fildes = file.as_raw_fd() as u32;
        block.aio_buf = request.buffer.as_mut_ptr() as u64;
        block.aio_nbytes = request.buffer.len() as u64;
        block.aio_offset = request.offset as i64;
        block
    };
    let mut blocks: Vec<_> = requests.iter_mut().enumerate().map(describe).collect();
    let pointers: Vec<_> = blocks.iter_mut().map(std::ptr::from_mut).collect();
    // An event has the request's data, its address, and two results.
    let (count, mut events, mut context) = (blocks.len(), vec![[0i64; 4]; blocks.len()], 0usize);
    // SAFETY: There are `count` pointers and events. Destroying the context waits for every
    // request, and the buffers are borrowed until then.
    let completed = unsafe {
        checked(libc::syscall(libc::SYS_io_setup, count, &mut context))?;
        let submitted =
            checked(libc::syscall(libc::SYS_io_submit, context, count, pointers.as_ptr()));
        let completed = submitted.and_then(|count| {
            let (events, no_timeout) = (events.as_mut_ptr(), 0usize);
            checked(libc::syscall(
                libc::SYS_io_getevents,
                context,
                count,
                count,
                events,
                no_timeout,
            ))
        });
        libc::syscall(libc::SYS_io_destroy, context);
        completed?
    };
    assert_eq!(completed as usize, count);
    events.iter().for_each(|&[index, _, result, _]| requests[index as usize].complete(result));
    Ok(())
}

fn by_io_uring(file: &File, requests: &mut [Request], flags: ReadWriteFlags) -> io::Result<()> {
    let mut ring = IoUring::new(requests.len().next_power_of_two() as u32)?;
    let (file, flags) = (types::Fd(file.as_raw_fd()), flags.bits() as _);
    for (index, request) in requests.iter_mut().enumerate() {
        let (buffer, length) = (request.buffer.as_mut_ptr(), request.buffer.len() as u32);
        let offset = request.offset as u64;
        let entry = match request.is_write {
            true => opcode::Write::new(file, buffer, length).offset(offset).rw_flags(flags).build(),
            false => opcode::Read::new(file, buffer, length).offset(offset).rw_flags(flags).build(),
        };
        // SAFETY: The buffer is borrowed until every request has completed, or the test has failed.
        unsafe { ring.submission().push(&entry.user_data(index as u64)) }
            .expect("the ring is full");
    }
    let mut left = requests.len();
    while left > 0 {
        ring.submit_and_wait(left).expect("cannot wait for the ring");
        for entry in ring.completion() {
            requests[entry.user_data() as usize].complete(entry.result().into());
            left -= 1;
        }
    }
    Ok(())
}
