//! What a system needs beside the program. The program carries it all, since `cargo install`
//! installs nothing else, and cannot make a name with a dot, such as `mkfs.sagafs`.

mod manual;

use crate::text::output::ALIASES;
use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

/// Where each goes, and its text, in which `@PREFIX@` and `@PROGRAM@` are filled in.
const SYSTEM_FILES: [(&str, &str); 9] = [
    ("lib/systemd/system/sagafs-tick.service", include_str!("../../system/sagafs-tick.service")),
    ("lib/systemd/system/sagafs-tick.timer", include_str!("../../system/sagafs-tick.timer")),
    ("lib/systemd/system/systemd-fsck@.service.d/sagafs.conf", FSCK_DROP_IN),
    // For the units of / and /usr.
    ("lib/systemd/system/systemd-fsck-.service.d/sagafs.conf", FSCK_DROP_IN),
    ("lib/sagafs/fsck", include_str!("../../system/systemd-fsck.sh")),
    ("lib/udev/rules.d/69-sagafs.rules", include_str!("../../system/69-sagafs.rules")),
    (INITRAMFS_HOOK, include_str!("../../system/initramfs-hook.sh")),
    ("lib/sagafs/initramfs-blkid", include_str!("../../system/initramfs-blkid.sh")),
    (
        "lib/dracut/modules.d/70sagafs/module-setup.sh",
        include_str!("../../system/dracut-module.sh"),
    ),
];
const FSCK_DROP_IN: &str = include_str!("../../system/systemd-fsck.conf");
pub const INITRAMFS_HOOK: &str = "share/initramfs-tools/hooks/sagafs";

pub enum Item {
    Data(Vec<u8>),
    Program(Vec<u8>),
    Link(&'static str),
}

/// The other names of the program, in `folder`.
pub fn links(folder: &str, program: &'static str) -> Vec<(String, Item)> {
    ALIASES.map(|alias| (format!("{folder}{alias}"), Item::Link(program))).into()
}

/// All that is installed, by its path below `prefix`. `programs` are their command lines.
pub fn items(prefix: &str, programs: &[Command]) -> Result<Vec<(String, Item)>> {
    let program = std::env::current_exe().and_then(std::fs::read);
    let program = program.context("cannot read this program's own file")?;
    let mut items = vec![("bin/sagafs".into(), Item::Program(program))];
    items.extend(links("sbin/", "../bin/sagafs"));
    // It does nothing until a fileset has a policy, so it can be on from the start.
    let timer = "lib/systemd/system/timers.target.wants/sagafs-tick.timer";
    items.push((timer.into(), Item::Link("../sagafs-tick.timer")));
    for (path, text) in SYSTEM_FILES {
        let text = text.replace("@PROGRAM@", "@PREFIX@/bin/sagafs").replace("@PREFIX@", prefix);
        let kind = if text.starts_with("#!") { Item::Program } else { Item::Data };
        items.push((path.into(), kind(text.into())));
    }
    for program in programs {
        for (name, page) in manual::pages(program.clone())? {
            items.push((format!("share/man/man8/{name}.8"), Item::Data(page)));
        }
        let name = program.get_name();
        for (shell, path) in [
            (Shell::Bash, format!("share/bash-completion/completions/{name}")),
            (Shell::Zsh, format!("share/zsh/site-functions/_{name}")),
            (Shell::Fish, format!("share/fish/vendor_completions.d/{name}.fish")),
        ] {
            items.push((path, Item::Data(completions(program.clone(), shell))));
        }
    }
    Ok(items)
}

pub fn completions(mut program: Command, shell: Shell) -> Vec<u8> {
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut program, name, &mut script);
    script
}
