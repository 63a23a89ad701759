//! Plan files.

use crate::support::images::{self, crashed, small, FILE, OTHER};
use crate::support::{findings, Disk, Forge, THOROUGH};
use sagafs_core::format::{FileType, VnodeId};
use sagafs_fsck::{apply, plan, Error, Options, Progress, Stage};
use std::cell::RefCell;
use std::sync::Arc;

/// An image with one bad block, and its plan.
fn planned(disk: Arc<Disk>) -> (Arc<Disk>, String) {
    let forge = Forge(disk);
    forge.0.zero(forge.place(forge.address(FILE, 7)));
    let text = plan(&forge.0.device(), &THOROUGH).unwrap().to_string();
    (forge.0.copy(), text)
}

#[track_caller]
fn refusal(disk: &Disk, file: impl AsRef<[u8]>) -> Error {
    let disk = disk.copy();
    let error = apply(&disk.device(), file.as_ref(), None).unwrap_err();
    assert_eq!(disk.requests(), 0);
    error
}

#[test]
fn a_plan_says_which_file_loses_what() {
    let (_, text) = planned(crashed());
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("fingerprint: ")).collect();
    let expected = [
        "sagafs repair plan, format 1",
        "file data: verified",
        "repairs: 2",
        "",
        "the last mount left work undone -> finish it, as the next would",
        "fileset root: \"/dir/file\" (vnode 4): bytes 0 to 4095 are lost (bad checksum) -> make them a hole",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_plan_is_applied_however_an_editor_saved_it() {
    let (damaged, text) = planned(crashed());
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
    };
    let files: [Vec<u8>; 8] = [
        text.clone().into(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \t\n\n").into(),
        text.trim_end().into(),
        format!("# approved\n{text}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for file in files {
        let disk = damaged.copy();
        assert_eq!(apply(&disk.device(), &file, None).unwrap().len(), 2);
        assert_eq!(findings(&disk), []);
    }
}

#[test]
fn an_edited_plan_is_refused() {
    let (disk, text) = planned(small());
    let cut = text.trim_end().rsplit_once('\n').unwrap().0;
    for (edited, at) in
        [(text.replace("4095", "4094"), 6), (format!("{text}more"), 7), (cut.into(), 5)]
    {
        assert!(matches!(refusal(&disk, edited), Error::PlanChanged { line } if line == at));
    }
    for file in [&b""[..], b"hello", b"\x80\x81", b"sagafs repair plan, format 1\n"] {
        assert!(matches!(refusal(&disk, file), Error::BadPlan(_)));
    }
}

#[test]
fn a_plan_for_a_device_that_has_changed_is_refused() {
    let (disk, text) = planned(small());
    let mounted = disk.copy();
    images::mount(&mounted).aggregate().stop_writing().unwrap();
    assert!(matches!(refusal(&mounted, &text), Error::DeviceChanged));

    let forge = Forge(disk.copy());
    forge.0.zero(forge.place(forge.address(OTHER, 1)));
    assert!(matches!(refusal(&forge.0, &text), Error::DeviceChanged));

    apply(&disk.device(), text.as_bytes(), None).unwrap();
    assert!(matches!(refusal(&disk, &text), Error::DeviceChanged));
}

#[test]
fn one_more_commit_is_a_change() {
    let (disk, _) = planned(small());
    let fileset = images::mount(&disk);
    let made = plan(&disk.device(), &THOROUGH).unwrap();
    images::make(&fileset, VnodeId::ROOT, "new", FileType::Fifo).unwrap();
    fileset.aggregate().checkpoints.commit().unwrap();
    assert!(matches!(refusal(&disk, made.to_string()), Error::DeviceChanged));
    assert!(matches!(made.apply(), Err(Error::DeviceChanged)));
}

#[test]
fn a_name_cannot_add_a_line_to_a_plan() {
    let forge = Forge(small());
    let fileset = images::mount(&forge.0);
    let vnode = images::make_file(&fileset, VnodeId::ROOT, "é\n\"\u{1b}", 8192).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    forge.0.zero(forge.place(forge.address(vnode, 1)));
    let text = plan(&forge.0.device(), &THOROUGH).unwrap().to_string();
    assert!(text.contains(r#""/é\n\"\u{1b}" (vnode 8)"#), "{text}");
    apply(&forge.0.device(), text.as_bytes(), None).unwrap();
}

#[test]
fn progress_passes_through_the_stages() {
    let (disk, text) = planned(crashed());
    let seen = RefCell::new(Vec::new());
    let note = |progress: Progress| {
        assert!(progress.done <= progress.total);
        seen.borrow_mut().push(progress.stage);
    };
    apply(&disk.device(), text.as_bytes(), Some(&note)).unwrap();
    let mut seen = seen.into_inner();
    seen.dedup();
    assert_eq!(
        seen,
        [Stage::Recovery, Stage::Catalog, Stage::Filesets, Stage::Rehearsal, Stage::Writing]
    );
    assert!(plan(&disk.device(), &Options::default()).unwrap().is_empty());
}
