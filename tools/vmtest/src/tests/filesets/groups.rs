// SPDX-License-Identifier: GPL-2.0

//! Consistency groups, under a writer.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::*;

pub const TESTS: &[Test] =
    &[case!(an_invariant_across_filesets_holds_in_every_clone).sagafs_only()];

/// The writer counts up in `a`, and then in `b` through a mapping. It never syncs.
fn an_invariant_across_filesets_holds_in_every_clone(filesystem: &Filesystem) -> Outcome {
    const CLONES: usize = 12;
    let [a, b] = ["a", "b"].map(|name| create(filesystem, name, ""));
    sagafs("group create /mnt pair a b");
    let (first, second) = (synced(a.path("count"), &[0; 8])?, synced(b.path("count"), &[0; 8])?);
    let (mut map, count) = (map_shared(&second)?, AtomicU64::new(0));
    let write = || {
        let next = (count.fetch_add(1, SeqCst) + 1).to_ne_bytes();
        first.write_all_at(&next, 0)?;
        map.copy_from_slice(&next);
        Ok(())
    };
    beside(write, || {
        for tag in 0..CLONES {
            let seen = count.load(SeqCst);
            wait_until("the writer goes on", || count.load(SeqCst) > seen + 2);
            sagafs(&format!("group clone /mnt pair {tag}"));
        }
        sagafs("group dump /mnt pair -o /tmp/pair.dump");
        Ok(())
    })?;

    let check = |[a, b]: [Mounted; 2], least: u64| {
        let [a, b] = [a, b]
            .map(|it| u64::from_ne_bytes(fs::read(it.path("count")).unwrap().try_into().unwrap()));
        assert!(b > least && (a == b || a == b + 1), "{a} and {b}, after {least}");
        b
    };
    let clones = (0..CLONES)
        .map(|tag| ["a", "b"].map(|name| Mounted::new(filesystem, &format!("{name}.{tag}"))));
    let last = clones.fold(0, |least, pair| check(pair, least));
    let _second = Second::mounted()?;
    sagafs(&format!("group restore {SMALL_DISK} pair -i /tmp/pair.dump"));
    check(["a", "b"].map(Second::fileset), last - 1);
    Ok(())
}
