//! The core's tests, in one program so that they link once and share the processors.

mod acls;
mod background;
mod building;
mod cache;
mod catalog;
mod clones;
mod codecs;
mod damage;
mod device_faults;
mod export;
mod fuzz;
mod journal;
mod moves;
mod mutants;
mod names;
mod order;
mod preallocation;
mod reflinks;
mod rig;
mod security_labels;
mod seeded;
mod space;
mod streams;
mod threads;
mod tree;
