//! Restoring a dump whose steps were edited, dropped, repeated or moved.

use super::innocent::{self, accepted};
use super::sample::{add_group, BASE, TWO_STATES};
use super::{edit, Reached, EDIT_BYTES};
use crate::transfer;
use fastrand::Rng;
use sagafs_core::format::{Steps, ROOT_FILESET};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Claim, OpenFileset, Operation, Snapshot};
use sagafs_dump::frames::{FrameReader, FrameWriter};
use sagafs_dump::{Content, DumpReader, DumpWriter, Header, FORMAT};
use std::sync::LazyLock;

/// A step, or the payload of a frame that has none, with the kind of its frame.
type Piece = (u32, Vec<u8>);

/// The full dump, and the increment.
static DUMPS: LazyLock<[Vec<Piece>; 2]> =
    LazyLock::new(|| [false, true].map(|has_base| pieces(&sample(has_base).expect("dumping"))));

const BUILT: &[u8] = b"built";
const STEPS_PER_FRAME: usize = 24;

/// Restores a dump that is edited by `input`, whose first byte says whether it has a base.
pub fn dump(input: &[u8]) -> Reached {
    let (has_base, edits) =
        input.split_first().map_or((false, input), |(at, rest)| (at & 1 > 0, rest));
    let (mut pieces, mut mishap) = (DUMPS[usize::from(has_base)].clone(), None);
    for &[piece, low, high, manner, operand] in edits.as_chunks::<EDIT_BYTES>().0 {
        let [index, other] = [piece, low].map(|number| usize::from(number) % pieces.len());
        let (is_last, bytes) = (pieces.len() == 1, &mut pieces[index].1);
        let offset = usize::from(low) % bytes.len().max(1);
        match high % 16 {
            0 if !is_last => drop(pieces.remove(index)),
            1 => pieces.insert(other, pieces[index].clone()),
            2 => pieces.swap(index, other),
            3 => pieces[index].0 = u32::from(operand % 4),
            4 => mishap = Some((usize::from(u16::from_le_bytes([piece, low])), operand)),
            // The vnode, or one of the two numbers after it.
            5..9 if bytes.len() >= 32 => bytes[8 + 8 * usize::from(manner % 3)] = operand % 32,
            _ if !bytes.is_empty() => edit(bytes, offset, manner, operand),
            _ => {}
        }
    }
    let mut stream = seal(&pieces).expect("it is written to memory");
    match mishap.map(|(offset, mask)| (offset % stream.len(), mask)) {
        Some((offset, mask @ 1..128)) => stream[offset] ^= mask,
        Some((offset, _)) => stream.truncate(offset),
        None => {}
    }

    let (disk, aggregate) = innocent::open(&TWO_STATES);
    let reached = restore(&aggregate, &stream, has_base);
    assert!(mishap.is_none() || reached != Reached::Sound, "a damaged stream was restored");
    match OpenFileset::open(&aggregate, BUILT) {
        Ok(restored) => use_restored(&restored),
        Err(error) => assert_ne!(reached, Reached::Sound, "{error}"),
    }
    innocent::assert_unharmed(&disk, &aggregate);
    reached
}

fn restore(aggregate: &Shared<Aggregate>, stream: &[u8], has_base: bool) -> Reached {
    let Ok((reader, header)) = DumpReader::new(stream) else { return Reached::Refused };
    let begin = Operation::Begin { name: BUILT, base: has_base.then_some(BASE) };
    aggregate.registry.administer(&[begin], &mut None).expect("beginning");
    let claim = Claim::new(aggregate, BUILT).expect("nobody has it");
    if let Err(error) = reader.read(|batch| Ok(claim.import(batch, || true)?)) {
        let Ok(error) = error.downcast() else { return Reached::Refused };
        accepted::<()>(Err(error));
        return Reached::Errors;
    }
    drop(claim);
    let set = Operation::Set { name: BUILT, settings: &header.settings };
    let finished =
        aggregate.registry.administer(&[Operation::Finish { name: BUILT }, set], &mut None);
    accepted(finished).map_or(Reached::Errors, |()| Reached::Sound)
}

fn use_restored(restored: &OpenFileset) {
    let snapshot = Snapshot::take(restored).expect("it can be cloned");
    transfer::send(&snapshot, None, &mut Rng::with_seed(0), &mut |_| Ok(())).expect("and dumped");
    accepted(add_group(restored, 20));
}

fn sample(has_base: bool) -> anyhow::Result<Vec<u8>> {
    let (_, aggregate) = innocent::open(&TWO_STATES);
    let take = |name| Snapshot::take(&OpenFileset::open(&aggregate, name)?);
    let (snapshot, base) = (take(ROOT_FILESET)?, has_base.then(|| take(BASE)).transpose()?);
    let named =
        base.as_ref().map(Snapshot::record).map(|it| Content { uuid: it.uuid, name: it.name });
    let mut stream = Vec::new();
    let header = Header { base: named.unwrap_or_default(), ..Header::default() };
    let mut writer = DumpWriter::new(&mut stream, &header)?;
    transfer::send(&snapshot, base.as_ref(), &mut Rng::with_seed(0), &mut |batch| {
        writer.put(batch).expect("it is written to memory");
        Ok(())
    })?;
    writer.finish()?;
    Ok(stream)
}

fn pieces(stream: &[u8]) -> Vec<Piece> {
    let mut reader = FrameReader::new(stream, FORMAT).expect("it is a dump");
    let frames = std::iter::from_fn(|| reader.take().ok().map(|(kind, it)| (kind, it.to_vec())));
    let frames = Vec::from_iter(frames);
    let [header, batches @ .., end] = &frames[..] else { panic!("it has no header or no end") };
    let steps = batches.iter().flat_map(|(kind, batch)| {
        Steps::new(batch).map(|step| (*kind, transfer::encode(&[step.expect("it is sound")])))
    });
    [header.clone()].into_iter().chain(steps).chain([end.clone()]).collect()
}

/// A stream whose checksums are right.
fn seal(pieces: &[Piece]) -> std::io::Result<Vec<u8>> {
    let mut stream = Vec::new();
    let mut writer = FrameWriter::new(&mut stream, FORMAT)?;
    for frame in pieces.chunk_by(|a, b| a.0 == b.0).flat_map(|run| run.chunks(STEPS_PER_FRAME)) {
        writer.put(frame[0].0, &Vec::from_iter(frame.iter().map(|piece| &piece.1[..])).concat())?;
    }
    Ok(stream)
}
