//! The kernels that the lab boots, and `cargo xtask kernel`.

pub(crate) mod build;
mod check;
pub(crate) mod checkpatch;
mod debian;
mod edit;
pub(crate) mod series;
pub(crate) mod source;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, ensure};

use self::build::Flavour;
pub(crate) use self::debian::Modules;
use self::debian::{Debian, Version};
use self::source::Source;

/// Which kernel to boot.
#[derive(Clone, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Kernel {
    #[default]
    Patched,
    /// The same config, and no patches.
    Base,
    /// The patched kernel with KASAN and lockdep.
    Debug,
    Debian(Debian),
    File(PathBuf),
}

const NAMES: [(&str, Kernel); 3] = [("patched", Kernel::Patched), ("base", Kernel::Base), ("debug", Kernel::Debug)];

/// A kernel that is ready to boot.
pub(crate) struct Image {
    pub(crate) bzimage: PathBuf,
    /// The kernel with its debug information, if the lab built it.
    pub(crate) vmlinux: Option<PathBuf>,
    pub(crate) modules: Option<Modules>,
}

impl Kernel {
    /// Debian's newest cloud kernel.
    pub(crate) const DEBIAN_LATEST: Self = Self::Debian(Debian { version: Version::Latest, realtime: false });

    /// Debian's cloud kernel of a series.
    pub(crate) const fn debian(major: u32, minor: u32) -> Self {
        Self::Debian(Debian { version: Version::Series(major, minor), realtime: false })
    }

    /// Builds or downloads the kernel unless it is cached. `own_tree` stands in for Debian's source and the series.
    pub(crate) fn image(&self, own_tree: Option<&Path>) -> Result<Image> {
        let built = |flavour| build::image(flavour, own_tree);
        ensure!(
            own_tree.is_none() || matches!(self, Self::Patched | Self::Base | Self::Debug),
            "--source needs a kernel that the lab builds, and {self} is not one"
        );
        match self {
            Self::Patched => built(Flavour::Patched),
            Self::Base => built(Flavour::Base),
            Self::Debug => built(Flavour::Debug),
            Self::Debian(kernel) => kernel.image(),
            Self::File(path) => Ok(Image { bzimage: path.clone(), vmlinux: None, modules: None }),
        }
    }
}

impl FromStr for Kernel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match NAMES.into_iter().find(|(name, _)| *name == text) {
            Some((_, kernel)) => Ok(kernel),
            None if let Some(kernel) = Debian::parse(text) => Ok(Self::Debian(kernel)),
            None if Path::new(text).is_file() => Ok(Self::File(text.into())),
            None => Err(format!(
                "{text:?} is neither a file nor one of {}, debian-MAJOR.MINOR[-rt], debian-latest[-rt]",
                NAMES.map(|(name, _)| name).join(", ")
            )),
        }
    }
}

impl TryFrom<String> for Kernel {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Debian(kernel) => kernel.fmt(f),
            named => NAMES.iter().filter(|(_, kernel)| kernel == named).try_for_each(|(name, _)| f.write_str(name)),
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo xtask kernel edit    # prints a tree; change it and commit\n  \
                        cargo xtask kernel export")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,

    /// A git tree of your own, in place of the one in the cache
    #[arg(long, value_name = "DIR", global = true)]
    source: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the path of a git tree with the series applied, making it if need be
    #[command(after_help = "Example:\n  cargo xtask kernel edit --source ~/linux")]
    Edit,
    /// Write the tree's commits back to kernel-patches/
    #[command(after_help = "Example:\n  cargo xtask kernel export --source ~/linux --base v6.12.60")]
    Export {
        /// The commit under the series [default: where `edit` applied it]
        #[arg(long, value_name = "REV")]
        base: Option<String>,
    },
    /// Run checkpatch, and build each step of the series and its config variants
    #[command(after_help = "Example:\n  cargo xtask kernel check style variants")]
    Check {
        /// What to check [default: everything]
        #[arg(value_name = "PART")]
        parts: Vec<check::Part>,
        /// Build a whole kernel each time, not only the affected files; this takes many hours
        #[arg(long)]
        full: bool,
    },
}

pub(crate) fn run(args: Args) -> Result<()> {
    let source = Source::open()?;
    let tree = std::path::absolute(args.source.clone().unwrap_or_else(|| source.directory().join("edit")))?;
    match args.action {
        Action::Edit => {
            edit::apply_series(&source, &tree)?;
            println!("{}", tree.display());
            Ok(())
        }
        Action::Export { base } => edit::export(&tree, base.as_deref()),
        Action::Check { parts, full } => check::run(&source, args.source.as_deref(), &parts, full),
    }
}
