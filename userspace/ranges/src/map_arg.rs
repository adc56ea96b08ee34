//! A MAP on a command line: the one syntax of every command that takes a map.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use isons_idmap::written::WrittenMap;
use isons_idmap::{IdMap, IdRange, Maps, Printable, Uids};

use crate::error::OnFile;
use crate::{Error, Host, Name, NamedRange, Result, Warned, read_input};

const FORMS: &str =
    "a MAP is START:COUNT, [u:|g:|b:]INSIDE:OUTSIDE:COUNT,..., `host`, `foreign`, a range's name or @FILE";

/// The words that mean a map of their own, even if a range has the name.
pub(crate) const KEYWORDS: [(&str, IdRange<Uids>); 2] = [("host", IdRange::ALL), ("foreign", IdRange::FOREIGN)];

/// A MAP whose syntax is right. Prints as it was typed, which is not safe to show.
#[derive(Clone, Debug)]
pub struct MapArg {
    typed: OsString,
    form: Form,
}

#[derive(Clone, Debug)]
enum Form {
    Extents(WrittenMap),
    Range(Name),
    File(PathBuf),
    Stdin,
}

impl MapArg {
    /// Tells the forms apart, and reads no file yet.
    pub fn parse(typed: OsString) -> Result<Self> {
        let text = typed.to_string_lossy();
        let keyword = KEYWORDS.iter().find(|(word, _)| text == *word);
        let form = match typed.as_bytes() {
            _ if let Some(&(_, ids)) = keyword => {
                Form::Extents((&Maps { uid: IdMap::from_range(ids), gid: IdMap::from_range(ids.cast()) }).into())
            }
            b"@-" => Form::Stdin,
            [b'@', path @ ..] if !path.is_empty() => Form::File(OsStr::from_bytes(path).into()),
            _ if text.contains(':') => Form::Extents(text.parse()?),
            _ => Form::Range(text.parse().map_err(|_| Error::new(FORMS))?),
        };
        Ok(Self { typed, form })
    }

    /// Whether it is only digits, and so is more likely half of a `START:COUNT` than a range's name.
    pub fn is_number(&self) -> bool {
        self.typed.as_bytes().iter().all(u8::is_ascii_digit)
    }
}

impl Display for MapArg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.typed.display().fmt(f)
    }
}

impl Host {
    /// The extents that `map` stands for. There is at least one. A range whose ids have become another's is refused.
    pub fn load_map(&self, map: &MapArg) -> Result<Warned<WrittenMap>> {
        self.load_map_with(map, |range| self.require_usable(range))
    }

    /// The same for a map that files are to leave, so that such a range is only warned about.
    pub fn load_former_map(&self, map: &MapArg) -> Result<Warned<WrittenMap>> {
        self.load_map_with(map, |range| self.require_usable(range).or_else(|refusal| Ok(vec![refusal.into_parts().0])))
    }

    fn load_map_with(
        &self,
        map: &MapArg,
        judge: impl Fn(&NamedRange) -> Result<Vec<String>>,
    ) -> Result<Warned<WrittenMap>> {
        let value = match &map.form {
            Form::Extents(extents) => extents.clone(),
            Form::File(path) => self.read_map_file(path)?,
            Form::Stdin => self.read_map("stdin", &crate::host::read_stdin()?)?,
            Form::Range(name) => {
                let found = self.find_range(name)?.ok_or_else(|| {
                    let error = crate::named::no_such_range(name);
                    match Path::new(&map.typed).is_file() {
                        true => error.help(format_args!("for the file of that name, write `@{name}`")),
                        false => error.help(FORMS),
                    }
                })?;
                return Ok(Warned { value: (&found.maps()?).into(), warnings: judge(&found)? });
            }
        };
        if value.extents().is_empty() {
            return Err(Error::new(format_args!("{} holds no map", value.place()))
                .help("for the empty map of a privileged container, use `host`"));
        }
        Ok(Warned { warnings: value.warnings().iter().map(ToString::to_string).collect(), value })
    }

    /// Reads a file that the user named, in any form that `@FILE` takes. It may hold no extent.
    pub fn read_map_file(&self, path: &Path) -> Result<WrittenMap> {
        self.read_map(&Printable::path(path).to_string(), &read_input(path)?)
    }

    fn read_map(&self, name: &str, bytes: &[u8]) -> Result<WrittenMap> {
        let include = |path: &str| self.included(Path::new(path)).map_err(|error| error.into_parts().0);
        Ok(WrittenMap::read(name, bytes, &include)?)
    }

    /// The file that an `lxc.include` names, or the `.conf` files of such a directory.
    fn included(&self, path: &Path) -> Result<Vec<(String, Vec<u8>)>> {
        let path = path.strip_prefix("/").unwrap_or(path);
        let mut files = match fs::read_dir(self.resolve(path)?) {
            Ok(entries) => {
                let names = entries.flatten().map(|entry| path.join(entry.file_name()));
                names.filter(|file| file.extension().is_some_and(|it| it == "conf")).collect()
            }
            Err(_) => vec![path.to_owned()],
        };
        files.sort();
        let read = |file: PathBuf| {
            let shown = self.shown(&file);
            let bytes = self.read_small(&file)?.ok_or(nix::errno::Errno::ENOENT).on("read", &shown)?;
            Ok((Printable::path(&shown).to_string(), bytes))
        };
        files.into_iter().map(read).collect()
    }
}
