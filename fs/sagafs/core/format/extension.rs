// SPDX-License-Identifier: GPL-2.0

//! Tagged extensions, by which a structure gains fields without a new version of the format.
//!
//! A list is pairs of a tag and a string, with rising tags, and ends with the tag 0. Each structure
//! numbers its own tags. A field that has its default value is left out.

use super::{verify, Encoded, Reader, Sink};
use crate::core::{Error, Result};

/// Names a field. Its lowest bit tells code that does not know the field what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(u64);

impl Tag {
    /// Ends a list.
    const END: Self = Self(0);

    /// Field `number`, from 1 on, which other code may pass over, and drops if it writes.
    pub const fn ignorable(number: u64) -> Self {
        Self(number * 2)
    }

    /// Field `number`, from 1 on, without which the structure would be misread.
    pub const fn required(number: u64) -> Self {
        Self(number * 2 + 1)
    }

    /// Appends the field.
    pub fn encode(self, value: &[u8], sink: &mut impl Sink) {
        sink.number(self.0);
        sink.string(value);
    }

    /// Appends a field that holds a number, unless the number is 0.
    pub fn encode_number(self, number: u64, sink: &mut impl Sink) {
        if number != 0 {
            let mut value = Encoded::<10>::new();
            value.number(number);
            self.encode(&value, sink);
        }
    }

    /// Appends the end of a list.
    pub fn end_list(sink: &mut impl Sink) {
        sink.number(Self::END.0);
    }
}

impl<'a> Reader<'a> {
    /// Reads a list of extensions. `take` is given each field, and says whether it knows the tag.
    pub fn extensions(
        &mut self,
        mut take: impl FnMut(Tag, &'a [u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut previous = Tag::END;
        loop {
            let tag = Tag(self.number()?);
            if tag == Tag::END {
                return Ok(());
            }
            verify(tag > previous, "extensions are out of order")?;
            if !take(tag, self.string()?)? && tag.0 % 2 == 1 {
                return Err(Error::UnknownExtension(tag.0));
            }
            previous = tag;
        }
    }
}
