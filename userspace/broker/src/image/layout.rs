//! Finds the partitions to mount, by the types of the Discoverable Partitions Specification.

use std::env::consts::ARCH;

use super::gpt::{Partition, Table};
use super::{incompatible, unsigned};
use crate::refusal::{Refusal, Result};

/// The types of a partition, of its hash tree and of its signature.
type Kinds = [u128; 3];

/// Rust's name for an architecture, systemd's, and the types for `root` and for `usr`.
const ARCHITECTURES: [(&str, &str, [Kinds; 2]); 2] = [
    (
        "x86_64",
        "x86-64",
        [
            [
                0x4f68bce3_e8cd_4db1_96e7_fbcaf984b709,
                0x2c7357ed_ebd2_46d9_aec1_23d437ec2bf5,
                0x41092b05_9fc8_4523_994f_2def0408b176,
            ],
            [
                0x8484680c_9521_48c6_9c11_b0720656f69e,
                0x77ff5f63_e7b6_4633_acf4_1565b864c0e6,
                0xe7bb33fb_06cf_4e81_8273_e543b413e2e2,
            ],
        ],
    ),
    (
        "aarch64",
        "arm64",
        [
            [
                0xb921b045_1df0_41c3_af44_4c6f280d3fae,
                0xdf3300ce_d69f_4c92_978c_9bfb0f38d820,
                0x6db69de6_29f4_4758_a7a5_962190f00ce3,
            ],
            [
                0xb0e01050_ee5f_4390_949a_9101b17104e9,
                0x6e11a4e7_fbca_4ded_b9e9_e1a512bb664e,
                0xc23ce4ff_44bd_4b00_b2d4_b41b3419e02a,
            ],
        ],
    ),
];

/// A file system with what vouches for it.
pub(super) struct Volume<'a> {
    pub(super) designator: &'static str,
    pub(super) architecture: &'static str,
    pub(super) data: &'a Partition,
    pub(super) hashes: &'a Partition,
    pub(super) signature: &'a Partition,
}

/// The root and usr volumes for this machine: at least one of them.
pub(super) fn volumes(table: &Table) -> Result<Vec<Volume<'_>>> {
    let Some(&(_, architecture, kinds)) = ARCHITECTURES.iter().find(|(name, ..)| *name == ARCH) else {
        return Err(incompatible(format_args!("the broker knows no partition types for {ARCH}")));
    };
    let mut volumes = Vec::new();
    for (designator, kinds) in ["root", "usr"].into_iter().zip(kinds) {
        let [data, hashes, signature] = kinds.map(|kind| {
            let mut found = table.partitions.iter().filter(|partition| partition.kind == kind);
            match (found.next(), found.next()) {
                (only, None) => Ok(only),
                _ => {
                    let reason = format!("the image has more than one {designator} partition of a kind");
                    Err(Refusal::image("MultipleRootPartitionsFound", reason))
                }
            }
        });
        match (data?, hashes?, signature?) {
            (None, ..) => {}
            (Some(data), Some(hashes), Some(signature)) => {
                volumes.push(Volume { designator, architecture, data, hashes, signature });
            }
            (_, None, _) => return Err(unsigned(format_args!("the {designator} partition has no dm-verity hashes"))),
            (.., None) => return Err(unsigned(format_args!("the {designator} partition's root hash is not signed"))),
        }
    }
    if volumes.is_empty() {
        let reason = format!("the image has no root or usr partition for {architecture}");
        return Err(Refusal::image("RootPartitionNotFound", reason));
    }
    Ok(volumes)
}
