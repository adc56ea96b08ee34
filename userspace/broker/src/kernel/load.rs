//! Loads the programs and puts them in the place of those that an earlier daemon left.

use std::fs::{self, File};
use std::io::Read;

use aya::maps::{Map, MapError};
use aya::programs::links::FdLink;
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};
use isons_sys::Call as _;
use isons_sys::btf::KernelTypes;
use isons_sys::mount::{Mount, Restrict};
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use super::{Kernel, Sightings, Tables, offsets, pins};
use crate::Error;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/broker.bpf.o"));

pub(crate) fn load() -> Result<Kernel, Error> {
    require_bpf_lsm()?;
    let (tables, links) = pins::make_directories()?;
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
    let old = pins::entries(&links)?;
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
