//! runc's command line, read far enough to know which container it is about.
//!
//! What is not understood is refused: crun might read it as a way to start a container unchanged.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;

const HAND_OVER_CGROUP: &str = "hand-over-cgroup";
const UNCOVER: &str = "uncover";

const DEFAULT_ROOT: &str = "/run/crun";
const MAX_ID_BYTES: usize = 200;

/// The options before the command.
#[derive(Clone, Debug, Default)]
pub(crate) struct Globals {
    /// Where crun keeps its state.
    pub(crate) root: PathBuf,
    pub(crate) log: Option<PathBuf>,
    pub(crate) json_log: bool,
    /// All but `--root`, for crun.
    pub(crate) words: Vec<OsString>,
}

#[derive(Debug)]
pub(crate) struct Invocation {
    pub(crate) globals: Globals,
    /// The command and all that follows it.
    pub(crate) words: Vec<OsString>,
    pub(crate) action: Action,
}

#[derive(Debug)]
pub(crate) enum Action {
    Help,
    Version,
    Hook(Hook),
    /// `create` and `run`.
    Create(Target),
    Exec(Target),
    Delete(Target),
    /// `start`, `pause`, `resume`, `state`, `ps`, `kill` and `update`, with the container's id.
    PassOnFor(String),
    PassOn,
}

/// A command of our own, which crun runs once it has made a container's mounts.
#[derive(Debug)]
pub(crate) enum Hook {
    HandOverCgroup,
    /// Removes what crun has mounted over `source` at `path` in the container.
    Uncover {
        path: PathBuf,
        source: PathBuf,
    },
}

impl Hook {
    /// Its command line.
    pub(crate) fn words(&self) -> Vec<Cow<'_, str>> {
        match self {
            Self::HandOverCgroup => vec![HAND_OVER_CGROUP.into()],
            Self::Uncover { path, source } => vec![UNCOVER.into(), path.to_string_lossy(), source.to_string_lossy()],
        }
    }
}

/// The container that a command is about, and the command's options.
#[derive(Debug)]
pub(crate) struct Target {
    pub(crate) id: String,
    /// By their long names. A switch has an empty value.
    options: Vec<(&'static str, OsString)>,
}

impl Target {
    pub(crate) fn option(&self, name: &str) -> Option<&OsStr> {
        self.options.iter().rfind(|(key, _)| *key == name).map(|(_, value)| value.as_os_str())
    }
}

/// A command's options as `name` or `letter|name`, with `=` after those that take a value.
type Table = &'static [&'static str];

const GLOBAL: Table = &[
    "root=",
    "log=",
    "log-format=",
    "log-level=",
    "cgroup-manager=",
    "rootless=",
    "systemd-cgroup",
    "debug",
    "v|version",
    "h|help",
];
const CREATE: Table = &[
    "b|bundle=",
    "console-socket=",
    "pid-file=",
    "preserve-fds=",
    "no-pivot",
    "no-new-keyring",
    "no-subreaper",
    "d|detach",
    "keep",
    "h|help",
];
const EXEC: Table = &[
    "p|process=",
    "u|user=",
    "e|env=",
    "c|cap=",
    "cwd=",
    "cgroup=",
    "console-socket=",
    "pid-file=",
    "preserve-fds=",
    "process-label=",
    "apparmor=",
    "t|tty",
    "d|detach",
    "no-new-privs",
    "h|help",
];
const DELETE: Table = &["f|force", "h|help"];
/// What engines give to `state`, `ps`, `kill` and `update`.
const USUAL: Table = &["a|all", "f|format=", "resources="];

/// The globals come back even from a bad command line, since they say where errors go.
pub(crate) fn parse(words: &[OsString]) -> (Globals, Result<Invocation>) {
    let mut globals = Globals { root: DEFAULT_ROOT.into(), ..Globals::default() };
    let invocation = parse_into(&mut globals, words);
    (globals, invocation)
}

fn parse_into(globals: &mut Globals, mut words: &[OsString]) -> Result<Invocation> {
    let mut early = None;
    while let Some((name, value)) = next_option(GLOBAL, &mut words)? {
        match name {
            "root" => globals.root = std::path::absolute(&value).context("cannot use --root")?,
            "help" => early = Some(Action::Help),
            "version" => early = Some(Action::Version),
            // crun takes its value for that of --root.
            "rootless" => {}
            _ => {
                let mut word = OsString::from(format!("--{name}{}", if value.is_empty() { "" } else { "=" }));
                word.push(&value);
                globals.words.push(word);
            }
        }
        match name {
            "log" => globals.log = log_file(&value),
            "log-format" => globals.json_log = value == "json",
            _ => {}
        }
    }
    let (action, words) = match early {
        Some(action) => (action, vec!["--version".into()]),
        None => (action(words)?, words.to_vec()),
    };
    Ok(Invocation { globals: globals.clone(), words, action })
}

/// crun also logs to `journald:ID` and `syslog:ID`, which get no error of ours.
fn log_file(value: &OsStr) -> Option<PathBuf> {
    let value = value.as_bytes();
    let elsewhere = value.starts_with(b"journald:") || value.starts_with(b"syslog:");
    (!elsewhere).then(|| OsStr::from_bytes(value.strip_prefix(b"file:").unwrap_or(value)).into())
}

fn action(words: &[OsString]) -> Result<Action> {
    let (command, mut words) = words.split_first().context("no command is given; `isons-oci --help` lists them")?;
    let (table, action): (Table, fn(Target) -> Action) = match command.as_bytes() {
        b"create" | b"run" => (CREATE, Action::Create),
        b"exec" => (EXEC, Action::Exec),
        b"start" | b"pause" | b"resume" => (&["h|help"], |target| Action::PassOnFor(target.id)),
        b"delete" => (DELETE, Action::Delete),
        b"state" | b"ps" | b"kill" | b"update" => return Ok(usual_id(words).map_or(Action::PassOn, Action::PassOnFor)),
        b"list" | b"features" | b"spec" => return Ok(Action::PassOn),
        b"help" => return Ok(Action::Help),
        b"checkpoint" | b"restore" => {
            bail!("checkpoint and restore cannot keep a container's user namespace; use the engine's other runtime")
        }
        _ if command == HAND_OVER_CGROUP => return Ok(Action::Hook(Hook::HandOverCgroup)),
        _ if command == UNCOVER => {
            let [path, source] = words else { bail!("`{UNCOVER}` takes two paths") };
            return Ok(Action::Hook(Hook::Uncover { path: path.into(), source: source.into() }));
        }
        _ => bail!("there is no command `{}`; `isons-oci --help` lists them", Printable::short(command.as_bytes())),
    };
    let mut options = Vec::new();
    while let Some(option) = next_option(table, &mut words)? {
        options.push(option);
    }
    if options.iter().any(|(name, _)| *name == "help") {
        return Ok(Action::PassOn);
    }
    let (id, rest) = words.split_first().context("the container's id is missing")?;
    ensure!(rest.is_empty() || command == "exec", "options must come before the container's id");
    Ok(action(Target { id: container_id(id)?, options }))
}

/// The container that `words` are about, unless they have an option that only crun knows.
fn usual_id(mut words: &[OsString]) -> Option<String> {
    while next_option(USUAL, &mut words).ok()?.is_some() {}
    let (id, rest) = words.split_first()?;
    container_id(id).ok().filter(|_| !rest.iter().any(|word| word.as_bytes().starts_with(b"-")))
}

/// Takes the option at the start of `words`, if there is one.
fn next_option(table: Table, words: &mut &[OsString]) -> Result<Option<(&'static str, OsString)>> {
    let Some(word) = words.first().map(|word| word.as_bytes()).filter(|word| word.starts_with(b"-")) else {
        return Ok(None);
    };
    words.split_off_first();
    let (given, attached) = match word.iter().position(|&byte| byte == b'=') {
        Some(at) => (&word[..at], Some(OsStr::from_bytes(&word[at + 1..]))),
        None => (word, None),
    };
    for entry in table {
        let (letter, name) = entry.split_once('|').unwrap_or(("", entry));
        let (takes_value, name) = (name.ends_with('='), name.trim_end_matches('='));
        let is_short = !letter.is_empty() && attached.is_none() && given[1..] == *letter.as_bytes();
        if is_short || given.strip_prefix(b"--") == Some(name.as_bytes()) {
            let value = match attached {
                Some(value) => value.to_owned(),
                None if takes_value => {
                    words.split_off_first().with_context(|| format!("--{name} needs a value"))?.clone()
                }
                None => OsString::new(),
            };
            return Ok(Some((name, value)));
        }
    }
    bail!("there is no option `{}`", Printable::short(word))
}

/// The id becomes a file's name.
fn container_id(word: &OsStr) -> Result<String> {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || "_+-.".contains(letter);
    let fits = |id: &&str| (1..=MAX_ID_BYTES).contains(&id.len()) && !id.starts_with('.') && id.chars().all(allowed);
    word.to_str().filter(fits).map(str::to_owned).with_context(|| {
        let word = Printable::short(word.as_bytes());
        format!(
            "`{word}` is not a container id: use up to {MAX_ID_BYTES} letters, digits and `_+-.`, with no dot first"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<Invocation> {
        parse(&line.split(' ').map(OsString::from).collect::<Vec<_>>()).1
    }

    #[test]
    fn containerds_create_is_understood() {
        let line = "--root /r --log /l --log-format json --systemd-cgroup create --bundle /b --pid-file=/p web";
        let Invocation { globals, action: Action::Create(target), .. } = parsed(line).unwrap() else { panic!() };
        assert_eq!((globals.root, globals.log, globals.json_log), ("/r".into(), Some("/l".into()), true));
        assert_eq!(globals.words, ["--log=/l", "--log-format=json", "--systemd-cgroup"]);
        assert_eq!((target.id.as_str(), target.option("bundle")), ("web", Some("/b".as_ref())));
    }

    #[test]
    fn the_options_of_an_executed_command_are_its_own() {
        let Action::Exec(target) = parsed("exec -u 5:6 web ls --user 7").unwrap().action else { panic!() };
        assert_eq!(target.option("user"), Some("5:6".as_ref()));
    }

    #[test]
    fn a_line_with_an_option_that_only_crun_knows_is_left_to_it() {
        assert!(matches!(parsed("kill --all web 9").unwrap().action, Action::PassOnFor(id) if id == "web"));
        for line in ["kill --regex web", "kill web --regex", "update --memory 5 web", "state --help", "state"] {
            assert!(matches!(parsed(line).unwrap().action, Action::PassOn), "{line}");
        }
    }

    #[test]
    fn what_crun_could_read_differently_is_refused() {
        for line in ["--ro /r create a", "create --config x a", "create a -b /b", "restore a", "create ../a", "- run a"]
        {
            assert!(parsed(line).is_err(), "{line}");
        }
    }
}
