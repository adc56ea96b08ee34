//! Config fragments: reading a user's, and finding what Kconfig made of them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// A whole `allmodconfig` is an eighth of this.
const MAX_BYTES: u64 = 4 << 20;

/// The settings of the fragment at `path`, a line for each.
pub(crate) fn read_fragment(path: &Path) -> Result<String> {
    let mut text = String::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_string(&mut text));
    read.with_context(|| format!("cannot read {path:?}"))?;
    ensure!(text.len() as u64 <= MAX_BYTES, "{path:?} is over {} MiB, and so no kernel config", MAX_BYTES >> 20);
    tidy(&text).with_context(|| format!("{path:?} is no kernel config"))
}

/// Kconfig would pass over a line that it does not understand, and the kernel would quietly lack the option.
fn tidy(text: &str) -> Result<String> {
    let mut settings = String::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim)) {
        if setting(line).is_some() {
            settings += &format!("{line}\n");
        } else {
            let is_comment = line.is_empty() || line.starts_with('#');
            ensure!(is_comment, "line {number} is neither `CONFIG_NAME=VALUE` nor `# CONFIG_NAME is not set`");
        }
    }
    Ok(settings)
}

/// The option that `line` sets, and its value.
fn setting(line: &str) -> Option<(&str, &str)> {
    let unset = line.strip_prefix("# ").and_then(|rest| rest.strip_suffix(" is not set"));
    let (name, value) = unset.map(|name| (name, "n")).or_else(|| line.split_once('='))?;
    let is_word = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    let is_string =
        value.len() > 1 && value.starts_with('"') && value.ends_with('"') && !value.contains(char::is_control);
    (name.strip_prefix("CONFIG_").is_some_and(is_word) && (is_word(value) || is_string)).then_some((name, value))
}

/// The settings of `wanted` that `result` lacks. Of two for one option, the later counts.
pub(super) fn dropped(wanted: &str, result: &str) -> Vec<String> {
    let [wanted, result] = [wanted, result].map(|text| text.lines().filter_map(setting).collect::<BTreeMap<_, _>>());
    let lost = wanted.iter().filter(|&(name, value)| result.get(name).unwrap_or(&"n") != value);
    lost.map(|(name, value)| format!("{name}={value}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fragment_from_another_editor_is_read_as_meant() {
        let text = "\u{feff}CONFIG_A=m\r\n\r\n# why\r\n  # CONFIG_B is not set \r\nCONFIG_C=\"a b\"";
        assert_eq!(tidy(text).unwrap(), "CONFIG_A=m\n# CONFIG_B is not set\nCONFIG_C=\"a b\"\n");
    }

    #[test]
    fn a_line_that_kconfig_would_pass_over_is_refused() {
        for line in ["A=y", "CONFIG_A", "CONFIG_A = y", "CONFIG_A=", "CONFIG_A=y # why", "CONFIG_A=y\rCONFIG_B=y"] {
            assert!(tidy(&format!("# why\n{line}")).unwrap_err().to_string().starts_with("line 2 "), "{line}");
        }
    }

    #[test]
    fn only_the_last_word_on_an_option_can_be_dropped() {
        let wanted = "CONFIG_A=y\nCONFIG_A=m\nCONFIG_B=y\n# CONFIG_C is not set\nCONFIG_D=n\n";
        assert_eq!(dropped(wanted, "CONFIG_A=m\nCONFIG_C=y\n"), ["CONFIG_B=y", "CONFIG_C=n"]);
    }
}
