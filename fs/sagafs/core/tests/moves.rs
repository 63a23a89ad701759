// SPDX-License-Identifier: GPL-2.0

//! Long lists of moves. The simulator's runs make short ones, among all else.

use crate::rig::{filled, Rig, ROOT};
use sagafs_core::format::{Move, MoveList, MOVES_MAX};
use sagafs_core::sys::now;
use sagafs_core::Error;
use sagafs_sim::disk::Disk;
use sagafs_sim::host;

const TOKEN: &[u8] = b"system.sagafs.token.test";

/// Makes `count` files, and as many that the result renames over them. Names are `width` long.
fn stage(rig: &Rig, count: usize, width: usize, size: usize) -> MoveList {
    let mut moves = MoveList::default();
    for index in 0..count {
        let [old, new] = ["old", "new"].map(|kind| format!("{kind}{index:0width$}"));
        rig.put(&old, &vec![1; size]).and(rig.put(&new, &vec![2; size])).unwrap();
        moves
            .push(Move { from: (ROOT, new.as_bytes()), to: Some((ROOT, old.as_bytes())) })
            .unwrap();
    }
    moves
}

/// Whether all the moves are made. It panics if only some are.
fn is_made(rig: &Rig, count: usize, width: usize) -> bool {
    let is_made = rig.open.xattr(ROOT, TOKEN).is_ok();
    for index in 0..count {
        assert_eq!(rig.get(&format!("old{index:0width$}")).unwrap()[0], 1 + u8::from(is_made));
        assert_eq!(rig.find(&format!("new{index:0width$}")).is_none(), is_made);
    }
    is_made
}

#[test]
fn a_thousand_files_move_or_stay_in_every_crash_state() {
    let mut rng = fastrand::Rng::with_seed(1);
    // The first list fits one record and the second takes two. The third is too long for the
    // journal, and goes into a checkpoint.
    for (mebibytes, width, is_journalled) in [(64, 4, true), (1024, 250, true), (64, 250, false)] {
        let rig = Rig::new(mebibytes);
        let moves = stage(&rig, 1000, width, 100);
        rig.aggregate.checkpoints.checkpoint().unwrap();
        for index in 0..if width > 4 { 150 } else { 0 } {
            rig.open
                .set_xattr(
                    ROOT,
                    b"user.filler",
                    Some(&[index; 4000]),
                    sagafs_core::XattrMode::Any,
                    now(),
                )
                .unwrap();
        }
        let generation = rig.superblock().generation;
        rig.disk.note_moments(1.0);
        rig.open.move_all(&moves, ROOT, Some(TOKEN), now()).unwrap();
        rig.aggregate.checkpoints.commit().unwrap();
        assert_eq!(rig.superblock().generation == generation, is_journalled);
        assert!(is_made(&rig.crash(), 1000, width));
        rig.aggregate.checkpoints.checkpoint().unwrap();

        let mut outcomes = [0; 2];
        for moment in rig.disk.take_moments() {
            for _ in 0..8 {
                let disk = Disk::at(moment.crashed(&mut rng), rng.u64(..));
                host::assert_fsck_clean(&disk);
                let crashed = Rig::read_only(disk, &Default::default()).unwrap();
                outcomes[usize::from(is_made(&crashed, 1000, width))] += 1;
            }
        }
        println!("{outcomes:?} crash states without and with the moves");
        assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
    }
}

#[test]
fn a_bad_move_or_a_known_token_undoes_all() {
    let rig = Rig::new(64);
    let mut moves = stage(&rig, 1000, 4, 100);
    rig.open.move_all(&MoveList::default(), ROOT, Some(b"used"), now()).unwrap();
    assert_eq!(rig.open.move_all(&moves, ROOT, Some(b"used"), now()), Err(Error::Exists));
    moves.push(Move { from: (ROOT, b"absent"), to: None }).unwrap();
    assert_eq!(rig.open.move_all(&moves, ROOT, Some(TOKEN), now()), Err(Error::NotFound));
    assert!(!is_made(&rig, 1000, 4) && !is_made(&rig.remount(), 1000, 4));
}

#[test]
fn a_list_has_a_limit() {
    let (mut moves, one) = (MoveList::default(), Move { from: (ROOT, b"name"), to: None });
    (0..MOVES_MAX).for_each(|_| moves.push(one).unwrap());
    assert!(matches!(moves.push(one), Err(Error::Invalid(_))));
}

#[test]
fn the_cleaner_makes_room_for_the_nodes_of_a_long_list() {
    let rig = Rig::new(256);
    let moves = stage(&rig, 10_000, 5, 2000);
    let ballast = rig.put("ballast", &filled(3, 25_000)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..40_000 {
        rig.open.write(ballast, rng.u64(..25_000) * 4096, &filled(4, 1)).unwrap();
    }
    let before = rig.settled();
    assert!(before.free_segments < 40, "{} segments are clean already", before.free_segments);
    rig.open.move_all(&moves, ROOT, Some(TOKEN), now()).unwrap();
    rig.aggregate.checkpoints.commit().unwrap();
    assert!(
        rig.aggregate.volume.statistics().cleaned_segments > before.statistics.cleaned_segments
    );
    assert!(is_made(&rig.crash(), 10_000, 5));
}
