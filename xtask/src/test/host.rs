//! The tests that need no guest.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use anyhow::{Context, Result};

use super::Tally;
use crate::cargo;
use crate::setup::{self, Need};

pub(super) fn run(filter: &str, full: bool) -> Result<Tally> {
    setup::need(&[Need::EBPF])?;
    let mut cargo = cargo::command();
    cargo.args(["test", "--workspace", "--no-fail-fast", "--", filter]).args(full.then_some("--include-ignored"));
    cargo.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = cargo.spawn().context("cannot run cargo")?;
    let mut output = String::new();
    for line in BufReader::new(child.stdout.take().context("cargo has no stdout")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned() + "\n";
        print!("{line}");
        output += &line;
    }
    Ok(Tally::of_libtest("host", &output, child.wait()?.success()))
}
