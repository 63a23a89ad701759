//! The encodings that the structures are built from.
//!
//! Headers use little-endian integers of fixed width. Items and changes use LEB128 *numbers*,
//! since most of their fields are small. Keys use *ordinals*, which sort as bytes.

use super::{verify, COUNTER_MAX};
use crate::core::{Error, Result};
use core::ops::Deref;

/// Somewhere to put encoded bytes.
pub trait Sink {
    /// Appends `bytes` as they are.
    fn raw(&mut self, bytes: &[u8]);

    /// Appends one byte.
    fn u8(&mut self, value: u8) {
        self.raw(&[value]);
    }

    /// Appends two bytes.
    fn u16(&mut self, value: u16) {
        self.raw(&value.to_le_bytes());
    }

    /// Appends four bytes.
    fn u32(&mut self, value: u32) {
        self.raw(&value.to_le_bytes());
    }

    /// Appends eight bytes.
    fn u64(&mut self, value: u64) {
        self.raw(&value.to_le_bytes());
    }

    /// Appends seven bits to a byte, the lowest first.
    #[inline]
    fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.u8(value as u8);
    }

    /// Appends a count of bytes, then that many big-endian bytes with no leading zero.
    #[inline]
    fn ordinal(&mut self, value: u64) {
        let length = 8 - value.leading_zeros() / 8;
        self.u8(length as u8);
        for byte in (0..length).rev() {
            self.u8((value >> (8 * byte)) as u8);
        }
    }

    /// Appends the length as a number, then the bytes.
    fn string(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.raw(bytes);
    }
}

/// Fills a slice from the front. Each caller's slice fits the longest thing that it encodes.
impl Sink for &mut [u8] {
    fn raw(&mut self, bytes: &[u8]) {
        let (front, rest) = core::mem::take(self).split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        *self = rest;
    }
}

/// Up to `N` bytes on the stack. Each user's `N` fits the longest thing that it encodes.
#[derive(Clone, Copy)]
pub struct Encoded<const N: usize> {
    length: usize,
    bytes: [u8; N],
}

impl<const N: usize> Encoded<N> {
    /// No bytes.
    pub const fn new() -> Self {
        Self { length: 0, bytes: [0; N] }
    }

    /// A copy of `bytes`, or `None` if they are too many.
    pub fn copy_of(bytes: &[u8]) -> Option<Self> {
        let mut copy = Self::new();
        copy.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        copy.length = bytes.len();
        Some(copy)
    }

    /// Replaces the content with `bytes`.
    pub fn set(&mut self, bytes: &[u8]) {
        self.length = 0;
        self.raw(bytes);
    }
}

impl<const N: usize> Default for Encoded<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> Sink for Encoded<N> {
    fn raw(&mut self, bytes: &[u8]) {
        self.bytes[self.length..self.length + bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    fn u8(&mut self, value: u8) {
        self.bytes[self.length] = value;
        self.length += 1;
    }
}

impl<const N: usize> Deref for Encoded<N> {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl<const N: usize> PartialEq for Encoded<N> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<const N: usize> Eq for Encoded<N> {}

impl<const N: usize> core::fmt::Debug for Encoded<N> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

/// Takes fields from the front of untrusted bytes.
pub struct Reader<'a>(&'a [u8]);

const TOO_SHORT: Error = Error::Corrupt("a field runs past the end of its structure");
const OUT_OF_RANGE: Error = Error::Corrupt("a number is too large for its field");

impl<'a> Reader<'a> {
    /// Reads `bytes` from the start.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// Decodes all of `bytes` with `decode`, and fails if any are left.
    pub fn whole<T>(bytes: &'a [u8], decode: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut reader = Self(bytes);
        let value = decode(&mut reader)?;
        verify(reader.remaining() == 0, "a structure has bytes after its last field")?;
        Ok(value)
    }

    /// How many bytes are unread.
    pub fn remaining(&self) -> usize {
        self.0.len()
    }

    /// The next `length` bytes.
    pub fn raw(&mut self, length: usize) -> Result<&'a [u8]> {
        let (front, rest) = self.0.split_at_checked(length).ok_or(TOO_SHORT)?;
        self.0 = rest;
        Ok(front)
    }

    /// All that is unread.
    pub fn rest(&mut self) -> &'a [u8] {
        core::mem::take(&mut self.0)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (front, rest) = self.0.split_first_chunk().ok_or(TOO_SHORT)?;
        self.0 = rest;
        Ok(*front)
    }

    /// The next `N` fields, each taken by `read`.
    pub fn several<T: Copy + Default, const N: usize>(
        &mut self,
        read: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<[T; N]> {
        let mut fields = [T::default(); N];
        fields.iter_mut().try_for_each(|field| read(self).map(|value| *field = value))?;
        Ok(fields)
    }

    /// See [`Sink::u8`].
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    /// See [`Sink::u16`].
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// See [`Sink::u32`].
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// See [`Sink::u64`].
    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A byte that is 0 or 1.
    pub fn flag(&mut self) -> Result<bool> {
        let byte = self.u8()?;
        verify(byte <= 1, "a flag is neither 0 nor 1")?;
        Ok(byte == 1)
    }

    /// See [`Sink::number`]. It must fit `T`.
    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let mut value = 0;
        for (index, &byte) in self.0.iter().enumerate().take(10) {
            value |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                self.0 = &self.0[index + 1..];
                return T::try_from(value)
                    .ok()
                    .filter(|_| index < 9 || byte <= 1)
                    .ok_or(OUT_OF_RANGE);
            }
        }
        Err(if self.0.len() < 10 { TOO_SHORT } else { OUT_OF_RANGE })
    }

    /// A number below [`COUNTER_MAX`].
    #[inline]
    pub fn counter(&mut self) -> Result<u64> {
        self.number().and_then(bounded)
    }

    /// Eight bytes that hold a value below [`COUNTER_MAX`].
    pub fn wide_counter(&mut self) -> Result<u64> {
        self.u64().and_then(bounded)
    }

    /// See [`Sink::ordinal`]. It must be below [`COUNTER_MAX`].
    pub fn ordinal(&mut self) -> Result<u64> {
        let length = self.u8()?;
        let bytes = self.raw(length.into())?;
        verify(length <= 8 && bytes.first() != Some(&0), "a key's number is malformed")?;
        bounded(bytes.iter().fold(0, |value, &byte| (value << 8) | u64::from(byte)))
    }

    /// See [`Sink::string`].
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.number()?;
        self.raw(length)
    }
}

fn bounded(value: u64) -> Result<u64> {
    (value < COUNTER_MAX).then_some(value).ok_or(OUT_OF_RANGE)
}
