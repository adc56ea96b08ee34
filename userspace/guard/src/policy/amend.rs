//! Adds to a policy file, and keeps what its author wrote.

use std::path::Path;

use isons_idmap::Printable;
use toml_edit::{DocumentMut, Item, Value};

use super::{Base, Policy, PolicyError, file};

impl Policy {
    /// The text of the file at `path`, with what it lacks of this policy. A file with a fault is an error.
    pub fn added_to(&self, path: &Path) -> Result<String, PolicyError> {
        let bytes = if path.is_file() { file::read_bytes(path)? } else { Vec::new() };
        let name = Printable::path(path).to_string();
        let text = file::text_of(&name, &bytes)?;
        self.added_to_text(name, &text)
    }

    pub(super) fn added_to_text(&self, name: String, text: &str) -> Result<String, PolicyError> {
        if isons_idmap::text::lines(text).next().is_none() {
            return Ok(text.lines().chain([&*self.to_string(), ""]).collect::<Vec<_>>().join("\n"));
        }
        let parse = |text: &str| file::parse(name.clone(), text.as_bytes(), &file::uid_on_this_host);
        let edit = |text: &str| text.parse::<DocumentMut>().map_err(|_| PolicyError(format!("cannot edit {name}")));
        let stored = parse(text)?;
        let mut lacking = self.clone();
        lacking.shares.retain(|share| !stored.shares.contains(share));
        let lacking = lacking.to_string();

        let mut document = edit(text)?;
        if self.base == Base::Compatible && stored.base != Base::Compatible {
            let mut base = Value::from(self.base.name());
            if let Some(old) = document.get("base").and_then(Item::as_value) {
                *base.decor_mut() = old.decor().clone();
            }
            document["base"] = base.into();
        }
        let amended = match document.get_mut("share").and_then(Item::as_array_mut) {
            Some(inline) => {
                let rules = edit(&lacking)?.remove("share").and_then(|rules| rules.into_array_of_tables().ok());
                inline.extend(rules.into_iter().flatten().map(|rule| rule.into_inline_table()));
                document.to_string()
            }
            None => {
                let rules = lacking.find("\n\n[[share]]").map_or("", |start| &lacking[start..]);
                format!("{}{rules}\n", document.to_string().trim_end())
            }
        };
        // It may have too many rules now.
        parse(&amended).map(|_| amended)
    }
}
