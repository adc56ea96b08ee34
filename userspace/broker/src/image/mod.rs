//! `MountImage`: mounts a client's disk image, if a trusted key vouches for it.
//!
//! The kernel's file systems are not safe against crafted input, so none sees a byte that has not
//! passed dm-verity. That stays so if the client changes the file afterwards.

mod content;
mod designator;
mod gpt;
mod layout;
mod options;
mod policy;
mod signature;
mod verity;

use std::fmt::Display;
use std::fs::File;

use isons_sys::mount::{Mount, Restrict};
use isons_sys::ns::UserNs;
use isons_sys::{Call as _, in_child};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use serde_json::{Value, json};

pub(crate) use verity::remove_leftovers;

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::directory;
use crate::refusal::{Refusal, Result};
use designator::{Designator, Part, Tree};
use layout::{Span, VerityArguments, Volume};
use options::MountOptions;
use policy::Policy;
use signature::Signed;

const IMAGE: &str = "imageFileDescriptor";
const HASHES: &str = "verityDataFileDescriptor";
const ROOT_HASH: &str = "verityRootHash";
const SIGNATURE: &str = "verityRootHashSignature";

/// Those that can be mounted.
const FILE_SYSTEMS: [&str; 3] = ["erofs", "ext4", "squashfs"];

pub(crate) fn mount(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let image = File::from(call.descriptor(IMAGE)?);
    let namespace = call.optional_namespace(broker)?;
    let policy = Policy::parse(call.take::<Option<String>>("imagePolicy")?.as_deref().unwrap_or("*"))?;
    let hashes = call.has(HASHES).then(|| call.descriptor(HASHES).map(File::from)).transpose()?;
    let verity_arguments = take_verity_arguments(call)?;
    let options = MountOptions::take(call)?;
    // Nothing is ever writable, grown, shared or encrypted here, and no file in an image is looked at.
    for moot in ["readOnly", "growFileSystems", "veritySharing", "relaxExtensionReleaseChecks"] {
        call.flag(moot)?;
    }
    call.take::<Option<String>>("password")?;
    call.finish()?;
    if namespace.is_none() && !broker.host_mounts_for_all && !call.peer.is_root() {
        return Err(Refusal::denied(
            "only root may mount an image without a user namespace\n  \
             help: pass a namespace of your own, or have the administrator set `isons daemon --host-mounts all`",
        ));
    }

    let whole = readable(&image, IMAGE)?;
    let mut fields =
        json!({ "imagePolicy": policy::OURS, "imageSize": whole.size, "singleFileSystem": hashes.is_some() });
    let table;
    let volumes = if let Some(hashes) = &hashes {
        fields["sectorSize"] = 512.into();
        vec![layout::single_volume(whole, readable(hashes, HASHES)?, &verity_arguments, &policy)?]
    } else {
        table = gpt::read(&image, whole.size)?;
        fields["sectorSize"] = table.sector_size.into();
        fields["imageUuid"] = gpt::format_uuid(table.uuid).into();
        layout::volumes(&image, &table, &verity_arguments, &policy)?
    };
    let mut partitions = Vec::new();
    let mut fds = Vec::new();
    for volume in volumes {
        let device = verity::open(&volume, (call.peer.account, broker.limits.images))?;
        let file_system = content::file_system(device.file(), 0).filter(|name| FILE_SYSTEMS.contains(name));
        let file_system = file_system.ok_or_else(|| incompatible("the file system is not erofs, squashfs or ext4"))?;
        // Again, since only now are the bytes vouched for.
        policy.check_file_system(Designator::Tree(volume.tree, Part::Data), Some(file_system))?;
        let mount = mount_device(device.path(), file_system, options.of(volume.tree), namespace.as_ref())?;
        partitions.push(describe(&volume, file_system, fds.len()));
        fds.push(mount.into());
        let tree = volume.tree;
        let uid = call.peer.uid;
        let path = device.path();
        broker.log.note(call.peer.account, format_args!("mounted a signed {tree} partition for uid {uid} from {path}"));
    }
    fields["partitions"] = partitions.into();
    Ok(Answer { fields, fds })
}

fn take_verity_arguments(call: &mut Call) -> Result<VerityArguments> {
    let root_hash = call.take::<Option<String>>(ROOT_HASH)?.map(|text| text.to_ascii_lowercase());
    if root_hash.as_deref().is_some_and(|text| !signature::is_root_hash(text)) {
        return Err(Refusal::invalid(ROOT_HASH, "a root hash has at least 32 hexadecimal digits"));
    }
    let signed = call.take::<Option<String>>(SIGNATURE)?.map(|signature| {
        let signed = root_hash.as_ref().and_then(|root_hash| Signed::new(root_hash, &signature));
        signed.ok_or_else(|| {
            Refusal::invalid(SIGNATURE, "a signature is under 32 KiB, in base64, and needs verityRootHash")
        })
    });
    Ok(VerityArguments { signed: signed.transpose()?, root_hash })
}

fn mount_device(
    device: &str,
    file_system: &str,
    (wanted, options): (Restrict, &[String]),
    namespace: Option<&UserNs>,
) -> Result<Mount> {
    // Without an idmap, the image's set-id programs would be host root's.
    let restrict = Restrict { read_only: true, no_dev: true, no_suid: wanted.no_suid || namespace.is_none(), ..wanted };
    let source = format!("source={device}");
    let options: Vec<_> = [&*source, "ro"].into_iter().chain(options.iter().map(String::as_str)).collect();
    let mount = Mount::new(file_system, &options, restrict)?;
    if let Some(namespace) = namespace {
        directory::idmap(&mount, namespace)?;
    }
    Ok(in_child::seal(mount)?)
}

/// A `PartitionInfo`.
fn describe(volume: &Volume<'_>, file_system: &str, descriptor: usize) -> Value {
    let mut info = json!({
        "designator": volume.tree.to_string(),
        "writable": false,
        "growFileSystem": false,
        "fileSystemType": file_system,
        "size": volume.data.size,
        "offset": volume.data.offset,
        "mountFileDescriptor": descriptor,
        "mountPoint": [if volume.tree == Tree::Root { "/" } else { "/usr" }],
    });
    if let Some(partition) = volume.partition {
        info["partitionNumber"] = partition.number.into();
        info["architecture"] = designator::architecture().into();
        info["partitionUuid"] = gpt::format_uuid(partition.uuid).into();
        info["partitionLabel"] = partition.label.as_str().into();
    }
    info
}

/// A loop device reads the file with root's rights, so the caller must have opened it for reading.
fn readable<'a>(file: &'a File, parameter: &str) -> Result<Span<'a>> {
    let flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL).to("look at the image")?);
    let stat = file.metadata().to("look at the image")?;
    if !stat.is_file() || flags.intersects(OFlag::O_PATH | OFlag::O_WRONLY) {
        return Err(Refusal::invalid(parameter, "it must be a regular file, opened for reading"));
    }
    Ok(Span { file, offset: 0, size: stat.len() })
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
