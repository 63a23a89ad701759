//! A dump: a header, batches of steps, and an end, in checksummed [`frames`].
//! `Documentation/dumps.rst` has the format.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod frames;

use anyhow::{anyhow, bail, Result};
use frames::{Format, FrameReader, FrameWriter};
use sagafs_core::format::{check_fileset_name, Encoded, FilesetName, Reader, Settings, Sink, Tag};
use sagafs_core::Error;
use std::io::{self, Read, Write};

/// How a dump starts.
pub const FORMAT: Format = Format { noun: "dump", magic: *b"SAGADUMP", version: 2, oldest: 1 };

const HEADER: u32 = 1;
const STEPS: u32 = 2;
const END: u32 = 3;
const GROUP: u32 = 4;

const CREATED: Tag = Tag::ignorable(1);
const FILESET: Tag = Tag::ignorable(2);
const CUT: Tag = Tag::ignorable(3);

/// The most filesets in a group. A restore puts all of them in place with one list of operations.
pub const MEMBERS_MAX: usize = 24;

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
    /// A restored fileset is neither offline nor guarded, and only its dump puts it in a group.
    pub settings: Settings,
    /// When the clone that has the content was made, in seconds since 1970.
    pub created: Option<i64>,
    /// The public id of the fileset that has those settings, or 0 if it is not known.
    pub fileset: u64,
    /// The content is that of a clone out of which fsck has cut something.
    pub cut: bool,
}

fn portable(settings: Settings) -> Settings {
    Settings { offline: false, guarded: false, group: Encoded::new(), ..settings }
}

impl Header {
    fn encode(&self) -> Encoded<576> {
        let mut bytes = Encoded::new();
        for content in [&self.content, &self.base] {
            bytes.raw(&content.uuid);
            bytes.string(&content.name);
        }
        bytes.u64(self.visible);
        portable(self.settings).encode(&mut bytes);
        self.created.inspect(|seconds| CREATED.encode(&seconds.to_le_bytes(), &mut bytes));
        FILESET.encode_number(self.fileset, &mut bytes);
        CUT.encode_number(self.cut.into(), &mut bytes);
        Tag::end_list(&mut bytes);
        bytes
    }

    fn decode(reader: &mut Reader<'_>, version: u32) -> sagafs_core::Result<Self> {
        fn text<const N: usize>(reader: &mut Reader<'_>) -> sagafs_core::Result<Encoded<N>> {
            let text = Encoded::copy_of(reader.string()?).filter(|text| !text.contains(&0));
            text.ok_or(Error::Invalid("a text is too long, or holds NUL"))
        }
        let mut header = Self {
            content: Content { uuid: reader.array()?, name: text(reader)? },
            base: Content { uuid: reader.array()?, name: text(reader)? },
            visible: reader.u64()?,
            settings: portable(Settings::decode(reader)?),
            ..Self::default()
        };
        if version > 1 {
            reader.extensions(|tag, value| {
                match tag {
                    CREATED => header.created = Some(Reader::whole(value, Reader::u64)? as i64),
                    FILESET => header.fileset = Reader::whole(value, Reader::number)?,
                    CUT => header.cut = Reader::whole(value, Reader::flag)?,
                    _ => return Ok(false),
                }
                Ok(true)
            })?;
        }
        Ok(header)
    }
}

/// Writes a dump.
pub struct DumpWriter<W>(FrameWriter<W>);

impl<W: Write> DumpWriter<W> {
    /// Starts that of one fileset.
    pub fn new(out: W, header: &Header) -> io::Result<Self> {
        let mut dump = Self(FrameWriter::new(out, FORMAT)?);
        dump.begin(header).map(|()| dump)
    }

    /// Starts that of a group. Each of its members is then begun and finished, in this order.
    pub fn of_group(out: W, members: &[&[u8]]) -> io::Result<Self> {
        let mut frames = FrameWriter::new(out, FORMAT)?;
        frames.put(GROUP, &members.join(&0)).map(|()| Self(frames))
    }

    /// Starts a member.
    pub fn begin(&mut self, header: &Header) -> io::Result<()> {
        self.0.put(HEADER, &header.encode())
    }

    /// Adds a batch of steps.
    pub fn put(&mut self, batch: &[u8]) -> io::Result<()> {
        self.0.put(STEPS, batch)
    }

    /// Ends a fileset. Without this it counts as cut short.
    pub fn finish(&mut self) -> io::Result<()> {
        self.0.put(END, &[])
    }
}

/// Reads a dump, which is not trusted.
pub struct DumpReader<R>(FrameReader<R>);

impl<R: Read> DumpReader<R> {
    /// Reads the header of one fileset's dump.
    pub fn new(input: R) -> Result<(Self, Header)> {
        let mut dump = Self(FrameReader::new(input, FORMAT)?);
        dump.header().map(|header| (dump, header))
    }

    /// Reads the names at the start of a group's dump. A header and steps follow for each.
    pub fn of_group(input: R) -> Result<(Self, Vec<Vec<u8>>)> {
        let mut frames = FrameReader::new(input, FORMAT)?;
        let (GROUP, names) = frames.take()? else {
            bail!("the dump is not of a group; use `sagafs restore`")
        };
        let names = names.split(|&byte| byte == 0).take(MEMBERS_MAX + 1);
        let members: Vec<_> = names.map(Vec::from).collect();
        let is_sound = |(index, name): (usize, &Vec<u8>)| {
            index < MEMBERS_MAX
                && check_fileset_name(name).is_ok()
                && !members[..index].contains(name)
        };
        if !members.iter().enumerate().all(is_sound) {
            bail!("the dump's list of members is malformed");
        }
        Ok((Self(frames), members))
    }

    /// Reads the header of the next fileset.
    pub fn header(&mut self) -> Result<Header> {
        let version = self.0.version();
        match self.0.take()? {
            (HEADER, bytes) => Reader::whole(bytes, |reader| Header::decode(reader, version))
                .map_err(|cause| match cause {
                    Error::UnknownExtension(_) => anyhow!("cannot read the dump's header: {cause}"),
                    _ => anyhow!("the dump's header is malformed: {}", cause.blame_input()),
                }),
            (GROUP, _) => bail!("the dump is of a group; use `sagafs group restore`"),
            _ => bail!("the dump has no header"),
        }
    }

    /// Passes each batch of one fileset's steps to `take`.
    pub fn steps(&mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        loop {
            match self.0.take()? {
                (STEPS, batch) => take(batch)?,
                (END, []) => return Ok(()),
                (kind, _) => bail!("the dump has a frame of the unexpected kind {kind}"),
            }
        }
    }

    /// Fails unless the dump ends here.
    pub fn end(mut self) -> Result<()> {
        self.0.end()
    }

    /// Reads the steps of the last fileset. It succeeds only if the whole dump was sound.
    pub fn read(mut self, take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.steps(take).and_then(|()| self.end())
    }
}
