// SPDX-License-Identifier: GPL-2.0

//! Where the kernel shows what was done, and for whom: cgroups and sysfs.

use std::fs::{self, File};
use std::io::Read;

use rustix::io::ReadWriteFlags;

use crate::harness::asynchronous::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(writeback_is_charged_to_the_cgroup_that_dirtied).stock_kernel_only(),
    case!(direct_reads_are_charged_to_the_reader).stock_kernel_only(),
    case!(sysfs_counts_for_each_aggregate).sagafs_only(),
];

/// Does each piece of work in a cgroup of its own, and syncs from outside. Returns what `io.stat`
/// has under `field` for each.
fn charges<const N: usize>(
    filesystem: &Filesystem,
    field: &str,
    work: [&dyn Fn() -> Outcome; N],
) -> Outcome<Vec<usize>> {
    let path = |name: &str| format!("/sys/fs/cgroup/{name}");
    let enter = |name: &str| fs::write(path(name) + "/cgroup.procs", "0");
    let own = fs::read_to_string("/proc/self/cgroup")?;
    let disk = fs::read_to_string(filesystem.device.replace("/dev", "/sys/block") + "/dev")?;
    let groups = [(); N].map(|()| format!("test-{:x}", fastrand::u32(..)));
    fs::write(path("cgroup.subtree_control"), "+io +memory")?;
    for (group, work) in groups.iter().zip(work) {
        fs::create_dir(path(group))?;
        enter(group)?;
        work()?;
    }
    enter(own.trim().trim_start_matches("0::/"))?;
    rustix::fs::sync();
    let mut charges = Vec::new();
    for group in groups {
        let report = fs::read_to_string(path(&group) + "/io.stat")?;
        let line = report.lines().find(|line| line.split(' ').next() == Some(disk.trim()));
        let value = line.and_then(|line| line.split(' ').find_map(|it| it.strip_prefix(field)));
        charges.push(value.unwrap_or("0").parse::<usize>()?);
        fs::remove_dir(path(&group))?;
    }
    fs::write(path("cgroup.subtree_control"), "-io -memory")?;
    Ok(charges)
}

fn writeback_is_charged_to_the_cgroup_that_dirtied(filesystem: &Filesystem) -> Outcome {
    let write = |name, size| Ok(fs::write(name, vec![1; size * MIB])?);
    let written = charges(filesystem, "wbytes=", [&|| write("small", 3), &|| write("large", 8)])?;
    assert!(written.iter().map(|bytes| bytes / MIB).eq([3, 8]), "{written:?}");
    Ok(())
}

/// Under io_uring, the requests are made by another thread than the caller's.
fn direct_reads_are_charged_to_the_reader(filesystem: &Filesystem) -> Outcome {
    let file = open_direct("file")?;
    write_aligned(&file, &vec![1; 4 * MIB], 0)?;
    let read = |engine: Engine| {
        let mut reads: Vec<_> = (0..4).map(|at| Request::read(at * MIB, MIB)).collect();
        Ok(engine(&file, &mut reads, ReadWriteFlags::empty())?)
    };
    let charged = charges(filesystem, "rbytes=", [&|| read(ENGINES[0]), &|| read(ENGINES[1])])?;
    assert!(charged.iter().all(|bytes| bytes / MIB == 4), "{charged:?}");
    Ok(())
}

fn sysfs_counts_for_each_aggregate(filesystem: &Filesystem) -> Outcome {
    const TOP: &str = "/sys/fs/sagafs";
    let read = |disk: &str, name: &str| -> Outcome<usize> {
        Ok(fs::read_to_string(format!("{TOP}/{disk}/{name}"))?.trim_end().parse()?)
    };
    let growing = |disk| {
        ["user_bytes", "written_bytes", "commits"].map(|name| read(disk, name).unwrap_or_default())
    };
    let (other, home) = (Second::mounted()?, create(filesystem, "home", ""));
    assert_eq!(names(TOP)?, ["vda", "vdb"]);
    let (before, idle) = (growing("vda"), growing("vdb"));
    synced("file", &pattern(1, 2 * MIB))?;
    write_aligned(&open_direct(home.path("file"))?, &pattern(2, MIB), 0)?;
    let (free, after) = (filesystem.free_bytes()?, growing("vda"));
    assert_eq!(after[0] - before[0], 3 * MIB);
    assert!(after[1] - before[1] >= 3 * MIB && after[2] > before[2], "{before:?} {after:?}");
    assert_eq!((growing("vdb")[0], read("vda", "free_bytes")?), (idle[0], free));
    assert!((free + 3 * MIB..free + 4 * MIB).contains(&read("vda", "capacity_bytes")?));
    for name in ["read_errors", "write_errors", "checksum_errors"] {
        assert_eq!(read("vda", name)?, 0);
    }

    let id = json("info /mnt home")["id"].as_str().ok_or("no id")?.to_owned();
    let traffic = || {
        ["writes", "written_bytes", "reads", "read_bytes", "changes"]
            .map(|name| read("vda", &format!("{id}/{name}")).ok())
    };
    let [writes, written, _, _, changes] = traffic();
    assert_eq!((writes, written), (Some(1), Some(MIB)));
    File::open(home.path("file"))?.read_exact(&mut [0; 100])?;
    fs::read("file").and(fs::create_dir(home.path("new")))?;
    assert_eq!(traffic(), [writes, written, Some(1), Some(100), changes.map(|it| it + 1)]);
    write_aligned(&open_direct(home.path("file"))?, &[1; PAGE], 0)?;
    assert_eq!(traffic()[4], changes.map(|it| it + 2), "a direct write is one change");

    // A directory lasts as long as any mount of its aggregate.
    drop(other);
    filesystem.unmount();
    assert_eq!(names(TOP)?, ["vda"]);
    drop(home);
    assert!(names(TOP)?.is_empty());
    filesystem.mount();
    assert_eq!(read("vda", "user_bytes")?, after[0] + PAGE);
    Ok(())
}
