//! A container's config, as LXC (`lxc.idmap = ...`) and Proxmox (`lxc.idmap: ...`) keep it.

use super::{BOTH, Place, Remark, WrittenMap, list};
use crate::{BLOCK, Printable, text};

/// Given the value of an `lxc.include`, it returns each file that this stands for, with a name that is safe to show.
/// An error is the reason why they cannot be read.
pub type Include<'a> = &'a dyn Fn(&str) -> Result<Vec<(String, Vec<u8>)>, String>;

/// LXC's own configs include about five files. The limit also ends a file that includes itself.
const MAX_INCLUDED: usize = 100;

/// Where LXC's own includes are. None of them holds a map.
const STOCK_CONFIGS: &str = "/usr/share/lxc/";

/// The extent of an unprivileged Proxmox container that has no lines of its own.
const PROXMOX_DEFAULT: [u64; 3] = [0, 100_000, BLOCK as u64];

/// Keys that show a Proxmox config which has no `lxc.` line.
const PROXMOX_KEYS: [&str; 3] = ["unprivileged", "ostype", "rootfs"];

pub(super) fn is_config(text: &str) -> bool {
    let mut keys = text::lines(text).map(|(_, line)| setting(line).0);
    keys.any(|key| key.starts_with("lxc.") || PROXMOX_KEYS.contains(&key.as_str()))
}

/// The key in lower case, and the value without its quotes.
fn setting(line: &str) -> (String, &str) {
    let (key, value) = line.split_once(['=', ':']).unwrap_or((line, ""));
    let value = value.trim_matches(text::is_blank);
    let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
    (key.trim_matches(text::is_blank).to_ascii_lowercase(), unquoted.unwrap_or(value))
}

pub(super) fn read(map: &mut WrittenMap, text: &str, include: Include<'_>) -> Result<(), Remark> {
    let file = map.place.clone();
    let mut reader = Reader { map, include, included: 0, unprivileged: None };
    reader.read(&file, text)?;
    let unprivileged = reader.unprivileged;
    match unprivileged {
        _ if !map.extents.is_empty() => {}
        Some(place) => map.push(BOTH, PROXMOX_DEFAULT, &place),
        None => {
            let remark = file.remark("no-map", "the config has no lxc.idmap line");
            return Err(remark.help("such a container is privileged, and its map is `host`"));
        }
    }
    Ok(())
}

struct Reader<'a> {
    map: &'a mut WrittenMap,
    include: Include<'a>,
    included: usize,
    /// Proxmox's `unprivileged: 1`.
    unprivileged: Option<Place>,
}

impl Reader<'_> {
    fn read(&mut self, file: &Place, text: &str) -> Result<(), Remark> {
        for (number, line, has_comment) in text::lines_and_comments(text) {
            let place = file.at(number);
            let (key, value) = setting(line);
            match key.as_str() {
                // Proxmox keeps each snapshot's config, and pending changes, in sections below the current one.
                _ if line.starts_with('[') && line.ends_with(']') => break,
                "lxc.idmap" | "lxc.id_map" if value.is_empty() => self.map.extents.clear(),
                "lxc.idmap" | "lxc.id_map" => {
                    self.read_extent(&place, line, value)?;
                    if has_comment {
                        self.warn(&place, "LXC refuses a comment after the count", "move it to a line of its own");
                    }
                    if !line.starts_with("lxc.idmap") {
                        self.warn(&place, "LXC 3 and later know this key only as `lxc.idmap`", "spell it so");
                    }
                }
                "lxc.include" if !value.is_empty() => self.read_included(&place, value)?,
                "unprivileged" => self.unprivileged = ["1", "yes", "true", "on"].contains(&value).then_some(place),
                _ if is_misspelled(&key) => return Err(malformed(&place, line)),
                _ => {}
            }
        }
        Ok(())
    }

    fn read_extent(&mut self, place: &Place, line: &str, value: &str) -> Result<(), Remark> {
        let words: Vec<_> = value.split_whitespace().take(5).collect();
        let [kind, inside, outside, count] = words[..] else { return Err(malformed(place, line)) };
        let (Some(kinds), [Some(a), Some(b), Some(c)]) = (list::kinds(kind), [inside, outside, count].map(number))
        else {
            return Err(malformed(place, line));
        };
        self.map.push(kinds, [a, b, c], place);
        if kind != "u" && kind != "g" {
            self.warn(place, "LXC takes only `u` or `g` as the kind", "write a `u` line, a `g` line, or one of each");
        }
        for (word, value) in [(inside, a), (outside, b), (count, c)] {
            if text::decimal(word).is_some_and(|decimal| decimal != value) {
                let message = format!("a leading zero means octal, so LXC reads {} as {value}", Printable::short(word));
                self.warn(place, &message, "write the number that you mean, without a leading zero");
            }
        }
        Ok(())
    }

    fn read_included(&mut self, place: &Place, path: &str) -> Result<(), Remark> {
        let files = (self.include)(path).unwrap_or_else(|reason| {
            if !path.starts_with(STOCK_CONFIGS) {
                self.warn(place, &reason, "any lxc.idmap lines in it are missing from this map");
            }
            Vec::new()
        });
        self.included += files.len().max(1);
        if self.included > MAX_INCLUDED {
            let remark = place.remark("syntax", format_args!("the config includes more than {MAX_INCLUDED} files"));
            return Err(remark.help("look for a file that includes itself"));
        }
        files.iter().try_for_each(|(name, bytes)| {
            let file = Place::of_file(name);
            self.read(&file, &file.decode(bytes)?)
        })
    }

    fn warn(&mut self, place: &Place, message: &str, help: &str) {
        self.map.warnings.push(place.remark("lxc", message).help(help));
    }
}

/// Whether a key that is not `lxc.idmap` was meant to be, as when the `=` is missing.
fn is_misspelled(key: &str) -> bool {
    let letters: String = key.chars().filter(char::is_ascii_alphabetic).take(9).collect();
    ["lxcidmap", "lxcuidmap", "lxcgidmap", "idmap"].iter().any(|name| letters.starts_with(name))
}

/// As `strtoul` reads it with base 0.
fn number(word: &str) -> Option<u64> {
    match word.as_bytes() {
        [b'0', b'x' | b'X', digits @ ..] => text::digits(digits, 16),
        digits @ [b'0', ..] => text::digits(digits, 8),
        digits => text::digits(digits, 10),
    }
}

fn malformed(place: &Place, line: &str) -> Remark {
    let message = format_args!("`{}` is not `lxc.idmap = u|g INSIDE OUTSIDE COUNT`", Printable::short(line));
    place.remark("syntax", message).help("write lines such as `lxc.idmap = u 0 100000 65536`")
}
