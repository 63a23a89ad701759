//! `sagafs acl`.

mod change;
mod report;

use anyhow::Result;
use sagafs_core::format::AclKind;

/// Show and change the access control lists of files in a mounted fileset
///
/// The rights are read, write, execute, control (change the ACLs, mode and times), and on a
/// directory insert and delete. Each of the last two also needs write and execute.
#[derive(clap::Args)]
#[command(after_help = "Entries, where RIGHTS is any of rwxcid, or - for none:
  user_obj:RIGHTS    user:USER:RIGHTS      foreign_user:CELL/ID:RIGHTS
  group_obj:RIGHTS   group:GROUP:RIGHTS    foreign_group:CELL/ID:RIGHTS
  other_obj:RIGHTS   any_other:RIGHTS      foreign_other:CELL:RIGHTS
  mask_obj:RIGHTS    extended:HEX:RIGHTS   default_cell:CELL
A type that ends in _delegate, as in user_delegate:USER:RIGHTS, counts only for a delegate.
Entries may be written as for setfacl: u::rw, g:staff:rwX, o::5, d:u:alice:rx. So on a directory w
brings i and d with it, unless RIGHTS has c, i or d, or six columns as in rwx---.

Examples:
  sagafs acl get report.txt
  sagafs acl set inbox group:students:wxi
  sagafs acl check inbox --user alice")]
pub struct Acl {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Get(report::Get),
    Set(change::Set),
    Remove(change::Remove),
    Copy(change::CopyAcls),
    Check(report::Check),
}

impl Acl {
    pub fn run(self) -> Result<()> {
        match self.action {
            Action::Get(command) => command.run(),
            Action::Set(command) => command.run(),
            Action::Remove(command) => command.run(),
            Action::Copy(command) => command.run(),
            Action::Check(command) => command.run(),
        }
    }
}

/// The options that choose one of the three ACLs.
#[derive(clap::Args)]
struct Which {
    /// The initial object ACL, which a directory gives to new files
    #[arg(long, conflicts_with = "ic")]
    io: bool,
    /// The initial container ACL, which a directory gives to new directories
    #[arg(long)]
    ic: bool,
}

impl Which {
    fn kind(&self) -> AclKind {
        match (self.io, self.ic) {
            (true, _) => AclKind::InitialObject,
            (_, true) => AclKind::InitialContainer,
            _ => AclKind::Object,
        }
    }
}
