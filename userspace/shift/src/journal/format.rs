//! The bytes of a journal. Numbers are little-endian.
//!
//! ```text
//! header  MAGIC, finished (u8), the top's uid and gid once finished (u32 each), maps, label
//! batch   CHECKED, records as one field, their CRC-32 (u32)
//! record  device, inode, birth (u64 each), uid, gid, mode (u32 each), three attributes as fields
//! field   length (u32), bytes
//! ```
//!
//! A batch is on disk, with every batch before it, before any change that could not be finished without it. One that is
//! cut short or garbled is therefore dropped, with all that follows.
//!
//! In version 1, a batch starts with 0 or 1 and has no checksum. Such a journal becomes one of version 2 by getting the
//! new MAGIC and an empty batch, so those batches are read only before the first checked one.

use std::io::{self, ErrorKind, Read};

use crate::ownership::Ownership;
use crate::tree::Key;

pub(super) const MAGIC: &[u8] = b"isons shift journal 2\n";
const MAGIC_1: &[u8] = b"isons shift journal 1\n";
const CHECKED: u8 = 2;
/// What comes before a batch's records.
pub(super) const BATCH_HEADER_BYTES: u64 = 5;
pub(super) const MIN_RECORD_BYTES: u64 = 48;

/// Far above a batch of the largest attributes.
const MAX_FIELD_BYTES: u32 = 1 << 26;

pub(super) struct Header {
    /// The top's owner at the end, if the shift has finished.
    pub(super) finished: Option<(u32, u32)>,
    pub(super) maps: Vec<u8>,
    pub(super) label: Vec<u8>,
}

pub(super) struct Batch {
    pub(super) records: Vec<u8>,
    pub(super) is_checked: bool,
}

impl Header {
    pub(super) fn bytes(&self) -> Vec<u8> {
        let (uid, gid) = self.finished.unwrap_or_default();
        let mut bytes = [MAGIC, &[self.finished.is_some().into()], &uid.to_le_bytes(), &gid.to_le_bytes()].concat();
        put_field(&mut bytes, &self.maps);
        put_field(&mut bytes, &self.label);
        bytes
    }

    /// `None` if it is cut short, or if a power failure has left only zeros of it.
    pub(super) fn read(reader: &mut impl Read) -> io::Result<Option<Self>> {
        let mut magic = Vec::new();
        reader.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if magic.iter().all(|&byte| byte == 0) {
            return Ok(None);
        }
        if !MAGIC.starts_with(&magic) && !MAGIC_1.starts_with(&magic) {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut rest = || {
            let finished = take(reader)? != [0];
            let owner = (take_u32(reader)?, take_u32(reader)?);
            Ok(Self { finished: finished.then_some(owner), maps: take_field(reader)?, label: take_field(reader)? })
        };
        match rest() {
            Err::<_, io::Error>(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            header => header.map(Some),
        }
    }
}

impl Batch {
    pub(super) fn bytes<'a>(inodes: impl IntoIterator<Item = (Key, &'a Ownership)>) -> Vec<u8> {
        let mut records = Vec::with_capacity(4096);
        inodes.into_iter().for_each(|(key, ownership)| put_record(&mut records, key, ownership));
        let mut bytes = vec![CHECKED];
        put_field(&mut bytes, &records);
        bytes.extend(crc32fast::hash(&records).to_le_bytes());
        bytes
    }

    /// `None` at the end of those that are whole.
    pub(super) fn read(reader: &mut impl Read, must_be_checked: bool) -> io::Result<Option<Self>> {
        let mut read = || {
            let is_checked = take(reader)? == [CHECKED];
            let records = take_field(reader)?;
            let is_whole = if is_checked { take_u32(reader)? == crc32fast::hash(&records) } else { !must_be_checked };
            Ok(is_whole.then_some(Self { records, is_checked }))
        };
        read().or_else(|error: io::Error| match error.kind() {
            ErrorKind::UnexpectedEof => Ok(None),
            ErrorKind::InvalidData if must_be_checked => Ok(None),
            _ => Err(error),
        })
    }
}

fn put_record(bytes: &mut Vec<u8>, key: Key, ownership: &Ownership) {
    bytes.extend([key.device, key.inode, key.birth].map(u64::to_le_bytes).as_flattened());
    bytes.extend([ownership.uid, ownership.gid, ownership.mode].map(u32::to_le_bytes).as_flattened());
    ownership.xattrs.iter().for_each(|value| put_field(bytes, value));
}

pub(super) fn take_record(reader: &mut impl Read) -> io::Result<(Key, Ownership)> {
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
