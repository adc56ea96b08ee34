//! What each kind of work needs from this machine, and the Debian packages that bring it.

use std::env;
use std::path::{Path, PathBuf};

use self::Sign::{BpfCompiler, File, Program};
use crate::apt::KEYRING;

/// A kind of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Need {
    /// Completes "For ...".
    pub(super) purpose: &'static str,
    pub(super) tools: &'static [Tool],
}

/// A package of Debian 12 and 13, and how to tell that its job is done. Any other source of the same will do.
pub(super) type Tool = (&'static str, Sign);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sign {
    Program(&'static str),
    /// Where Debian keeps it. On other distributions this is not looked for.
    File(&'static str),
    BpfCompiler,
}

impl Need {
    pub(crate) const EBPF: Self =
        Self::new("the eBPF programs", &[("rustc-web", BpfCompiler), ("libstd-rust-web-dev-bpf", BpfCompiler)]);
    pub(super) const BPF_LINKER: Self =
        Self::new("building bpf-linker", &[("llvm-22-dev", File("/usr/lib/llvm-22/include/llvm-c/Core.h"))]);
    pub(crate) const DOWNLOADS: Self = Self::new(
        "Debian's packages",
        &[("apt", Program("apt-get")), ("dpkg", Program("dpkg-deb")), ("debian-archive-keyring", File(KEYRING))],
    );
    pub(crate) const QEMU: Self =
        Self::new("guests", &[("qemu-system-x86", Program("qemu-system-x86_64")), ("util-linux", Program("setpriv"))]);
    pub(crate) const QEMU_ARM64: Self = Self::new(
        "arm64 guests",
        &[("qemu-system-arm", Program("qemu-system-aarch64")), ("util-linux", Program("setpriv"))],
    );
    pub(crate) const COMPILER_ARM64: Self = Self::new(
        "building for arm64",
        &[
            ("gcc-aarch64-linux-gnu", Program("aarch64-linux-gnu-gcc")),
            ("libc6-dev-arm64-cross", File("/usr/aarch64-linux-gnu/include/stdio.h")),
        ],
    );
    pub(crate) const MODULES: Self = Self::new(
        "a kernel's modules",
        &[("kmod", Program("depmod")), ("e2fsprogs", Program("mke2fs")), ("xz-utils", Program("unxz"))],
    );
    pub(crate) const DEBIAN_GUEST: Self = Self::new(
        "the Debian guest",
        &[
            ("mmdebstrap", Program("mmdebstrap")),
            ("e2fsprogs", Program("mke2fs")),
            ("debian-archive-keyring", File(KEYRING)),
        ],
    );
    pub(crate) const VIRTME: Self = Self::new(
        "virtme-ng",
        &[
            ("file", Program("file")),
            ("python3-argcomplete", File("/usr/lib/python3/dist-packages/argcomplete")),
            ("python3-requests", File("/usr/lib/python3/dist-packages/requests")),
            ("udev", File("/lib/systemd/systemd-udevd")),
        ],
    );
    pub(crate) const HOST_TESTS: Self = Self::new("the host's tests", &[("sqlite3", Program("sqlite3"))]);
    pub(crate) const GDB: Self = Self::new("debugging", &[("gdb", Program("gdb"))]);
    pub(crate) const GDB_ARM64: Self = Self::new("debugging arm64", &[("gdb-multiarch", Program("gdb-multiarch"))]);
    pub(crate) const KERNEL_SOURCE: Self = Self::new(
        "the kernel's source",
        &[("git", Program("git")), ("xz-utils", Program("xz")), ("perl", Program("perl"))],
    );
    pub(crate) const KERNEL_BUILD: Self = Self::new(
        "building kernels",
        &[
            ("gcc", Program("gcc")),
            ("make", Program("make")),
            ("flex", Program("flex")),
            ("bison", Program("bison")),
            ("bc", Program("bc")),
            ("pahole", Program("pahole")),
            ("python3", Program("python3")),
            ("lz4", Program("lz4")),
            ("libelf-dev", File("/usr/include/libelf.h")),
            ("libssl-dev", File("/usr/include/openssl/evp.h")),
        ],
    );
    pub(crate) const KERNEL_PACKAGE: Self = Self::new(
        "the kernel's package",
        &[
            ("build-essential", File("/usr/share/build-essential/list")),
            ("debhelper", Program("dh_builddeb")),
            ("kmod", Program("depmod")),
            ("rsync", Program("rsync")),
            ("cpio", Program("cpio")),
            ("zstd", Program("zstd")),
            ("libdw-dev", File("/usr/include/elfutils/libdw.h")),
        ],
    );
    pub(crate) const KERNEL_CHECKS: Self = Self::new(
        "checking the series",
        &[("libcap-dev", File("/usr/include/sys/capability.h")), ("libcap-ng-dev", File("/usr/include/cap-ng.h"))],
    );
    pub(crate) const BIG_ENDIAN: Self =
        Self::new("compiling the series for s390x", &[("gcc-s390x-linux-gnu", Program("s390x-linux-gnu-gcc"))]);
    pub(crate) const BINDINGS: Self =
        Self::new("the clone3 bindings", &[("libclang-22-dev", File("/usr/lib/llvm-22/lib/libclang.so"))]);
    pub(crate) const PACKAGE: Self = Self::new(
        "the Debian package",
        &[("dpkg-dev", Program("dpkg-shlibdeps")), ("binutils", Program("strip")), ("git", Program("git"))],
    );
    pub(crate) const IMAGE: Self = Self::new(
        "the container image",
        &[
            ("patchelf", Program("patchelf")),
            ("binutils", Program("strip")),
            ("tar", Program("tar")),
            ("gzip", Program("gzip")),
        ],
    );
    pub(crate) const EBPF_CLIPPY: Self =
        Self::new("linting the eBPF programs", &[("rust-web-clippy", File("/usr/bin/cargo-clippy"))]);
    pub(crate) const LINTIAN: Self = Self::new("linting the package", &[("lintian", Program("lintian"))]);
    pub(crate) const SHELLCHECK: Self = Self::new("linting shell", &[("shellcheck", Program("shellcheck"))]);
    pub(crate) const YAMLLINT: Self = Self::new("linting YAML", &[("yamllint", Program("yamllint"))]);
    pub(crate) const ANSIBLE_LINT: Self = Self::new("linting Ansible", &[("ansible-lint", Program("ansible-lint"))]);

    /// What `cargo xtask setup` and an unfiltered `cargo xtask test` install.
    pub(crate) const ALL: &[Self] = &[
        Self::EBPF,
        Self::DOWNLOADS,
        Self::QEMU,
        Self::MODULES,
        Self::DEBIAN_GUEST,
        Self::HOST_TESTS,
        Self::GDB,
        Self::KERNEL_SOURCE,
        Self::KERNEL_BUILD,
        Self::KERNEL_CHECKS,
        Self::BINDINGS,
        Self::PACKAGE,
        Self::IMAGE,
        Self::EBPF_CLIPPY,
        Self::LINTIAN,
        Self::SHELLCHECK,
        Self::YAMLLINT,
        Self::ANSIBLE_LINT,
    ];

    const fn new(purpose: &'static str, tools: &'static [Tool]) -> Self {
        Self { purpose, tools }
    }
}

impl Sign {
    pub(super) fn is_present(self) -> bool {
        match self {
            Program(name) => find_program(name).is_some(),
            File(path) => Path::new(path).exists(),
            // Asking the compilers takes longer than the rest of the checks together.
            BpfCompiler => {
                Path::new("/usr/lib/rustlib/bpfel-unknown-none").exists() || isons_ebpf_build::has_compiler()
            }
        }
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Program(name) | File(name) => name,
            BpfCompiler => "a rustc that can target BPF, such as rustup's nightly with rust-src",
        }
    }
}

/// Looks on PATH, and then where Debian keeps what is off an ordinary user's PATH.
pub(crate) fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    directories.map(|directory| directory.join(name)).find(|program| program.is_file())
}
