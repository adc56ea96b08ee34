//! runc's command line, as of runc 1.3, with the few options that podman gives to crun alone.
//!
//! What is not understood is refused: crun might read it as a way to start a container unchanged.

mod hook;
mod options;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;

pub(crate) use self::hook::Hook;
pub(crate) use self::options::Options;
use self::options::Table;
use crate::report::OTHER_RUNTIME;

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
pub(crate) enum Action {
    Help,
    Version,
    Hook(Hook),
    Features,
    /// `create` and `run`.
    Create(Line),
    Exec(Line),
    Update(Line),
    Delete(Line),
    /// `start`, `pause`, `resume`, `state`, `ps` and `kill`.
    PassOnFor(Line),
    /// A command that is about no container.
    PassOn(Line),
}

/// A command and all that follows it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Line {
    pub(crate) command: String,
    pub(crate) options: Options,
    /// The container's, or empty if the command is about none.
    pub(crate) id: String,
    /// What follows the id.
    pub(crate) rest: Vec<OsString>,
}

impl Line {
    pub(crate) fn bare(command: &str) -> Self {
        Self { command: command.to_owned(), ..Self::default() }
    }

    pub(crate) fn words(&self) -> Vec<OsString> {
        let id = (!self.id.is_empty()).then(|| self.id.clone().into());
        [self.command.clone().into()]
            .into_iter()
            .chain(self.options.words())
            .chain(id)
            .chain(self.rest.clone())
            .collect()
    }
}

const GLOBAL: Table = &[
    "root=",
    "log=",
    "log-format=",
    "log-level=",
    "cgroup-manager=",
    "rootless=",
    "criu=",
    "systemd-cgroup",
    "debug",
    "v|version",
    "h|help",
];
const CREATE: Table = &[
    "b|bundle=",
    "console-socket=",
    "pidfd-socket=",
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
    "g|additional-gids=",
    "e|env=",
    "c|cap=",
    "cwd=",
    "cgroup=",
    "console-socket=",
    "pidfd-socket=",
    "pid-file=",
    "preserve-fds=",
    "process-label=",
    "apparmor=",
    "t|tty",
    "d|detach",
    "no-new-privs",
    "ignore-paused",
    "h|help",
];
const UPDATE: Table = &[
    "r|resources=",
    "blkio-weight=",
    "cpu-period=",
    "cpu-quota=",
    "cpu-burst=",
    "cpu-share=",
    "cpu-idle=",
    "cpu-rt-period=",
    "cpu-rt-runtime=",
    "cpuset-cpus=",
    "cpuset-mems=",
    "kernel-memory=",
    "kernel-memory-tcp=",
    "memory=",
    "memory-reservation=",
    "memory-swap=",
    "pids-limit=",
    "l3-cache-schema=",
    "mem-bw-schema=",
    "h|help",
];

/// The globals come back even from a bad command line, since they say where errors go.
pub(crate) fn parse(mut words: &[OsString]) -> (Globals, Result<Action>) {
    let mut options = Options::default();
    let taken = options.take(GLOBAL, &mut words);
    let root = std::path::absolute(options.text("root").unwrap_or(DEFAULT_ROOT.as_ref())).context("cannot use --root");
    let mut globals = Globals {
        log: options.text("log").and_then(log_file),
        json_log: options.text("log-format").is_some_and(|format| format == "json"),
        ..Globals::default()
    };
    let action = taken.and(root).and_then(|root| {
        globals.root = root;
        match () {
            () if options.is_on("help") => Ok(Action::Help),
            () if options.is_on("version") => Ok(Action::Version),
            () => action(words),
        }
    });
    // crun takes the value of --rootless for that of --root, and runc ignores --criu.
    options.remove(&["root", "rootless", "criu", "help", "version"]);
    globals.words = options.words();
    (globals, action)
}

/// crun also logs to `journald:ID` and `syslog:ID`, which get no error of ours.
fn log_file(value: &OsStr) -> Option<PathBuf> {
    let value = value.as_bytes();
    let elsewhere = value.starts_with(b"journald:") || value.starts_with(b"syslog:");
    (!elsewhere).then(|| OsStr::from_bytes(value.strip_prefix(b"file:").unwrap_or(value)).into())
}

fn action(words: &[OsString]) -> Result<Action> {
    if let Some(hook) = Hook::parse(words) {
        return Ok(Action::Hook(hook));
    }
    let (command, words) = words.split_first().context("no command is given; `isons-oci --help` lists them")?;
    let command = command.to_string_lossy();
    // With each, the most operands that it takes.
    let (table, most, action): (Table, usize, fn(Line) -> Action) = match &*command {
        "create" | "run" => (CREATE, 1, Action::Create),
        "exec" => (EXEC, usize::MAX, Action::Exec),
        "update" => (UPDATE, 1, Action::Update),
        "delete" => (&["f|force", "h|help"], 1, Action::Delete),
        "start" | "pause" | "resume" | "state" => (&["h|help"], 1, Action::PassOnFor),
        "kill" => (&["a|all", "h|help"], 2, Action::PassOnFor),
        "ps" => (&["f|format=", "h|help"], usize::MAX, Action::PassOnFor),
        "list" => (&["f|format=", "q|quiet", "h|help"], 0, Action::PassOn),
        "spec" => (&["b|bundle=", "rootless", "h|help"], 0, Action::PassOn),
        "features" => (&["h|help"], 0, |_| Action::Features),
        "help" | "h" => return Ok(Action::Help),
        "checkpoint" | "restore" => {
            bail!("checkpoint and restore cannot keep a container's user namespace; {OTHER_RUNTIME}")
        }
        "events" => {
            bail!("crun, which does the work, has no `events`; use the engine's `stats`, which reads the cgroup")
        }
        _ => bail!("there is no command `{}`; `isons-oci --help` lists them", Printable::short(&*command)),
    };
    let mut line = Line::bare(&command);
    let operands = take_all(&mut line.options, table, words, most == usize::MAX)?;
    if line.options.is_on("help") {
        return Ok(Action::PassOn(line));
    }
    ensure!(operands.len() <= most, "`{command}` is given more arguments than it takes");
    if most > 0 {
        let (id, rest) = operands.split_first().context("the container's id is missing")?;
        line.id = container_id(id)?;
        line.rest = rest.to_vec();
    }
    ensure!(
        command != "ps" || line.rest.is_empty(),
        "crun, which does the work, lists only pids; give those to `ps` with its options"
    );
    ensure!(
        line.options.text("pidfd-socket").is_none(),
        "crun, which does the work, has no --pidfd-socket; use --pid-file"
    );
    Ok(action(line))
}

/// Returns the operands. Options may follow them, unless the words after the first are `for_another` program.
fn take_all(options: &mut Options, table: Table, mut words: &[OsString], for_another: bool) -> Result<Vec<OsString>> {
    let mut operands = Vec::new();
    loop {
        options.take(table, &mut words)?;
        match words.split_off_first() {
            Some(operand) => operands.push(operand.clone()),
            None => return Ok(operands),
        }
        if for_another {
            return Ok([&operands, words].concat());
        }
    }
}

/// The id becomes a file's name, and crun must not take it for an option.
fn container_id(word: &OsStr) -> Result<String> {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || "_+-.".contains(letter);
    let fits =
        |id: &&str| (1..=MAX_ID_BYTES).contains(&id.len()) && !id.starts_with(['.', '-']) && id.chars().all(allowed);
    word.to_str().filter(fits).map(str::to_owned).with_context(|| {
        let word = Printable::short(word.as_bytes());
        format!(
            "`{word}` is not a container id: use up to {MAX_ID_BYTES} letters, digits and `_+-.`, with no dot or dash first"
        )
    })
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    fn parsed(line: &str) -> (Globals, Result<Action>) {
        parse(&line.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    pub(crate) fn line(text: &str) -> Line {
        use Action::*;
        match parsed(text).1.unwrap() {
            Create(line) | Exec(line) | Update(line) | Delete(line) | PassOnFor(line) | PassOn(line) => line,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn containerds_create_is_understood() {
        let text = "--root /r --log /l --log-format json --systemd-cgroup create --bundle /b --pid-file=/p web";
        let (globals, _) = parsed(text);
        assert_eq!((globals.root, globals.log, globals.json_log), ("/r".into(), Some("/l".into()), true));
        assert_eq!(globals.words, ["--log=/l", "--log-format=json", "--systemd-cgroup"]);
        assert_eq!(line(text).words(), ["create", "--bundle=/b", "--pid-file=/p", "web"]);
    }

    #[test]
    fn the_options_of_an_executed_command_are_its_own() {
        assert_eq!(line("exec -u 5:6 web ls --user 7").words(), ["exec", "--user=5:6", "web", "ls", "--user", "7"]);
    }

    #[test]
    fn what_go_lets_runc_take_reaches_crun_in_its_own_spelling() {
        assert_eq!(line("delete web -force").words(), ["delete", "--force", "web"]);
        assert_eq!(line("run -d --keep --keep=false -b=/b -- web").words(), ["run", "--detach", "--bundle=/b", "web"]);
        assert_eq!(line("kill web 9 --all=true").words(), ["kill", "--all", "web", "9"]);
        assert!(parsed("--criu x --systemd-cgroup=false --rootless auto list").0.words.is_empty());
    }

    #[test]
    fn what_crun_lacks_or_could_read_differently_is_refused_with_the_cause() {
        for (text, cause) in [
            ("--ro /r create a", "no option `--ro`"),
            ("create --config x a", "no option `--config`"),
            ("kill --regex a", "no option `--regex`"),
            ("- run a", "no option `-`"),
            ("run --keep=yes a", "`true` or `false`"),
            ("create a b", "more arguments"),
            ("create ../a", "not a container id"),
            ("create -- --config=x", "not a container id"),
            ("restore a", "cannot keep"),
            ("events --stats a", "the engine's `stats`"),
            ("ps a -ef", "lists only pids"),
            ("exec --pidfd-socket /s a true", "use --pid-file"),
        ] {
            let message = parsed(text).1.unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
