//! LXD's `raw.idmap`: lines that map chosen host ids into a container.

use std::fmt::{self, Display};

use crate::{Extent, IdKind, IdMap, IdRange, IdSet, Inside, Kind, MAX_EXTENTS, MapError, Printable, Uids, text};

/// Why `raw.idmap` lines give no map.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RawError {
    /// A line cannot be used.
    #[error("line {line}: {reason}")]
    Line {
        /// Counted from 1.
        line: usize,
        /// Safe to show.
        reason: String,
    },
    /// The lines and the base together are more than the kernel takes.
    #[error("{0}\n  help: write neighbouring ids as one range, such as `uid 50-60 500-510`")]
    Map(#[from] MapError),
}

/// The lines of one `raw.idmap`. Prints in a canonical form: two files that say the same print
/// the same.
#[derive(Clone, Debug, Default)]
pub struct RawIdmap(Vec<Rule>);

/// One kind's share of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    kind: Kind,
    container: IdRange<Uids, Inside>,
    host: IdRange<Uids>,
    line: usize,
}

impl RawIdmap {
    /// Reads `uid|gid|both HOST CONTAINER` lines, saved in any way that [`text`] understands.
    pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Self, RawError> {
        let mut rules = Vec::new();
        let text =
            text::decode(bytes.as_ref()).map_err(|error| RawError::Line { line: 1, reason: error.to_string() })?;
        for (line, content) in text::lines(&text) {
            let (kinds, host, container) = parse_line(content).map_err(|reason| RawError::Line { line, reason })?;
            rules.extend(kinds.iter().map(|&kind| Rule { kind, container, host, line }));
        }
        Ok(Self(rules))
    }

    /// Whether there is no line.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The host ids that the lines name, each with its line number.
    pub fn host_ranges<K: IdKind>(&self) -> impl Iterator<Item = (usize, IdRange<K>)> {
        let rules = self.0.iter().filter(|rule| rule.kind == K::KIND);
        rules.map(|rule| (rule.line, rule.host.cast()))
    }

    /// Maps inside ids from 0 onto `base`, except where a line cuts a hole. The ids above a hole
    /// keep their offset. The result is a map that the kernel takes.
    pub fn compose<K: IdKind>(&self, base: IdRange<K>) -> Result<IdMap<K>, RawError> {
        let lines: Vec<_> = self.extents::<K>().collect();
        let holes = lines.iter().map(|(_, extent)| extent.inside()).collect();
        let whole = IdMap::from_range(base).extents()[0];
        let kept = IdSet::from(whole.inside()).without(&holes);
        let stretches = kept.stretches().iter();
        let mut extents: Vec<_> = stretches.filter_map(|&ids| whole.narrowed(ids)).collect();
        // Before the comparisons below, which are quadratic.
        if lines.len() > MAX_EXTENTS {
            return Err(MapError::TooManyExtents(lines.len() + extents.len()).into());
        }
        for (index, &(line, extent)) in lines.iter().enumerate() {
            if let Some(reason) = used_twice(extent, &lines[..index], &extents) {
                return Err(RawError::Line { line, reason });
            }
        }
        extents.extend(lines.iter().map(|&(_, extent)| extent));
        let map = IdMap::new(extents)?;
        map.kernel_text()?;
        Ok(map)
    }

    fn extents<K: IdKind>(&self) -> impl Iterator<Item = (usize, Extent<K>)> {
        let rules = self.0.iter().filter(|rule| rule.kind == K::KIND);
        rules.filter_map(|rule| {
            let inside = rule.container.start().get();
            let outside = rule.host.start().get();
            let extent = Extent::new(inside, outside, rule.host.count()).ok()?;
            Some((rule.line, extent))
        })
    }
}

impl Display for RawIdmap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rules = self.0.clone();
        rules.sort_unstable();
        let mut rules = rules.iter();
        rules.try_for_each(|rule| writeln!(f, "{} {} {}", rule.kind, rule.host, rule.container))
    }
}

impl PartialEq for RawIdmap {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

impl serde::Serialize for RawIdmap {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.to_string().lines())
    }
}

impl<'de> serde::Deserialize<'de> for RawIdmap {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let lines = Vec::<String>::deserialize(deserializer)?;
        Self::parse(lines.join("\n")).map_err(serde::de::Error::custom)
    }
}

fn used_twice<K: IdKind>(extent: Extent<K>, earlier: &[(usize, Extent<K>)], base: &[Extent<K>]) -> Option<String> {
    const HELP: &str = "\n  help: a map holds each id once on either side; change or drop a line";
    let by_a_line = earlier.iter().find_map(|(line, other)| {
        if let Some(ids) = extent.inside().intersection(other.inside()) {
            return Some(format!("line {line} already maps container {}", ids.labelled()));
        }
        let ids = extent.outside().intersection(other.outside())?;
        Some(format!("line {line} already maps host {}", ids.labelled()))
    });
    let by_the_base = || {
        let mut parts = base.iter();
        let ids = parts.find_map(|part| extent.outside().intersection(part.outside()))?;
        Some(format!("the base range already maps host {}", ids.labelled()))
    };
    Some(by_a_line.or_else(by_the_base)? + HELP)
}

type Fields = (&'static [Kind], IdRange<Uids>, IdRange<Uids, Inside>);

fn parse_line(line: &str) -> Result<Fields, String> {
    let fields: Vec<_> = line.split_whitespace().take(4).collect();
    let malformed = || {
        format!(
            "`{}` is not `uid|gid|both HOST CONTAINER`\n  \
             help: write lines such as `both 1000 1000` or `uid 50-60 500-510`",
            Printable::short(line)
        )
    };
    let [kinds, host, container] = fields[..] else {
        return Err(malformed());
    };
    let kinds: &[Kind] = match kinds.to_ascii_lowercase().as_str() {
        "uid" => &[Kind::Uid],
        "gid" => &[Kind::Gid],
        "both" => &[Kind::Uid, Kind::Gid],
        _ => return Err(malformed()),
    };
    let host = parse_side(host)?;
    let container = parse_side(container)?;
    if host.count() != container.count() {
        return Err(format!(
            "the two sides differ in size: {} on the host and {} in the container\n  \
             help: a range includes both its ends, so `50-60` is 11 ids",
            host.count(),
            container.count()
        ));
    }
    Ok((kinds, host, container.cast()))
}

fn parse_side(side: &str) -> Result<IdRange<Uids>, String> {
    let (first, last) = side.split_once('-').unwrap_or((side, side));
    let Some((first, last)) = text::decimal(first).zip(text::decimal(last)) else {
        return Err(format!("`{}` is neither a decimal id nor FIRST-LAST", Printable::short(side)));
    };
    if last >= u32::MAX.into() {
        return Err(format!("{last} is past the highest id, 4294967294"));
    }
    IdRange::inclusive(first, last).map_err(|error| error.to_string())
}
