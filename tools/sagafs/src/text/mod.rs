//! What people read and type.

pub mod advice;
pub mod date;
pub mod name;
pub mod output;
pub mod retention;
pub mod size;
pub mod table;
pub mod time;
pub mod usage;

/// `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
