//! Reading directories.
//!
//! A walk that looks at each file would wait for the server twice for each. So on NFS, whose own attributes are seconds
//! old, a thread that has that habit gets them with the names, and the kernel trusts those for a moment. That is all
//! that the relay ever lets it cache, and opening a file checks its name again.

use std::collections::{HashMap, VecDeque};
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, FileType, RawDir, SeekFrom, StatxFlags};
use rustix::io::Result;
use zerocopy::IntoBytes;

use crate::lock;
use crate::nodes::Identity;
use crate::volume::Call;
use crate::wire::{Dirent, EntryOut, TransferIn, is_entry};

const TRUSTED_FOR: Duration = Duration::from_millis(100);

/// The kernel starts counting only when it reads the answer, and counts in ticks.
const MARGIN: Duration = Duration::from_secs(1);

/// How many of a listing's files a thread must look up to have the habit.
const HABIT: u32 = 4;

/// Threads are forgotten all at once when there are this many.
const REMEMBERED: usize = 512;

/// Where an open directory has been read to. Seeking makes NFS search its listing from the start.
#[derive(Default)]
pub(crate) struct Cursor {
    offset: u64,
    ahead: VecDeque<(Dirent, CString)>,
}

impl Cursor {
    fn seek(&mut self, directory: &OwnedFd, offset: u64) -> Result<()> {
        if offset != self.offset || offset == 0 {
            fs::seek(directory, SeekFrom::Start(offset))?;
            *self = Self { offset, ahead: VecDeque::new() };
        }
        Ok(())
    }

    fn peek(&mut self, directory: &OwnedFd) -> Result<Option<&(Dirent, CString)>> {
        if self.ahead.is_empty() {
            let mut buffer = [MaybeUninit::uninit(); 32 << 10];
            let mut entries = RawDir::new(directory, &mut buffer);
            while let Some(entry) = entries.next().transpose()? {
                let name = entry.file_name().to_owned();
                let kind = Some(entry.file_type()).filter(|kind| *kind != FileType::Unknown);
                let dirent = Dirent {
                    inode: entry.ino(),
                    next: entry.next_entry_cookie(),
                    name_length: name.count_bytes() as u32,
                    kind: kind.map_or(0, |kind| kind.as_raw_mode() >> 12),
                };
                self.ahead.push_back((dirent, name));
                if entries.is_buffer_empty() {
                    break;
                }
            }
        }
        Ok(self.ahead.front())
    }

    fn advance(&mut self) {
        self.offset = self.ahead.pop_front().map_or(self.offset, |(dirent, _)| dirent.next);
    }
}

/// For each thread, the directory that it has last listed, and how many files it has looked up in such a one.
#[derive(Default)]
pub(crate) struct Habits(Mutex<HashMap<u32, (u64, u32)>>);

impl Habits {
    pub(crate) fn note_lookup(&self, thread: u32, directory: u64, found: &EntryOut) {
        if let Some((listed, lookups)) = lock(&self.0).get_mut(&thread)
            && *listed == directory
            && !FileType::from_raw_mode(found.attributes.mode).is_dir()
        {
            *lookups = lookups.saturating_add(1);
        }
    }

    /// Returns whether the thread has the habit.
    fn note_listing(&self, thread: u32, directory: u64) -> bool {
        let mut threads = lock(&self.0);
        if threads.len() >= REMEMBERED {
            threads.clear();
        }
        let (listed, lookups) = threads.entry(thread).or_default();
        *listed = directory;
        *lookups >= HABIT
    }
}

impl Call<'_> {
    /// With `has_entries`, each name comes after the room for its attributes.
    pub(crate) fn list(&self, wanted: &TransferIn, has_entries: bool) -> Result<Vec<u8>> {
        let opened = self.volume.enter(wanted.handle)?;
        let has_habit = has_entries && self.volume.habits.note_listing(self.header.thread, self.header.node);
        let trusted_until = (has_habit && self.may_search()?).then(|| Instant::now() + TRUSTED_FOR + MARGIN);
        let mut cursor = lock(&opened.cursor);
        cursor.seek(&opened.file, wanted.offset)?;
        let fixed = size_of::<Dirent>() + usize::from(has_entries) * size_of::<EntryOut>();
        let mut listing = Vec::with_capacity(wanted.size as usize);
        loop {
            let (dirent, name) = match cursor.peek(&opened.file) {
                Ok(Some(next)) => next,
                Err(errno) if listing.is_empty() => return Err(errno),
                _ => return Ok(listing),
            };
            let end = (listing.len() + fixed + name.count_bytes()).next_multiple_of(8);
            if end > wanted.size as usize {
                return Ok(listing);
            }
            if has_entries {
                let entry = trusted_until.and_then(|until| self.vouch_for(&opened.file, name, until));
                listing.extend_from_slice(entry.unwrap_or_default().as_bytes());
            }
            listing.extend_from_slice(dirent.as_bytes());
            listing.extend_from_slice(name.as_bytes());
            listing.resize(end, 0);
            cursor.advance();
        }
    }

    /// Only for a regular file: a path must not lead through what the server has not just checked.
    fn vouch_for(&self, directory: &OwnedFd, name: &CStr, until: Instant) -> Option<EntryOut> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let status = is_entry(name).then(|| fs::statx(directory, name, flags, StatxFlags::BASIC_STATS))?.ok()?;
        let identity = Some(Identity::of(&status)).filter(|it| it.kind().is_file())?;
        let mut nodes = self.volume.nodes();
        let (number, node) = nodes.remember(self.place(name), identity);
        node.trusted_until = Some(until);
        Some(EntryOut {
            node: number,
            valid_nanoseconds: [TRUSTED_FOR.subsec_nanos(); 2],
            attributes: self.volume.attributes(&status),
            ..EntryOut::default()
        })
    }
}
