//! `sagafs export` and `sagafs unexport`.

use super::filesets::{show_id, Subject};
use super::mount_points::is_mount_point;
use crate::backend::{Fileset, Intent, Target};
use crate::disk::{is_disk, mounts, mounts::Mount};
use crate::nfs::client::Client;
use crate::nfs::exportfs::{is_server_running, Exportfs};
use crate::nfs::reach::{self, Crossing};
use crate::nfs::table::{fsid, Line, Table};
use crate::nfs::{fstab, own_mount, Changes};
use crate::text::name::{escape, put_json, quote, show};
use crate::text::{count, output, table};
use anyhow::{bail, ensure, Context, Result};
use percent_encoding::{percent_encode, AsciiSet, NON_ALPHANUMERIC};
use sagafs_core::format::Role;
use serde_json::{json, Value};
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use uuid::Uuid;

const ESCAPED_IN_URL: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// Export a fileset to other machines, by NFS
///
/// The filesets that its mount points lead to are exported with it. If it is not mounted, it is
/// mounted on /srv/sagafs/NAME and added to /etc/fstab. The export is kept in /etc/exports.d.
///
/// Run it again to change the clients or the options, and after a move, a release, mkmount or
/// rmmount. File handles stay valid.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs export /mnt alice laptop 192.0.2.0/24
  sagafs export /dev/vdb site.readonly '*.lab.example' -o all_squash
  sagafs export /mnt build builder --no-root-squash --json")]
pub struct Export {
    #[command(flatten)]
    subject: Subject,
    /// Who may mount it: hosts, addresses, networks, patterns with * or ?, and @netgroups
    #[arg(required = true, value_parser = Client::parse_list)]
    clients: Vec<std::vec::Vec<Client>>,
    /// Let the clients change nothing
    #[arg(long, visible_alias = "ro")]
    read_only: bool,
    /// Let the clients' root be root here, and not nobody
    #[arg(long)]
    no_root_squash: bool,
    /// Leave out the filesets that its mount points lead to
    #[arg(long)]
    no_cross: bool,
    /// More options of exports(5), such as sec=krb5p or insecure
    #[arg(short, long, value_delimiter = ',', value_parser = parse_option)]
    options: Vec<String>,
    /// Export its mount on DIR, and make that if need be
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    at: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_option(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_=:@/.+-".contains(c);
    match text.split('=').next().unwrap_or_default() {
        "ro" | "rw" => Err("an export is writable unless --read-only is given"),
        "root_squash" | "no_root_squash" => {
            Err("root is squashed unless --no-root-squash is given")
        }
        "fsid" | "crossmnt" | "nocrossmnt" | "mountpoint" | "mp" => Err("sagafs sets this itself"),
        key if key.is_empty() || !text.chars().all(is_allowed) => {
            Err("write options as exports(5) does, as in sec=krb5p,insecure")
        }
        _ => Ok(text.into()),
    }
}

/// The fileset, as it was before anything was mounted for it.
struct Found {
    fileset: Fileset,
    aggregate: Uuid,
    is_writable: bool,
}

impl Export {
    pub fn run(self) -> Result<()> {
        let mut clients = Vec::new();
        for client in self.clients.concat() {
            if !clients.contains(&client) {
                clients.push(client);
            }
        }
        let found = self.find()?;
        let exported = self.export(&found, &clients);
        let (table, reached) =
            exported.with_context(|| format!("cannot export {}", self.name()))?;
        if !is_server_running() {
            output::warn(
                "the NFS server is not running; start it: systemctl enable --now nfs-server",
            );
        }
        self.report(&found, &clients, table.top(), &reached)
    }

    fn name(&self) -> &str {
        self.subject.name.as_str()
    }

    fn find(&self) -> Result<Found> {
        let (aggregate, fileset) = self.subject.open(Intent::Read)?;
        let (name, place) = (self.name(), self.subject.aggregate.name());
        ensure!(!fileset.inconsistent, "{name} is half built; run its restore or move again");
        ensure!(
            !fileset.settings.offline,
            "{name} is offline; run `sagafs set {place} {name} state=online` first"
        );
        let is_writable = !self.read_only && fileset.role == Role::ReadWrite;
        Ok(Found { fileset, aggregate: Uuid::from_bytes(aggregate.status()?.uuid), is_writable })
    }

    /// Returns the new table, and the filesets at its mount points.
    fn export(
        &self,
        found: &Found,
        clients: &[Client],
    ) -> Result<(Table, Vec<(PathBuf, Fileset)>)> {
        require_root()?;
        let exportfs = Exportfs::find()?;
        clients.iter().try_for_each(Client::check_known)?;
        let (_lock, id) = (Table::lock()?, found.fileset.public_id);
        let (old, old_own) = (Table::of(id)?, fstab::point_of(id)?);
        let mut changes = Changes::default();

        let at =
            self.at.as_deref().map(|at| at.canonicalize().or_else(|_| std::path::absolute(at)));
        let at = at.transpose().context("--at needs a directory")?;
        // Clients know the export by its path, so that stays if it can.
        let wanted = at.or(old_own.clone());
        let fit = self.fit_mount(found, wanted.as_deref(), old.as_ref().map(Table::top))?;
        let is_own = fit.as_ref().is_none_or(|(top, _)| Some(top) == old_own.as_ref());
        let (top, crossings) = match fit {
            Some(fit) => fit,
            None => {
                let point = wanted.unwrap_or_else(|| own_mount::default_point(self.name()));
                if Some(&point) == old_own.as_ref() {
                    own_mount::set_aside(&point, &mut changes)?;
                }
                let top = self.mount(found, &point, &mut changes)?;
                let crossings = self.crossings(&top)?;
                (top, crossings)
            }
        };
        let (source, options) = (self.lasting_source(found)?, &own_mount::options(self.name(), id));
        let entry = fstab::Entry { source: &source, point: &top, options };
        fstab::set(id, is_own.then_some(entry), &mut changes)?;

        let reached = filesets_at(&top, crossings)?;
        let lines = self.lines(found, clients, &top, &reached);
        let table = Table { id, name: self.name().into(), aggregate: found.aggregate, lines };
        exportfs.replace(id, old.as_ref(), Some(&table), &mut changes)?;
        changes.keep();
        if let Some(Err(error)) =
            old_own.filter(|old| *old != top).map(|old| own_mount::remove(&old))
        {
            output::warn(format_args!("{error:#}"));
        }
        Ok((table, reached))
    }

    fn crossings(&self, top: &Path) -> Result<Vec<Crossing>> {
        match self.no_cross {
            true => Ok(Vec::new()),
            false => reach::below(top),
        }
    }

    /// A mount that shows the clients all of the fileset, and nothing else.
    fn fit_mount(
        &self,
        found: &Found,
        wanted: Option<&Path>,
        preferred: Option<&Path>,
    ) -> Result<Option<(PathBuf, Vec<Crossing>)>> {
        let aggregate_at = |point: &Path| Target::from(point).open(Intent::Read)?.status();
        let is_fit = |mount: &Mount| {
            // One that is not counted shows a content that was moved away or replaced.
            found.fileset.mounted
                && mount.fileset.as_ref() == Some(&found.fileset.name)
                && wanted.is_none_or(|wanted| wanted == mount.point)
                && mount.is_plain
                && !(mount.is_read_only && found.is_writable)
                && reach::is_nameable(&mount.point)
                && mounts::on(&mount.point).as_ref() == Some(mount)
                && !is_mount_point(&mount.point)
                && aggregate_at(&mount.point).is_ok_and(|it| it.uuid == *found.aggregate.as_bytes())
        };
        let mut points: Vec<_> =
            mounts::all().into_iter().filter(is_fit).map(|it| it.point).collect();
        points.sort_by_key(|point| Some(&**point) != preferred);
        for top in points {
            let crossings = self.crossings(&top)?;
            match reach::stranger_below(&top).filter(|_| !crossings.is_empty()) {
                None => return Ok(Some((top, crossings))),
                Some(stranger) if wanted.is_some() => bail!(
                    "its clients would reach {} too; unmount that, or use --no-cross or another --at",
                    show(&stranger)
                ),
                Some(_) => {}
            }
        }
        Ok(None)
    }

    fn mount(&self, found: &Found, point: &Path, changes: &mut Changes) -> Result<PathBuf> {
        let options = own_mount::options(self.name(), found.fileset.public_id);
        let top = own_mount::make(&self.disk()?, &options, point, changes)?;
        ensure!(reach::is_nameable(&top), "{} is too long, or has a backslash", show(&top));
        let is_read_only = mounts::on(&top).is_none_or(|mount| mount.is_read_only);
        ensure!(!(is_read_only && found.is_writable), "it can only be read; add --read-only");
        Ok(top)
    }

    /// The device or image of the aggregate.
    fn disk(&self) -> Result<PathBuf> {
        let path = self.subject.aggregate.path().canonicalize()?;
        if is_disk(&path) {
            return Ok(path);
        }
        let mount = path.ancestors().find_map(mounts::on);
        Ok(mount.with_context(|| format!("cannot find the device of {}", show(&path)))?.source)
    }

    /// What will name the aggregate after a restart.
    fn lasting_source(&self, found: &Found) -> Result<PathBuf> {
        let path = self.subject.aggregate.path();
        match path.is_file() && is_disk(path) {
            true => Ok(path.canonicalize()?),
            false => Ok(format!("UUID={}", found.aggregate).into()),
        }
    }

    fn lines(
        &self,
        found: &Found,
        clients: &[Client],
        top: &Path,
        reached: &[(PathBuf, Fileset)],
    ) -> Vec<Line> {
        let mut places = vec![(top, &found.fileset)];
        places.extend(reached.iter().map(|(path, fileset)| (&**path, fileset)));
        let mut lines = Vec::new();
        for (index, &(path, fileset)) in places.iter().enumerate() {
            let is_writable = found.is_writable && fileset.role == Role::ReadWrite;
            let fsid = format!("fsid={}", fsid(fileset.public_id));
            let mut options = vec![
                if is_writable { "rw" } else { "ro" },
                "sync",
                if self.no_root_squash { "no_root_squash" } else { "root_squash" },
                "no_subtree_check",
                &fsid,
            ];
            options.extend((index == 0).then_some("mountpoint"));
            let has_more = places.get(index + 1).is_some_and(|(next, _)| next.starts_with(path));
            options.extend(has_more.then_some("crossmnt"));
            options.extend(self.options.iter().map(String::as_str));
            let line = |client: &Client| Line {
                path: path.into(),
                client: client.clone(),
                options: options.join(","),
            };
            lines.extend(clients.iter().map(line));
        }
        lines
    }

    fn report(
        &self,
        found: &Found,
        clients: &[Client],
        top: &Path,
        reached: &[(PathBuf, Fileset)],
    ) -> Result<()> {
        let (host, path, id) =
            (host_for(clients), top.as_os_str().as_bytes(), found.fileset.public_id);
        let url = format!("nfs://{host}{}", percent_encode(path, ESCAPED_IN_URL));
        let command =
            format!("mount -t nfs {} /mnt", quote(&[host.as_bytes(), b":", path].concat()));
        let clients: Vec<_> = clients.iter().map(Client::to_string).collect();
        if self.json {
            let describe = |path: &Path, fileset: &Fileset| {
                let mut object = json!({"fsid": fsid(fileset.public_id).to_string()});
                put_json(&mut object, "name", &fileset.name);
                put_json(&mut object, "path", path.as_os_str().as_bytes());
                object
            };
            let mut object = json!({
                "name": self.name(),
                "id": show_id(id),
                "fsid": fsid(id).to_string(),
                "host": host,
                "url": url,
                "mount_command": command,
                "clients": clients,
                "read_only": !found.is_writable,
                "root_squash": !self.no_root_squash,
                "file": Table::file_of(id),
                "mount_points": reached.iter().map(|(path, it)| describe(path, it)).collect::<Value>(),
            });
            put_json(&mut object, "path", path);
            return output::json(&object);
        }
        let access = if found.is_writable { "read-write" } else { "read-only" };
        let root = if self.no_root_squash { "root not squashed" } else { "root squashed" };
        let mut fileset = escape(&found.fileset.name);
        if !reached.is_empty() {
            fileset += &format!(", with {}", count(reached.len() as u64, "mount point"));
        }
        output::line(table::fields([
            ("Fileset", fileset),
            ("Clients", format!("{} ({access}, {root})", clients.join(" "))),
            ("fsid", fsid(id).to_string()),
            ("URL", url),
            ("Mount", command),
        ]))
    }
}

fn require_root() -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), "this needs root; use sudo");
    Ok(())
}

fn filesets_at(top: &Path, crossings: Vec<Crossing>) -> Result<Vec<(PathBuf, Fileset)>> {
    let aggregate = Target::from(top).open(Intent::Read)?;
    let look_up = |Crossing { path, name }| {
        let gone = || format!("the fileset at {} has changed meanwhile; try again", show(&path));
        let fileset = aggregate.fileset(&name)?.with_context(gone)?;
        Ok((path, fileset))
    };
    crossings.into_iter().map(look_up).collect()
}

/// What the clients call this machine.
fn host_for(clients: &[Client]) -> String {
    let loopbacks: Option<Vec<_>> = clients.iter().map(Client::loopback).collect();
    match loopbacks.as_deref() {
        Some([IpAddr::V4(address), ..]) => address.to_string(),
        Some([IpAddr::V6(address), ..]) => format!("[{address}]"),
        _ => escape(rustix::system::uname().nodename().to_bytes()),
    }
}

/// End the NFS export of a fileset
///
/// It undoes `sagafs export`, also for a fileset that has since been moved or deleted.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs unexport /mnt alice")]
pub struct Unexport {
    #[command(flatten)]
    subject: Subject,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Unexport {
    pub fn run(self) -> Result<()> {
        let name = self.subject.name.as_str();
        let table = self.unexport().with_context(|| format!("cannot unexport {name}"))?;
        if !self.json {
            return Ok(());
        }
        let mut object = json!({"name": name, "id": show_id(table.id)});
        put_json(&mut object, "path", table.top().as_os_str().as_bytes());
        output::json(&object)
    }

    fn unexport(&self) -> Result<Table> {
        // The aggregate is closed again before its mount goes, which it may be holding.
        let (uuid, fileset) = {
            let aggregate = self.subject.aggregate.open(Intent::Read)?;
            (Uuid::from_bytes(aggregate.status()?.uuid), aggregate.fileset(&self.subject.name)?)
        };
        require_root()?;
        let (exportfs, _lock) = (Exportfs::find()?, Table::lock()?);
        let by_id = fileset.map(|fileset| Table::of(fileset.public_id)).transpose()?.flatten();
        let had_the_name =
            |it: &Table| it.aggregate == uuid && it.name == self.subject.name.as_str();
        let table = by_id.or_else(|| Table::all().into_iter().find(had_the_name));
        let table = table.context("`sagafs export` has not exported it; see `exportfs -v`")?;
        let (own, mut changes) = (fstab::point_of(table.id)?, Changes::default());
        fstab::set(table.id, None, &mut changes)?;
        exportfs.replace(table.id, Some(&table), None, &mut changes)?;
        changes.keep();
        own.map_or(Ok(()), |point| own_mount::remove(&point)).map(|()| table)
    }
}

/// Follows the making or removal of the mount point `path`.
pub fn warn_if_exported(path: &Path) {
    for table in Table::all().iter().filter(|table| path.starts_with(table.top())) {
        let name = escape(table.name.as_bytes());
        output::warn(format_args!(
            "{name} is exported; for its clients, run `sagafs export` again"
        ));
    }
}
