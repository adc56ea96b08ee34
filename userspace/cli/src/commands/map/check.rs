//! `isons map check`.

use std::io::{self, Write};
use std::process::ExitCode;

use isons_idmap::accounts::User;
use isons_idmap::written::Remark;
use isons_idmap::{Id, Kind, Printable};
use isons_ranges::{Host, MapArg, MapCheck};
use serde_json::{Value, json};

use crate::output;

pub(super) fn run(host: &Host, map: &MapArg, user: Option<&str>, json: bool) -> anyhow::Result<ExitCode> {
    let root = || User { name: b"root".into(), uid: Id::new(0), gid: Id::new(0) };
    let user = match user {
        Some(user) => host.user(user)?,
        None => host.user_by_uid(Id::new(0))?.unwrap_or_else(root),
    };
    let check = host.check_map(&super::load(host, map)?, &user)?;
    if json {
        output::json(&json!({
            "faults": check.faults.iter().map(to_json).collect::<Value>(),
            "warnings": check.warnings.iter().map(to_json).collect::<Value>(),
            "add": {"subuid": lines_to_add(&check, Kind::Uid), "subgid": lines_to_add(&check, Kind::Gid)},
        }))?;
    } else {
        check.warnings.iter().for_each(output::warning);
        print(host, &check, &user)?;
    }
    Ok(if check.faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn to_json(Remark { place, code, message, help, .. }: &Remark) -> Value {
    json!({"file": place.file.as_deref(), "line": place.line, "code": code, "message": message, "help": help})
}

fn lines_to_add(check: &MapCheck, kind: Kind) -> Vec<&str> {
    check.lines_to_add.iter().filter(|(of, _)| *of == kind).map(|(_, line)| line.as_str()).collect()
}

fn print(host: &Host, check: &MapCheck, user: &User) -> io::Result<()> {
    let mut out = output::stdout();
    check.faults.iter().try_for_each(|fault| writeln!(out, "{fault}"))?;
    for kind in [Kind::Uid, Kind::Gid] {
        if let lines @ [_, ..] = &lines_to_add(check, kind)[..] {
            writeln!(out, "add to {}:\n{}", Printable::path(&host.subid_path(kind)), lines.join("\n"))?;
        }
    }
    let name = Printable::short(&user.name);
    match check.faults.len() {
        0 if check.asks_newuidmap => writeln!(out, "no faults: the kernel takes the map, and {name} may write it")?,
        0 => writeln!(out, "no faults: the kernel takes the map from root, and this host has no newuidmap to ask")?,
        1 => writeln!(out, "1 fault")?,
        faults => writeln!(out, "{faults} faults")?,
    }
    out.flush()
}
