//! Measures modes from inside a guest. `cargo xtask compare` and `cargo xtask bench` start it.

#![deny(unsafe_code)]

mod btf;
mod capacity;
mod cost;
mod ids;
mod namespace;
mod overlap;
mod process;
mod programs;
mod runtime;
#[allow(unsafe_code)]
mod sys;
mod tools;

use std::fmt::Display;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use isons_guest_init::MARK;
use isons_probe::{Mode, Part, Record, Value};

use crate::runtime::Runtime;

const USAGE: &str = "usage: isons-probe MODE[,MODE...] PART[,PART...] [ALIVE[,ALIVE...]]
example: isons-probe guard-strict cost 10,10000";

/// Prints the records of one part.
#[derive(Clone, Copy)]
struct Report {
    mode: Mode,
    part: Part,
}

impl Report {
    fn add(self, metric: impl Display, value: Value) {
        self.add_noted(metric, value, None);
    }

    fn add_noted(self, metric: impl Display, value: Value, note: Option<&str>) {
        let record = Record {
            mode: self.mode,
            part: self.part,
            metric: metric.to_string(),
            value,
            note: note.map(str::to_owned),
        };
        println!("{}", serde_json::json!(record));
    }
}

fn list<T: FromStr<Err: Display>>(text: &str) -> Result<Vec<T>> {
    text.split(',').map(|item| item.parse().map_err(|error| anyhow!("{error}\n{USAGE}"))).collect()
}

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let (modes, parts, alive) = match args.as_slice() {
        [modes, parts] => (list(modes)?, list(parts)?, vec![10]),
        [modes, parts, alive] => (list(modes)?, list(parts)?, list(alive)?),
        _ => bail!(USAGE),
    };
    ensure!(
        in_guest(),
        "the probe changes sysctls and loads the guard, so it runs only in a guest: use `cargo xtask compare`"
    );

    for mode in modes {
        let mut runtime = Runtime::new(mode)?;
        for &part in &parts {
            let report = Report { mode, part };
            match part {
                Part::Overlap => overlap::run(&mut runtime, report),
                Part::Ids => ids::run(&mut runtime, report),
                Part::Capacity => capacity::run(&mut runtime, report),
                Part::Tools => tools::run(&mut runtime, report),
                Part::Cost => cost::run(&mut runtime, report, &alive),
            }
            .with_context(|| format!("measuring {part} in mode {mode}"))?;
        }
    }
    Ok(())
}

fn in_guest() -> bool {
    std::fs::read_to_string("/proc/cmdline").is_ok_and(|line| line.split_whitespace().any(|word| word == MARK))
}
