//! The record of a shift in progress: one file for each tree. Numbers are little-endian.
//!
//! ```text
//! header  MAGIC, finished (u8), the top's uid and gid once finished (u32 each), maps, label
//! batch   done (u8), records as one field
//! record  device, inode, birth (u64 each), uid, gid, mode (u32 each), three attributes as fields
//! field   length (u32), bytes
//! ```
//!
//! A batch is written before any of its inodes changes, and marked done after all have. A batch
//! that is cut short has therefore changed nothing, and is dropped.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufReader, ErrorKind, Read, Seek};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Mutex;

use crate::index::{Index, Place};
use crate::ownership::Ownership;
use crate::tree::{Key, Tree};
use crate::walk::lock;
use crate::{Error, Request, Result};

const MAGIC: &[u8] = b"isons shift journal 1\n";
const BATCH_HEADER_BYTES: u64 = 5;
const MIN_RECORD_BYTES: u64 = 48;

/// Far above a batch of the largest attributes.
const MAX_FIELD_BYTES: u32 = 1 << 26;

pub(crate) struct Journal {
    path: PathBuf,
    file: File,
    /// Where the next batch goes. `None` after a failed write, which may have left a part behind.
    end: Mutex<Option<u64>>,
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

struct Header {
    /// The top's owner at the end, if the shift has finished.
    finished: Option<(u32, u32)>,
    maps: Vec<u8>,
    label: Vec<u8>,
}

impl Journal {
    pub(crate) fn open(tree: &Tree, request: &Request<'_>) -> Result<Opened> {
        let path = request.journals.join(tree.journal_name());
        let file = match open_file(request, &path) {
            Err(error)
                if request.dry_run && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) =>
            {
                return Ok(Opened::Idle { journal: None, finished: None });
            }
            opened => opened.map_err(|reason| Error::Journal { journal: path.clone(), reason })?,
        };
        let mut journal = Self { path, file, end: Mutex::new(None), earlier: None };
        match journal.file.try_lock() {
            Err(TryLockError::Error(error)) => return Err(journal.fault(error)),
            // A shift that has just finished leaves us a lock on a deleted file.
            Ok(()) if journal.file.metadata().is_ok_and(|it| it.nlink() > 0) => {}
            _ => return Err(Error::Busy),
        }

        let maps = maps_text(request);
        match unless_cut_short(read_header(&mut &journal.file)).map_err(|error| journal.fault(error))? {
            Some(header) if header.finished.is_none() => {
                if header.maps != maps {
                    let label = String::from_utf8_lossy(&header.label).into_owned();
                    return Err(Error::Unfinished { label, journal: journal.path });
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

    /// Replaces what an idle journal holds with the start of this shift.
    pub(crate) fn begin(mut self, request: &Request<'_>) -> Result<Self> {
        let mut header = [MAGIC, &[0; 9]].concat();
        put_field(&mut header, &maps_text(request));
        put_field(&mut header, request.label.as_bytes());
        self.file.set_len(0).and_then(|()| self.file.write_all_at(&header, 0)).map_err(|error| self.fault(error))?;
        self.end = Mutex::new(Some(header.len() as u64));
        Ok(self)
    }

    /// Leaves an idle journal as it was found: gone, if opening made it.
    pub(crate) fn leave(self) -> Result<()> {
        if self.file.metadata().is_ok_and(|file| file.len() == 0) { self.remove() } else { Ok(()) }
    }

    /// Indexes the batches that follow the header.
    fn resume(&mut self, request: &Request<'_>) -> io::Result<()> {
        let mut index = Index::new(request.journals, self.file.metadata()?.len() / MIN_RECORD_BYTES)?;
        let mut reader = BufReader::new(&self.file);
        let mut end = reader.stream_position()?;
        let mut next = || Ok((take::<1>(&mut reader)? != [0], take_field(&mut reader)?));
        while let Some((done, records)) = unless_cut_short(next())? {
            end += BATCH_HEADER_BYTES + records.len() as u64;
            let mut rest = &records[..];
            while !rest.is_empty() {
                let offset = end - rest.len() as u64;
                index.insert(take_record(&mut rest)?.0, Place { offset, done })?;
            }
        }
        if !request.dry_run {
            self.file.set_len(end)?;
        }
        self.end = Mutex::new(Some(end));
        self.earlier = Some(index);
        Ok(())
    }

    pub(crate) fn is_resumed(&self) -> bool {
        self.earlier.is_some()
    }

    /// The ownership that an earlier attempt found, and whether that attempt completed the inode.
    pub(crate) fn earlier(&self, key: Key) -> Result<Option<(Ownership, bool)>> {
        let find = || {
            let Some(place) = self.earlier.as_ref().map(|index| index.get(key)).transpose()?.flatten() else {
                return Ok(None);
            };
            let mut reader = BufReader::with_capacity(256, ReadAt { file: &self.file, offset: place.offset });
            Ok(Some((take_record(&mut reader)?.1, place.done)))
        };
        find().map_err(|error| self.fault(error))
    }

    /// Writes a batch, and returns its position for [`Self::mark_done`].
    pub(crate) fn record<'a>(&self, inodes: impl Iterator<Item = (Key, &'a Ownership)>) -> Result<u64> {
        let mut records = Vec::new();
        inodes.for_each(|(key, ownership)| put_record(&mut records, key, ownership));
        let mut batch = vec![0];
        put_field(&mut batch, &records);

        let mut end = lock(&self.end);
        let position = end.take().ok_or_else(|| self.fault(io::Error::other("a write to it has failed")))?;
        self.file.write_all_at(&batch, position).map_err(|error| self.fault(error))?;
        *end = Some(position + batch.len() as u64);
        Ok(position)
    }

    pub(crate) fn mark_done(&self, batch: u64) -> Result<()> {
        self.file.write_all_at(&[1], batch).map_err(|error| self.fault(error))
    }

    pub(crate) fn remove(self) -> Result<()> {
        fs::remove_file(&self.path).map_err(|error| self.fault(error))
    }

    /// Keeps only the header. Were it deleted, a kill between now and our exit would make the
    /// caller run the shift again, and overlapping maps would move every id a second time.
    pub(crate) fn keep_as_finished(self, (uid, gid): (u32, u32)) -> Result<()> {
        let finish = || {
            self.file.write_all_at(&[&[1][..], &uid.to_le_bytes(), &gid.to_le_bytes()].concat(), MAGIC.len() as u64)?;
            let mut reader = ReadAt { file: &self.file, offset: 0 };
            read_header(&mut reader)?;
            self.file.set_len(reader.offset)
        };
        finish().map_err(|error| self.fault(error))
    }

    fn fault(&self, reason: io::Error) -> Error {
        match reason.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Error::BadJournal(self.path.clone()),
            _ => Error::Journal { journal: self.path.clone(), reason },
        }
    }
}

fn maps_text(Request { from, to, .. }: &Request<'_>) -> Vec<u8> {
    format!("{}\n{}\n{}\n{}", from.uid, from.gid, to.uid, to.gid).into_bytes()
}

fn open_file(request: &Request<'_>, path: &std::path::Path) -> io::Result<File> {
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

fn unless_cut_short<T>(read: io::Result<T>) -> io::Result<Option<T>> {
    match read {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        read => read.map(Some),
    }
}

fn read_header(reader: &mut impl Read) -> io::Result<Header> {
    let mut magic = Vec::new();
    reader.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
    if !MAGIC.starts_with(&magic) {
        return Err(ErrorKind::InvalidData.into());
    }
    let finished = take(reader)? != [0];
    let owner = (take_u32(reader)?, take_u32(reader)?);
    Ok(Header { finished: finished.then_some(owner), maps: take_field(reader)?, label: take_field(reader)? })
}

fn put_record(bytes: &mut Vec<u8>, key: Key, ownership: &Ownership) {
    bytes.extend([key.device, key.inode, key.birth].map(u64::to_le_bytes).as_flattened());
    bytes.extend([ownership.uid, ownership.gid, ownership.mode].map(u32::to_le_bytes).as_flattened());
    ownership.xattrs.iter().for_each(|value| put_field(bytes, value));
}

fn take_record(reader: &mut impl Read) -> io::Result<(Key, Ownership)> {
    let [device, inode, birth] = [take(reader)?, take(reader)?, take(reader)?].map(u64::from_le_bytes);
    let (uid, gid, mode) = (take_u32(reader)?, take_u32(reader)?, take_u32(reader)?);
    let xattrs = [take_field(reader)?, take_field(reader)?, take_field(reader)?];
    Ok((Key { device, inode, birth }, Ownership { uid, gid, mode, xattrs }))
}

fn put_field(bytes: &mut Vec<u8>, field: &[u8]) {
    bytes.extend((field.len() as u32).to_le_bytes());
    bytes.extend(field);
}

fn take_field(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let length = take_u32(reader)?;
    if length > MAX_FIELD_BYTES {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut field = vec![0; length as usize];
    reader.read_exact(&mut field).map(|()| field)
}

fn take_u32(reader: &mut impl Read) -> io::Result<u32> {
    take(reader).map(u32::from_le_bytes)
}

fn take<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use isons_idmap::Maps;

    use super::*;

    #[test]
    fn a_journal_cut_at_any_byte_keeps_its_whole_batches_and_takes_more() {
        let (top, journals, maps) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), Maps::default());
        let (directory, journals) = (top.path(), journals.path());
        let request = Request { directory, from: &maps, to: &maps, label: "", journals, dry_run: false, again: false };
        let tree = Tree::open(directory).unwrap();
        let open = || match Journal::open(&tree, &request).unwrap() {
            Opened::Resumed(journal) => journal,
            Opened::Idle { journal, .. } => journal.unwrap().begin(&request).unwrap(),
        };
        let key = |inode| Key { device: 0, inode, birth: 9 };
        let ownership = Ownership { uid: 1, gid: 2, mode: 0o4755, xattrs: [vec![3], vec![], vec![4, 5]] };
        let record = |journal: &Journal, inode| journal.record([(key(inode), &ownership)].into_iter()).unwrap();

        let journal = open();
        journal.mark_done(record(&journal, 1)).unwrap();
        let second = record(&journal, 2) as usize;
        let (path, whole) = (journal.path.clone(), fs::read(&journal.path).unwrap());
        drop(journal);
        for length in 0..=whole.len() {
            fs::write(&path, &whole[..length]).unwrap();
            record(&open(), 3);
            let journal = open();
            let found = [1, 2, 3].map(|inode| journal.earlier(key(inode)).unwrap());
            let expected = [(length >= second, true), (length == whole.len(), false), (true, false)];
            assert_eq!(found, expected.map(|(kept, done)| kept.then(|| (ownership.clone(), done))), "{length}");
        }

        fs::write(&path, "isons shift journal 2\n").unwrap();
        assert!(matches!(Journal::open(&tree, &request), Err(Error::BadJournal(_))));
    }
}
