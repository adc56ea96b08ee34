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

    /// Kbuild's name for it, and that of its directory under `arch/`.
    pub(crate) fn kbuild(self) -> &'static str {
        self.pick("x86", "arm64")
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
        format!("{}{name}", self.pick("", "aarch64-linux-gnu-"))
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
