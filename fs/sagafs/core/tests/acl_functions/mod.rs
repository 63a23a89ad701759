//! The tests of DFS ACLs as pure functions.

mod appendix;
mod codec;
mod evaluator;
mod inheritance;
mod posix;
mod random;
mod reading;
mod text;
