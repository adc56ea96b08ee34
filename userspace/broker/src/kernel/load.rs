//! Loads the programs and puts them in the place of those that an earlier daemon left.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use aya::maps::{Map, MapError};
use aya::programs::links::FdLink;
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};
use isons_sys::Call as _;
use isons_sys::btf::KernelTypes;
use isons_sys::mount::{Mount, Restrict};
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::{Kernel, Sightings, Tables, offsets};
use crate::Error;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/broker.bpf.o"));

const BPF_FS: &str = "/sys/fs/bpf";
const PINS: &str = "/sys/fs/bpf/isons-broker";
/// The layout of the tables and of a record. It names their directory.
const FORMAT: &str = "v1";

pub(crate) fn load() -> Result<Kernel, Error> {
    require_bpf_lsm()?;
    let (tables, links) = pin_directories()?;
    let types = KernelTypes::load()?;
    let unused = if types.has_function("bpf_lsm_inode_set_acl") { "inode_setxattr" } else { "inode_set_acl" };
    let offsets = offsets::find(&types)?;
    let mut ebpf = EbpfLoader::new()
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .default_map_pin_directory(tables)
        .override_global("OFFSETS", &offsets, true)
        .load(OBJECT)
        .map_err(|error| Error::kernel("load the broker's tables", &error))?;

    // Old and new programs agree, so both may run for a moment. There is never a gap.
    let old = entries(&links)?;
    let generation = fastrand::u32(..);
    let btf = Btf::from_sys_fs().map_err(|error| Error::kernel("read the kernel's BTF", &error))?;
    for (hook, program) in ebpf.programs_mut().filter(|(hook, _)| *hook != unused) {
        let action = format!("attach a program to {hook}");
        let link = attach(program, hook, &btf).map_err(|error| Error::kernel(&action, &error))?;
        let pin = links.join(format!("{hook}-{generation:08x}"));
        link.pin(pin).map_err(|error| Error::kernel(&action, &error))?;
    }
    for link in old {
        fs::remove_file(&link).to(format_args!("remove {}", link.display()))?;
    }

    Ok(Kernel {
        tables: Tables {
            loans: take(&mut ebpf, "LOANS")?,
            records: take(&mut ebpf, "RECORDS")?,
            grants: take(&mut ebpf, "GRANTS")?,
        },
        sightings: Sightings(take(&mut ebpf, "SIGHTINGS")?),
        deaths: take(&mut ebpf, "DEATHS")?,
    })
}

/// Each program has the name of the hook or function that it attaches to.
fn attach(program: &mut Program, hook: &str, btf: &Btf) -> Result<FdLink, ProgramError> {
    macro_rules! attach {
        ($program:ident) => {{
            $program.load(hook, btf)?;
            let link = $program.attach()?;
            Ok($program.take_link(link)?.into())
        }};
    }
    match program {
        Program::Lsm(program) => attach!(program),
        Program::FEntry(program) => attach!(program),
        Program::FExit(program) => attach!(program),
        _ => Err(ProgramError::UnexpectedProgramType),
    }
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T, MapError> {
    let missing = || MapError::InvalidName { name: name.into() };
    ebpf.take_map(name).ok_or_else(missing)?.try_into()
}

/// A kernel that has the BPF LSM but does not run it accepts the programs, and never calls them.
fn require_bpf_lsm() -> Result<(), Error> {
    let securityfs = Mount::new("securityfs", &[], Restrict::default())?;
    let action = "read the list of security modules";
    let list = openat(&securityfs, "lsm", OFlag::O_CLOEXEC, Mode::empty()).to(action)?;
    let mut active = String::new();
    File::from(list).read_to_string(&mut active).to(action)?;
    match active.trim().split(',').any(|module| module == "bpf") {
        true => Ok(()),
        false => Err(Error::NoBpfLsm { active: active.trim().into() }),
    }
}

/// The directories of the tables and of the links.
fn pin_directories() -> Result<(PathBuf, PathBuf), Error> {
    if !statfs(BPF_FS).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        return Err(Error::NoBpfFs);
    }
    let tables = Path::new(PINS).join(FORMAT);
    if let Some(other) = entries(PINS.as_ref()).unwrap_or_default().into_iter().find(|other| *other != tables) {
        return Err(Error::UnknownFormat(other));
    }
    let links = tables.join("links");
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&links);
    made.to(format_args!("make {}", links.display()))?;
    Ok((tables, links))
}

fn entries(directory: &Path) -> isons_sys::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    std::io::Result::to(paths, format_args!("read {}", directory.display()))
}
