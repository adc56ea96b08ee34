//! The tests that need no guest.

use std::io;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::progress::Progress;
use super::schedule::{self, Part, Stage};
use super::tier::Tier;
use super::transcript::Transcript;
use super::{Tally, checkout};
use crate::cargo::{self, Profile, Programs};
use crate::heartbeat::Work;
use crate::setup::{self, Need};

const SLOW: &str = "host, slow";

/// Runs the quick tests with `filter` in their name, and adds the slow ones to `parts` if `tier` has them.
pub(super) fn run<'a>(filter: &'a str, tier: Tier, progress: &'a Progress, parts: &mut Vec<Part<'a>>) -> Tally {
    let once = move |label: &str, judges, run: &dyn Fn() -> Result<Tally>| {
        progress.once(label, || Ok(format!("{filter} {}", checkout::digest(judges)?)), run)
    };
    let quick = || count(&mut cargo_test(filter)?, true);
    let mut tally = schedule::timed("host", || once("host", checkout::EVERYTHING, &quick));
    if tier >= Tier::Release && tally.skipped > 0 {
        tally.skipped = 0;
        let run = move |live| once(SLOW, checkout::PRODUCT_AND_LAB, &|| slow(filter, live));
        parts.push(Part { label: SLOW.into(), tier: Tier::Release, stage: Stage::Everyday, run: Box::new(run) });
    }
    tally
}

/// These feed the tool files at its size limits, which take an unoptimised build a quarter of an hour and more.
fn slow(filter: &str, live: bool) -> Result<Tally> {
    let release = Programs::build(Profile::Release, &[])?;
    count(cargo_test(filter)?.arg("--ignored").env("ISONS_UNDER_TEST", release.get("isons")?), live)
}

fn cargo_test(filter: &str) -> Result<Command> {
    setup::need(&[Need::EBPF, Need::HOST_TESTS])?;
    let mut cargo = cargo::command();
    cargo.args(["test", "--workspace", "--no-fail-fast", "--", filter]);
    Ok(cargo)
}

fn count(cargo: &mut Command, live: bool) -> Result<Tally> {
    let mut child = cargo.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let work = Work::start("host");
    let mut transcript = Transcript::new(&work, live);
    io::copy(&mut child.stdout.take().context("cargo has no stdout")?, &mut transcript)?;
    let output = transcript.text();
    if !live {
        print!("{output}");
    }
    Ok(Tally::of_libtest("host", &output, child.wait()?.success()))
}
