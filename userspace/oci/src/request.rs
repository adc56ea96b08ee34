//! What a config's annotations ask of the runtime.

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;

use crate::config::Spec;
use crate::settings::{self, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Isolated,
    Range,
}

#[derive(Debug, Default)]
pub(crate) struct Request {
    /// `None` leaves the choice to the kernel's abilities.
    pub(crate) mode: Option<Mode>,
    pub(crate) size: Option<u32>,
    /// Whether to provide for systemd. `None` goes by the command.
    pub(crate) systemd: Option<bool>,
}

impl Request {
    pub(crate) fn of(spec: &Spec, settings: &Settings) -> Result<Self> {
        let mut request = Self::default();
        for (key, value) in spec.annotations.iter().filter(|(key, _)| key.starts_with("isons.")) {
            let takes = |what| format!("the annotation {key} is `{}`; it takes {what}", Printable::short(value));
            match (key.as_str(), value.trim()) {
                ("isons.mode", "isolated") => request.mode = Some(Mode::Isolated),
                ("isons.mode", "range") => request.mode = Some(Mode::Range),
                ("isons.mode", _) => bail!(takes("`isolated` or `range`".to_owned())),
                ("isons.systemd", text) => {
                    request.systemd = Some(text.parse().ok().with_context(|| takes("`true` or `false`".to_owned()))?);
                }
                ("isons.size", text) => {
                    let most = settings.max_size;
                    let size = text.parse().ok().filter(|size| (1..=most).contains(size));
                    let allowed = || format!("a number from 1 to {most}, which is `max_size` in {}", settings::FILE);
                    request.size = Some(size.with_context(|| takes(allowed()))?);
                }
                _ => bail!(
                    "there is no annotation `{}`, only isons.mode, isons.size and isons.systemd",
                    Printable::short(key)
                ),
            }
        }
        ensure!(
            request.size.is_none() || request.mode != Some(Mode::Isolated),
            "the annotation isons.size is the size of a range, and isons.mode=isolated has every id; remove one"
        );
        request.mode = request.mode.or(request.size.map(|_| Mode::Range));
        Ok(request)
    }
}
