//! Runs the real core against a model, on a disk that crashes and fails.
//!
//! A [`run`] is decided by its seed. It makes random calls on the core and on the [`model`], while
//! the [`disk`] notes moments at which the power could have gone. Each of those is then recovered,
//! checked by fsck, and [compared](compare) with the states that the model went through. Broken
//! promises are panics, as in any test. `Documentation/simulator.rst` has the commands.

pub mod acls;
pub mod compare;
pub mod disk;
pub mod fuzz;
pub mod host;
pub mod lockstep;
pub mod model;
pub mod run;
pub mod transfer;
