//! A folder to run the program in, and ways to reach into the image there.

use sagafs_core::format::{FileType, Step, Steps, VnodeId, ROOT_FILESET};
use sagafs_core::sys::hosted::{crc32c, now, Device};
use sagafs_core::{Aggregate, NewVnode, OpenFileset, Owner};
use sagafs_testkit::FileDevice;
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;

pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 4096;
pub const PROGRAM: &str = env!("CARGO_BIN_EXE_sagafs");
pub const NOBODY: u32 = 65534;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// `length` bytes in which every block differs, and starts with `tag` and its number.
pub fn pattern(tag: &str, length: usize) -> Vec<u8> {
    let block = |index: usize| format!("<{tag}:{index:08}>").repeat(BLOCK / 8).into_bytes();
    let blocks: Vec<_> =
        (0..length.div_ceil(BLOCK)).map(|at| block(at)[..BLOCK].to_vec()).collect();
    blocks.concat()[..length].to_vec()
}

/// A temporary folder. The image in it is called `img`.
pub struct Lab(tempfile::TempDir);

impl Lab {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        fs::create_dir(folder.path().join("src")).unwrap();
        Self(folder)
    }

    /// With an image made from these files.
    pub fn with(files: &[(&str, &[u8])]) -> Self {
        let lab = Self::new();
        files.iter().for_each(|(name, bytes)| lab.write(&format!("src/{name}"), bytes));
        lab.ok("mkfs --from src img 64M");
        lab
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The program, with the arguments that spaces separate in `line`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(line.split_whitespace()).current_dir(&self.0);
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs it without root, whoever runs the tests.
    pub fn run_unprivileged(&self, line: &str) -> Output {
        if !is_root() {
            return self.run(line);
        }
        // The build folder may be out of that user's reach.
        assert!(Command::new("cp")
            .arg(PROGRAM)
            .arg(self.path("sagafs"))
            .status()
            .unwrap()
            .success());
        let mut command = Command::new(self.path("sagafs"));
        command.args(line.split_whitespace()).current_dir(&self.0);
        command.uid(NOBODY).gid(NOBODY).output().unwrap()
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The words that lead to each command that `--help` lists, below `group`.
    pub fn commands(&self, group: &str) -> Vec<String> {
        let help = self.ok(&format!("{group} --help"));
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let first_lines = listed.filter(|line| !line.starts_with("   "));
        let names = first_lines.map_while(|line| line.split_whitespace().next());
        let below = names.filter(|&name| name != "help").map(|name| format!("{group} {name}"));
        let found: Vec<_> = below.flat_map(|words| self.commands(words.trim())).collect();
        if found.is_empty() {
            return vec![group.into()];
        }
        found
    }

    /// Checks that a command fails with one line that names `cause`.
    #[track_caller]
    pub fn refused(&self, line: &str, cause: &str) {
        let message = failure(&self.run(line), 1);
        assert!(message.lines().count() == 1 && message.contains(cause), "{line}: {message}");
    }

    pub fn image(&self) -> File {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.path("img"))
            .unwrap()
    }

    /// Changes with any write to the image.
    pub fn fingerprint(&self) -> (usize, u32) {
        let bytes = self.read("img");
        (bytes.len(), crc32c(&bytes))
    }

    pub fn patch(&self, offset: usize, bytes: &[u8]) {
        self.image().write_all_at(bytes, offset as u64).unwrap();
    }

    /// The offsets and contents of the image's blocks that are `wanted`.
    pub fn blocks(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<(usize, Vec<u8>)> {
        let image = self.read("img");
        let found = image.chunks(BLOCK).enumerate().filter(|(_, block)| wanted(block));
        found.map(|(index, block)| (index * BLOCK, block.to_vec())).collect()
    }

    /// The offsets and first blocks of the image's tree nodes.
    pub fn nodes(&self) -> Vec<(usize, Vec<u8>)> {
        self.blocks(|block| block[4..].starts_with(b"sgND"))
    }

    /// Spoils the second copy of each node that has two.
    pub fn spoil_catalog_copies(&self) {
        let nodes = self.nodes();
        let has_earlier_twin = |(offset, block): &&(usize, Vec<u8>)| {
            nodes.iter().any(|other| other.0 < *offset && other.1 == *block)
        };
        nodes
            .iter()
            .filter(has_earlier_twin)
            .for_each(|(offset, _)| self.patch(offset + 50, b"rot"));
    }

    /// Spoils block `index` of the file that holds `pattern(tag, ..)`.
    pub fn spoil_data(&self, tag: &str, index: usize) {
        let start = format!("<{tag}:{index:08}>");
        let found = self.blocks(|block| block.starts_with(start.as_bytes()));
        assert_eq!(found.len(), 1);
        self.patch(found[0].0 + 100, b"rot");
    }

    /// The fileset "root", open for writing. Dropping it is like a power cut.
    pub fn fileset(&self) -> OpenFileset {
        let device = Device::new(Arc::new(FileDevice::scratch(self.image()).unwrap()));
        let aggregate = Aggregate::open(device, &Default::default()).unwrap();
        aggregate.start_writing().unwrap();
        OpenFileset::open(&aggregate, ROOT_FILESET).unwrap()
    }

    /// Runs `work` on the fileset "root", and closes the image cleanly.
    pub fn change<T>(&self, work: impl FnOnce(&OpenFileset) -> T) -> T {
        let fileset = self.fileset();
        let result = work(&fileset);
        fileset.aggregate().stop_writing().unwrap();
        result
    }

    /// Writes over the start of a file in the root directory of "root".
    pub fn overwrite(&self, name: &str, bytes: &[u8]) {
        self.change(|root| root.write(vnode(root, name), 0, bytes).unwrap());
    }

    /// The names of the filesets in `image`.
    pub fn names(&self, image: &str) -> Vec<String> {
        let list = self.json(&format!("list {image}"));
        list.as_array()
            .unwrap()
            .iter()
            .map(|found| found["name"].as_str().unwrap().into())
            .collect()
    }

    /// All that a fileset has, as checksums of the steps of its dump.
    #[track_caller]
    pub fn content(&self, image: &str, name: &str) -> Vec<(VnodeId, u32)> {
        self.ok(&format!("dump {image} {name} -o content"));
        let (mut steps, dump) = (Vec::new(), File::open(self.path("content")).unwrap());
        let describe = |batch: &[u8]| {
            for step in Steps::new(batch) {
                let (vnode, step) = step?;
                let mut add =
                    |step: Step<'_>| steps.push((vnode, crc32c(format!("{step:?}").as_bytes())));
                match step {
                    // Where one step of data ends and the next begins is of no account.
                    Step::Data { block, bytes } => {
                        (block..).zip(bytes.chunks(BLOCK)).for_each(|(block, bytes)| {
                            add(Step::Data { block, bytes: &crc32c(bytes).to_le_bytes() })
                        })
                    }
                    step => add(step),
                }
            }
            Ok(())
        };
        sagafs_dump::DumpReader::new(dump).unwrap().0.read(describe).unwrap();
        steps
    }
}

pub const OWNER: Owner = Owner { uid: 0, gid: 0, permissions: 0o755 };

/// The vnode at `path`, which does not start with a slash.
pub fn vnode(fileset: &OpenFileset, path: &str) -> VnodeId {
    let child = |dir, name: &str| fileset.lookup(dir, name.as_bytes()).unwrap().unwrap().vnode;
    path.split('/').fold(VnodeId::ROOT, child)
}

/// Makes a file in the root directory.
pub fn create(fileset: &OpenFileset, name: &str, bytes: &[u8]) -> VnodeId {
    let new = NewVnode {
        file_type: FileType::Regular,
        owner: OWNER,
        device: Default::default(),
        target: &[],
    };
    let (vnode, _) = fileset.create(VnodeId::ROOT, name.as_bytes(), &new, now()).unwrap();
    fileset.write(vnode, 0, bytes).unwrap();
    vnode
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

/// The standard error of a command that must have ended with `code`.
#[track_caller]
pub fn failure(output: &Output, code: i32) -> String {
    assert_eq!(output.status.code(), Some(code), "{}", text(&output.stderr));
    text(&output.stderr)
}

pub fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}
