// SPDX-License-Identifier: GPL-2.0

//! Reading the guest kernel's console log.

/// Words with which the kernel opens a report of its own fault.
const FAULT_WORDS: [&str; 4] = ["WARNING", "BUG", "Oops", "UBSAN"];
const FAULT_PHRASES: [&str; 6] = [
    "Kernel panic",
    "panicked at",
    "general protection fault",
    "blocked for more than",
    "detected stall",
    "VFS: Busy inodes",
];

/// Enough for a few stack traces.
const EXCERPT_LINES: usize = 200;
/// What the guest did just before a fault often explains it.
const LINES_BEFORE_FAULT: usize = 15;

pub struct Console(pub String);

impl Console {
    /// The first line that reports a fault in the kernel.
    pub fn fault(&self) -> Option<&str> {
        self.0.lines().find(|line| is_fault(line)).map(str::trim_end)
    }

    pub fn readable(&self) -> String {
        self.0.lines().map(|line| demangle(line) + "\n").collect()
    }

    /// The lines around the first fault, or the last lines if there is none.
    pub fn excerpt(&self) -> String {
        // In a stack trace, a question mark is a stale address that the unwinder passed over.
        let lines = self.0.lines().filter(|line| !line.contains("]  ? "));
        let lines: Vec<_> = lines.map(demangle).collect();
        let start = match lines.iter().position(|line| is_fault(line)) {
            Some(fault) => fault.saturating_sub(LINES_BEFORE_FAULT),
            None => lines.len().saturating_sub(EXCERPT_LINES),
        };
        lines[start..lines.len().min(start + EXCERPT_LINES)].join("\n")
    }
}

/// The kernel prints Rust's symbols as they are.
fn demangle(line: &str) -> String {
    let symbol = line.find("_R").and_then(|start| line[start..].split_once('+'));
    match symbol.and_then(|(name, _)| Some((name, rustc_demangle::try_demangle(name).ok()?))) {
        Some((name, readable)) => line.trim_end().replace(name, &format!("{readable:#}")),
        None => line.trim_end().to_owned(),
    }
}

fn is_fault(line: &str) -> bool {
    let mut words = line.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.any(|word| FAULT_WORDS.contains(&word))
        || FAULT_PHRASES.iter().any(|phrase| line.contains(phrase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stack_traces_are_made_readable() {
        let log = "[ 1.0]  ? stale+0x1/0x2\n[ 1.0]  _RNvCs1_6sagafs4open+0x1/0x2 [sagafs]\n";
        assert_eq!(Console(log.into()).excerpt(), "[ 1.0]  sagafs::open+0x1/0x2 [sagafs]");
    }

    #[test]
    fn faults_are_told_from_ordinary_lines() {
        let ordinary = "[ 1.0] sagafs: loading out-of-tree module taints kernel.\r\n\
                        [ 1.1] Kernel command line: panic=-1 oops=panic\r\n[ 1.2] DEBUG on\r\n";
        assert_eq!(Console(ordinary.into()).fault(), None);
        for fault in [
            "[ 2.0] WARNING: fs/inode.c:417 at drop_nlink+0x4c/0x60, CPU#1: rm/90",
            "[ 2.0] kernel BUG at mm/filemap.c:1612!",
            "[ 2.0] BUG sagafs_inode (Tainted: G OE): Objects remaining",
            "[ 2.0] Oops: 0002 [#1] SMP NOPTI",
            "[ 2.0] Kernel panic - not syncing: sysrq triggered crash",
            "[ 2.0] INFO: task sync:91 blocked for more than 120 seconds.",
        ] {
            let console = Console(format!("{ordinary}{fault}\r\n"));
            assert_eq!(console.fault(), Some(fault));
            assert!(console.excerpt().ends_with(fault));
        }
    }
}
