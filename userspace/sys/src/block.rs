//! Read-only loop and device-mapper devices that go away with their last user.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::sys::stat::{major, minor};

use crate::{Call, Error, Result};

/// Part of a file as a block device, which is detached once nothing has it open.
#[derive(Debug)]
pub struct Loop(File);

/// `struct loop_config`, with the fields of its `loop_info64`.
#[repr(C)]
struct LoopConfig {
    fd: u32,
    block_size: u32,
    identity: [u64; 3],
    offset: u64,
    size_limit: u64,
    number_and_encryption: [u32; 3],
    flags: u32,
    rest: [u8; 240],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

impl Loop {
    /// Makes a read-only loop device of `size` bytes of `file`, from `offset` on.
    pub fn attach(file: impl AsFd, offset: u64, size: u64) -> Result<Self> {
        const GET_FREE: libc::Ioctl = 0x4c82;
        const CONFIGURE: libc::Ioctl = 0x4c0a;
        const READ_ONLY: u32 = 1;
        const AUTOCLEAR: u32 = 4;
        /// Others may take a free device between our asking for it and configuring it.
        const ATTEMPTS: usize = 64;

        let config = LoopConfig {
            fd: file.as_fd().as_raw_fd() as u32,
            block_size: 0,
            identity: [0; 3],
            offset,
            size_limit: size,
            number_and_encryption: [0; 3],
            flags: READ_ONLY | AUTOCLEAR,
            rest: [0; _],
        };
        let control = File::open("/dev/loop-control").to("open /dev/loop-control")?;
        for _ in 0..ATTEMPTS {
            // SAFETY: the request takes no argument.
            let number = unsafe { libc::ioctl(control.as_raw_fd(), GET_FREE) };
            let path = format!("/dev/loop{}", Errno::result(number).to("find a loop device")?);
            let device = match File::open(&path).to(format_args!("open {path}")) {
                Err(error) if error.errno() == Errno::ENXIO => continue,
                device => device?,
            };
            // SAFETY: the request reads one `struct loop_config`.
            match Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), CONFIGURE, &config) }) {
                Err(Errno::EBUSY) => {}
                done => return done.map(|_| Self(device)).to(format_args!("set up {path}")),
            }
        }
        Err(Error::new("find a loop device", Errno::EBUSY))
    }

    /// `MAJOR:MINOR`, as a device-mapper table names it.
    pub fn number(&self) -> Result<String> {
        let device = self.0.metadata().to("look at a loop device")?.rdev();
        Ok(format!("{}:{}", major(device), minor(device)))
    }
}

/// A device-mapper device. Once dropped, it is removed as soon as no mount uses it.
#[derive(Debug)]
pub struct Mapped {
    // Closed before `_name` asks for the removal, so that an unused device goes at once.
    device: File,
    path: String,
    _name: Name,
}

#[derive(Debug)]
struct Name(String);

impl Drop for Name {
    fn drop(&mut self) {
        // It may be gone already.
        let _ = Mapped::remove_when_unused(&self.0);
    }
}

const DM_CREATE: u8 = 3;
const DM_REMOVE: u8 = 4;
const DM_RESUME: u8 = 6;
const DM_LOAD: u8 = 9;
const DM_READ_ONLY: u32 = 1;
const DM_DEFERRED_REMOVE: u32 = 1 << 17;

impl Mapped {
    /// A device of one target, `sectors` of 512 bytes long.
    pub fn create(name: &str, sectors: u64, target: &str, parameters: &str) -> Result<Self> {
        let number = mapper(DM_CREATE, name, DM_READ_ONLY, &[]).to("make a mapper device")?;
        let name = Name(name.to_owned());
        // `struct dm_target_spec`: start, length, status and link, type. The parameters follow.
        let mut table = [0, sectors, 0].map(u64::to_ne_bytes).concat();
        table.extend(format!("{target:\0<16}{parameters}\0").bytes());
        mapper(DM_LOAD, &name.0, DM_READ_ONLY, &table).to(format_args!("load a {target} table"))?;
        mapper(DM_RESUME, &name.0, DM_READ_ONLY, &[]).to("start a mapper device")?;
        let path = format!("/dev/dm-{}", minor(number));
        let device = File::open(&path).to(format_args!("open {path}"))?;
        // From here on the kernel cleans up, even if we are killed.
        Self::remove_when_unused(&name.0)?;
        Ok(Self { device, path, _name: name })
    }

    /// Has the kernel remove the device `name` once nothing has it open.
    pub fn remove_when_unused(name: &str) -> Result<()> {
        mapper(DM_REMOVE, name, DM_DEFERRED_REMOVE, &[]).map(drop).to(format_args!("remove the mapper device {name}"))
    }

    /// The open device.
    pub fn file(&self) -> &File {
        &self.device
    }

    /// The path of its node.
    pub fn path(&self) -> &str {
        &self.path
    }
}

/// Sends a `struct dm_ioctl`, followed by at most one target. Returns the device's number.
fn mapper(command: u8, name: &str, flags: u32, table: &[u8]) -> nix::Result<u64> {
    const HEADER: usize = 312;
    const DEVICE_AT: usize = 40;
    const NAME_BYTES: usize = 128;

    if name.len() >= NAME_BYTES {
        return Err(Errno::ENAMETOOLONG);
    }
    let (size, targets) = ((HEADER + table.len()) as u32, u32::from(!table.is_empty()));
    // The interface's version, the sizes, and then fields up to and including the device's number.
    let words = [4, 0, 0, size, HEADER as u32, targets, 0, flags, 0, 0, 0, 0];
    let mut message = words.map(u32::to_ne_bytes).concat();
    message.extend(name.bytes());
    message.resize(HEADER, 0);
    message.extend(table);

    let flags = nix::fcntl::OFlag::O_RDWR | nix::fcntl::OFlag::O_CLOEXEC;
    let control = nix::fcntl::open("/dev/mapper/control", flags, nix::sys::stat::Mode::empty())?;
    let request = nix::request_code_readwrite!(0xfd, command, HEADER);
    // SAFETY: the kernel reads and writes at most the size that the message states.
    Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), request, message.as_mut_ptr()) })?;
    let device = message[DEVICE_AT..].first_chunk().ok_or(Errno::EPROTO)?;
    Ok(u64::from_ne_bytes(*device))
}

/// A key in the calling thread's keyring, where dm-verity looks for a root hash's signature.
#[derive(Debug)]
pub struct ThreadKey(libc::c_long);

impl ThreadKey {
    /// Adds a key that holds `payload` to this thread's keyring.
    pub fn add(description: &str, payload: &[u8]) -> Result<Self> {
        let action = "give the kernel a signature";
        let description = CString::new(description).map_err(|_| Errno::EINVAL).to(action)?;
        let (kind, ring) = (c"user".as_ptr(), libc::KEY_SPEC_THREAD_KEYRING);
        let (name, data) = (description.as_ptr(), payload.as_ptr());
        // SAFETY: two C strings, and a buffer with its length.
        let key = unsafe { libc::syscall(libc::SYS_add_key, kind, name, data, payload.len(), ring) };
        Errno::result(key).map(Self).to(action)
    }
}

impl Drop for ThreadKey {
    fn drop(&mut self) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::syscall(libc::SYS_keyctl, libc::KEYCTL_INVALIDATE, self.0) };
    }
}
