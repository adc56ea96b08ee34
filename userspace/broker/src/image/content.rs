//! What a partition holds, by its magic number.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::Value;

/// The file systems that an image policy can name, each with the offset and bytes of a magic number.
const MAGIC: [(&str, u64, &[u8]); 8] = [
    ("squashfs", 0, b"hsqs"),
    ("xfs", 0, b"XFSB"),
    ("erofs", 1024, &[0xe2, 0xe1, 0xf5, 0xe0]),
    ("f2fs", 1024, &[0x10, 0x20, 0xf5, 0xf2]),
    ("ext4", 1080, &[0x53, 0xef]),
    ("btrfs", 0x10040, b"_BHRfS_M"),
    ("vfat", 54, b"FAT1"),
    ("vfat", 82, b"FAT32"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// With its file system, if that is one of those above.
    Plain(Option<&'static str>),
    Encrypted {
        with_integrity: bool,
    },
}

fn has(file: &File, offset: u64, magic: &[u8]) -> bool {
    let mut bytes = vec![0; magic.len()];
    file.read_exact_at(&mut bytes, offset).is_ok() && bytes == magic
}

pub(super) fn file_system_named(name: &str) -> Option<&'static str> {
    MAGIC.into_iter().map(|(known, ..)| known).find(|known| *known == name)
}

pub(super) fn file_system(file: &File, start: u64) -> Option<&'static str> {
    MAGIC.into_iter().find(|&(_, offset, magic)| has(file, start + offset, magic)).map(|(name, ..)| name)
}

pub(super) fn probe(file: &File, start: u64) -> Content {
    if !has(file, start, b"LUKS\xba\xbe") {
        return Content::Plain(file_system(file, start));
    }
    // In LUKS2, JSON follows a header of 4 KiB. This is its usual room.
    let mut text = vec![0; 12 * 1024];
    let read = file.read_exact_at(&mut text, start + 4096).ok();
    let json: Option<Value> = read.and_then(|()| serde_json::from_slice(text.split(|&byte| byte == 0).next()?).ok());
    let segments = json.as_ref().and_then(|json| json["segments"].as_object()).filter(|all| !all.is_empty());
    Content::Encrypted {
        with_integrity: segments.is_some_and(|all| all.values().all(|it| it["integrity"].is_object())),
    }
}
