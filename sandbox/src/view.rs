//! What a sandbox sees of the host's files: rules for paths, and the mounts that they come to.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::Spec;
use crate::error::Context;

/// A read-only mount does not stop `connect`, and the sockets of systemd and Docker are here.
const RUN: &str = "/run";

/// What provers need from below `/run`: the resolver's file, drivers, and NixOS's programs.
const KEPT: [&str; 6] = [
    "/etc/resolv.conf",
    "/run/nvidia",
    "/run/nvidia-persistenced",
    "/run/nvidia-fabricmanager",
    "/run/opengl-driver",
    "/run/current-system",
];

/// What is at a path. Of two rules for one path, the kind listed first wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Access {
    Writable,
    Readable,
    /// The sandbox's own `/tmp`, on the work folder's disk.
    Temp,
    /// The sandbox's own `/dev/shm`.
    SharedMemory,
    Hidden,
    /// A link on the way to a path that has a rule.
    Link(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rule {
    /// Free of links.
    pub(crate) path: PathBuf,
    pub(crate) access: Access,
    /// Makes plans differ when a file was replaced, since a mount would stay with the old one.
    inode: Inode,
}

/// An inode's number and birth, since a file system reuses a number at once.
type Inode = (u64, Option<Duration>);

impl Rule {
    pub(crate) fn new(path: impl Into<PathBuf>, access: Access) -> Self {
        Self { path: path.into(), access, inode: Inode::default() }
    }
}

/// The rules for a spec, on the host as it is now.
pub(crate) fn rules(spec: &Spec, hidden: &[PathBuf], home: Option<&Path>) -> io::Result<Vec<Rule>> {
    let mut rules = Vec::new();
    add(&mut rules, Path::new("/tmp"), Access::Temp)?;
    add(&mut rules, Path::new("/dev/shm"), Access::SharedMemory)?;
    for path in hidden.iter().map(PathBuf::as_path).chain([Path::new(RUN)]) {
        add(&mut rules, path, Access::Hidden)?;
    }
    for path in spec.writable.iter().map(PathBuf::as_path).chain(home) {
        add(&mut rules, path, Access::Writable)?;
    }
    let readable = spec.readable.iter().chain(&spec.gpu_nodes).map(PathBuf::as_path);
    for path in readable.chain(KEPT.map(Path::new)) {
        add(&mut rules, path, Access::Readable)?;
    }
    Ok(rules)
}

fn add(rules: &mut Vec<Rule>, given: &Path, access: Access) -> io::Result<()> {
    let mut on_the_way = Vec::new();
    let (path, inode) = match resolve(given, &mut on_the_way) {
        Ok(found) => found,
        // What the agent cannot reach, its provers cannot either.
        Err(error) if access != Access::Writable && is_out_of_reach(&error) => return Ok(()),
        Err(error) => return Err(error).doing(format_args!("resolve {}", given.display())),
    };
    rules.append(&mut on_the_way);
    let ruled = |rules: &[Rule], path: &Path, kinds: &[Access]| {
        rules.iter().any(|rule| rule.path == path && kinds.contains(&rule.access))
    };
    if access == Access::Readable && ruled(rules, &path, &[Access::Temp, Access::SharedMemory]) {
        // The folder has to be private and yet show the host's files, so each is shown by itself.
        for entry in path.read_dir().doing(format_args!("list {}", path.display()))?.flatten() {
            let plain = entry.file_type().is_ok_and(|kind| kind.is_dir() || kind.is_file());
            if plain && !ruled(rules, &entry.path(), &[Access::Hidden]) {
                add(rules, &entry.path(), Access::Readable)?;
            }
        }
    } else if path.parent().is_none() && access != Access::Readable {
        return Err(io::Error::other(
            "cannot hide / or make it writable: name the folders below it",
        ));
    } else {
        rules.push(Rule { path, access, inode });
    }
    Ok(())
}

fn is_out_of_reach(error: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

/// Gives a path's real place and inode, and the rules without which it could not be walked.
fn resolve(path: &Path, on_the_way: &mut Vec<Rule>) -> io::Result<(PathBuf, Inode)> {
    const MAX_LINKS: usize = 40;
    let as_root = nix::unistd::geteuid().is_root();
    let (mut real, mut rest, mut inode) = (PathBuf::new(), path.to_owned(), Inode::default());
    'links: for _ in 0..MAX_LINKS {
        let mut parts = rest.components();
        while let Some(part) = parts.next() {
            match part {
                Component::ParentDir => _ = real.pop(),
                Component::CurDir => {}
                _ => real.push(part),
            }
            let found = fs::symlink_metadata(&real)?;
            let born = found.created().or_else(|_| found.modified());
            inode = (found.ino(), born.ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()));
            if found.is_symlink() {
                let target = fs::read_link(&real)?;
                on_the_way.push(Rule::new(&real, Access::Link(target.clone())));
                real.pop();
                rest = target.join(parts.as_path());
                continue 'links;
            }
            // Root without capabilities cannot pass through a user's closed home. An empty
            // folder in its place opens the way, and shows nothing else.
            let search = if found.gid() == 0 { 0o010 } else { 0o001 };
            let closed = found.uid() != 0 && found.mode() & search == 0;
            if as_root && closed && parts.clone().next().is_some() {
                on_the_way.push(Rule::new(&real, Access::Hidden));
            }
        }
        return Ok((real, inode));
    }
    Err(nix::errno::Errno::ELOOP.into())
}

/// The rules that change something, outermost first. With none, a path is readable.
pub(crate) fn layout(mut rules: Vec<Rule>) -> Vec<Rule> {
    rules.sort();
    rules.dedup_by(|later, first| later.path == first.path);
    let mut steps: Vec<Rule> = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let around = steps.iter().rfind(|step| rule.path.starts_with(&step.path));
        let around = around.map_or(&Access::Readable, |step| &step.access);
        let covered = !matches!(around, Access::Readable | Access::Writable);
        let needed = match rule.access {
            Access::Readable | Access::Link(_) => covered,
            // The mount points within it are far cheaper to make in memory than on `/tmp`'s disk.
            Access::Hidden if *around == Access::Temp => rules[index..]
                .iter()
                .take_while(|inner| inner.path.starts_with(&rule.path))
                .any(|inner| inner.access == Access::Writable),
            Access::Hidden => !covered,
            Access::Writable => *around != Access::Writable,
            Access::Temp | Access::SharedMemory => true,
        };
        if needed {
            steps.push(rule.clone());
        }
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::Access::{Hidden, Readable, Temp, Writable};
    use super::*;

    #[test]
    fn the_innermost_rule_holds_and_idle_rules_go() {
        let rules = |list: &[(&str, Access)]| -> Vec<Rule> {
            list.iter().map(|(path, access)| Rule::new(path, access.clone())).collect()
        };
        let given = [
            ("/tmp/p/state/home", Writable),
            ("/tmp/p/state/logs", Hidden),
            ("/tmp/p/state", Hidden),
            ("/tmp/p/bin", Readable),
            ("/tmp/p", Hidden),
            ("/tmp/p", Readable),
            ("/tmp/p2/creds", Hidden),
            ("/tmp/work", Hidden),
            ("/tmp/work/homes", Hidden),
            ("/tmp/work/homes/a", Writable),
            ("/tmp", Temp),
            ("/usr", Readable),
        ];
        let needed = [
            ("/tmp", Temp),
            ("/tmp/p", Readable),
            ("/tmp/p/state", Hidden),
            ("/tmp/p/state/home", Writable),
            ("/tmp/work", Hidden),
            ("/tmp/work/homes/a", Writable),
        ];
        assert_eq!(layout(rules(&given)), rules(&needed));
    }
}
