//! A stream of frames. Each checksum covers all before it, so none can be changed, dropped, moved
//! or taken from another stream.

use anyhow::{bail, Context, Result};
use crc32c::crc32c_append;
use sagafs_core::format::BATCH_MAX;
use std::io::{self, ErrorKind, Read, Write};

/// How a stream starts.
#[derive(Clone, Copy)]
pub struct Format {
    /// What to call it in a message.
    pub noun: &'static str,
    /// Its first bytes.
    pub magic: [u8; 8],
    /// The version that is written, and the newest that is read.
    pub version: u32,
    /// The oldest version that is read.
    pub oldest: u32,
}

impl Format {
    fn start(self) -> Vec<u8> {
        [&self.magic[..], &self.version.to_le_bytes()].concat()
    }
}

/// Writes frames.
pub struct FrameWriter<W> {
    out: W,
    checksum: u32,
}

impl<W: Write> FrameWriter<W> {
    /// Starts a stream.
    pub fn new(mut out: W, format: Format) -> io::Result<Self> {
        out.write_all(&format.start())?;
        Ok(Self { out, checksum: crc32c_append(0, &format.start()) })
    }

    /// Writes a frame of at most [`BATCH_MAX`] bytes.
    pub fn put(&mut self, kind: u32, payload: &[u8]) -> io::Result<()> {
        assert!(payload.len() <= BATCH_MAX);
        let head = [kind, payload.len() as u32].map(u32::to_le_bytes).concat();
        self.checksum = crc32c_append(crc32c_append(self.checksum, &head), payload);
        [&head, payload, &self.checksum.to_le_bytes()]
            .iter()
            .try_for_each(|part| self.out.write_all(part))?;
        self.out.flush()
    }
}

/// Reads frames, which are not trusted.
pub struct FrameReader<R> {
    input: R,
    noun: &'static str,
    version: u32,
    checksum: u32,
    position: u64,
    payload: Vec<u8>,
}

impl<R: Read> FrameReader<R> {
    /// Reads the start of a stream.
    pub fn new(mut input: R, format: Format) -> Result<Self> {
        let (Format { noun, .. }, mut start) = (format, Vec::new());
        (&mut input)
            .take(12)
            .read_to_end(&mut start)
            .with_context(|| format!("cannot read the {noun}"))?;
        if start.is_empty() {
            bail!("the {noun} is empty");
        }
        if !format.magic.starts_with(&start[..start.len().min(8)]) {
            bail!("this is not a sagafs {noun}: it starts with \"{}\"", start.escape_ascii());
        }
        let version =
            match start.get(8..).and_then(|bytes| bytes.try_into().ok()).map(u32::from_le_bytes) {
                None => bail!("the {noun} is cut short, after {} bytes", start.len()),
                Some(version) if (1..format.oldest).contains(&version) => bail!(
                "the {noun} is of version {version}, and this program needs {}; upgrade the sagafs \
                 that it comes from",
                format.oldest
            ),
                Some(version) if !(format.oldest..=format.version).contains(&version) => bail!(
                "the {noun} is of version {version}, and this program knows {}; upgrade sagafs, \
                 unless the {noun} is damaged",
                format.version
            ),
                Some(version) => version,
            };
        let (checksum, position) = (crc32c_append(0, &start), start.len() as u64);
        Ok(Self { input, noun, version, checksum, position, payload: Vec::new() })
    }

    /// The version that the stream has.
    pub fn version(&self) -> u32 {
        self.version
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        let noun = self.noun;
        match self.input.read_exact(bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                bail!("the {noun} is cut short, in the frame at byte {}", self.position)
            }
            read => read.with_context(|| format!("cannot read the {noun}")),
        }
    }

    /// The kind and the verified payload of the next frame.
    pub fn take(&mut self) -> Result<(u32, &[u8])> {
        let (noun, position) = (self.noun, self.position);
        let (mut head, mut checksum) = ([[0; 4]; 2], [0; 4]);
        self.fill(head.as_flattened_mut())?;
        let [kind, length] = head.map(u32::from_le_bytes);
        if length as usize > BATCH_MAX {
            bail!("the {noun} is damaged: the frame at byte {position} is too long");
        }
        let mut payload = std::mem::take(&mut self.payload);
        payload.resize(length as usize, 0);
        self.fill(&mut payload)?;
        self.fill(&mut checksum)?;
        self.checksum = crc32c_append(crc32c_append(self.checksum, head.as_flattened()), &payload);
        if self.checksum != u32::from_le_bytes(checksum) {
            bail!("the {noun} is damaged: the frame at byte {position} has a bad checksum");
        }
        self.position += 12 + u64::from(length);
        self.payload = payload;
        Ok((kind, &self.payload))
    }

    /// Fails unless the stream ends here.
    pub fn end(&mut self) -> Result<()> {
        let (noun, mut more) = (self.noun, Vec::new());
        (&mut self.input)
            .take(1)
            .read_to_end(&mut more)
            .with_context(|| format!("cannot read the {noun}"))?;
        if !more.is_empty() {
            bail!(
                "more follows the end of the {noun}, at byte {}; give one at a time",
                self.position
            );
        }
        Ok(())
    }
}
