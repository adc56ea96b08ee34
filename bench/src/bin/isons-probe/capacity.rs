//! How many containers can be alive at once with ids that no other has.

use anyhow::{Context, Result, ensure};
use isons_idmap::pool::Pool;
use isons_idmap::{BLOCK, IdRange, Uids};
use isons_probe::{Mode, SIZES, Then, Value};

use crate::Report;
use crate::namespace::{Ids, Namespace, become_user, settle};
use crate::process::{ask, park};
use crate::runtime::{Runtime, join_service};

/// Where the probe stops: more containers than 32 bits hold of the smallest size.
const ENOUGH: u64 = 70_000;

pub(crate) fn run(runtime: &mut Runtime, report: Report) -> Result<()> {
    runtime.enforce()?;
    if runtime.mode == Mode::Isolated {
        // They come in one size, which holds the others.
        let (holder, value) = park(fill_isolated)?;
        holder.abandon();
        for size in SIZES {
            report.add(format!("fit.{size}"), value.clone());
        }
        return Ok(());
    }

    for size in SIZES.into_iter().rev() {
        settle()?;
        let (holder, value) = park(|| match runtime.mode {
            Mode::Ranges => fill_from_pool(size),
            _ => fill(size),
        })?;
        let note = match (runtime.mode, size) {
            (Mode::Ranges, BLOCK) => {
                Some("The pool keeps one block for the range `default`, and one for systemd's foreign range.")
            }
            (_, u32::MAX) if !matches!(value, Value::Fit { count: 0, .. }) => {
                Some("That one container has the host's own ids, root included.")
            }
            _ => None,
        };
        report.add_noted(format!("fit.{size}"), value, note);
        if size == SIZES[0] {
            holder.abandon();
        }
    }
    Ok(())
}

/// Packs ranges above the host's own ids. Another service then asks for the first, which is in use.
fn fill(size: u32) -> Result<Value> {
    let highest = u32::MAX - size;
    let lowest = BLOCK.min(highest);
    let Some(first) = Namespace::try_new(&Ids::range(lowest, size))? else {
        return Ok(fit(0, Then::Refused));
    };
    let (_inhabitant, ()) = park(|| first.enter())?;
    let mut count = 1;
    for start in (lowest..=highest).step_by(size as usize).skip(1) {
        match Namespace::try_new(&Ids::range(start, size))? {
            Some(namespace) => namespace.keep(),
            None => return Ok(fit(count, Then::Refused)),
        }
        count += 1;
    }
    join_service("latecomer")?;
    let next = Namespace::try_new(&Ids::range(lowest, size))?;
    Ok(fit(count, if next.is_some() { Then::Shared } else { Then::Refused }))
}

/// Takes ranges from the allocator of `isons range`, with every id above the host's in the pool.
/// Starting the command itself for each of them would take hours under emulation.
fn fill_from_pool(size: u32) -> Result<Value> {
    let ids = IdRange::<Uids>::new(BLOCK, u32::MAX - BLOCK)?;
    let mut free = Pool::new(ids.into()).context("no pool")?.free([]);
    let mut count = 0;
    while let Some(range) = free.first_fit(size) {
        Namespace::new(&Ids::range(range.start().get(), size))?.keep();
        free = free.without(&range.into());
        count += 1;
    }
    Ok(fit(count, Then::Refused))
}

fn fill_isolated() -> Result<Value> {
    let sample = Namespace::new(&Ids::Isolated)?;
    let whole = ask(|| sample.enter().map(|()| become_user(u32::MAX - 1).is_ok()))?;
    ensure!(whole, "an isolated namespace lacks the highest id");
    drop(sample);

    for count in 0..ENOUGH {
        match Namespace::try_new(&Ids::Isolated)? {
            Some(namespace) => namespace.keep(),
            None => return Ok(fit(count, Then::Refused)),
        }
    }
    Ok(fit(ENOUGH, Then::Stopped))
}

fn fit(count: u64, then: Then) -> Value {
    Value::Fit { count, then }
}
