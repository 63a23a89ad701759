//! A disk with a volatile cache.
//!
//! It keeps what was flushed apart from what was only written. A [`Moment`] is a copy of both,
//! from which any number of crashes can be drawn: each unflushed block is kept, lost or torn by
//! itself, and so in any order. A discard is a write of rubbish, and a write that fails may still
//! land in part. What a lost write leaves in its place can have the same CRC-32C as the write.

mod faults;
mod image;

pub use faults::{Fault, Request};
pub use image::{Block, Image};

use crate::lockstep;
use fastrand::Rng;
use faults::Pool;
use sagafs_core::format::{Place, BLOCK_BYTES, BLOCK_SIZE, SUPERBLOCK_SEGMENTS};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::sys::Fault as Class;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The unit in which a block can be torn.
const SECTOR: usize = 512;
const DISCARDED: Block = Block::Filled(0xdc);

/// A disk and its cache at one instant.
#[derive(Clone)]
pub struct Moment {
    durable: Image,
    unflushed: Vec<(u64, Block)>,
    /// The last value given to [`Disk::promise`].
    pub promised: usize,
}

impl Moment {
    /// Whether all crashes at this moment leave the same.
    pub fn is_settled(&self) -> bool {
        self.unflushed.is_empty()
    }

    /// The disk if the power fails now.
    pub fn crashed(&self, rng: &mut Rng) -> Self {
        let count = self.unflushed.len();
        let chosen = rng.usize(..count.max(1));
        let (manner, odds) = (rng.u8(..8), rng.f32());
        let mut durable = self.durable.clone();
        for (index, (place, block)) in self.unflushed.iter().enumerate() {
            let lands = match manner {
                0 => index < chosen,
                1 => index >= chosen,
                2 | 3 => index != chosen,
                4 => true,
                _ => rng.f32() < odds,
            };
            if lands {
                durable.set(*place, block.clone());
            } else if rng.u8(..4) == 0 {
                durable.set(*place, torn(durable.get(*place), block, rng));
            } else if rng.u8(..4) == 0 && !SUPERBLOCK_SEGMENTS.contains(&Place(*place).segment()) {
                durable.set(*place, with_the_same_crc(block, rng));
            }
        }
        Self { durable, unflushed: Vec::new(), promised: self.promised }
    }
}

/// A block whose first sector has landed, and one of whose others holds something older with the
/// same CRC-32C. Adding a multiple of the polynomial leaves a CRC as it is.
pub fn with_the_same_crc(block: &Block, rng: &mut Rng) -> Block {
    const POLYNOMIAL: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];
    let start = rng.usize(1..BLOCK_SIZE / SECTOR) * SECTOR;
    block.edited(|bytes| bytes[start..].iter_mut().zip(POLYNOMIAL).for_each(|(it, by)| *it ^= by))
}

fn torn(old: &Block, new: &Block, rng: &mut Rng) -> Block {
    let new = new.bytes();
    old.edited(|bytes| {
        let sectors = bytes.chunks_mut(SECTOR).zip(new.chunks(SECTOR));
        sectors.filter(|_| rng.bool()).for_each(|(old, new)| old.copy_from_slice(new));
    })
}

/// What a disk was asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Read requests.
    pub reads: u64,
    /// Write requests.
    pub writes: u64,
    /// Flush requests.
    pub flushes: u64,
    /// Discard requests.
    pub discards: u64,
    /// The requests that failed.
    pub failures: u64,
    /// The size of all reads.
    pub read_blocks: u64,
    /// The size of all writes.
    pub written_blocks: u64,
}

struct State {
    now: Moment,
    /// What reads see.
    cached: Image,
    rng: Rng,
    faults: Vec<Fault>,
    pool: Option<Pool>,
    traffic: Traffic,
    /// The chance that the moment before a flush is noted.
    crash_odds: f32,
    noted: Vec<Moment>,
}

impl State {
    fn admit(&mut self, request: Request, places: Range<u64>) -> Result<(), Class> {
        assert!(places.end <= self.cached.blocks(), "{request:?} past the end: {places:?}");
        let striking = self.faults.iter_mut().filter_map(|fault| fault.strikes(request, &places));
        let mut class = striking.reduce(|first, _| first);
        if let (Some(pool), Request::Write, None) = (&mut self.pool, request, class) {
            class = (!pool.provide(&places)).then_some(Class::Full);
        }
        self.traffic.failures += u64::from(class.is_some());
        class.map_or(Ok(()), Err)
    }

    fn store(&mut self, place: u64, block: Block) {
        self.cached.set(place, block.clone());
        self.now.unflushed.push((place, block));
    }

    fn maybe_note(&mut self, weight: f32) {
        if self.rng.f32() < self.crash_odds * weight {
            self.noted.push(self.now.clone());
        }
    }
}

/// The simulated device.
pub struct Disk(Mutex<State>);

impl Disk {
    /// A disk that holds `image`.
    pub fn new(image: Image) -> Arc<Self> {
        Self::at(Moment { durable: image, unflushed: Vec::new(), promised: 0 }, 0)
    }

    /// A disk that goes on from `moment`, with its cache intact.
    pub fn at(moment: Moment, seed: u64) -> Arc<Self> {
        let mut cached = moment.durable.clone();
        moment.unflushed.iter().for_each(|(place, block)| cached.set(*place, block.clone()));
        Arc::new(Self(Mutex::new(State {
            now: moment,
            cached,
            rng: Rng::with_seed(seed),
            faults: Vec::new(),
            pool: None,
            traffic: Traffic::default(),
            crash_odds: 0.0,
            noted: Vec::new(),
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The disk as the core takes it.
    pub fn device(self: &Arc<Self>) -> Device {
        Device::new(self.clone())
    }

    /// The present moment.
    pub fn moment(&self) -> Moment {
        self.state().now.clone()
    }

    /// What was flushed.
    pub fn durable(&self) -> Image {
        self.state().now.durable.clone()
    }

    /// The requests so far.
    pub fn traffic(&self) -> Traffic {
        self.state().traffic
    }

    /// Adds a way to fail.
    pub fn inject(&self, fault: Fault) {
        self.state().faults.push(fault);
    }

    /// Makes it a thin device, with `chunks` chunks of `chunk_blocks` blocks behind it from now on.
    /// Calling it again changes the size of that pool.
    pub fn make_thin(&self, chunk_blocks: u64, chunks: usize) {
        let pool = &mut self.state().pool;
        pool.get_or_insert(Pool { chunk_blocks, chunks, taken: Default::default() }).chunks =
            chunks;
    }

    /// Ends all faults.
    pub fn heal(&self) {
        self.state().faults.clear();
    }

    /// Writes blocks of one byte, without the bytes having to exist.
    pub fn fill(&self, places: Range<u64>, byte: u8) {
        let mut state = self.state();
        places.for_each(|place| state.store(place, Block::Filled(byte)));
    }

    /// Flips a bit of the block at `place`, behind the core's back.
    pub fn corrupt(&self, place: u64) {
        let state = &mut *self.state();
        let block = state.cached.get(place).edited(|bytes| bytes[50] ^= 1);
        state.now.unflushed.retain(|(other, _)| *other != place);
        state.now.durable.set(place, block.clone());
        state.cached.set(place, block);
    }

    /// Labels every later moment: the model's states before this one are ruled out.
    pub fn promise(&self, state_index: usize) {
        let mut state = self.state();
        state.now.promised = state.now.promised.max(state_index);
        state.maybe_note(0.5);
    }

    /// Notes the moment before a flush with these odds, and other moments less often.
    pub fn note_moments(&self, odds: f32) {
        self.state().crash_odds = odds;
    }

    /// The moments noted since the last call.
    pub fn take_moments(&self) -> Vec<Moment> {
        std::mem::take(&mut self.state().noted)
    }

    /// Other threads may run before a request and before it returns.
    fn request(&self, serve: impl FnOnce(&mut State) -> Result<(), Class>) -> io::Result<()> {
        lockstep::maybe_pass();
        let served = serve(&mut self.state());
        lockstep::maybe_pass();
        Ok(served?)
    }
}

fn places(offset: u64, length: u64) -> Range<u64> {
    assert!((offset | length).is_multiple_of(BLOCK_BYTES), "a request for part of a block");
    offset / BLOCK_BYTES..(offset + length) / BLOCK_BYTES
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.state().cached.blocks() * BLOCK_BYTES
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let places = places(offset, bytes.len() as u64);
        self.request(|state| {
            state.traffic.reads += 1;
            state.traffic.read_blocks += places.end - places.start;
            state.admit(Request::Read, places.clone()).inspect_err(|_| bytes.fill(0xee))?;
            for (place, target) in places.zip(bytes.chunks_mut(BLOCK_SIZE)) {
                state.cached.get(place).copy_to(target);
            }
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let places = places(offset, bytes.len() as u64);
        self.request(|state| {
            state.traffic.writes += 1;
            state.traffic.written_blocks += places.end - places.start;
            let admitted = state.admit(Request::Write, places.clone());
            for (place, source) in places.zip(bytes.chunks(BLOCK_SIZE)) {
                if admitted.is_ok() || state.rng.u8(..3) == 0 {
                    state.store(place, Block::new(source));
                }
            }
            state.maybe_note(0.05);
            admitted
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.request(|state| {
            state.traffic.flushes += 1;
            state.maybe_note(1.0);
            let admitted = state.admit(Request::Flush, 0..state.cached.blocks());
            if admitted.is_err() {
                // The cache is gone, and a later flush that succeeds does not bring it back.
                state.now = state.now.crashed(&mut state.rng);
                state.cached = state.now.durable.clone();
            }
            state.now.unflushed.clear();
            state.now.durable = state.cached.clone();
            admitted
        })
    }

    fn can_discard(&self) -> bool {
        self.state().pool.is_some()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        let places = places(offset, length);
        self.request(|state| {
            state.traffic.discards += 1;
            state.admit(Request::Discard, places.clone())?;
            state.pool.iter_mut().for_each(|pool| pool.discard(&places));
            places.for_each(|place| state.store(place, DISCARDED));
            state.maybe_note(0.5);
            Ok(())
        })
    }
}
