//! The path of a cgroup, which is how the guard knows a service: its id changes with each restart.

/// A cgroup v2 path that ends in `/`, laid out as a key of a longest-prefix-match map: the length in
/// bits as a `u32`, then the text, padded with NULs. All zeros is an unknown cgroup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct CgroupPath([u64; 32]);

impl CgroupPath {
    /// Longer paths are cut.
    pub const CAPACITY: usize = 252;
    pub const UNKNOWN: Self = Self([0; 32]);
    pub const ROOT: Self = {
        let ([a, b, c, d], mut words) = (Self::HEADER, [0; 32]);
        words[0] = u64::from_ne_bytes([a, b, c, d, b'/', 0, 0, 0]);
        Self(words)
    };
    const HEADER: [u8; 4] = (Self::CAPACITY as u32 * 8).to_ne_bytes();

    /// Keeps as much of `text` as fits.
    pub fn new(text: &[u8]) -> Self {
        let mut bytes = Self::HEADER.iter().chain(text).copied();
        Self(core::array::from_fn(|_| u64::from_ne_bytes(core::array::from_fn(|_| bytes.next().unwrap_or(0)))))
    }

    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.0.into_iter().flat_map(u64::to_ne_bytes).skip(4).take_while(|&byte| byte != 0)
    }

    /// Whether the path is known, and was not cut.
    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        self.0[0] != 0 && self.0[31].to_ne_bytes()[7] == 0
    }

    /// Whether both are certainly one cgroup.
    #[inline(never)]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.is_whole() && self.0.iter().zip(&other.0).take_while(|&(a, b)| a | b != 0).all(|(a, b)| a == b)
    }
}
