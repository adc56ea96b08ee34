//! Showing text that someone else chose.

use std::ffi::OsStr;
use std::fmt::{self, Display, Write};

use serde::{Serialize, Serializer};

/// How much of a bad line or argument a message quotes.
const SHORT_CHARS: usize = 80;

/// Displays a name, a path or any bytes on one line, with nothing that a terminal or a log reader
/// would act on. Control characters, invisible characters and bytes that are not UTF-8 become
/// escapes such as `\n`, `\u{202e}` and `\xff`; a backslash is doubled. Width and alignment work.
/// It serializes as the same string.
#[derive(Clone, Copy, Debug)]
pub struct Printable<'a> {
    bytes: &'a [u8],
    max_chars: usize,
}

impl<'a> Printable<'a> {
    /// For a `str`, a `String` or bytes.
    pub fn new(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { bytes: text.as_ref(), max_chars: usize::MAX }
    }

    /// For a `Path` or an `OsStr`.
    pub fn path(path: &'a (impl AsRef<OsStr> + ?Sized)) -> Self {
        Self::new(path.as_ref().as_encoded_bytes())
    }

    /// Like [`Self::new`], but ends in `...` after 80 characters.
    pub fn short(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { bytes: text.as_ref(), max_chars: SHORT_CHARS }
    }
}

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units = self.bytes.utf8_chunks().flat_map(|chunk| {
            let invalid = chunk.invalid().iter().map(Err);
            chunk.valid().chars().map(Ok).chain(invalid)
        });
        let mut shown = String::new();
        for unit in units.by_ref().take(self.max_chars) {
            match unit {
                Ok(quote @ ('"' | '\'')) => shown.push(quote),
                Ok(letter) if letter.is_alphanumeric() => shown.push(letter),
                Ok(other) => shown.extend(other.escape_debug()),
                Err(byte) => write!(shown, "\\x{byte:02x}")?,
            }
        }
        if units.next().is_some() {
            shown.push_str("...");
        }
        f.pad(&shown)
    }
}

impl Serialize for Printable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_text_is_unchanged() {
        let text = "/srv/Zoë's \"box\" 容器";
        assert_eq!(Printable::new(text).to_string(), text);
        assert_eq!(format!("{:<4}|", Printable::new("a")), "a   |");
    }

    #[test]
    fn nothing_reaches_the_terminal_as_a_command() {
        let shown = Printable::new(b"a\n\x1b[2J\xff\xc2\x9b\xe2\x80\xae\\").to_string();
        assert_eq!(shown, r"a\n\u{1b}[2J\xff\u{9b}\u{202e}\\");
    }

    #[test]
    fn a_quotation_is_bounded() {
        let shown = Printable::short(&"x".repeat(1000)).to_string();
        assert_eq!(shown, "x".repeat(80) + "...");
    }
}
