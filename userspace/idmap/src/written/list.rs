//! Maps that are plain lists of extents: an argument, the text of a `uid_map`, or podman's options.

use std::str::FromStr;

use super::{BOTH, Place, Remark, WrittenMap};
use crate::map::three_numbers;
use crate::{Kind, Printable, text};

/// Reads `START:COUNT`, or `[u:|g:|b:]INSIDE:OUTSIDE:COUNT`, several joined by commas.
impl FromStr for WrittenMap {
    type Err = Remark;

    fn from_str(argument: &str) -> Result<Self, Remark> {
        let (mut map, place) = (Self::default(), Place::default());
        if let Some([start, count]) = decimals(argument) {
            map.push(BOTH, [0, start, count], &place);
            return Ok(map);
        }
        for item in argument.trim_end_matches(text::is_blank).trim_end_matches(',').split(',') {
            let (kinds, numbers) =
                with_kind(item).or(decimals(item).map(|numbers| (BOTH, numbers))).ok_or_else(|| {
                    let message = "is neither START:COUNT nor [u:|g:|b:]INSIDE:OUTSIDE:COUNT in decimal";
                    place.remark("syntax", format_args!("`{}` {message}", Printable::short(item)))
                })?;
            map.push(kinds, numbers, &place);
        }
        Ok(map.without_repeats())
    }
}

/// The kinds that a letter or a word stands for.
pub(super) fn kinds(word: &str) -> Option<&'static [Kind]> {
    match word.trim_matches(text::is_blank).to_ascii_lowercase().as_str() {
        "u" | "uid" => Some(&[Kind::Uid]),
        "g" | "gid" => Some(&[Kind::Gid]),
        "b" | "both" => Some(BOTH),
        _ => None,
    }
}

/// Exactly `N` numbers with colons between them.
fn decimals<const N: usize>(item: &str) -> Option<[u64; N]> {
    let numbers = item.splitn(N, ':').map(|field| text::decimal(field.trim_matches(text::is_blank)));
    numbers.collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// `u:INSIDE:OUTSIDE:COUNT`.
fn with_kind(item: &str) -> Option<(&'static [Kind], [u64; 3])> {
    let (kind, numbers) = item.split_once(':')?;
    kinds(kind).zip(decimals(numbers))
}

pub(super) fn read(map: &mut WrittenMap, text: &str) -> Result<(), Remark> {
    if text::lines(text).any(|(_, line)| line.contains("--uidmap") || line.contains("--gidmap")) {
        return read_podman(map, text);
    }
    for (number, line) in text::lines(text) {
        let place = map.place.at(number);
        let spaced = line.split_once(char::is_whitespace).and_then(|(kind, rest)| kinds(kind).zip(three_numbers(rest)));
        let single = spaced.or(three_numbers(line).map(|numbers| (BOTH, numbers))).map(|extent| vec![extent]);
        // Without a kind, three numbers between colons could be a line of subuid.
        let items = || line.split([',', ' ', '\t']).filter(|item| !item.is_empty()).map(with_kind).collect();
        let extents = single.or_else(items).ok_or_else(|| unknown_line(&place, line))?;
        extents.into_iter().for_each(|(kinds, numbers)| map.push(kinds, numbers, &place));
    }
    Ok(())
}

fn unknown_line(place: &Place, line: &str) -> Remark {
    let words: Vec<_> = line.split_whitespace().take(4).collect();
    let help = match words[..] {
        [kind, _, _] if kind.len() > 1 && kinds(kind).is_some() => {
            "these are raw.idmap lines; `isons map compose --raw` makes a map of them"
        }
        [entry] if entry.matches(':').count() == 2 => {
            "start an extent with `u:`, `g:` or `b:`; for subuid entries, `isons map fakeroot USER` prints the map"
        }
        _ => {
            "a map's file is a uid_map, an LXC or Proxmox config with lxc.idmap lines, LXD's JSON or an OCI config.json"
        }
    };
    let message = format_args!("`{}` is not `INSIDE OUTSIDE COUNT` in decimal", Printable::short(line));
    place.remark("syntax", message).help(help)
}

/// Takes the two options out of a command line.
fn read_podman(map: &mut WrittenMap, text: &str) -> Result<(), Remark> {
    let is_separator = |letter: char| letter.is_whitespace() || "=\\\"'".contains(letter);
    let words = text::lines(text).flat_map(|(number, line)| line.split(is_separator).map(move |word| (number, word)));
    let mut words = words.filter(|(_, word)| !word.is_empty());
    while let Some((number, option)) = words.next() {
        let Some(kinds) = option.strip_prefix("--").and_then(|name| kinds(name.strip_suffix("map")?)) else { continue };
        let (number, value) = words.next().unwrap_or((number, ""));
        let place = map.place.at(number);
        for item in value.split(',') {
            let single_id = || decimals(item).map(|[inside, outside]| [inside, outside, 1]);
            let numbers = decimals(item).or_else(single_id).ok_or_else(|| {
                let message = format_args!("`{}` is not INSIDE:OUTSIDE:COUNT in decimal", Printable::short(item));
                place.remark("syntax", message).help("podman's flags `+`, `u`, `g` and `@` cannot be read here")
            })?;
            map.push(kinds, numbers, &place);
        }
    }
    // podman uses one option for both kinds if the other is missing.
    if map.extents.iter().all(|extent| extent.kind == map.extents[0].kind) {
        std::mem::take(&mut map.extents).iter().for_each(|extent| map.push(BOTH, extent.numbers, &extent.place));
    }
    Ok(())
}
