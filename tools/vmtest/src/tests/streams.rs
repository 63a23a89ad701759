// SPDX-License-Identifier: GPL-2.0

//! Where the blocks of streams go. The benchmark has their speed.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;

use crate::harness::ioctls::extents;
use crate::harness::*;

pub const TESTS: &[Test] = &[case!(recordings_get_segments_of_their_own).sagafs_only()];

fn segments(name: &str) -> Outcome<BTreeSet<usize>> {
    let extents = extents(&File::open(name)?)?;
    Ok(extents
        .iter()
        .flat_map(|it| [it.physical, it.physical + it.length - 1])
        .map(|at| at / MIB)
        .collect())
}

fn recordings_get_segments_of_their_own(filesystem: &Filesystem) -> Outcome {
    const CHUNK: usize = 32 * KIB;
    fs::create_dir("media")?;
    sagafs("stream media");
    fs::create_dir("media/today")?;
    let names = ["media/a", "media/b", "media/today/c", "plain"];
    let (mut files, data) =
        (names.map(|name| File::create(name).expect("cannot create")), pattern(1, 2 * MIB));
    for chunk in data.chunks(CHUNK) {
        files
            .iter_mut()
            .try_for_each(|file| file.write_all(chunk).and_then(|()| file.sync_data()))?;
    }
    drop(files);
    assert_eq!(json("stream --show media/today/c")[0]["stream"], true);
    pipe("/mnt root", "/mnt copy");
    filesystem.remount();
    let (copy, mut taken) = (Mounted::new(filesystem, "copy"), segments("plain")?);
    for name in names[..3].iter().flat_map(|name| [name.to_string(), format!("{}/{name}", copy.0)])
    {
        let own = segments(&name)?;
        assert!(
            own.len() == 2 && own.iter().all(|&segment| taken.insert(segment)),
            "{name}: {own:?}"
        );
        assert_file(name, &data);
    }
    Ok(())
}
