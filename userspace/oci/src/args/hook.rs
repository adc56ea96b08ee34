//! The commands of our own that crun runs as hooks.

use std::borrow::Cow;
use std::ffi::OsString;
use std::path::PathBuf;

const UNCOVER: &str = "uncover";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    HandOverCgroup,
    /// Removes what crun has mounted over `source` at `path` in the container.
    Uncover {
        path: PathBuf,
        source: PathBuf,
    },
    /// These two stand before and after the config's hooks that run as the host's root.
    ShowRoot,
    HideRoot,
    /// For the config's hooks that run as root inside. The other two stand before and after those.
    ShowBundle,
    OpenHookRoot,
    CloseHookRoot,
}

const PLAIN: [(&str, Hook); 6] = [
    ("hand-over-cgroup", Hook::HandOverCgroup),
    ("show-root", Hook::ShowRoot),
    ("hide-root", Hook::HideRoot),
    ("show-bundle", Hook::ShowBundle),
    ("open-hook-root", Hook::OpenHookRoot),
    ("close-hook-root", Hook::CloseHookRoot),
];

impl Hook {
    pub(super) fn parse(words: &[OsString]) -> Option<Self> {
        match words {
            [command] => PLAIN.into_iter().find(|(name, _)| command == name).map(|(_, hook)| hook),
            [command, path, source] if command == UNCOVER => {
                Some(Self::Uncover { path: path.into(), source: source.into() })
            }
            _ => None,
        }
    }

    /// Its command line.
    pub(crate) fn words(&self) -> Vec<Cow<'_, str>> {
        match self {
            Self::Uncover { path, source } => vec![UNCOVER.into(), path.to_string_lossy(), source.to_string_lossy()],
            _ => PLAIN.iter().filter(|(_, hook)| hook == self).map(|(name, _)| Cow::from(*name)).collect(),
        }
    }
}
