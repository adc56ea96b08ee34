//! Reads a user namespace in the kernel's memory, without holding it.
//!
//! No hook that always runs sees a namespace die or get its map. So the daemon keeps addresses, and looks.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Mutex;

use aya::Ebpf;
use aya::maps::{Array, MapData};
use aya::programs::{RawTracePoint, RawTracePointRunOptions, TestRun};
use isons_bpf::Attempt as _;
use isons_ebpf_common::broker::{COPIED, EXTENT_BYTES, INLINE_EXTENTS, NOT_MAPPED, Window};
use isons_sys::btf::{BtfError, Field, KernelTypes};
use isons_sys::ns::UserNs;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use crate::{Error, lock};

const COPY: &str = "copy_memory";
const LOCATE: &str = "locate_namespace";
const ACTION: &str = "read a namespace in the kernel";

/// Where a namespace is, or was.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Place {
    pub(crate) address: u64,
    /// A number that no later namespace has, or 0 where the kernel keeps none.
    pub(crate) birth: u64,
}

/// A namespace that was alive when it was read.
pub(crate) struct Snapshot<'a> {
    inspector: &'a Inspector,
    bytes: Window,
}

pub(crate) struct Inspector {
    layout: Layout,
    /// The programs, and the window that they fill.
    programs: Mutex<(Ebpf, Array<MapData, Window>)>,
}

/// Fields of `struct user_namespace`.
pub(super) struct Layout {
    inode: Field,
    references: Field,
    birth: Option<Field>,
    /// For the uid map and the gid map, the number of extents and the extents.
    maps: [[Field; 2]; 2],
}

impl Layout {
    pub(super) fn find(types: &KernelTypes) -> Result<Self, BtfError> {
        let field = |path: &str| types.field("user_namespace", path);
        let map = |name| Ok([field(&format!("{name}.nr_extents"))?, field(&format!("{name}.extent"))?]);
        Ok(Self {
            inode: field("ns.inum")?,
            references: field("ns.count").or_else(|_| field("ns.__ns_ref"))?,
            // An isolated namespace is born with its maps, but also with an id space that is new.
            birth: field("ns.ns_id").or_else(|_| field("space")).ok(),
            maps: [map("uid_map")?, map("gid_map")?],
        })
    }

    fn length(&self) -> u32 {
        let fields = [self.inode, self.references].into_iter().chain(self.birth).chain(self.maps.into_iter().flatten());
        fields.map(|field| field.offset + field.size).max().unwrap_or_default()
    }
}

impl Inspector {
    /// Loads the two programs.
    pub(super) fn new(layout: Layout, mut ebpf: Ebpf) -> Result<Self, Error> {
        for name in [COPY, LOCATE] {
            program(&mut ebpf, name)?.load().to(ACTION)?;
        }
        let window = isons_bpf::take_map(&mut ebpf, "WINDOW")?;
        Ok(Self { layout, programs: Mutex::new((ebpf, window)) })
    }

    /// Where `namespace` is, and what it holds.
    pub(crate) fn locate(&self, namespace: &UserNs) -> Result<(Place, Snapshot<'_>), Error> {
        let misread = || Error::from(isons_sys::Error::new(ACTION, Errno::EPROTO));
        let window = self.run(LOCATE, [namespace.as_fd().as_raw_fd() as u64, 0])?.ok_or_else(misread)?;
        let address = number(&window, 0, 8);
        let snapshot = self.read(address, namespace.inode() as u32)?.ok_or_else(misread)?;
        Ok((Place { address, birth: snapshot.birth() }, snapshot))
    }

    /// The live namespace at `address`, if there is one and it has this inode.
    ///
    /// The memory may have been freed. The count of references then stays 0 until something else is there.
    pub(crate) fn read(&self, address: u64, inode: u32) -> Result<Option<Snapshot<'_>>, Error> {
        let snapshot = self.copy(address, self.layout.length())?.map(|bytes| Snapshot { inspector: self, bytes });
        Ok(snapshot.filter(|snapshot| {
            snapshot.field(self.layout.inode) == u64::from(inode) && snapshot.field(self.layout.references) != 0
        }))
    }

    fn copy(&self, address: u64, length: u32) -> Result<Option<Window>, Error> {
        self.run(COPY, [address, length.into()])
    }

    fn run(&self, name: &str, arguments: [u64; 2]) -> Result<Option<Window>, Error> {
        let mut options = RawTracePointRunOptions::new();
        options.args[..2].copy_from_slice(&arguments);
        let (ebpf, window) = &mut *lock(&self.programs);
        match program(ebpf, name)?.test_run(options).to(ACTION)?.return_value {
            COPIED => Ok(Some(window.get(&0, 0)?)),
            NOT_MAPPED => Ok(None),
            _ => Err(isons_sys::Error::new(ACTION, Errno::EPROTO).into()),
        }
    }
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut RawTracePoint, Error> {
    let program = ebpf.program_mut(name).ok_or_else(|| isons_sys::Error::new(ACTION, Errno::ENOENT))?;
    Ok(<&mut RawTracePoint>::try_from(program).to(ACTION)?)
}

impl Snapshot<'_> {
    pub(crate) fn birth(&self) -> u64 {
        self.inspector.layout.birth.map_or(0, |field| self.field(field))
    }

    pub(crate) fn has_uid_map(&self) -> bool {
        self.field(self.inspector.layout.maps[0][0]) != 0
    }

    /// The host's uids and gids that it maps.
    pub(crate) fn host_ids(&self) -> Result<Vec<Range<u32>>, Error> {
        let mut ids = Vec::new();
        for [length, extents] in self.inspector.layout.maps {
            let length = (self.field(length) as u32).min(size_of::<Window>() as u32 / EXTENT_BYTES);
            let elsewhere;
            let bytes = if length <= INLINE_EXTENTS {
                &self.bytes[extents.offset as usize..]
            } else {
                elsewhere = self.inspector.copy(number(&self.bytes, extents.offset, 8), length * EXTENT_BYTES)?;
                elsewhere.as_ref().map_or(&[][..], |window| window)
            };
            ids.extend(bytes.chunks_exact(EXTENT_BYTES as usize).take(length as usize).map(|extent| {
                let [first, count] = [4, 8].map(|at| number(extent, at, 4) as u32);
                first..first.saturating_add(count)
            }));
        }
        Ok(ids)
    }

    fn field(&self, field: Field) -> u64 {
        number(&self.bytes, field.offset, field.size)
    }
}

/// The number of 4 or 8 bytes at `offset`.
fn number(bytes: &[u8], offset: u32, size: u32) -> u64 {
    let bytes = bytes.get(offset as usize..).unwrap_or_default();
    match size {
        8 => bytes.first_chunk().map_or(0, |&word| u64::from_ne_bytes(word)),
        _ => bytes.first_chunk().map_or(0, |&word| u32::from_ne_bytes(word).into()),
    }
}
