//! How Docker's daemon is run.

use std::path::{Path, PathBuf};

use anyhow::Result;
use isons_ranges::Host;

use crate::{Engine, files, processes};

const PROGRAM: &str = "dockerd";
const PID_FILE: &str = "/run/docker.pid";
const DATA_ROOT: &str = "/var/lib/docker";
const DROP_INS: &str = "/etc/systemd/system/docker.service.d";
const OPTION_FILES: [&str; 3] = ["/etc/systemd/system/docker.service", "/etc/default/docker", "/etc/sysconfig/docker"];

/// One in a container counts too, since the host's may keep its pid file anywhere.
pub(crate) fn may_be_running(host: &Host) -> bool {
    !processes::named(host, PROGRAM).is_empty()
}

/// The value that each running one has for a variable of its environment.
pub(crate) fn variable(host: &Host, name: &str) -> Vec<String> {
    let value = |words: &Vec<String>| processes::option(words, name).map(str::to_owned);
    processes::environments(host, PROGRAM).iter().filter_map(value).collect()
}

/// The directory that has its containers.
pub(crate) fn data_root(host: &Host) -> Result<PathBuf> {
    let settings = files::json(host, &Engine::Docker.path())?;
    let options = options(host)?;
    let chosen = settings["data-root"].as_str().filter(|root| !root.is_empty());
    Ok(chosen.or(processes::option(&options, "--data-root")).unwrap_or(DATA_ROOT).into())
}

/// If so, it refuses to start with `runtimes` in its file.
pub(crate) fn takes_runtimes_as_options(host: &Host) -> Result<bool> {
    Ok(processes::option(&options(host)?, "--add-runtime").is_some())
}

/// Its command line, or while it is down, the words of the files that make one.
fn options(host: &Host) -> Result<Vec<String>> {
    let pid =
        files::read(host, Path::new(PID_FILE))?.and_then(|bytes| str::from_utf8(&bytes).ok()?.trim().parse().ok());
    if let Some(words) = pid.and_then(|pid| processes::command_line(host, pid, PROGRAM)) {
        return Ok(words);
    }
    let drop_ins = files::list(host, Path::new(DROP_INS))?;
    let drop_ins = drop_ins.into_iter().rev().filter(|path| path.extension().is_some_and(|it| it == "conf"));
    let mut words = Vec::new();
    // A masked unit is a link to /dev/null, which cannot be read as a file.
    for bytes in drop_ins.chain(OPTION_FILES.map(PathBuf::from)).filter_map(|path| files::read(host, &path).ok()?) {
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.lines().filter(|line| !line.trim_start().starts_with(['#', ';']));
        let parts = lines.flat_map(|line| line.split([' ', '\t', '=', '"', '\'', '\\']));
        words.extend(parts.filter(|word| !word.is_empty()).map(str::to_owned));
    }
    Ok(words)
}
