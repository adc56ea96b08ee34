//! How long the broker takes to lend a range and to mount an image, against systemd's services in the same guest.

use anyhow::Result;
use serde::Deserialize;

use crate::arch::Arch;
use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::{Guest, Rootfs};

const PROGRAM: &str = "broker-bench";

/// Medians, in microseconds.
#[derive(Deserialize)]
struct Figures {
    lent: u32,
    isons: f64,
    nsresourced: f64,
    isons_empty: f64,
    nsresourced_alone: f64,
    isons_image: f64,
    mountfsd_image: f64,
}

pub(super) fn run() -> Result<()> {
    let programs = Programs::build_targets(Arch::X86_64, Profile::from_env()?, [format!("--example={PROGRAM}")])?;
    let guest = Guest { rootfs: Rootfs::Debian, ..Guest::new(&programs, Kernel::debian(6, 12)) };
    let figures: Figures = serde_json::from_str(&guest.with_program(PROGRAM)?.read(&[PROGRAM])?)?;
    println!("AllocateUserRange of 65,536 ids, from connecting to the answer; median of 100 calls");
    for (label, ours, theirs) in [
        ("each on its own, at first".to_owned(), figures.isons_empty, figures.nsresourced_alone),
        (format!("in turns, with {} lent by isons", figures.lent), figures.isons, figures.nsresourced),
        // Beside the broker, nsresourced also has to ask it about each name and range.
        (format!("isons with {} lent, nsresourced on its own", figures.lent), figures.isons, figures.nsresourced_alone),
    ] {
        let (ours, theirs) = (ours / 1000.0, theirs / 1000.0);
        println!("{label}: isons {ours:.2} ms, nsresourced {theirs:.2} ms, {:.1} times as fast", theirs / ours);
    }
    let (ours, theirs) = (figures.isons_image / 1000.0, figures.mountfsd_image / 1000.0);
    println!("MountImage of a signed image of 1 GiB, in turns; median of 7 calls");
    println!("isons {ours:.0} ms, mountfsd {theirs:.0} ms, {:.2} times as long", ours / theirs);
    Ok(())
}
