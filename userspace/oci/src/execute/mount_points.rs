//! Making mount points in a tree that an image or another container controls.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use isons_idmap::Printable;
use nix::sys::stat::umask;
use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::files::{open_below, open_path};
use crate::plan::{Kind, Point};

/// The host's root makes it with plain ids, as under any runtime. A symlink that has appeared on the way is an error.
pub(super) fn make(point: &Point) -> Result<()> {
    let tree = open_path(&point.tree)?;
    // Root inside must be able to search it, whatever the engine's umask.
    let before = umask(nix::sys::stat::Mode::empty());
    let made = make_below(&tree, &point.path, &point.kind);
    umask(before);
    made.with_context(|| format!("cannot make {} for the container", Printable::path(&point.destination)))
}

fn make_below(tree: &OwnedFd, path: &Path, kind: &Kind) -> rustix::io::Result<()> {
    let (Some(above), Some(name)) = (path.parent(), path.file_name()) else { return Ok(()) };
    let directory = match open_below(tree, above, OFlags::PATH) {
        Err(Errno::NOENT) => {
            make_below(tree, above, &Kind::Directory).and_then(|()| open_below(tree, above, OFlags::PATH))
        }
        opened => opened,
    }?;
    let mode = Mode::from_raw_mode(0o755);
    let made = match kind {
        Kind::Directory => fs::mkdirat(&directory, name, mode),
        Kind::File => fs::mknodat(&directory, name, FileType::RegularFile, mode, 0),
        Kind::Link(target) => fs::symlinkat(target, &directory, name),
    };
    let is_as_wanted = || match kind {
        Kind::Link(target) => {
            fs::readlinkat(&directory, name, Vec::new()).is_ok_and(|it| it.as_bytes() == target.as_os_str().as_bytes())
        }
        _ => true,
    };
    if made == Err(Errno::EXIST) && is_as_wanted() { Ok(()) } else { made }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_link_leads_a_mount_point_out_of_its_tree() {
        let outer = tempfile::tempdir().unwrap();
        let tree = outer.path().join("tree");
        std::fs::create_dir(&tree).unwrap();
        std::os::unix::fs::symlink("..", tree.join("up")).unwrap();
        let opened = open_path(&tree).unwrap();
        make_below(&opened, "run/deep/stub.conf".as_ref(), &Kind::File).unwrap();
        assert!(tree.join("run/deep/stub.conf").is_file());
        assert_eq!(make_below(&opened, "up/made".as_ref(), &Kind::Directory), Err(Errno::LOOP));
        assert_eq!(make_below(&opened, "up".as_ref(), &Kind::Link("..".into())), Ok(()));
        assert_eq!(make_below(&opened, "up".as_ref(), &Kind::Link("/".into())), Err(Errno::EXIST));
    }
}
