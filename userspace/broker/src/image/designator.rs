//! What a partition is for, by the types of the Discoverable Partitions Specification.

use std::env::consts::ARCH;
use std::fmt::{self, Display};

/// The name under which an image policy knows a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Designator {
    /// `root` or `usr`, or its hashes or its signature.
    Tree(Tree, Part),
    /// Any other, with its name and type. The broker mounts none of these.
    Other(&'static str, u128),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tree {
    Root,
    Usr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Data,
    Hashes,
    Signature,
}

pub(super) const TREES: [Tree; 2] = [Tree::Root, Tree::Usr];
pub(super) const ESP: Designator = Designator::Other("esp", 0xc12a7328_f81f_11d2_ba4b_00a0c93ec93b);

const OTHERS: [Designator; 7] = [
    Designator::Other("home", 0x933ac7e1_2eb4_4f13_b844_0e14e2aef915),
    Designator::Other("srv", 0x3b8f8425_20e0_4f3b_907f_1a25a76f98e8),
    ESP,
    Designator::Other("xbootldr", 0xbc13c2ff_59e6_4262_a352_b275fd6f7172),
    Designator::Other("swap", 0x0657fd6d_a4ab_43c4_84e5_0933c84b4f4f),
    Designator::Other("tmp", 0x7ec6f557_3bc5_4aca_b293_16ef5df639d1),
    Designator::Other("var", 0x4d21b016_b534_45c2_a9fb_5c16e091fd2d),
];

/// Rust's name for an architecture, systemd's, and the type of each [`Part`] of each [`Tree`].
const ARCHITECTURES: [(&str, &str, [[u128; 3]; 2]); 2] = [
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

/// systemd's name for this machine's architecture.
pub(super) fn architecture() -> &'static str {
    ARCHITECTURES.iter().find(|(name, ..)| *name == ARCH).map_or(ARCH, |(_, name, _)| name)
}

impl Designator {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let parts = |tree| [Part::Data, Part::Hashes, Part::Signature].map(|part| Self::Tree(tree, part));
        TREES.into_iter().flat_map(parts).chain(OTHERS)
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::all().find(|designator| designator.to_string() == name)
    }

    /// Its partition type on this machine.
    pub(super) fn partition_type(self) -> Option<u128> {
        match self {
            Self::Tree(tree, part) => {
                let (.., types) = ARCHITECTURES.iter().find(|(name, ..)| *name == ARCH)?;
                Some(types[tree as usize][part as usize])
            }
            Self::Other(_, kind) => Some(kind),
        }
    }
}

impl Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["root", "usr"][*self as usize])
    }
}

impl Display for Designator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Tree(tree, part) => write!(f, "{tree}{}", ["", "-verity", "-verity-sig"][part as usize]),
            Self::Other(name, _) => f.write_str(name),
        }
    }
}
