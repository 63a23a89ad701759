// SPDX-License-Identifier: GPL-2.0

//! The core at sizes that an emulated guest cannot reach, on sparse images on the host.
//!
//! The host's page cache stands in for the disk, so the times are the processor's.

use std::env;
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use anyhow::{bail, Context, Result};
use fastrand::Rng;
use sagafs_core::format::{FileType, Label, VnodeId, DEFAULT_CELL};
use sagafs_core::sys::hosted::{BlockDevice, FileDevice};
use sagafs_core::sys::{now, Device, Shared};
use sagafs_core::{Aggregate, FormatOptions, NewVnode, OpenFileset, OpenOptions, Owner};

use crate::report::median;
use crate::system::{self, timed};

const OWNER: Owner = Owner { uid: 0, gid: 0, permissions: 0o755 };
const GIB: u64 = 1 << 30;
/// The machine whose memory the caches are sized for. Its cache of nodes holds [`FEW`] files whole.
const MEMORY: u64 = 512 << 20;
/// One whose cache holds less than half of them, so that few files must be read as many are.
const LITTLE_MEMORY: u64 = 40 << 20;
pub const FEW: u64 = 100_000;
const ROUNDS: usize = 3;
/// How many operations of each kind are timed in a round.
const SAMPLE: usize = 20_000;

/// The host's disk is not what is measured, so nothing is flushed.
fn device(image: &Path) -> Result<Arc<dyn BlockDevice>> {
    Ok(Arc::new(FileDevice::scratch(File::options().read(true).write(true).open(image)?)?))
}

fn format(image: &Path) -> Result<()> {
    let options =
        FormatOptions { uuid: [1; 16], cell: DEFAULT_CELL, label: Label::default(), root: OWNER };
    Ok(Aggregate::format(Device::new(device(image)?), &options)?)
}

fn mount(image: &Path, memory: u64) -> Result<(Shared<Aggregate>, OpenFileset)> {
    let options = OpenOptions { memory_bytes: Some(memory), ..OpenOptions::default() };
    let aggregate = Aggregate::open(Device::new(device(image)?), &options)?;
    aggregate.start_writing()?;
    let root = OpenFileset::open(&aggregate, b"root")?;
    Ok((aggregate, root))
}

/// Does one thing in a process of its own, and prints its seconds and the peak of memory in KiB.
pub fn step(step: &str, image: &Path) -> Result<()> {
    let ((), seconds) = timed(|| match step {
        "format" => format(image).and_then(|()| Ok(mount(image, MEMORY)?.0.stop_writing()?)),
        "fsck" => {
            let report = sagafs_fsck::check(&device(image)?, &Default::default())?;
            report.is_clean().then_some(()).context("fsck found a fault")
        }
        _ => bail!("there is no step {step:?}"),
    })?;
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
    println!("{seconds} {}", peak.context("no peak of memory")?);
    Ok(())
}

/// The seconds and the MiB of a [`step`].
fn apart(step: &str, image: &Path) -> Result<(f64, f64)> {
    let text = |path: &Path| path.to_str().map(String::from).context("the path is not text");
    let output = system::run(&text(&env::current_exe()?)?, &["scale-step", step, &text(image)?])?;
    let output = String::from_utf8(output)?;
    let (seconds, kib) = output.trim().split_once(' ').context("the step gave no figures")?;
    Ok((seconds.parse()?, kib.parse::<f64>()? / 1024.0))
}

/// The names of files, which have no order.
pub fn name(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Empty files, in directories of a fixed size.
struct Population {
    fileset: OpenFileset,
    in_directory: u64,
    directories: Vec<VnodeId>,
}

impl Population {
    fn parent(&self, number: u64) -> VnodeId {
        self.directories[(number / self.in_directory) as usize]
    }

    fn make(&self, parent: VnodeId, number: u64, file_type: FileType) -> Result<VnodeId> {
        let new = NewVnode { file_type, owner: OWNER, device: Default::default(), target: &[] };
        Ok(self.fileset.create(parent, name(number).as_bytes(), &new, now())?.0)
    }

    fn create(&self, number: u64) -> Result<()> {
        self.make(self.parent(number), number, FileType::Regular).map(drop)
    }

    fn fill(&mut self, count: u64) -> Result<()> {
        for number in 0..count {
            if number.is_multiple_of(self.in_directory) {
                self.directories.push(self.make(VnodeId::ROOT, number, FileType::Directory)?);
            }
            self.create(number)?;
        }
        Ok(self.fileset.aggregate().checkpoint()?)
    }

    fn look_up(&self, number: u64) -> Result<VnodeId> {
        let entry = self.fileset.lookup(self.parent(number), name(number).as_bytes())?;
        let vnode = entry.context("a file is missing")?.vnode;
        Ok(self.fileset.status(vnode).map(|_| vnode)?)
    }

    fn remove(&self, number: u64) -> Result<()> {
        let vnode = self.look_up(number)?;
        self.fileset.unlink(self.parent(number), name(number).as_bytes(), now())?;
        Ok(self.fileset.reclaim(vnode)?)
    }

    /// Microseconds to look at one of `count` files, to remove one, and to create it again. Each
    /// includes its share of a checkpoint.
    fn sample(&self, count: u64, random: &mut Rng) -> Result<[f64; 3]> {
        let each = |numbers: &[u64], work: &dyn Fn(u64) -> Result<()>| {
            let ((), seconds) = timed(|| {
                numbers.iter().copied().try_for_each(work)?;
                Ok(self.fileset.aggregate().checkpoint()?)
            })?;
            anyhow::Ok(seconds * 1e6 / numbers.len() as f64)
        };
        let looking = each(&choose(random, count, SAMPLE), &|it| self.look_up(it).map(drop))?;
        let mut chosen = choose(random, count, SAMPLE);
        let removing = each(&chosen, &|it| self.remove(it))?;
        random.shuffle(&mut chosen);
        Ok([looking, removing, each(&chosen, &|it| self.create(it))?])
    }
}

/// Up to `amount` different numbers below `count`, in no order.
pub fn choose(random: &mut Rng, count: u64, amount: usize) -> Vec<u64> {
    let mut numbers = random.choose_multiple(0..count, amount);
    random.shuffle(&mut numbers);
    numbers
}

/// Runs with `percent` of the full numbers of files, and keeps its image in `folder`.
pub fn run(percent: u64, folder: &Path) -> Result<()> {
    let image = &folder.join("scale.img");
    let outcome = measure(percent, image);
    outcome.and(fs::remove_file(image).context("cannot remove the image"))
}

fn measure(percent: u64, image: &Path) -> Result<()> {
    println!("\n{:34}{:>10}{:>10}", "Format and mount", "seconds", "MiB");
    // ext4 holds no file of the whole 16 TiB.
    for (title, size) in [("16 GiB", 16 * GIB), ("16 TiB less 1 MiB", (16 << 40) - (1 << 20))] {
        File::create(image)?.set_len(size).context("the host cannot hold so large an image")?;
        let (seconds, memory) = apart("format", image)?;
        println!("  {title:32}{seconds:10.4}{memory:10.1}");
    }

    let few = FEW * percent / 100;
    for (title, in_directory, many) in [
        ("files, 1,000 to a directory", 1000, 100 * few),
        ("names in one directory", u64::MAX, 10 * few),
    ] {
        let [small, large] = [few, many].map(|count| populate(image, in_directory, count));
        let (small, large) = (small?, large?);
        println!("\n{title:34}{few:>10}{many:>10}{:>10}", "ratio");
        for ((title, small), large) in FIGURES.iter().zip(small).zip(large) {
            println!("  {title:32}{small:10.2}{large:10.2}{:10.2}", large / small);
        }
    }
    Ok(())
}

/// What [`populate`] returns.
const FIGURES: [&str; 8] = [
    "stat, µs",
    "remove, µs",
    "create, µs",
    "stat with little memory, µs",
    "remove with little memory, µs",
    "create with little memory, µs",
    "fsck, seconds",
    "fsck, MiB",
];

fn populate(image: &Path, in_directory: u64, count: u64) -> Result<Vec<f64>> {
    File::create(image)?.set_len(16 * GIB)?;
    format(image)?;
    let (mut figures, mut directories, mut random) = (Vec::new(), Vec::new(), Rng::with_seed(4));
    for memory in [MEMORY, LITTLE_MEMORY] {
        let (aggregate, fileset) = mount(image, memory)?;
        let mut population = Population { fileset, in_directory, directories };
        if population.directories.is_empty() {
            population.fill(count)?;
        }
        let rounds = (0..ROUNDS).map(|_| population.sample(count, &mut random));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        figures
            .extend((0..3).map(|kind| median(&Vec::from_iter(rounds.iter().map(|it| it[kind])))));
        directories = population.directories;
        aggregate.stop_writing()?;
    }
    figures.extend(<[f64; 2]>::from(apart("fsck", image)?));
    Ok(figures)
}
