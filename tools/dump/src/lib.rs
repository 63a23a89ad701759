//! A dump: a header, batches of steps, and an end, in checksummed [`frames`].
//! `Documentation/dumps.rst` has the format.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod frames;

use anyhow::{anyhow, bail, Result};
use frames::{Format, FrameReader, FrameWriter};
use sagafs_core::format::{Encoded, FilesetName, Reader, Settings, Sink};
use sagafs_core::Error;
use std::io::{self, Read, Write};

/// How a dump starts.
pub const FORMAT: Format = Format { noun: "dump", magic: *b"SAGADUMP", version: 1 };

const HEADER: u32 = 1;
const STEPS: u32 = 2;
const END: u32 = 3;

/// A content, as it was called where it was dumped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Content {
    /// Zeros if there is none, or if no clone has it.
    pub uuid: [u8; 16],
    /// For messages.
    pub name: FilesetName,
}

impl Content {
    /// Whether a clone has it, so that it can be the base of an increment.
    pub fn lasts(&self) -> bool {
        self.uuid != [0; 16]
    }
}

/// What a dump is of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// What its steps lead to.
    pub content: Content,
    /// What they start from, if that lasts. Else they start from nothing.
    pub base: Content,
    /// About how long a full dump is, for showing progress.
    pub visible: u64,
    /// The limits and the message. A restored fileset is never offline.
    pub settings: Settings,
}

impl Header {
    fn encode(&self) -> Encoded<512> {
        let mut bytes = Encoded::new();
        for content in [&self.content, &self.base] {
            bytes.raw(&content.uuid);
            bytes.string(&content.name);
        }
        let Settings { quota, alloc_limit, ref message, .. } = self.settings;
        [self.visible, quota, alloc_limit].into_iter().for_each(|number| bytes.u64(number));
        bytes.string(message);
        bytes
    }

    fn decode(reader: &mut Reader<'_>) -> sagafs_core::Result<Self> {
        fn text<const N: usize>(reader: &mut Reader<'_>) -> sagafs_core::Result<Encoded<N>> {
            let text = Encoded::copy_of(reader.string()?).filter(|text| !text.contains(&0));
            text.ok_or(Error::Invalid("a text is too long, or holds NUL"))
        }
        Ok(Self {
            content: Content { uuid: reader.array()?, name: text(reader)? },
            base: Content { uuid: reader.array()?, name: text(reader)? },
            visible: reader.u64()?,
            settings: Settings {
                quota: reader.u64()?,
                alloc_limit: reader.u64()?,
                offline: false,
                message: text(reader)?,
            },
        })
    }
}

/// Writes a dump.
pub struct DumpWriter<W>(FrameWriter<W>);

impl<W: Write> DumpWriter<W> {
    /// Starts it.
    pub fn new(out: W, header: &Header) -> io::Result<Self> {
        let mut frames = FrameWriter::new(out, FORMAT)?;
        frames.put(HEADER, &header.encode()).map(|()| Self(frames))
    }

    /// Adds a batch of steps.
    pub fn put(&mut self, batch: &[u8]) -> io::Result<()> {
        self.0.put(STEPS, batch)
    }

    /// Ends it. Without this it counts as cut short.
    pub fn finish(mut self) -> io::Result<()> {
        self.0.put(END, &[])
    }
}

/// Reads a dump, which is not trusted.
pub struct DumpReader<R>(FrameReader<R>);

impl<R: Read> DumpReader<R> {
    /// Reads its header.
    pub fn new(input: R) -> Result<(Self, Header)> {
        let mut frames = FrameReader::new(input, FORMAT)?;
        let (HEADER, bytes) = frames.take()? else { bail!("the dump has no header") };
        let header = Reader::whole(bytes, Header::decode)
            .map_err(|cause| anyhow!("the dump's header is malformed: {}", cause.blame_input()))?;
        Ok((Self(frames), header))
    }

    /// Passes each batch of steps to `take`. It succeeds only if the whole dump was sound.
    pub fn read(mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        loop {
            match self.0.take()? {
                (STEPS, batch) => take(batch)?,
                (END, []) => return self.0.end(),
                (kind, _) => bail!("the dump has a frame of the unexpected kind {kind}"),
            }
        }
    }
}
