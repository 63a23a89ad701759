// SPDX-License-Identifier: GPL-2.0

//! fsx and pjdfstest at a client, with sagafs and ext4 behind the same server.

use super::*;
use crate::tests::programs::*;

pub const TESTS: &[Test] = &[
    case!(short_fsx).sagafs_only().stock_kernel_only(),
    case!(long_fsx).sagafs_only().stock_kernel_only().only_when_named(),
    case!(part_of_pjdfstest).sagafs_only().stock_kernel_only(),
    case!(all_of_pjdfstest).sagafs_only().stock_kernel_only().only_when_named(),
];

const PEER: &str = "/srv/ext4";

/// Calls `compare` for each version, with the client's paths of sagafs and of ext4.
fn beside_ext4(compare: impl Fn(&str, [&str; 2]) -> Outcome) -> Outcome {
    Filesystem { kind: Kind::Ext4, device: SMALL_DISK }.format();
    run("mount", &["--mkdir", SMALL_DISK, PEER]);
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let server = serve()?;
        server.export(PEER, 2);
        VERSIONS.into_iter().try_for_each(|version| {
            let [ours, peer] = [MOUNT_POINT, PEER].map(|export| Client::mount(export, version));
            compare(version, [&ours.0, &peer.0])
        })
    }));
    attempt("umount", &["--lazy", PEER]);
    result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn short_fsx(_: &Filesystem) -> Outcome {
    compare_fsx(400)
}

fn long_fsx(_: &Filesystem) -> Outcome {
    compare_fsx(5000)
}

/// Version 3 has no way to allocate or to punch.
fn compare_fsx(operations: usize) -> Outcome {
    beside_ext4(|version, mounts| {
        let config = [FSX_CONFIG, if version == "3" { "" } else { FSX_HOLES }].concat();
        mounts.iter().try_for_each(|mount| run_fsx(&config, &format!("{mount}/file"), operations))
    })
}

fn part_of_pjdfstest(_: &Filesystem) -> Outcome {
    compare_pjdfstest(&["ftruncate::", "utimensat::"], 10)
}

fn all_of_pjdfstest(_: &Filesystem) -> Outcome {
    compare_pjdfstest(&[], PJDFSTEST_TOTAL)
}

/// NFS fails some of the tests whatever is behind it. sagafs must pass all that ext4 passes.
fn compare_pjdfstest(filters: &[&str], at_least: usize) -> Outcome {
    beside_ext4(|version, [ours, peer]| {
        let ours = run_pjdfstest(PJDFSTEST_CONFIG, ours, filters)?;
        let peer = run_pjdfstest(PJDFSTEST_CONFIG, peer, filters)?;
        let [passed, peer_passed] =
            [&ours, &peer].map(|all| all.values().filter(|it| *it == "ok").count());
        println!(
            "version {version}: of {}, sagafs passed {passed} and ext4 {peer_passed}",
            ours.len()
        );
        assert!(
            ours.len() >= at_least && ours.keys().eq(peer.keys()) && peer_passed > at_least / 2
        );
        let worse: Vec<_> =
            ours.iter().filter(|(name, it)| *it != "ok" && peer[*name] == "ok").collect();
        assert!(worse.is_empty(), "{worse:#?}");
        Ok(())
    })
}
