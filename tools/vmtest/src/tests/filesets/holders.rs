// SPDX-License-Identifier: GPL-2.0

//! A refusal for being in use names the processes and the mounts, and no others.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use super::*;

pub const TESTS: &[Test] = &[
    case!(each_refusal_names_a_mount_in_another_namespace).sagafs_only(),
    case!(each_way_to_hold_a_detached_mount_is_named).sagafs_only(),
    case!(a_claim_and_a_mount_point_name_their_holders).sagafs_only(),
];

/// A shell that has run a script, and waits until it is dropped.
struct Holder(Child);

impl Holder {
    fn after(script: &str) -> Outcome<Self> {
        Self::start(Command::new("sh").args(["-ec", &format!("cd /; {script}; echo; read line")]))
    }

    fn start(command: &mut Command) -> Outcome<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        assert_eq!(
            BufReader::new(child.stdout.as_mut().ok_or("no pipe")?).read_line(&mut String::new())?,
            1
        );
        Ok(Self(child))
    }

    fn name(&self) -> String {
        format!("{} (sh)", self.0.id())
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.0.wait();
    }
}

fn each_refusal_names_a_mount_in_another_namespace(filesystem: &Filesystem) -> Outcome {
    for command in [
        "create /mnt other",
        "create /mnt home",
        "clone /mnt home old",
        "dump /mnt other -o /tmp/dump",
    ] {
        sagafs(command);
    }
    // A fileset of the same name on another aggregate holds nothing.
    let second = Second::mounted()?;
    sagafs(&format!("create {SMALL_DISK} home"));
    let namesake = Second::fileset("home");
    let bystander = Holder::after(&format!("cd {}", namesake.0))?;
    let script = format!(
        "cd /; mount --mkdir -t sagafs -o fileset=home {} '/tmp/far\naway'; echo; read line",
        filesystem.device
    );
    let holder = Holder::start(Command::new("unshare").args(["-m", "sh", "-ec", &script]))?;
    let named = format!(
        r"first; mounted on /tmp/far\naway [in the namespace of process {}]{}",
        holder.name(),
        '\n'
    );
    for command in [
        "delete /mnt home --with-clones",
        "rollback /mnt home old",
        "swap /mnt other home",
        "set /mnt home state=offline",
        "restore /mnt home -i /tmp/dump",
    ] {
        assert_refused(command, &named);
    }
    drop((holder, bystander));
    drop(namesake);
    drop(second);
    Ok(())
}

fn each_way_to_hold_a_detached_mount_is_named(filesystem: &Filesystem) -> Outcome {
    sagafs("create /mnt home");
    run(
        "mount",
        &["--mkdir", "-t", "sagafs", "-o", "fileset=home", filesystem.device, "/tmp/home"],
    );
    fs::write("/tmp/home/file", "text")?;
    let mapping = map_private(&File::open("/tmp/home/file")?)?;
    let holders = [Holder::after("cd /tmp/home")?, Holder::after("exec 3</tmp/home/file")?];
    let bystander = Holder::after("true")?;
    run("umount", &["--lazy", "/tmp/home"]);
    let this =
        format!("{} ({})", std::process::id(), fs::read_to_string("/proc/self/comm")?.trim());
    let named =
        format!("first; held by processes {this}, {}, {}\n", holders[0].name(), holders[1].name());
    assert_refused("delete /mnt home", &named);

    // With no mount left in any table, the device is still in use.
    filesystem.unmount();
    assert_refused(&format!("mkfs -f {}", filesystem.device), &named);
    assert_refused(&format!("fsck -f {}", filesystem.device), &named);
    drop((mapping, holders, bystander));
    filesystem.mount();
    sagafs("delete /mnt home");
    Ok(())
}

fn a_claim_and_a_mount_point_name_their_holders(_: &Filesystem) -> Outcome {
    for command in ["create /mnt idle", "create /mnt home", "mkmount /mnt/home home"] {
        sagafs(command);
    }
    let bystander = Holder::after("exec 3</mnt")?;
    let claim = calls::hold_busy("idle")?;
    let this = format!("; held by process {} (", std::process::id());
    assert_refused("delete /mnt idle", &format!("wait for it to end{this}"));
    drop(claim);

    let holder = Holder::after("cd /mnt/home")?;
    assert_refused(
        "rmmount /mnt/home",
        &format!("in use there; held by process {}\n", holder.name()),
    );
    assert_refused(
        "delete /mnt home",
        &format!("mounted on /mnt/home; held by process {}\n", holder.name()),
    );
    drop((holder, bystander));
    sagafs("rmmount /mnt/home");
    Ok(())
}
