//! A throwaway guest: what it is made of, and running a command in it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use isons_guest_init::{JOB, Job, LATE_FILES, PAYLOAD};

use super::initramfs::Initramfs;
use super::monitor::{self, Input, Streams};
use super::qemu::{self, Machine};
use super::rootfs::{self, Engines, Rootfs};
use super::share::Share;
use crate::cargo::{self, Programs};
use crate::kernel::build::Own;
use crate::kernel::{Image, Kernel};
use crate::setup;

pub(crate) const DEFAULT_CPUS: u8 = 2;
pub(super) const DEFAULT_TIMEOUT_SECONDS: u64 = 1800;
/// Where `tree` mounts its copy of Debian.
const TREE: &str = "/srv/trixie";
/// The boot mounts over these, or clears them.
const VOLATILE: [&str; 7] = ["/tmp", "/var/tmp", "/run", "/var/run", "/dev", "/proc", "/sys"];

#[derive(Clone)]
pub(crate) struct Guest {
    pub(crate) programs: Programs,
    pub(crate) kernel: Kernel,
    pub(crate) own: Own,
    /// Modules to load before the disks are needed, for a kernel that is a mere file.
    pub(crate) early_modules: Vec<PathBuf>,
    pub(crate) rootfs: Rootfs,
    pub(crate) engines: Engines,
    /// Whether a second, untouched copy of Debian is mounted, for booting as a container.
    pub(crate) tree: bool,
    /// Paths on the host, each with its absolute path in the guest.
    pub(crate) files: Vec<(PathBuf, PathBuf)>,
    pub(crate) shares: Vec<Share>,
    /// Further ext4 images, each with its mount point.
    pub(crate) disks: Vec<(PathBuf, PathBuf)>,
    /// A copy of Debian's disk that keeps the guest's writes, to boot in place of the shared one.
    pub(crate) lasting_root: Option<PathBuf>,
    pub(crate) env: BTreeMap<String, String>,
    /// A command that runs in the Debian root before systemd starts.
    pub(crate) before_boot: Vec<String>,
    pub(crate) append: String,
    pub(crate) memory_mib: Option<u32>,
    pub(crate) cpus: u8,
    /// Whether emulated CPUs run at the same time. Under KVM they always do.
    pub(crate) parallel: bool,
    pub(crate) qemu_args: Vec<OsString>,
    pub(crate) timeout: Duration,
    pub(crate) icount: bool,
    pub(crate) gdb: bool,
}

impl Guest {
    /// The minimal guest, with the `isons` of `programs` on PATH.
    pub(crate) fn new(programs: &Programs, kernel: Kernel) -> Self {
        Self {
            programs: programs.clone(),
            kernel,
            own: Own::default(),
            early_modules: Vec::new(),
            rootfs: Rootfs::Minimal,
            engines: Engines::Stable,
            tree: false,
            files: Vec::new(),
            shares: Vec::new(),
            disks: Vec::new(),
            lasting_root: None,
            env: BTreeMap::new(),
            before_boot: Vec::new(),
            append: String::new(),
            memory_mib: None,
            cpus: DEFAULT_CPUS,
            parallel: false,
            qemu_args: Vec::new(),
            timeout: Duration::from_secs(DEFAULT_TIMEOUT_SECONDS),
            icount: false,
            gdb: false,
        }
    }

    /// Puts another program of the same build on PATH.
    pub(crate) fn with_program(mut self, name: &str) -> Result<Self> {
        self.files.push((self.programs.get(name)?.to_owned(), Path::new("/usr/local/bin").join(name)));
        Ok(self)
    }

    /// Runs `command` and returns its stdout. Its stderr is ours, and any status but 0 is an error.
    pub(crate) fn read(&self, command: &[impl AsRef<str>]) -> Result<String> {
        let mut stdout = Vec::new();
        let status = self.run(command, &mut stdout, &mut io::stderr())?;
        let stdout = String::from_utf8_lossy(&stdout).into_owned();
        ensure!(status == 0, "the command in the {} guest ended with status {status}\n{stdout}", self.kernel);
        Ok(stdout)
    }

    /// Runs `command` with our stdout and stderr. Any status but 0 is an error.
    pub(crate) fn show(&self, command: &[&str]) -> Result<()> {
        let status = self.run(command, &mut io::stdout(), &mut io::stderr())?;
        ensure!(status == 0, "{} ended with status {status}", command[0]);
        Ok(())
    }

    /// Runs `command` and returns its exit status. A panic, an oops, a warning or a time-out is an error.
    pub(crate) fn run(
        &self,
        command: &[impl AsRef<str>],
        stdout: &mut (dyn Write + Send),
        stderr: &mut (dyn Write + Send),
    ) -> Result<u8> {
        self.run_with(command, Streams { input: Input::None, stdout, stderr })
    }

    pub(super) fn run_with(&self, command: &[impl AsRef<str>], streams: Streams<'_>) -> Result<u8> {
        self.with_machine(command, streams.input, |machine| monitor::run(machine, streams, self.timeout, self.gdb))
    }

    /// Changes with anything that the guest would be made of for `command`, apart from what its shares hold.
    pub(crate) fn digest(&self, command: &[impl AsRef<str>]) -> Result<String> {
        self.with_machine(command, Input::None, |machine| machine.digest())
    }

    fn with_machine<T>(
        &self,
        command: &[impl AsRef<str>],
        input: Input,
        then: impl FnOnce(&Machine<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut job = Job {
            before_boot: self.before_boot.clone(),
            command: command.iter().map(|word| word.as_ref().to_owned()).collect(),
            env: self.env.clone(),
            terminal: input == Input::Terminal,
            shares: self.shares.iter().enumerate().map(|(number, share)| share.in_guest(number)).collect(),
            wake_cpus: qemu::wakes_cpus_late(self.programs.arch, self.parallel),
            ..Job::default()
        };
        // The user's files come first, so that a wrong path is found before a kernel is built.
        let mut initramfs = self.payload()?;
        let arch = self.programs.arch;
        setup::need(&Vec::from_iter([arch.needs_to_boot()].into_iter().chain(self.gdb.then_some(arch.debugger().1))))?;
        let image = self.kernel.image(arch, &self.own)?;
        let disks = self.attach_disks(&image, &mut job)?;
        let early = image.modules.as_ref().map_or(&self.early_modules, |modules| &modules.early);
        for (number, module) in early.iter().enumerate() {
            let path = PathBuf::from(format!("/modules/{number}.ko"));
            initramfs.copy(module, &path)?;
            job.modules.push(path);
        }
        initramfs.text(&in_root(JOB), serde_json::to_string(&job)?);

        let machine = Machine {
            arch,
            image: &image,
            initramfs: &initramfs.write()?,
            disks,
            lasting_disk: self.lasting_root.as_deref(),
            append: &self.append,
            memory_mib: self.memory_mib.unwrap_or(if self.rootfs == Rootfs::Debian { 2048 } else { 1024 }),
            cpus: self.cpus,
            parallel: self.parallel,
            icount: self.icount,
            shares: &self.shares,
            further_args: &self.qemu_args,
        };
        then(&machine)
    }

    fn attach_disks(&self, image: &Image, job: &mut Job) -> Result<Vec<PathBuf>> {
        let lacks_driver = matches!(self.kernel, Kernel::Debian(_)) && image.modules.is_none();
        ensure!(!lacks_driver || (self.rootfs == Rootfs::Minimal && !self.tree), "{} cannot read a disk", self.kernel);
        let debian_disk = |engines| rootfs::debian_disk(self.programs.arch, engines);
        let mut disks = Vec::new();
        let mut attach = |disk| {
            disks.push(disk);
            PathBuf::from(format!("/dev/vd{}", char::from(b'a' + disks.len() as u8 - 1)))
        };
        if self.rootfs == Rootfs::Debian {
            job.root = Some(attach(self.lasting_root.clone().map_or_else(|| debian_disk(self.engines), Ok)?));
        }
        if let Some(modules) = &image.modules {
            job.mounts.push((attach(modules.disk.clone()), "/lib/modules".into()));
        }
        if self.tree {
            job.mounts.push((attach(debian_disk(Engines::Stable)?), TREE.into()));
            // `isons run` refuses a tree of root's that other users can reach.
            job.closed.extend(Path::new(TREE).parent().map(PathBuf::from));
        }
        job.mounts.extend(self.disks.iter().map(|(disk, at)| (attach(disk.clone()), at.clone())));
        Ok(disks)
    }

    fn payload(&self) -> Result<Initramfs> {
        let arch = self.programs.arch;
        let init = self.programs.get("isons-guest-init")?;
        let isons = self.programs.get("isons")?;
        let mut initramfs = Initramfs::default();
        initramfs.copy(init, Path::new("/init"))?;
        initramfs.libraries(arch, &[init], Path::new("/"))?;
        initramfs.copy(isons, &in_root("/usr/local/bin/isons"))?;
        initramfs.copy(self.programs.get("isons-oci")?, &in_root("/usr/local/bin/isons-oci"))?;
        let recipes = cargo::workspace().join("qemu/rootfs");
        match self.rootfs {
            Rootfs::Minimal => {
                let busybox = rootfs::busybox(arch)?;
                initramfs.copy(&busybox, &in_root("/bin/busybox"))?;
                initramfs.copy(&recipes.join("minimal"), &in_root("/"))?;
                let mut programs = vec![isons, &busybox];
                programs.extend(self.files.iter().map(|(host, _)| host.as_path()));
                initramfs.libraries(arch, &programs, &in_root("/"))?;
            }
            Rootfs::Debian => {
                initramfs.copy(init, &in_root("/usr/local/lib/isons-lab/init"))?;
                initramfs.copy(&recipes.join("debian"), &in_root("/"))?;
            }
        }
        for (host, guest) in &self.files {
            let late = VOLATILE.iter().any(|directory| guest.starts_with(directory));
            let path = if late { in_root(under(LATE_FILES, guest)) } else { in_root(guest) };
            initramfs.copy(host, &path).context("cannot add a file to the guest")?;
        }
        Ok(initramfs)
    }
}

/// Where the initramfs holds what will be `path` in the guest's root.
fn in_root(path: impl AsRef<Path>) -> PathBuf {
    under(PAYLOAD, path.as_ref())
}

fn under(directory: &str, path: &Path) -> PathBuf {
    Path::new(directory).join(path.strip_prefix("/").unwrap_or(path))
}
