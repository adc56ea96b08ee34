//! The caller's mounts, with their ids and their file systems' options.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use crate::mount::unescape;
use crate::{Call, Result};

/// One mount.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry {
    /// As `statx` reports it for a file on the mount.
    pub id: u64,
    /// The directory that is mounted, within its file system.
    pub root: PathBuf,
    /// Where it is mounted.
    pub mount_point: PathBuf,
    /// Such as `overlay`.
    pub fs_type: OsString,
    /// The file system's own options, each `key` or `key=value`.
    pub options: Vec<OsString>,
}

/// Reads /proc/self/mountinfo.
pub fn read() -> Result<Vec<Entry>> {
    let text = fs::read("/proc/self/mountinfo").to("read /proc/self/mountinfo")?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<Entry> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let (root, mount_point) = (unescape(fields.nth(2)?).into(), unescape(fields.next()?).into());
    let mut fields = fields.skip_while(|field| field != b"-");
    let fs_type = unescape(fields.nth(1)?);
    // An SELinux context keeps its commas, between quotes.
    let mut quoted = false;
    let options = fields.nth(1)?.split(|&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    });
    Some(Entry { id, root, mount_point, fs_type, options: options.map(unescape).collect() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_may_hold_a_comma() {
        let line = br#"40 25 0:4 / /a\040b rw shared:1 - overlay none rw,context="s0:c1,c2",upperdir=/x\054y"#;
        let entry = parse(line).unwrap();
        assert_eq!((entry.id, entry.mount_point.to_str()), (40, Some("/a b")));
        assert_eq!(entry.options, ["rw", r#"context="s0:c1,c2""#, "upperdir=/x,y"]);
    }
}
