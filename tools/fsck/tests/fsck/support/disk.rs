//! A sparse disk in memory that can be copied cheaply, damaged, and cut off from power.

use sagafs_core::format::{Place, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::BlockDevice;
use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

type Block = Option<Arc<[u8]>>;

#[derive(Clone, Default)]
struct State {
    blocks: Vec<Block>,
    /// Until they are written, as on a disk that remaps bad sectors.
    unreadable: BTreeSet<u64>,
    /// What the blocks that were written since the last flush held before.
    unflushed: Vec<(u64, Block)>,
    /// The writes and flushes so far.
    requests: u64,
    /// The requests from this one on fail.
    power_fails_at: Option<u64>,
}

pub struct Disk(Mutex<State>);

impl Disk {
    pub fn new(mebibytes: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            blocks: vec![None; mebibytes * 256],
            ..State::default()
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn device(self: &Arc<Self>) -> Arc<dyn BlockDevice> {
        self.clone()
    }

    /// A copy with power, that has seen no request.
    pub fn copy(&self) -> Arc<Self> {
        let state = State {
            requests: 0,
            power_fails_at: None,
            unflushed: Vec::new(),
            ..self.state().clone()
        };
        Arc::new(Self(Mutex::new(state)))
    }

    /// A copy in which each write that was not flushed may be whole, torn or lost.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng) -> Arc<Self> {
        let copy = self.copy();
        for (place, old) in self.state().unflushed.iter().rev() {
            let old = old.as_deref().unwrap_or(&[0; BLOCK_SIZE]);
            let from = random.choice([0, 0, 0, 512, BLOCK_SIZE, BLOCK_SIZE]).unwrap();
            copy.edit(Place(*place), 1, |block| block[from..].copy_from_slice(&old[from..]));
        }
        copy
    }

    pub fn requests(&self) -> u64 {
        self.state().requests
    }

    pub fn fail_from_request(&self, request: u64) {
        self.state().power_fails_at = Some(request);
    }

    pub fn make_unreadable(&self, place: Place) {
        self.state().unreadable.insert(place.0);
    }

    pub fn resize(&self, blocks: usize) {
        self.state().blocks.resize(blocks, None);
    }

    /// The places that were ever written.
    pub fn written(&self) -> Vec<Place> {
        let state = self.state();
        (0..)
            .zip(&state.blocks)
            .filter(|(_, block)| block.is_some())
            .map(|(at, _)| Place(at))
            .collect()
    }

    pub fn get(&self, place: Place, blocks: usize) -> Vec<u8> {
        let mut bytes = vec![0; blocks * BLOCK_SIZE];
        self.state().load(place.0, &mut bytes);
        bytes
    }

    /// Changes blocks behind the filesystem's back.
    pub fn edit(&self, place: Place, blocks: usize, edit: impl FnOnce(&mut [u8])) {
        let mut bytes = self.get(place, blocks);
        edit(&mut bytes);
        for (at, block) in (place.0 as usize..).zip(bytes.chunks(BLOCK_SIZE)) {
            self.state().blocks[at] = Some(block.into());
        }
    }

    pub fn zero(&self, place: Place) {
        self.edit(place, 1, |block| block.fill(0));
    }
}

impl State {
    fn load(&self, first: u64, bytes: &mut [u8]) {
        for (at, target) in (first as usize..).zip(bytes.chunks_mut(BLOCK_SIZE)) {
            target.copy_from_slice(self.blocks[at].as_deref().unwrap_or(&[0; BLOCK_SIZE]));
        }
    }

    fn request(&mut self) -> io::Result<()> {
        self.requests += 1;
        match self.power_fails_at {
            Some(first) if self.requests > first => Err(io::Error::other("no power")),
            _ => Ok(()),
        }
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.state().blocks.len() as u64 * BLOCK_BYTES
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (state, first) = (self.state(), offset / BLOCK_BYTES);
        if state.unreadable.range(first..first + (bytes.len() / BLOCK_SIZE) as u64).next().is_some()
        {
            return Err(io::Error::other("medium error"));
        }
        state.load(first, bytes);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state();
        state.request()?;
        for (at, block) in (offset / BLOCK_BYTES..).zip(bytes.chunks(BLOCK_SIZE)) {
            let old = state.blocks[at as usize].replace(block.into());
            state.unflushed.push((at, old));
            state.unreadable.remove(&at);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.state();
        state.request()?;
        state.unflushed.clear();
        Ok(())
    }
}
