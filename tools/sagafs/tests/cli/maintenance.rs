//! clean and grow.

use crate::harness::*;

#[test]
fn clean_gathers_scattered_garbage_and_keeps_the_data() {
    let lab = Lab::with(&[]);
    let (fileset, mut wanted) = (lab.fileset(), pattern("old", 12 * MIB));
    let vnode = create(&fileset, "file", &wanted);
    for (index, stretch) in wanted.chunks_mut(16 * BLOCK).enumerate().step_by(2) {
        stretch.fill(index as u8);
        fileset.write(vnode, (index * 16 * BLOCK) as u64, stretch).unwrap();
    }
    fileset.aggregate().stop_writing().unwrap();
    let half_full = || {
        let histogram = &lab.json("status img")["segments"]["histogram"];
        histogram[4].as_u64().unwrap() + histogram[5].as_u64().unwrap()
    };
    assert!(half_full() >= 11);

    let report = lab.json("clean img");
    let number = |key: &str| report[key].as_u64().unwrap();
    assert!(number("emptied_segments") >= 11 && number("moved") >= 5 * MIB as u64, "{report}");
    assert!(number("free_segments") >= number("free_segments_before") + 4, "{report}");
    assert!(half_full() <= 2);
    assert_eq!(lab.json("status img")["cleaner"]["moved"], report["moved"]);
    assert!(lab.run("cat img root file").stdout == wanted);
    // All that is left to move is in the heads that the first run left partly full.
    assert!(lab.json("clean img")["moved"].as_u64().unwrap() < 2 * MIB as u64);
}

#[test]
fn what_was_made_over_an_aggregate_is_not_written_to() {
    let lab = Lab::with(&[]);
    // As mkswap does, which leaves all but the first slot of the superblock.
    lab.patch(0, &[&[0; BLOCK - 10][..], b"SWAPSPACE2"].concat());
    let before = lab.fingerprint();
    for line in ["clean img", "grow img", "scrub img", "mkfs img"] {
        lab.refused(line, "swap");
    }
    assert!(failure(&lab.run("fsck -y img"), 8).contains("swap"));
    assert_eq!(lab.fingerprint(), before);
}

#[test]
fn grow_makes_the_new_space_usable() {
    let lab = Lab::with(&[("old", b"kept")]);
    assert!(lab.ok("grow img").contains("already fills"));
    lab.image().set_len(128 * MIB as u64 + 5).unwrap();
    let report = lab.json("grow img");
    assert_eq!([&report["old_size"], &report["new_size"]], [64 * MIB, 128 * MIB]);
    let fileset = lab.fileset();
    create(&fileset, "new", &vec![1; 70 * MIB]);
    fileset.aggregate().stop_writing().unwrap();
    assert!(lab.json("scrub img")["verified"].as_u64().unwrap() > 70 * MIB as u64);
    assert_eq!(lab.ok("cat img root old"), "kept");
}
