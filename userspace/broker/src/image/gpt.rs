//! Reads the partition table of an image that a client made. Nothing in it is trusted.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::{Bytes, incompatible};
use crate::refusal::Result;

/// The usual table has 128.
const MAX_ENTRIES: u32 = 1024;
const ENTRY_BYTES: usize = 128;

pub(super) struct Table {
    pub(super) sector_size: u64,
    pub(super) uuid: u128,
    pub(super) partitions: Vec<Partition>,
}

/// Its bytes lie within the image, and there is at least a sector of them.
#[derive(Clone, Debug)]
pub(super) struct Partition {
    pub(super) number: usize,
    pub(super) kind: u128,
    pub(super) uuid: u128,
    pub(super) label: String,
    pub(super) attributes: u64,
    pub(super) offset: u64,
    pub(super) size: u64,
}

pub(super) fn read(image: &File, image_size: u64) -> Result<Table> {
    let header_at = |sector_size| {
        let mut header = [0; 92];
        image.read_exact_at(&mut header, sector_size).ok()?;
        header.starts_with(b"EFI PART").then_some((sector_size, header))
    };
    let (sector_size, header) = [512, 1024, 2048, 4096].into_iter().find_map(header_at).ok_or_else(|| {
        let reason = "the image has no GPT partition table, so it has no signed root hash either";
        super::unsigned(reason)
    })?;
    let header = Bytes(&header);
    let count = header.u32(80);
    if count > MAX_ENTRIES || header.u32(84) as usize != ENTRY_BYTES {
        return Err(incompatible("the partition table is too large, or its entries have an unusual size"));
    }
    let mut entries = vec![0; count as usize * ENTRY_BYTES];
    image
        .read_exact_at(&mut entries, header.u64(72).saturating_mul(sector_size))
        .map_err(|_| incompatible("the partition table lies outside the image"))?;

    let used = (1..).zip(entries.chunks(ENTRY_BYTES).map(Bytes)).filter(|(_, entry)| guid(entry, 0) != 0);
    let partitions = used.map(|(number, entry)| {
        let (first, last) = (entry.u64(32), entry.u64(40));
        if first > last || last >= image_size / sector_size {
            return Err(incompatible(format_args!("partition {number} lies outside the image; was it cut short?")));
        }
        let label: Vec<_> =
            (56..ENTRY_BYTES).step_by(2).map(|at| entry.u16(at)).take_while(|&unit| unit != 0).collect();
        Ok(Partition {
            number,
            kind: guid(&entry, 0),
            uuid: guid(&entry, 16),
            label: String::from_utf16_lossy(&label),
            attributes: entry.u64(48),
            offset: first * sector_size,
            size: (last - first + 1) * sector_size,
        })
    });
    Ok(Table { sector_size, uuid: guid(&header, 56), partitions: partitions.collect::<Result<_>>()? })
}

/// As it is written out. On disk, the first three groups are little-endian.
fn guid(bytes: &Bytes<'_>, at: usize) -> u128 {
    u128::from(bytes.u32(at)) << 96
        | u128::from(bytes.u16(at + 4)) << 80
        | u128::from(bytes.u16(at + 6)) << 64
        | u128::from(bytes.u64(at + 8).swap_bytes())
}

pub(super) fn format_uuid(uuid: u128) -> String {
    let mut text = format!("{uuid:032x}");
    [20, 16, 12, 8].into_iter().for_each(|at| text.insert(at, '-'));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 8192;

    /// One partition, in sectors 4 to 7.
    fn image() -> Vec<u8> {
        let mut image = vec![0; SIZE as usize];
        image[512..520].copy_from_slice(b"EFI PART");
        (image[512 + 72], image[512 + 80], image[512 + 84]) = (2, 4, 128);
        image[1024..1040].copy_from_slice(&Vec::from_iter(1..=16));
        (image[1024 + 32], image[1024 + 40], image[1024 + 56]) = (4, 7, b'x');
        image
    }

    fn parse(bytes: &[u8]) -> Result<Table> {
        let file = File::from(rustix::fs::memfd_create("image", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
        file.write_all_at(bytes, 0).unwrap();
        read(&file, SIZE)
    }

    #[test]
    fn an_entry_is_read_with_its_mixed_byte_order() {
        let [partition] = &parse(&image()).unwrap().partitions[..] else { panic!("not one partition") };
        assert_eq!(format_uuid(partition.kind), "04030201-0605-0807-090a-0b0c0d0e0f10");
        assert_eq!((partition.offset, partition.size, partition.label.as_str()), (2048, 2048, "x"));
    }

    #[test]
    fn no_damage_yields_a_partition_outside_the_image() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for _ in 0..3000 {
            let mut bytes = image();
            for _ in 0..3 {
                let at = if random.bool() { random.usize(584..600) } else { random.usize(1024..1200) };
                bytes[at] = [0, 1, 0xff, random.u8(..)][random.usize(..4)];
            }
            match parse(&bytes) {
                Ok(table) => {
                    assert!(table.partitions.iter().all(|found| found.size > 0 && found.offset + found.size <= SIZE))
                }
                Err(_) => refused += 1,
            }
        }
        assert!((1..3000).contains(&refused));
    }
}
