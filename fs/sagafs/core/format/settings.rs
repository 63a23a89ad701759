// SPDX-License-Identifier: GPL-2.0

//! What an administrator sets on a fileset. Records, dumps and moves hold it in one form.

use super::{check_fileset_name, verify, Encoded, Reader, Sink, Tag};
use crate::core::{Error, Result};

/// The longest status message, as in DFS.
pub const MESSAGE_MAX: usize = 127;
/// The longest name of a group.
pub const GROUP_NAME_MAX: usize = 31;
/// The longest delay of writes, in seconds: a day.
pub const WRITE_DELAY_MAX: u32 = 86_400;

const OFFLINE: u64 = 1;
const GUARDED: u64 = 2;
/// A list of extensions follows the message. Format 1 has none.
const EXTENDED: u64 = 4;

const HISTORY_LIMIT: Tag = Tag::ignorable(1);

/// For how many hours, days, weeks, months and years a clone is kept.
pub type Retention = [u16; 5];

/// They stay with the name when the content is replaced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The limit on [`super::FilesetRecord::visible`], or 0 for none.
    pub quota: u64,
    /// The limit on [`super::FilesetRecord::allocated`], or 0 for none.
    pub alloc_limit: u64,
    /// It cannot be mounted.
    pub offline: bool,
    /// It cannot be deleted, or be given another content.
    pub guarded: bool,
    /// For how many seconds its host may keep data that nobody has synced from the disk.
    pub write_delay: u32,
    /// Zeros if it has no history.
    pub keep: Retention,
    /// The most bytes that its automatic clones may hold, or 0 for no limit.
    pub history_limit: u64,
    /// The consistency group that it is in, or empty.
    pub group: Encoded<GROUP_NAME_MAX>,
    /// For people.
    pub message: Encoded<MESSAGE_MAX>,
}

impl Settings {
    /// As the `history_limit` of an [`crate::core::Operation::Set`], it leaves that limit as it is.
    pub const SAME_LIMIT: u64 = u64::MAX;

    /// Accepts what can be stored.
    pub fn check(&self) -> Result<()> {
        let problem = match self {
            _ if self.write_delay > WRITE_DELAY_MAX => "writes can be delayed for a day at most",
            _ if self.message.contains(&0) => "a message cannot hold NUL",
            _ if !self.group.is_empty() && check_fileset_name(&self.group).is_err() => {
                "a group's name is a letter or digit, then letters, digits and ._-+@:"
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(problem))
    }

    /// Appends the stored form, which has at most 216 bytes.
    pub fn encode(&self, sink: &mut impl Sink) {
        let flags = u64::from(self.offline) * OFFLINE + u64::from(self.guarded) * GUARDED;
        for number in [flags | EXTENDED, self.quota, self.alloc_limit, self.write_delay.into()] {
            sink.number(number);
        }
        self.keep.into_iter().for_each(|count| sink.number(count.into()));
        sink.string(&self.group);
        sink.string(&self.message);
        HISTORY_LIMIT.encode_number(self.history_limit, sink);
        Tag::end_list(sink);
    }

    /// Decodes and verifies the stored form.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        const MALFORMED: &str = "a fileset's settings are malformed";
        let flags: u64 = reader.number()?;
        let mut settings = Self {
            offline: flags & OFFLINE != 0,
            guarded: flags & GUARDED != 0,
            quota: reader.number()?,
            alloc_limit: reader.number()?,
            write_delay: reader.number()?,
            keep: reader.several(Reader::number)?,
            ..Self::default()
        };
        settings.group = Encoded::copy_of(reader.string()?).ok_or(Error::Corrupt(MALFORMED))?;
        settings.message = Encoded::copy_of(reader.string()?).ok_or(Error::Corrupt(MALFORMED))?;
        if flags & EXTENDED != 0 {
            reader.extensions(|tag, value| {
                if tag == HISTORY_LIMIT {
                    settings.history_limit = Reader::whole(value, Reader::number)?;
                }
                Ok(tag == HISTORY_LIMIT)
            })?;
        }
        verify(flags & !(OFFLINE | GUARDED | EXTENDED) == 0, MALFORMED)?;
        verify(settings.check().is_ok(), MALFORMED)?;
        Ok(settings)
    }
}
