//! A second thread that runs in turn with the first, so that races repeat from a seed.
//!
//! Only the thread that holds the baton runs. It may pass it at each request to the disk, and must
//! where it would wait for a lock.

use fastrand::Rng;
use sagafs_core::sys::hosted::{simulate, wait_for_locks_with};
use std::cell::RefCell;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

/// After this many passes in a row by threads that wait for locks, neither will get its own.
const DEADLOCK_PASSES: u32 = 1000;

struct Turn {
    /// Whether the second thread holds the baton.
    second_runs: bool,
    /// One of the threads has left, and the other runs freely.
    alone: bool,
    waits: u32,
    rng: Rng,
}

struct Baton {
    turn: Mutex<Turn>,
    passed: Condvar,
}

thread_local! {
    static BATON: RefCell<Option<Arc<Baton>>> = const { RefCell::new(None) };
}

impl Baton {
    fn turn(&self) -> MutexGuard<'_, Turn> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_turn(&self, turn: MutexGuard<'_, Turn>, second: bool) {
        drop(self.passed.wait_while(turn, |turn| turn.second_runs != second && !turn.alone));
    }
}

/// Makes a thread run in turn with the other, until it is dropped.
struct Participant(Arc<Baton>);

impl Participant {
    fn join(baton: Arc<Baton>) -> Self {
        BATON.set(Some(baton.clone()));
        wait_for_locks_with(Some(pass_for_lock));
        Self(baton)
    }
}

impl Drop for Participant {
    fn drop(&mut self) {
        BATON.set(None);
        wait_for_locks_with(None);
        self.0.turn().alone = true;
        self.0.passed.notify_all();
    }
}

fn pass_if(decide: impl FnOnce(&mut Turn) -> bool) {
    let Some(baton) = BATON.with_borrow(Clone::clone) else { return };
    let mut turn = baton.turn();
    if decide(&mut turn) && !turn.alone {
        let second = turn.second_runs;
        turn.second_runs = !second;
        baton.passed.notify_all();
        baton.await_turn(turn, second);
    }
}

fn pass_for_lock() {
    pass_if(|turn| {
        turn.waits += u32::from(!turn.alone);
        assert!(turn.waits < DEADLOCK_PASSES, "the two threads wait for each other");
        true
    });
}

/// Now and then lets the other thread run, if there is one.
pub fn maybe_pass() {
    pass_if(|turn| {
        turn.waits = 0;
        turn.rng.u8(..5) == 0
    });
}

/// Work on the second thread.
pub struct Job<T> {
    participant: Participant,
    thread: JoinHandle<T>,
}

impl<T: Send + 'static> Job<T> {
    /// Starts `work`, and returns when its thread first passes the baton.
    pub fn start(seed: u64, work: impl FnOnce() -> T + Send + 'static) -> Self {
        let turn = Turn { second_runs: true, alone: false, waits: 0, rng: Rng::with_seed(seed) };
        let baton = Arc::new(Baton { turn: Mutex::new(turn), passed: Condvar::new() });
        let participant = Participant::join(baton.clone());
        let thread = thread::spawn(move || {
            let _participant = Participant::join(baton);
            simulate(seed);
            work()
        });
        participant.0.await_turn(participant.0.turn(), false);
        Self { participant, thread }
    }

    /// Whether the work has ended.
    pub fn is_done(&self) -> bool {
        self.participant.0.turn().alone
    }

    /// Lets the work run to its end.
    pub fn finish(self) -> T {
        drop(self.participant);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
