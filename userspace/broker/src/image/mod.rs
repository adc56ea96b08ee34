//! `MountImage`: mounts a client's disk image, if a trusted key vouches for every block of it.
//!
//! The kernel's file systems are not safe against crafted input, so none sees a byte that has not
//! passed dm-verity. That stays so if the client changes the file afterwards.

mod gpt;
mod layout;
mod policy;
mod signature;
mod verity;

use std::fmt::Display;
use std::fs::File;
use std::os::unix::fs::FileExt;

use isons_sys::mount::{Mount, Restrict};
use isons_sys::{Call as _, errand};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use serde_json::json;

pub(crate) use verity::remove_leftovers;

use crate::broker::Broker;
use crate::call::{Answer, Call, NAMESPACE};
use crate::directory;
use crate::refusal::{Refusal, Result};

const IMAGE: &str = "imageFileDescriptor";

/// A file system's name, and the offset and bytes of its magic number.
const FILE_SYSTEMS: [(&str, u64, &[u8]); 3] =
    [("squashfs", 0, b"hsqs"), ("erofs", 1024, &[0xe2, 0xe1, 0xf5, 0xe0]), ("ext4", 1080, &[0x53, 0xef])];

pub(crate) fn mount(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let image = File::from(call.descriptor(IMAGE)?);
    let namespace = call.has(NAMESPACE).then(|| call.namespace()).transpose()?;
    let policy = call.take::<Option<String>>("imagePolicy")?.unwrap_or_else(|| "*".into());
    // Nothing is ever writable, grown, shared or encrypted here, and nobody is asked.
    for moot in ["readOnly", "growFileSystems", "veritySharing", "allowInteractiveAuthentication"] {
        call.flag(moot)?;
    }
    call.take::<Option<String>>("password")?;
    call.finish()?;

    let size = readable_size(&image)?;
    let table = gpt::read(&image, size)?;
    let (mut partitions, mut fds) = (Vec::new(), Vec::new());
    for volume in layout::volumes(&table)? {
        if !policy::allows(&policy, volume.designator)? {
            let reason = format!("the caller's policy allows no signed {} partition", volume.designator);
            return Err(Refusal::image("DeniedByImagePolicy", reason));
        }
        let device = verity::open(&image, &volume, (call.peer.account, broker.limits.images))?;
        let file_system = identify(device.file())?;
        // Without an idmap, the image's set-id programs would be host root's.
        let restrict = Restrict { read_only: true, no_dev: true, no_suid: namespace.is_none(), no_exec: false };
        let mount = Mount::new(file_system, &[&format!("source={}", device.path()), "ro"], restrict)?;
        if let Some(namespace) = &namespace {
            directory::idmap(&mount, namespace)?;
        }
        partitions.push(json!({
            "designator": volume.designator,
            "writable": false,
            "growFileSystem": false,
            "partitionNumber": volume.data.number,
            "architecture": volume.architecture,
            "partitionUuid": gpt::format_uuid(volume.data.uuid),
            "fileSystemType": file_system,
            "partitionLabel": volume.data.label,
            "size": volume.data.size,
            "offset": volume.data.offset,
            "mountFileDescriptor": fds.len(),
        }));
        fds.push(errand::seal(mount)?.into());
        let (part, uid, path) = (volume.designator, call.peer.uid, device.path());
        broker.log.note(call.peer.account, format_args!("mounted a signed {part} partition for uid {uid} from {path}"));
    }
    let fields = json!({
        "partitions": partitions,
        "imagePolicy": policy::OURS,
        "imageSize": size,
        "sectorSize": table.sector_size,
        "imageUuid": gpt::format_uuid(table.uuid),
    });
    Ok(Answer { fields, fds })
}

/// A loop device reads the file with root's rights, so the caller must have opened it for reading.
fn readable_size(image: &File) -> Result<u64> {
    let flags = OFlag::from_bits_retain(fcntl(image, FcntlArg::F_GETFL).to("look at the image")?);
    let stat = image.metadata().to("look at the image")?;
    if !stat.is_file() || flags.intersects(OFlag::O_PATH | OFlag::O_WRONLY) {
        return Err(Refusal::invalid(IMAGE, "the image must be a regular file, opened for reading"));
    }
    Ok(stat.len())
}

fn identify(device: &File) -> Result<&'static str> {
    let found = FILE_SYSTEMS.into_iter().find(|&(_, offset, magic)| {
        let mut bytes = vec![0; magic.len()];
        device.read_exact_at(&mut bytes, offset).is_ok() && bytes == magic
    });
    found.map(|(name, ..)| name).ok_or_else(|| incompatible("the file system is not erofs, squashfs or ext4"))
}

fn incompatible(reason: impl Display) -> Refusal {
    Refusal::image("IncompatibleImage", reason)
}

fn unsigned(reason: impl Display) -> Refusal {
    let help = "make the image with systemd-repart, with Verity=data, Verity=hash and Verity=signature";
    Refusal::image("DeniedByImagePolicy", format_args!("{reason}\n  help: {help}"))
}

fn verity_failure(reason: impl Display) -> Refusal {
    Refusal::image("VerityFailure", format_args!("{reason}\n  help: get a fresh copy of the image"))
}

/// Little-endian fields of a header. Callers use fixed offsets, in buffers of a fixed size.
struct Bytes<'a>(&'a [u8]);

impl Bytes<'_> {
    fn array<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    fn u16(&self, at: usize) -> u16 {
        u16::from_le_bytes(self.array(at))
    }

    fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.array(at))
    }

    fn u64(&self, at: usize) -> u64 {
        u64::from_le_bytes(self.array(at))
    }
}
