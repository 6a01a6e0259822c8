//! Turns a copy of the host's mounts into a sandbox's view of them.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use nix::errno::Errno;
use nix::libc::{MOUNT_ATTR_NODEV, MOUNT_ATTR_NOEXEC, MOUNT_ATTR_RDONLY};
use nix::mount::{MntFlags, MsFlags, mount, umount2};

use super::sys::{self, Depth};
use super::wire::Mounts;
use crate::error::{Context, or_gone};
use crate::view::{Access, Rule};

/// The parts of `/proc` through which root changes the host, even with no capability.
const HOST_CONTROLS: [&str; 8] = [
    "/proc/sys",
    "/proc/sysrq-trigger",
    "/proc/irq",
    "/proc/bus",
    "/proc/fs",
    "/proc/driver",
    "/proc/acpi",
    "/proc/scsi",
];

const NONE: Option<&str> = None;
const PLAIN: MsFlags = MsFlags::MS_NOSUID.union(MsFlags::MS_NODEV);

/// What a rule puts at its path.
enum Content<'a> {
    Copy { tree: OwnedFd, is_folder: bool },
    SharedMemory,
    EmptyFolder,
    Link(&'a Path),
    Nothing,
}

pub(super) fn apply(Mounts { steps, temp, .. }: &Mounts) -> io::Result<()> {
    let root = Path::new("/");
    mount(NONE, root, NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)
        .doing("part the sandbox's mounts from the host's")?;
    let showing = |rule: &Rule| format!("mount {}", rule.path.display());

    // Copies are taken first, while their sources are in sight and writable.
    let contents = steps.iter().map(|rule| content(rule, temp).doing(showing(rule)));
    let contents = contents.collect::<io::Result<Vec<_>>>()?;
    sys::change_mount(root, Depth::Tree, MOUNT_ATTR_RDONLY, 0).doing("make / read-only")?;
    for (rule, content) in steps.iter().zip(&contents) {
        place(content, &rule.path).doing(showing(rule))?;
    }
    // Empty folders had to stay writable for the mount points within them.
    for (rule, content) in steps.iter().zip(&contents) {
        if matches!(content, Content::EmptyFolder) {
            sys::change_mount(&rule.path, Depth::Top, MOUNT_ATTR_RDONLY, 0).doing(showing(rule))?;
        }
    }

    let options = Some("newinstance,ptmxmode=0666");
    or_gone(mount(Some("devpts"), "/dev/pts", Some("devpts"), MsFlags::MS_NOSUID, options))
        .doing("mount /dev/pts")?;
    // It stays writable, because CUDA names its threads there.
    mount(Some("proc"), "/proc", Some("proc"), PLAIN | MsFlags::MS_NOEXEC, NONE)
        .doing("mount /proc")?;
    for path in HOST_CONTROLS.map(Path::new) {
        let sealed = copy(path, MOUNT_ATTR_RDONLY).and_then(|tree| sys::attach(&tree, path));
        or_gone(sealed).doing(format_args!("make {} read-only", path.display()))?;
    }
    Ok(())
}

/// Whether nothing holds the sandbox's own folders open, now that its processes are gone. A prover
/// may have sent a descriptor to another through a socket in `HOME`.
pub(super) fn are_released(Mounts { steps, own, .. }: &Mounts) -> bool {
    let unmount = |path: &Path, how| umount2(path, how | MntFlags::UMOUNT_NOFOLLOW);
    // The first such call only marks a mount, and says whether it is in use.
    let is_unused = |path: &Path| unmount(path, MntFlags::MNT_EXPIRE) == Err(Errno::EAGAIN);
    if !own.iter().all(|folder| is_unused(folder)) {
        return false;
    }
    let Some(temp) = steps.iter().find(|step| step.access == Access::Temp) else { return true };
    // Mounts within it count as a use, so the outermost are detached.
    let within = steps.iter().filter(|step| *step != temp && step.path.starts_with(&temp.path));
    let mut outermost: Vec<_> = within.filter(|it| !matches!(it.access, Access::Link(_))).collect();
    outermost.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
    outermost.iter().all(|step| unmount(&step.path, MntFlags::MNT_DETACH).is_ok())
        && is_unused(&temp.path)
}

fn content<'a>(Rule { path, access, .. }: &'a Rule, temp: &Path) -> io::Result<Content<'a>> {
    let is_folder = path.is_dir();
    let tree = match access {
        Access::SharedMemory => return Ok(Content::SharedMemory),
        Access::Link(target) => return Ok(Content::Link(target)),
        Access::Hidden if is_folder => return Ok(Content::EmptyFolder),
        // A device on a mount that forbids devices: opening it is "permission denied".
        Access::Hidden => copy(Path::new("/dev/null"), MOUNT_ATTR_RDONLY | MOUNT_ATTR_NODEV)?,
        Access::Writable => sys::copy_mounts(path)?,
        Access::Readable => match copy(path, MOUNT_ATTR_RDONLY) {
            Err(Errno::ENOENT) => return Ok(Content::Nothing),
            copied => copied?,
        },
        Access::Temp => {
            let tree = sys::copy_mounts(temp)?;
            // Provers run helpers from /tmp. In a user namespace, a host's noexec has to stand.
            match sys::change_copy(&tree, 0, MOUNT_ATTR_NOEXEC) {
                Ok(()) | Err(Errno::EPERM) => tree,
                Err(error) => return Err(error.into()),
            }
        }
    };
    Ok(Content::Copy { tree, is_folder })
}

fn copy(path: &Path, attributes: u64) -> nix::Result<OwnedFd> {
    let tree = sys::copy_mounts(path)?;
    sys::change_copy(&tree, attributes, 0)?;
    Ok(tree)
}

fn place(content: &Content, path: &Path) -> io::Result<()> {
    let tmpfs = |options| mount(Some("tmpfs"), path, Some("tmpfs"), PLAIN, Some(options));
    let make_parent = || path.parent().map_or(Ok(()), fs::create_dir_all);
    match content {
        Content::Nothing => {}
        // The memory limit bounds it, not a size of its own.
        Content::SharedMemory => tmpfs("mode=1777,size=100%")?,
        Content::EmptyFolder => {
            fs::create_dir_all(path)?;
            tmpfs("mode=755")?;
        }
        Content::Link(target) => {
            make_parent()?;
            std::os::unix::fs::symlink(target, path)?;
        }
        Content::Copy { tree, is_folder } => {
            match (path.exists(), is_folder) {
                (true, _) => {}
                (false, true) => fs::create_dir_all(path)?,
                (false, false) => drop(make_parent().and_then(|()| File::create_new(path))?),
            }
            sys::attach(tree, path)?;
        }
    }
    Ok(())
}
