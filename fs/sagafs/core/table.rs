// SPDX-License-Identifier: GPL-2.0

//! A hash table from numbers to small values. The kernel's library has none.

use crate::core::sys::{self, Vec};
use crate::core::Result;

const SLOTS_MIN: usize = 16;

/// It takes no memory until the first insertion, and is at most half full.
pub struct Table<V> {
    /// A power of two of them, searched linearly from a key's hash on.
    slots: Vec<Option<(u64, V)>>,
    count: usize,
    /// Random and odd, so that a disk or a stream cannot choose keys that collide.
    multiplier: u64,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { slots: Vec::new(), count: 0, multiplier: 1 }
    }
}

impl<V: Copy> Table<V> {
    /// The slot that has `key`, or else the empty one in which it belongs.
    fn slot_of(&self, key: u64) -> Option<usize> {
        let mask = self.slots.len().checked_sub(1)?;
        let product = key.wrapping_mul(self.multiplier);
        let hash = (product ^ (product >> 32)).wrapping_mul(self.multiplier) >> 32;
        let mut probes = (0..=mask).map(|step| (hash as usize).wrapping_add(step) & mask);
        probes.find(|&slot| self.slots[slot].is_none_or(|(other, _)| other == key))
    }

    /// The value under `key`.
    pub fn get(&self, key: u64) -> Option<V> {
        self.slots[self.slot_of(key)?].map(|(_, value)| value)
    }

    /// Sets the value under `key`. A failure changes nothing.
    pub fn insert(&mut self, key: u64, value: V) -> Result<()> {
        if self.get(key).is_none() {
            if 2 * (self.count + 1) > self.slots.len() {
                self.grow()?;
            }
            self.count += 1;
        }
        self.put(key, value);
        Ok(())
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.slots) as u64
    }

    fn put(&mut self, key: u64, value: V) {
        if let Some(slot) = self.slot_of(key) {
            self.slots[slot] = Some((key, value));
        }
    }

    fn grow(&mut self) -> Result<()> {
        let length = (2 * self.slots.len()).max(SLOTS_MIN);
        let mut slots = Vec::with_capacity(length)?;
        (0..length).try_for_each(|_| slots.push(None))?;
        let old = core::mem::replace(&mut self.slots, slots);
        self.multiplier = sys::random() | 1;
        for some in old.chunks(4096) {
            some.iter().flatten().for_each(|&(key, value)| self.put(key, value));
            sys::relax();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Table;

    #[test]
    fn it_keeps_the_last_value_of_each_key_as_it_grows() {
        let mut table = Table::default();
        assert_eq!((table.get(0), table.bytes()), (None, 0));
        for round in 0..2 {
            (0..5000).for_each(|key| table.insert(key << 40, key + round).unwrap());
        }
        assert!((0..5000).all(|key| table.get(key << 40) == Some(key + 1)));
        assert!((0..5000).all(|key| table.get((key << 40) + 1).is_none()));
        assert!(table.bytes() < 5000 * 4 * 24);
    }
}
