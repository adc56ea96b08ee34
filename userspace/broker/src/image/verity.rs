//! Sets up dm-verity over a file system and its hashes.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use isons_sys::Call as _;
use isons_sys::block::{Loop, Mapped, ThreadKey};
use nix::errno::Errno;

use super::designator::Tree;
use super::layout::{Span, Volume};
use super::signature::Signed;
use super::{Bytes, verity_failure};
use crate::lock;
use crate::refusal::{Refusal, Result};

/// A device is named this, then its user's uid, then a random number.
const PREFIX: &str = "isons-image-";
/// How much of a file system is read before it is mounted.
const CHECKED_BYTES: u64 = 2 << 20;

/// The header of the hash partition. It is not signed, but with any wrong value no hash matches.
struct Superblock {
    algorithm: &'static str,
    data_block: u64,
    hash_block: u64,
    blocks: u64,
    salt: String,
}

impl Superblock {
    fn read(volume: &Volume<'_>) -> Result<Self> {
        let mut bytes = [0; 512];
        volume.hashes.file.read_exact_at(&mut bytes, volume.hashes.offset).to("read the hashes")?;
        let header = Bytes(&bytes);
        // The signed hash's length settles the algorithm, so that the image cannot pick a weak one.
        let algorithm = match volume.signed.root_hash.len() {
            64 => "sha256",
            128 => "sha512",
            _ => return Err(verity_failure("the root hash is neither SHA-256 nor SHA-512")),
        };
        let salt = bytes[88..344].get(..header.u16(80).into());
        let [data_block, hash_block] = [64, 68].map(|at| u64::from(header.u32(at)));
        let blocks = header.u64(72);
        let valid = bytes.starts_with(b"verity\0\0\x01\0\0\0\x01\0\0\0")
            && bytes[32..].starts_with(format!("{algorithm}\0").as_bytes())
            && [data_block, hash_block].iter().all(|&size| size.is_power_of_two() && size >= 512)
            && (1..=volume.data.size / data_block).contains(&blocks);
        let salt = salt.filter(|_| valid).ok_or_else(|| verity_failure("the hash partition's header is damaged"))?;
        let salt = salt.iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(Self { algorithm, data_block, hash_block, blocks, salt })
    }
}

/// A device that checks each block against a trusted signature, as it is read.
pub(super) fn open(volume: &Volume<'_>, quota: (u32, usize)) -> Result<Mapped> {
    let signed = &volume.signed;
    let Superblock { algorithm, data_block, hash_block, blocks, salt } = Superblock::read(volume)?;
    let attach = |span: &Span<'_>| Loop::attach(span.file, span.offset, span.size);
    let (data, hashes) = (attach(&volume.data)?, attach(&volume.hashes)?);
    let salt = if salt.is_empty() { "-" } else { &salt };
    let table = format!(
        "1 {} {} {data_block} {hash_block} {blocks} 1 {algorithm} {} {salt}",
        data.number()?,
        hashes.number()?,
        signed.root_hash
    );
    let device = create(&table, blocks * data_block / 512, signed, quota)?;
    read_the_start(device.file(), volume.tree)?;
    Ok(device)
}

fn create(table: &str, sectors: u64, signed: &Signed, (account, limit): (u32, usize)) -> Result<Mapped> {
    /// Counting and creating are one step. Neither reads the image.
    static CREATING: Mutex<()> = Mutex::new(());

    let trusted = signed.is_trusted();
    let _creating = lock(&CREATING);
    let stem = format!("{PREFIX}{account}-");
    if account != 0 && names().filter(|name| name.starts_with(&stem)).count() >= limit {
        return Err(Refusal::over_limit(account, limit, "images"));
    }
    let name = || format!("{stem}{:016x}", fastrand::u64(..));
    if trusted {
        match Mapped::create(&name(), sectors, "verity", table) {
            // The kernel insists on checking signatures itself.
            Err(error) if error.errno() == Errno::ENOKEY => {}
            created => {
                return created.map_err(|error| verity_failure(format_args!("dm-verity rejects the image: {error}")));
            }
        }
    }
    let name = name();
    let _key = ThreadKey::add(&name, &signed.signature)?;
    Mapped::create(&name, sectors, "verity", &format!("{table} 2 root_hash_sig_key_desc {name}")).map_err(|_| {
        let reason = match trusted {
            true => "this kernel accepts only its own keys (dm_verity.require_signatures), and none signed the image",
            false => {
                "the image's root hash is not signed by a key in /etc/verity.d/, or by one that the kernel knows\n  \
                 help: as root, copy the signer's certificate to /etc/verity.d/NAME.crt"
            }
        };
        Refusal::image("KeyNotFound", reason)
    })
}

/// So that wrong hashes are an error of this call, and not an I/O error in some program. Reading on would make a
/// large image outlast its client's time-out.
fn read_the_start(device: &File, tree: Tree) -> Result<()> {
    let (mut buffer, mut offset) = (vec![0; 1 << 20], 0);
    while offset < CHECKED_BYTES {
        match device.read_at(&mut buffer, offset) {
            Ok(0) => break,
            Ok(length) => offset += length as u64,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => {
                return Err(verity_failure(format_args!(
                    "the {tree} partition does not match its signed hash, from byte {offset} on"
                )));
            }
        }
    }
    Ok(())
}

/// Removes the devices of a daemon that was killed while it made them. Those in use stay.
pub(crate) fn remove_leftovers() {
    for name in names() {
        match Mapped::remove_when_unused(&name) {
            Err(error) if error.errno() != Errno::ENXIO => tracing::warn!("{error}"),
            _ => {}
        }
    }
}

/// Of the devices that this daemon or an earlier one made.
fn names() -> impl Iterator<Item = String> {
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let names = devices.filter_map(|device| fs::read_to_string(device.path().join("dm/name")).ok());
    names.filter(|name| name.starts_with(PREFIX)).map(|name| name.trim_end().into())
}
