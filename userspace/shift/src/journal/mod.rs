//! The record of a shift in progress: one file for each tree.

mod format;
mod neighbours;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufReader, ErrorKind, Read, Seek};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use self::format::{BATCH_HEADER_BYTES, Batch, Header, MAGIC, MIN_RECORD_BYTES, take_record};
pub(crate) use self::neighbours::Neighbours;
use crate::index::Index;
use crate::ownership::Ownership;
use crate::tree::{Key, Tree};
use crate::walk::lock;
use crate::{Error, Request, Result};

pub(crate) struct Journal {
    path: PathBuf,
    file: File,
    /// Where the next batch goes. `None` after a failed write, which may have left a part behind.
    end: Mutex<Option<u64>>,
    /// False after a failed flush, which may have lost some records.
    is_sound: Mutex<bool>,
    /// The records of earlier attempts.
    earlier: Option<Index>,
}

/// What became of earlier attempts at the same request.
pub(crate) enum Opened {
    /// One is unfinished.
    Resumed(Journal),
    /// None is. A dry run has no journal to begin.
    Idle {
        journal: Option<Journal>,
        /// The top's owner at the end of the last, if it was kept as finished.
        finished: Option<(u32, u32)>,
    },
}

impl Opened {
    pub(crate) fn is_resumed(&self) -> bool {
        matches!(self, Self::Resumed(_))
    }

    pub(crate) fn finished(&self) -> Option<(u32, u32)> {
        if let Self::Idle { finished, .. } = self { *finished } else { None }
    }

    /// Replaces what an idle journal holds with the start of this shift.
    pub(crate) fn begin(self, request: &Request<'_>) -> Result<Option<Journal>> {
        match self {
            Self::Resumed(journal) => Ok(Some(journal)),
            Self::Idle { journal: None, .. } => Ok(None),
            Self::Idle { journal: Some(mut journal), .. } => {
                journal.begin(request).map_err(|error| journal.fault(error))?;
                Ok(Some(journal))
            }
        }
    }

    /// Leaves the journal as it was found: gone, if opening made it.
    pub(crate) fn leave(self) -> Result<()> {
        match self {
            Self::Idle { journal: Some(new), .. } if new.file.metadata().is_ok_and(|it| it.len() == 0) => new.remove(),
            _ => Ok(()),
        }
    }
}

impl Journal {
    pub(crate) fn open(tree: &Tree, request: &Request<'_>) -> Result<Opened> {
        let first = Some(request.journals.join(tree.first_journal_name())).filter(|path| path.exists());
        let path = first.unwrap_or_else(|| request.journals.join(tree.journal_name()));
        let file = match open_file(request, &path) {
            Err(error)
                if request.dry_run && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) =>
            {
                return Ok(Opened::Idle { journal: None, finished: None });
            }
            opened => opened.map_err(|reason| Error::Journal { journal: path.clone(), reason })?,
        };
        let mut journal = Self { path, file, end: Mutex::new(None), is_sound: Mutex::new(true), earlier: None };
        match journal.file.try_lock() {
            Err(TryLockError::Error(error)) => return Err(journal.fault(error)),
            // A shift that has just finished leaves us a lock on a deleted file.
            Ok(()) if journal.file.metadata().is_ok_and(|it| it.nlink() > 0) => {}
            _ => return Err(Error::Busy),
        }

        let maps = maps_text(request);
        match Header::read(&mut &journal.file).map_err(|error| journal.fault(error))? {
            Some(header) if header.finished.is_none() => {
                if header.maps != maps {
                    return Err(unfinished(request.directory, &header, journal.path));
                }
                journal.resume(request).map_err(|error| journal.fault(error))?;
                Ok(Opened::Resumed(journal))
            }
            header => Ok(Opened::Idle {
                journal: Some(journal).filter(|_| !request.dry_run),
                finished: header.filter(|header| header.maps == maps).and_then(|header| header.finished),
            }),
        }
    }

    fn begin(&mut self, request: &Request<'_>) -> io::Result<()> {
        let header = Header { finished: None, maps: maps_text(request), label: request.label.into() };
        let start = [header.bytes(), Batch::bytes([])].concat();
        self.file.set_len(0)?;
        self.file.write_all_at(&start, 0)?;
        self.file.sync_all()?;
        // The journal's name, and those of the directories that may have been made for it.
        request.journals.ancestors().take(3).try_for_each(|directory| File::open(directory)?.sync_all())?;
        self.end = Mutex::new(Some(start.len() as u64));
        Ok(())
    }

    /// Indexes the batches that follow the header.
    fn resume(&mut self, request: &Request<'_>) -> io::Result<()> {
        let mut index = Index::new(request.journals, self.file.metadata()?.len() / MIN_RECORD_BYTES)?;
        let mut reader = BufReader::new(&self.file);
        let mut end = reader.stream_position()?;
        let mut is_checked = false;
        while let Some(batch) = Batch::read(&mut reader, is_checked)? {
            let end_of_records = end + BATCH_HEADER_BYTES + batch.records.len() as u64;
            let mut rest = &batch.records[..];
            while !rest.is_empty() {
                let offset = end_of_records - rest.len() as u64;
                index.insert(take_record(&mut rest)?.0, offset)?;
            }
            is_checked = batch.is_checked;
            end = reader.stream_position()?;
        }
        if !request.dry_run {
            let mark = if is_checked { Vec::new() } else { Batch::bytes([]) };
            self.file.set_len(end)?;
            self.file.write_all_at(MAGIC, 0)?;
            self.file.write_all_at(&mark, end)?;
            self.file.sync_all()?;
            end += mark.len() as u64;
        }
        self.end = Mutex::new(Some(end));
        self.earlier = Some(index);
        Ok(())
    }

    pub(crate) fn is_resumed(&self) -> bool {
        self.earlier.is_some()
    }

    /// The ownership that an earlier attempt found. A power failure may have undone any of that attempt's changes.
    pub(crate) fn earlier(&self, key: Key) -> Result<Option<Ownership>> {
        let find = || {
            let Some(offset) = self.earlier.as_ref().map(|index| index.get(key)).transpose()?.flatten() else {
                return Ok(None);
            };
            let mut reader = BufReader::with_capacity(256, ReadAt { file: &self.file, offset });
            Ok(Some(take_record(&mut reader)?.1))
        };
        find().map_err(|error| self.fault(error))
    }

    /// Writes a batch. Its inodes may change after the next [`Self::flush`].
    pub(crate) fn record<'a>(&self, inodes: impl IntoIterator<Item = (Key, &'a Ownership)>) -> Result<()> {
        let batch = Batch::bytes(inodes);
        let mut end = lock(&self.end);
        let position = end.take().ok_or_else(|| self.broken())?;
        self.file.write_all_at(&batch, position).map_err(|error| self.fault(error))?;
        *end = Some(position + batch.len() as u64);
        Ok(())
    }

    pub(crate) fn flush(&self) -> Result<()> {
        // The kernel reports a lost write only once, so no two threads may ask at a time.
        let mut is_sound = lock(&self.is_sound);
        if !std::mem::take(&mut *is_sound) {
            return Err(self.broken());
        }
        self.file.sync_data().map_err(|error| self.fault(error))?;
        *is_sound = true;
        Ok(())
    }

    pub(crate) fn remove(self) -> Result<()> {
        fs::remove_file(&self.path).map_err(|error| self.fault(error))
    }

    /// Keeps only the header. Were it deleted, a kill between now and our exit would make the
    /// caller run the shift again, and overlapping maps would move every id a second time.
    pub(crate) fn keep_as_finished(self, owner: (u32, u32)) -> Result<()> {
        let finish = || {
            let header = Header::read(&mut ReadAt { file: &self.file, offset: 0 })?.ok_or(ErrorKind::InvalidData)?;
            let header = Header { finished: Some(owner), ..header }.bytes();
            self.file.write_all_at(&header, 0)?;
            // An unfinished journal without its records would have every id moved again.
            self.file.sync_data()?;
            self.file.set_len(header.len() as u64)
        };
        finish().map_err(|error| self.fault(error))
    }

    fn broken(&self) -> Error {
        self.fault(io::Error::other("a write to it has failed"))
    }

    fn fault(&self, reason: io::Error) -> Error {
        fault(&self.path, reason)
    }
}

fn fault(journal: &Path, reason: io::Error) -> Error {
    match reason.kind() {
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Error::BadJournal(journal.into()),
        _ => Error::Journal { journal: journal.into(), reason },
    }
}

fn unfinished(directory: &Path, header: &Header, journal: PathBuf) -> Error {
    Error::Unfinished { directory: directory.into(), label: String::from_utf8_lossy(&header.label).into(), journal }
}

fn maps_text(Request { from, to, .. }: &Request<'_>) -> Vec<u8> {
    format!("{}\n{}\n{}\n{}", from.uid, from.gid, to.uid, to.gid).into_bytes()
}

fn open_file(request: &Request<'_>, path: &Path) -> io::Result<File> {
    if request.dry_run {
        return File::open(path);
    }
    request.journals.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(0o700).create(request.journals)?;
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Reads without moving the position that threads share.
struct ReadAt<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&length| self.offset += length as u64)
    }
}
