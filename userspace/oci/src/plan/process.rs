//! The process that `exec` starts, and the limits that stand in for a process's capabilities.

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use serde_json::{Value, json};

use crate::args::Line;
use crate::config::{Process, list};

/// The kernel asks for these capabilities in the host's user namespace, and takes the limit as well.
const STAND_INS: [(&str, &str, u64); 3] = [
    ("CAP_SYS_NICE", "RLIMIT_RTPRIO", 99),
    ("CAP_SYS_NICE", "RLIMIT_NICE", 40),
    ("CAP_IPC_LOCK", "RLIMIT_MEMLOCK", u64::MAX),
];

/// The options of `exec` that describe the process.
pub(crate) const DESCRIBING: [&str; 9] =
    ["user", "additional-gids", "env", "cap", "cwd", "process-label", "apparmor", "tty", "no-new-privs"];

/// `edited` is `process` as JSON.
pub(crate) fn raise_limits(process: &Process, edited: &mut Value) {
    for (_, name, most) in STAND_INS.iter().filter(|(capability, ..)| process.starts_with(capability)) {
        let limits = list(&mut edited["rlimits"]);
        limits.retain(|limit| limit["type"] != *name);
        limits.push(json!({ "type": name, "soft": most, "hard": most }));
    }
}

/// As runc has it: the bundle's own `process`, changed by the command line.
pub(crate) fn of_line(mut process: Value, line: &Line) -> Result<Value> {
    let options = &line.options;
    let texts = |name| options.all(name).map(|text| text.to_string_lossy());
    ensure!(!line.rest.is_empty(), "the command to run is missing");
    process["args"] = line.rest.iter().map(|word| word.to_string_lossy()).collect();
    for (name, key) in [("cwd", "cwd"), ("apparmor", "apparmorProfile"), ("process-label", "selinuxLabel")] {
        if let Some(text) = options.text(name) {
            process[key] = text.to_string_lossy().into();
        }
    }
    list(&mut process["env"]).extend(texts("env").map(Value::from));
    process["terminal"] = options.is_on("tty").into();
    if let Some(is_on) = options.switch("no-new-privs") {
        process["noNewPrivileges"] = is_on.into();
    }
    for capability in texts("cap") {
        let sets = object(&mut process["capabilities"]);
        let ambient = sets["inheritable"].is_array().then_some("ambient");
        for set in ["bounding", "effective", "permitted"].into_iter().chain(ambient) {
            list(&mut sets[set]).push(capability.clone().into());
        }
    }
    let user = object(&mut process["user"]);
    if let Some(text) = options.text("user") {
        for (key, text) in ["uid", "gid"].into_iter().zip(text.to_string_lossy().splitn(2, ':')) {
            user[key] = id(text).context("--user takes UID or UID:GID")?;
        }
    }
    for text in texts("additional-gids") {
        list(&mut user["additionalGids"]).push(id(&text).context("--additional-gids takes a gid")?);
    }
    Ok(process)
}

fn id(text: &str) -> Result<Value> {
    let id = text.parse::<u32>().ok().filter(|&id| id != u32::MAX);
    Ok(id.with_context(|| format!("`{}` is not an id", Printable::short(text)))?.into())
}

fn object(value: &mut Value) -> &mut Value {
    if !value.is_object() {
        *value = json!({});
    }
    value
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::args::tests::line;

    fn limits(mut process: Value) -> Value {
        raise_limits(&Process::deserialize(&process).unwrap(), &mut process);
        process["rlimits"].take()
    }

    #[test]
    fn a_limit_is_raised_only_for_a_process_that_starts_with_the_capability() {
        let low = json!([{ "type": "RLIMIT_MEMLOCK", "soft": 1, "hard": 1 }]);
        let high = json!([{ "type": "RLIMIT_MEMLOCK", "soft": u64::MAX, "hard": u64::MAX }]);
        let with = |uid: u32, set: &str| {
            limits(json!({ "user": { "uid": uid }, "capabilities": { set: ["CAP_IPC_LOCK"] }, "rlimits": low }))
        };
        assert_eq!([with(0, "bounding"), with(5, "bounding"), with(5, "ambient")], [high.clone(), low.clone(), high]);
    }

    #[test]
    fn a_user_that_is_no_number_is_not_taken_for_root() {
        for user in ["web", "5:web", "-1", "4294967295", "5:"] {
            assert!(of_line(json!({}), &line(&format!("exec -u {user} web true"))).is_err(), "{user}");
        }
    }
}
