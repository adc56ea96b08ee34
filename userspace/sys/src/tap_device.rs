//! Tap devices.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::unistd::Uid;

use crate::{Call, Error, Result};

/// Makes an Ethernet tap whose frames carry a virtio header, as QEMU wants them. It goes with its descriptor,
/// unless the holder makes it persistent. Only `owner` can then open it again. EBUSY if the name is taken.
pub fn create(name: &str, owner: Uid) -> Result<OwnedFd> {
    let action = format_args!("make the tap {name}");
    if name.len() >= libc::IFNAMSIZ {
        return Err(Error::new(action, Errno::ENAMETOOLONG));
    }
    let device = File::options().read(true).write(true).open("/dev/net/tun").to("open /dev/net/tun")?;
    // SAFETY: it is made of numbers and of pointers, which may be null.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL) as i16;
    // SAFETY: the first request reads and writes one `struct ifreq`, and the second takes a number.
    unsafe {
        Errno::result(libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &mut request)).to(action)?;
        Errno::result(libc::ioctl(device.as_raw_fd(), libc::TUNSETOWNER, libc::c_ulong::from(owner.as_raw())))
            .to(action)?;
    }
    Ok(device.into())
}
