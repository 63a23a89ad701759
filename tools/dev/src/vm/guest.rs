// SPDX-License-Identifier: GPL-2.0

//! A running VM, for a caller that judges its job piece by piece.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};

use super::launch::RunFolder;
use super::{Console, Job, Machine, Payload};
use crate::build::Checkout;
use crate::setup::Toolchain;

/// The VM is killed when this is dropped.
pub struct Guest {
    vm: Child,
    output: Receiver<Vec<u8>>,
    console_read: u64,
    pub(super) folder: RunFolder,
}

pub enum Heard {
    /// More of the job's standard output.
    Output(Vec<u8>),
    /// The VM has stopped.
    End,
    /// The deadline has passed.
    Nothing,
}

impl Guest {
    pub fn start(
        checkout: &Checkout,
        toolchain: &Toolchain,
        machine: &Machine,
        job: &Job,
        payload: &Payload,
    ) -> Result<Self> {
        let folder = RunFolder::prepare(checkout, machine, job, payload)?;
        let mut command = folder.command(toolchain, machine, job)?;
        // QEMU reopens and truncates its standard streams, so it must not be given the caller's.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut vm = command.spawn().context("cannot start the VM")?;
        let (stdout, stderr) = vm.stdout.take().zip(vm.stderr.take()).context("no pipes")?;

        let (sender, output) = mpsc::channel();
        let keeps_it_open = sender.clone();
        thread::spawn(move || forward(stdout, |bytes| _ = sender.send(bytes.to_vec())));
        thread::spawn(move || {
            forward(stderr, |bytes| _ = io::Write::write_all(&mut io::stderr(), bytes));
            drop(keeps_it_open);
        });
        Ok(Self { vm, output, console_read: 0, folder })
    }

    pub fn listen(&self, deadline: Instant) -> Heard {
        let Some(time_left) = deadline.checked_duration_since(Instant::now()) else {
            return Heard::Nothing;
        };
        match self.output.recv_timeout(time_left) {
            Ok(bytes) => Heard::Output(bytes),
            Err(RecvTimeoutError::Disconnected) => Heard::End,
            Err(RecvTimeoutError::Timeout) => Heard::Nothing,
        }
    }

    /// The whole lines that the console has gained since the last call.
    pub fn new_console_lines(&mut self) -> Result<Console> {
        let mut bytes = Vec::new();
        // There is no log if QEMU never started.
        if let Ok(mut log) = File::open(self.folder.console_log()) {
            log.seek(SeekFrom::Start(self.console_read))?;
            log.read_to_end(&mut bytes)?;
        }
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1));
        self.console_read += bytes.len() as u64;
        Ok(Console(String::from_utf8_lossy(&bytes).into_owned()))
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.vm.kill();
        let _ = self.vm.wait();
        // The pipes close when QEMU has gone too, and writes to no folder any more.
        self.output.iter().for_each(drop);
    }
}

/// Passes the bytes on as they come.
fn forward(mut from: impl Read, mut to: impl FnMut(&[u8])) {
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        to(&buffer[..count]);
    }
}
