//! This host's containerd: how systemd runs it, and what it makes of a config.

use std::env;
use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_doctor::Files;
use isons_idmap::Printable;
use isons_ranges::Host;
use tempfile::NamedTempFile;
use toml::Table;

use super::config::Config;
use crate::{Engine, processes, systemd};

const PROGRAM: &str = "containerd";
const USUAL_PATH: [&str; 4] = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin"];

pub(super) struct Daemon {
    program: PathBuf,
    words: Vec<String>,
    /// False where a variable, or the program that starts it, may hide one.
    shows_every_option: bool,
}

impl Daemon {
    /// The one that `unit` runs or would run, or else the one on PATH. Another root's programs are never run.
    pub(super) fn find(host: &Host, unit: &str) -> Result<Option<Self>> {
        if !Files::is_live(host) {
            return Ok(None);
        }
        if !systemd::is_running(host) {
            return Ok(Self::on_path());
        }
        let started = Self::started_by(unit)?;
        let running = Self::running_in(host, unit)?.map(|it| Self { shows_every_option: started.is_some(), ..it });
        let of_unit = running.or(started);
        Ok(of_unit.filter(|daemon| daemon.program.is_file()).or_else(Self::on_path))
    }

    /// This also finds one that a script or a Kubernetes distribution starts.
    fn running_in(host: &Host, unit: &str) -> Result<Option<Self>> {
        let cgroup = systemd::property(unit, "ControlGroup")?;
        let members = fs::read_to_string(format!("/sys/fs/cgroup{cgroup}/cgroup.procs")).unwrap_or_default();
        let mut pids = members.lines().filter(|_| !cgroup.is_empty()).filter_map(|pid| pid.parse().ok());
        Ok(pids.find_map(|pid| {
            let words = processes::command_line(host, pid, PROGRAM)?;
            // After an upgrade, the new program is the one that will read the config.
            let program = fs::read_link(format!("/proc/{pid}/exe")).ok()?;
            Some(Self {
                program: program.to_str()?.trim_end_matches(" (deleted)").into(),
                words,
                shows_every_option: false,
            })
        }))
    }

    fn started_by(unit: &str) -> Result<Option<Self>> {
        let command = systemd::property(unit, "ExecStart")?;
        let field = |name: &str| Some(command.split_once(name)?.1.split_once(" ;")?.0);
        let program = field("path=").map(PathBuf::from).filter(|program| program.ends_with(PROGRAM));
        let words = field("argv[]=").unwrap_or_default().split(' ').map(str::to_owned).collect();
        Ok(program.map(|program| Self { program, words, shows_every_option: !command.contains('$') }))
    }

    fn on_path() -> Option<Self> {
        let path = env::var_os("PATH").unwrap_or_default();
        let directories = env::split_paths(&path).filter(|it| it.is_absolute()).chain(USUAL_PATH.map(PathBuf::from));
        let program = directories.map(|directory| directory.join(PROGRAM)).find(|program| program.is_file())?;
        Some(Self { program, words: Vec::new(), shows_every_option: false })
    }

    /// The main file that it reads, if its command line tells.
    pub(super) fn config(&self) -> Option<PathBuf> {
        match ["--config", "-config", "-c"].iter().find_map(|name| processes::option(&self.words, name)) {
            Some(named) => Some(PathBuf::from(named)).filter(|path| path.is_absolute()),
            None => self.shows_every_option.then(|| Engine::Containerd.path()),
        }
    }

    /// The settings that it would have with the files as they are on disk.
    pub(super) fn settings_on_disk(&self, config: &Config) -> Result<Table> {
        // containerd does not start then, and yet prints the settings that it has read so far.
        if let Some(file) = config.0[1..].iter().find(|file| file.text.is_none()) {
            anyhow::bail!("`imports` names {}, which is not there", Printable::path(&file.path));
        }
        if config.main().text.is_some() { self.dump(&config.main().path) } else { self.settings_with(config) }
    }

    /// The settings that it would have with these contents. It reads private copies, as a config can hold passwords.
    pub(super) fn settings_with(&self, config: &Config) -> Result<Table> {
        let context = "cannot make a copy of the config for containerd to check";
        let copies = config.0.iter().map(|_| NamedTempFile::with_prefix("isons-containerd-").context(context));
        let copies = copies.collect::<Result<Vec<_>>>()?;
        let drop_ins: Vec<_> = copies[1..].iter().map(|copy| crate::as_text(copy.path())).collect::<Result<_>>()?;
        for (index, (file, mut copy)) in config.0.iter().zip(&copies).enumerate() {
            let mut document = file.document()?;
            if document.get(&[], "imports").is_some() {
                document.set(&[], "imports", if index == 0 { drop_ins.clone() } else { Vec::new() })?;
            }
            copy.write_all(document.finish().as_bytes()).context(context)?;
        }
        self.dump(copies[0].path())
    }

    fn dump(&self, main: &Path) -> Result<Table> {
        let shown = Printable::path(&self.program);
        let mut command = Command::new(&self.program);
        // k3s is one program that goes by the name that it is called.
        let output = command.arg0(PROGRAM).arg("--config").arg(main).args(["config", "dump"]).output();
        let output = output.with_context(|| format!("cannot run {shown}"))?;
        let last_words = output.stderr.trim_ascii().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
        ensure!(output.status.success(), "{shown} refuses it: {}", Printable::new(last_words));
        crate::text(&output.stdout)?.parse().with_context(|| format!("`{shown} config dump` does not print TOML"))
    }
}
