//! Maps as people and other tools write them.
//!
//! Reading judges only the syntax, so a [`WrittenMap`] can be one that the kernel would refuse, and can say why.
//!
//! ```
//! use isons_idmap::written::{Format, WrittenMap};
//!
//! let map: WrittenMap = "u:0:100000:65536,g:0:200000:65536".parse()?;
//! let text = Format::Podman.print(&map.maps()?);
//! assert_eq!(text, "--uidmap 0:100000:65536 --gidmap 0:200000:65536\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod format;
mod json;
mod list;
mod lxc;
mod rules;

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::{self, Display};
use std::sync::Arc;

pub use format::Format;
pub use lxc::Include;

use crate::{Extent, IdKind, IdMap, Kind, Maps, text};

const BOTH: &[Kind] = &[Kind::Uid, Kind::Gid];

/// The extents of both kinds in the order in which they were written, each once.
#[derive(Clone, Debug, Default)]
pub struct WrittenMap {
    extents: Vec<WrittenExtent>,
    /// The file as a whole.
    place: Place,
    repeats: Vec<Remark>,
    warnings: Vec<Remark>,
}

/// One extent, whose numbers may be no valid range. Prints as `u:INSIDE:OUTSIDE:COUNT`.
#[derive(Clone, Debug)]
pub struct WrittenExtent {
    kind: Kind,
    numbers: [u64; 3],
    place: Place,
}

/// Where something was written. Prints as `FILE:LINE`, as `FILE`, or as nothing for an argument.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// Safe to show.
    pub file: Option<Arc<str>>,
    /// Counted from 1.
    pub line: Option<usize>,
}

/// A fault or a warning about a map. Its text is safe to show.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Remark {
    /// What it is about.
    pub place: Place,
    /// A stable word for programs.
    pub code: &'static str,
    /// The cause.
    pub message: String,
    /// The next step.
    pub help: Option<String>,
}

impl WrittenMap {
    /// Reads a file in any of the forms that tools keep maps in, told apart by content. `name` must be safe to show.
    /// `include` fetches what an LXC config's `lxc.include` names.
    pub fn read(name: &str, bytes: &[u8], include: Include<'_>) -> Result<Self, Remark> {
        let mut map = Self { place: Place::of_file(name), ..Self::default() };
        let text = map.place.decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        if json::is_json(&text) {
            json::read(&mut map, &text)?;
        } else if json::is_lxd_config(&text) {
            json::read_lxd_config(&mut map, &text)?;
        } else if lxc::is_config(&text) {
            lxc::read(&mut map, &text, include)?;
        } else {
            list::read(&mut map, &text)?;
        }
        Ok(map.without_repeats())
    }

    /// Every extent, in the order in which they were written.
    pub fn extents(&self) -> &[WrittenExtent] {
        &self.extents
    }

    /// The file that the map is from, if any.
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Where reading had to choose, or where the file's own tool would read it otherwise.
    pub fn warnings(&self) -> &[Remark] {
        &self.warnings
    }

    /// A remark for each extent that was given again, and counts once.
    pub fn repeats(&self) -> &[Remark] {
        &self.repeats
    }

    fn push(&mut self, kinds: &[Kind], numbers: [u64; 3], place: &Place) {
        self.extents.extend(kinds.iter().map(|&kind| WrittenExtent { kind, numbers, place: place.clone() }));
    }

    fn without_repeats(mut self) -> Self {
        let mut seen = HashSet::new();
        let repeated = self.extents.extract_if(.., |extent| !seen.insert((extent.kind, extent.numbers)));
        self.repeats = repeated
            .map(|extent| {
                let remark = extent.place.remark("repeated", format_args!("{extent} is given twice, and counts once"));
                remark.help("delete one: the kernel refuses a map from a tool that passes both on")
            })
            .collect();
        self
    }
}

impl From<&Maps> for WrittenMap {
    fn from(maps: &Maps) -> Self {
        fn push_all<K: IdKind>(written: &mut WrittenMap, map: &IdMap<K>) {
            for extent in map.extents() {
                let numbers = [extent.inside().start().get(), extent.outside().start().get(), extent.count()];
                written.push(&[K::KIND], numbers.map(u64::from), &Place::default());
            }
        }
        let mut written = Self::default();
        push_all(&mut written, &maps.uid);
        push_all(&mut written, &maps.gid);
        written
    }
}

impl WrittenExtent {
    /// The extent, if it is of kind `K` and its numbers are valid.
    pub fn checked<K: IdKind>(&self) -> Option<Extent<K>> {
        let [inside, outside, count] = self.numbers;
        Extent::from_wide(inside, outside, count).ok().filter(|_| self.kind == K::KIND)
    }

    /// Where it was written.
    pub fn place(&self) -> &Place {
        &self.place
    }
}

impl Display for WrittenExtent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [inside, outside, count] = self.numbers;
        write!(f, "{:.1}:{inside}:{outside}:{count}", self.kind)
    }
}

impl Place {
    /// The whole of the file `name`, which must be safe to show.
    pub fn of_file(name: &str) -> Self {
        Self { file: Some(name.into()), line: None }
    }

    /// A line of the same file.
    #[must_use]
    pub fn at(&self, line: usize) -> Self {
        Self { file: self.file.clone(), line: Some(line) }
    }

    /// Something to say about this place. `message` must be safe to show.
    pub fn remark(&self, code: &'static str, message: impl Display) -> Remark {
        Remark { place: self.clone(), code, message: message.to_string(), help: None }
    }

    /// The text of this file.
    fn decode<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, str>, Remark> {
        text::decode(bytes).map_err(|error| self.remark("syntax", error))
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.file.iter().try_for_each(|file| f.write_str(file))?;
        self.line.iter().try_for_each(|line| write!(f, ":{line}"))
    }
}

impl Remark {
    /// With a next step.
    #[must_use]
    pub fn help(self, next_step: impl Display) -> Self {
        Self { help: Some(next_step.to_string()), ..self }
    }
}

impl Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place.file.iter().try_for_each(|_| write!(f, "{}: ", self.place))?;
        f.write_str(&self.message)?;
        self.help.iter().try_for_each(|help| write!(f, "\n  help: {help}"))
    }
}
