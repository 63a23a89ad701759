//! A receiver on another machine: `sagafs serve`, run by ssh.
//!
//! The remote command is a constant. Paths and names travel in frames, and no shell sees them.

use super::receiver::{Destination, Receiver, Reply, Request};
use crate::backend::Target;
use anyhow::{anyhow, bail, Context, Result};
use sagafs_dump::frames::{Format, FrameReader, FrameWriter};
use serde::{Deserialize, Serialize};
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

/// Version 1 carries neither dates nor marks of damage, and gives a replica no settings.
const FORMAT: Format = Format { noun: "conversation", magic: *b"SAGAWIRE", version: 2, oldest: 2 };
const MESSAGE: u32 = 1;
const STEPS: u32 = 2;

/// Each gets an [`Answer`]. Steps get one only if they fail, and that ends the conversation.
#[derive(Serialize, Deserialize)]
enum Message {
    Open { path: Vec<u8> },
    Ask { name: Vec<u8>, request: Request },
    Close,
}

type Answer = Result<Reply, String>;

fn put(frames: &mut FrameWriter<impl Write>, message: &impl Serialize) -> io::Result<()> {
    frames.put(MESSAGE, &serde_json::to_vec(message)?)
}

/// Dropping it ends ssh, and waits for that.
struct Ssh(Child);

impl Drop for Ssh {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// The fields are dropped in order, so ssh sees the end of its input before it is waited for.
pub struct Remote {
    to: FrameWriter<ChildStdin>,
    from: FrameReader<ChildStdout>,
    _ssh: Ssh,
}

impl Remote {
    /// `ssh` is a program and its options.
    pub fn connect(ssh: &[&str], host: &str, path: &Path) -> Result<Self> {
        let (program, options) = ssh.split_first().context("--ssh names no program")?;
        let mut command = Command::new(program);
        command.args(options).args(["--", host, "sagafs", "serve"]);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut ssh = Ssh(child.with_context(|| format!("cannot run {program}"))?);
        let (input, output) = ssh.0.stdin.take().zip(ssh.0.stdout.take()).expect("both are pipes");
        let unreachable = |cause| anyhow!("cannot run `sagafs serve` there ({cause})");
        let from =
            FrameReader::new(output, FORMAT).map_err(|cause| unreachable(format!("{cause:#}")))?;
        let to = FrameWriter::new(input, FORMAT).map_err(|cause| unreachable(cause.to_string()))?;
        let mut remote = Self { to, from, _ssh: ssh };
        remote.exchange(&Message::Open { path: path.as_os_str().as_bytes().to_vec() })?;
        Ok(remote)
    }

    fn answer(&mut self) -> Result<Reply> {
        let (_, bytes) =
            self.from.take().map_err(|cause| anyhow!("the connection failed: {cause:#}"))?;
        let answer: Answer = serde_json::from_slice(bytes).context("the answer is malformed")?;
        answer.map_err(|reason| anyhow!(reason.replace(char::is_control, "?")))
    }

    fn exchange(&mut self, message: &Message) -> Result<Reply> {
        // If the other end has gone, its last answer says why.
        let _ = put(&mut self.to, message);
        self.answer()
    }
}

impl Destination for Remote {
    fn ask(&mut self, name: &[u8], request: Request) -> Result<Reply> {
        self.exchange(&Message::Ask { name: name.to_vec(), request })
    }

    fn import(&mut self, batch: &[u8]) -> Result<()> {
        self.to
            .put(STEPS, batch)
            .or_else(|_| self.answer().and(Err(anyhow!("the connection was lost"))))
    }

    fn close(&mut self) -> Result<()> {
        self.exchange(&Message::Close).map(drop)
    }
}

/// The other end of a [`Remote`]. A failure is sent there, and is not an error here.
pub fn serve(input: impl Read, output: impl Write) -> Result<()> {
    let mut to = FrameWriter::new(output, FORMAT)?;
    let mut receiver = None;
    let outcome =
        FrameReader::new(input, FORMAT).and_then(|from| converse(from, &mut to, &mut receiver));
    let closed = receiver.map_or(Ok(()), |mut receiver| receiver.close());
    let last: Answer =
        outcome.and(closed).map(|()| Reply::Done).map_err(|error| format!("{error:#}"));
    Ok(put(&mut to, &last)?)
}

fn converse(
    mut from: FrameReader<impl Read>,
    to: &mut FrameWriter<impl Write>,
    receiver: &mut Option<Receiver>,
) -> Result<()> {
    loop {
        let message = match (from.take()?, &mut *receiver) {
            ((STEPS, batch), Some(receiver)) => {
                receiver.import(batch)?;
                continue;
            }
            ((_, bytes), _) => serde_json::from_slice(bytes).context("a request is malformed")?,
        };
        let reply = match (message, &mut *receiver) {
            (Message::Open { path }, None) => {
                let target = Target::from(Path::new(OsStr::from_bytes(&path)));
                *receiver = Some(Receiver::open(&target)?);
                Reply::Done
            }
            (Message::Ask { name, request }, Some(receiver)) => receiver.ask(&name, request)?,
            (Message::Close, _) => return Ok(()),
            _ => bail!("a request is out of order"),
        };
        put(to, &Answer::Ok(reply))?;
    }
}
