//! What people read and type.

pub mod name;
pub mod size;
