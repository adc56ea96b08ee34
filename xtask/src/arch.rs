//! The machines that the lab boots and builds for. The lab itself runs on x86-64.

use std::fmt;

use crate::setup::Need;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Arch {
    #[default]
    #[value(name = "x86_64", alias = "amd64")]
    X86_64,
    #[value(alias = "aarch64")]
    Arm64,
}

/// A machine that Kbuild compiles for, whether the lab can boot it or not.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    /// Kbuild's name for it, and that of its directory under `arch/`.
    pub(crate) name: &'static str,
    /// What its compiler's name starts with.
    pub(crate) prefix: &'static str,
}

impl Target {
    pub(crate) const X86: Self = Self { name: "x86", prefix: "" };
    const ARM64: Self = Self { name: "arm64", prefix: "aarch64-linux-gnu-" };
    pub(crate) const S390: Self = Self { name: "s390", prefix: "s390x-linux-gnu-" };
}

impl Arch {
    fn pick<T>(self, x86_64: T, arm64: T) -> T {
        if self == Self::X86_64 { x86_64 } else { arm64 }
    }

    pub(crate) fn is_foreign(self) -> bool {
        self != Self::X86_64
    }

    /// Debian's name for it.
    pub(crate) fn debian(self) -> &'static str {
        self.pick("amd64", "arm64")
    }

    pub(crate) fn kbuild(self) -> Target {
        self.pick(Target::X86, Target::ARM64)
    }

    /// The kernel that QEMU boots, in `arch/NAME/boot`.
    pub(crate) fn kernel_image(self) -> &'static str {
        self.pick("bzImage", "Image")
    }

    pub(crate) fn qemu(self) -> &'static str {
        self.pick("qemu-system-x86_64", "qemu-system-aarch64")
    }

    /// The name of its `gcc`, `strip` or other tool of the toolchain.
    pub(crate) fn tool(self, name: &str) -> String {
        format!("{}{name}", self.kbuild().prefix)
    }

    /// The program, and what brings it.
    pub(crate) fn debugger(self) -> (&'static str, Need) {
        self.pick(("gdb", Need::GDB), ("gdb-multiarch", Need::GDB_ARM64))
    }

    pub(crate) fn needs_to_boot(self) -> Need {
        self.pick(Need::QEMU, Need::QEMU_ARM64)
    }

    pub(crate) fn needs_to_compile(self) -> &'static [Need] {
        self.pick(&[], &[Need::COMPILER_ARM64])
    }

    /// `name` with the architecture after it, unless that is the host's.
    pub(crate) fn qualify(self, name: &str) -> String {
        self.pick(name.to_owned(), format!("{name}-{self}"))
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.pick("x86_64", "arm64"))
    }
}
