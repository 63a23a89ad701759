//! The settings of a run, and the counts of what it reached.

use crate::disk::Disk;
use fastrand::Rng;
use sagafs_core::OpenOptions;
use std::fmt;

/// A kind of run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "program", derive(clap::ValueEnum))]
pub enum Profile {
    /// Many steps, and nothing fails.
    Model,
    /// Little data and many crashes.
    Crashes,
    /// The same, and the disk and the allocator fail too.
    Faults,
    /// The disk is filled until it refuses, again and again, with a few crashes.
    Full,
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The settings that a profile and a seed stand for.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub(super) mebibytes: u64,
    /// How much the aggregate can grow.
    pub(super) spare_mebibytes: u64,
    pub(super) options: OpenOptions,
    pub(super) steps: u32,
    /// Past this many in a fileset, more are removed than made.
    pub(super) vnodes: usize,
    pub(super) fills: bool,
    /// Whether filesets are cloned, limited and deleted.
    pub(super) clones: bool,
    /// The chance of a crash at each flush.
    pub(super) crash_odds: f32,
    /// The chance of a fault in each call.
    pub(super) fault_odds: f32,
    /// Whether the disk says that it is thin, so that the core keeps spares.
    pub(super) thin: bool,
    pub(super) trace: bool,
}

impl Plan {
    pub(super) fn choose(profile: Profile, rng: &mut Rng, trace: bool) -> Self {
        let (steps, vnodes, crash_odds) = match profile {
            Profile::Model => (4000, rng.usize(20..300), 0.0),
            Profile::Crashes | Profile::Faults => (600, rng.usize(4..24), 0.6),
            Profile::Full => (1500, 100, 0.01),
        };
        let fails = profile == Profile::Faults || (profile == Profile::Full && rng.u8(..4) == 0);
        let memory_bytes = Some(rng.choice([1 << 20, 1 << 20, 16 << 20]).unwrap_or_default());
        Self {
            mebibytes: if rng.u8(..4) == 0 { rng.u64(65..100) } else { 64 },
            spare_mebibytes: if rng.u8(..4) == 0 { 8 } else { 0 },
            options: OpenOptions { discard: rng.bool(), memory_bytes, ..OpenOptions::default() },
            steps,
            vnodes,
            fills: profile == Profile::Full,
            clones: rng.u8(..3) > 0,
            crash_odds,
            fault_odds: if fails { rng.f32() * 0.3 } else { 0.0 },
            thin: rng.u8(..3) == 0,
            trace,
        }
    }

    /// Sets up a disk that a run goes on with.
    pub(super) fn prepare(&self, disk: &Disk) {
        if self.thin {
            disk.make_thin(16, usize::MAX);
        }
    }
}

macro_rules! tally {
    ($($name:ident: $meaning:literal,)*) => {
        /// How often runs got to each kind of thing. Tests require these, so that a run cannot
        /// pass by doing nothing.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Tally {
            $(#[doc = $meaning] pub $name: u64,)*
        }

        impl std::ops::AddAssign for Tally {
            fn add_assign(&mut self, other: Self) {
                $(self.$name += other.$name;)*
            }
        }

        impl fmt::Display for Tally {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                $(writeln!(f, "{:>10} {}", self.$name, $meaning)?;)*
                Ok(())
            }
        }
    };
}

tally! {
    runs: "runs",
    steps: "steps",
    refusals: "calls refused as the model says",
    no_space: "calls refused for want of space",
    moved_together: "renames and unlinks made in lists",
    over_quota: "calls refused by a quota",
    acls_set: "changes of ACLs",
    acls_inherited: "vnodes made with an ACL",
    flags_inherited: "vnodes made with flags",
    reflinks: "extents reflinked",
    foreign_reflinks: "of those, out of another fileset",
    preallocations: "ranges preallocated",
    overhangs_cut: "truncations of files with space past their end",
    long_punches: "holes punched in several changes",
    partly_done: "calls on ranges that failed part of the way",
    rewrites_when_full: "writes admitted with no space or quota left",
    labels: "labels set",
    shutdowns: "shutdowns",
    administered: "lists of operations on filesets applied",
    rebuilds: "filesets restored from steps, and compared",
    rebuilds_elsewhere: "of those, between two aggregates",
    half_built: "half-built filesets found after a crash or a failure",
    half_truncated: "clones taken in the middle of a truncation",
    failures: "calls failed by an injected fault",
    partial_faults: "calls made while a part of the disk was full, away or bad",
    retired_segments: "retired segments given back",
    halts: "halts after a fault",
    overlaps: "calls made while a checkpoint, commit or cleaning was under way",
    cleaned_segments: "segments emptied by the cleaner",
    restarts: "crashes that a run went on from",
    crash_states: "crash states recovered, checked and compared",
    recovery_crashes: "of those, crashes in the mount after a crash",
    dropped_writes: "of those, recoveries that dropped a torn write and kept the rest",
}
