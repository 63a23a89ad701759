//! One run: random steps on the core and the model, all decided by a seed.

mod acls;
mod attempt;
mod choose;
mod corners;
mod crashes;
mod data;
mod filesets;
mod mount;
mod names;
mod plan;
mod ranges;
mod rebuild;
mod rewrite;
mod scratch;
mod upkeep;
mod whole;

pub use plan::{Plan, Profile, Tally};

use crate::disk::{Disk, Moment};
use crate::model::{Fileset, Model};
use crate::{compare, host};
use fastrand::Rng;
use mount::Mount;
use sagafs_core::format::{VnodeId, ROOT_FILESET};
use sagafs_core::sys::hosted::simulate;
use sagafs_core::OpenFileset;
use std::fmt::Arguments;
use std::sync::Arc;

/// Something that a run can do next.
type Step = fn(&mut Run);

/// Each step, with how often it is taken. Those that are expensive are rare.
const STEPS: &[(u32, Step)] = &[
    (110, Run::create),
    (20, Run::link),
    (70, Run::unlink),
    (60, Run::rename),
    (15, Run::move_all),
    (50, Run::set_attributes),
    (30, Run::set_xattr),
    (15, Run::set_object_acl),
    (10, Run::set_initial_acls),
    (50, Run::reclaim),
    (30, Run::inspect),
    (70, Run::write),
    (40, Run::write_inline),
    (10, Run::store_whole),
    (50, Run::carry),
    (100, Run::begin_write),
    (100, Run::end_write),
    (15, Run::begin_read),
    (10, Run::end_read),
    (25, Run::punch),
    (25, Run::preallocate),
    (50, Run::reflink),
    (25, Run::rewrite),
    (3, Run::fragment),
    (15, Run::fill),
    (70, Run::commit),
    (25, Run::upkeep),
    (25, Run::upkeep_beside),
    (5, Run::shrink),
    (3, Run::create_fileset),
    (20, Run::administer),
    (4, Run::temporary_clone),
    (15, Run::reap),
    (3, Run::rebuild),
    (1, Run::rebuild_around_leftovers),
    (1, Run::rebuild_around_an_overhang),
    (3, Run::work_at_the_quota),
    (3, Run::compare_all),
    (2, Run::set_label),
    (1, Run::shut_down),
    (2, Run::pause_writing),
    (3, Run::remount),
    (4, Run::commit_at_the_end_of_the_runway),
    (4, Run::reflink_beside_a_checkpoint),
    (1, Run::crash_repeatedly),
];

struct Run {
    plan: Plan,
    rng: Rng,
    disk: Arc<Disk>,
    mount: Mount,
    /// Every state that a crash may leave, oldest first. The last is the present one.
    history: Vec<Model>,
    /// What each restore was to give. Its result has the position, from 1, as its `clone_of`.
    restored: Vec<Arc<Fileset>>,
    /// Oldest first.
    labels: Vec<whole::Labelling>,
    /// The fileset that the present step is about.
    set: usize,
    /// A fault was injected since the mount, so the core may have halted.
    faulted: bool,
    tally: Tally,
}

/// Says how to repeat a run that panics.
struct Witness(Profile, u64);

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self(profile, seed) = self;
            eprintln!("seed {seed} failed: cargo run -p sagafs-sim -- replay {profile} {seed}");
        }
    }
}

/// Makes the run that `seed` stands for, and prints each step if asked to `trace`.
///
/// # Panics
///
/// If the core breaks a promise.
pub fn run(profile: Profile, seed: u64, trace: bool) -> Tally {
    let _witness = Witness(profile, seed);
    simulate(seed);
    let mut rng = Rng::with_seed(seed);
    let plan = Plan::choose(profile, &mut rng, trace);
    let image = host::formatted(plan.mebibytes).durable().extended(plan.spare_mebibytes);
    let disk = Disk::at(Disk::new(image).moment(), rng.u64(..));
    plan.prepare(&disk);
    let mount = Mount::open(&disk, &plan.options).expect("a new aggregate opens");
    let root = mount.filesets[0].status(VnodeId::ROOT).expect("it has a root");
    let history = vec![vec![Arc::new(Fileset::new(ROOT_FILESET, root))]];
    let tally = Tally { runs: 1, ..Tally::default() };
    let (restored, labels) = (Vec::new(), vec![(mount.aggregate.volume.identity().label, Some(0))]);
    let mut run =
        Run { plan, rng, disk, mount, history, restored, labels, set: 0, faulted: false, tally };
    run.say(format_args!("{plan:?}"));
    run.start_writing();
    if run.rng.bool() {
        // Few segments are free yet, so each is soon reused.
        run.crash_repeatedly();
    }
    (0..plan.steps).for_each(|_| run.step());
    run.compare_all();
    run.plan.fault_odds = 0.0;
    run.finish_job();
    run.restart(run.disk.moment());
    run.give_back_retired();
    run.delete_the_rest();
    run.check_sharing(true);
    run.remount();
    run.delete_everything();
    run.remount();
    run.tally
}

impl Run {
    fn step(&mut self) {
        let writable = (0..self.present().len()).filter(|&set| self.present()[set].is_writable());
        self.set = self.choose(&writable.collect::<Vec<_>>());
        let step = self.choose_weighted(STEPS);
        sagafs_core::sys::hosted::on_sleep(self.mount.reads_that_end());
        step(self);
        self.tally.steps += 1;
        self.tend_job();
        let moments = self.check_crashes();
        if let Some(moment) = self.choose_restart(moments) {
            self.restart(moment);
        }
    }

    fn choose_restart(&mut self, mut moments: Vec<Moment>) -> Option<Moment> {
        if self.faulted && self.is_halted() {
            self.tally.halts += 1;
            return Some(self.disk.moment());
        }
        let restarts = !moments.is_empty() && self.rng.f32() * self.plan.crash_odds < 0.03;
        (restarts && self.one_in(2)).then(|| moments.swap_remove(self.rng.usize(..moments.len())))
    }

    fn is_halted(&self) -> bool {
        self.mount.aggregate.volume.condition().halted
    }

    fn say(&self, line: Arguments<'_>) {
        if self.plan.trace {
            let mut line = format!("{} set {}: {line}", self.history.len() - 1, self.set);
            line.truncate(400);
            eprintln!("{line}");
        }
    }

    fn open(&self) -> OpenFileset {
        self.mount.filesets[self.set].clone()
    }

    fn model(&self) -> Arc<Fileset> {
        self.present()[self.set].clone()
    }

    fn present(&self) -> &Model {
        self.history.last().expect("the history is never empty")
    }

    /// Makes `fileset` the present state of the step's fileset.
    fn advance(&mut self, fileset: Fileset) {
        let mut model = self.present().clone();
        model[self.set] = Arc::new(fileset);
        self.history.push(model);
    }

    fn compare_all(&mut self) {
        for (open, model) in self.mount.filesets.iter().zip(self.present()) {
            compare::content(open, model).expect("the core agrees with the model");
        }
        // A fault can leave a truncation half done.
        self.check_sharing(!self.plan.clones && !self.faulted);
    }

    fn check_sharing(&self, exactly: bool) {
        compare::sharing(&self.mount.filesets, self.present(), exactly)
            .expect("the core knows what is shared");
    }
}
