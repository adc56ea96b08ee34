//! Which ids a container can use, and how deep it nests.

use anyhow::Result;
use isons_idmap::BLOCK;
use isons_probe::{HIGH_UIDS, Mode, Value};
use nix::errno::Errno;
use nix::unistd::getuid;

use crate::Report;
use crate::namespace::{Ids, Namespace, become_user};
use crate::process::ask;
use crate::runtime::Runtime;

pub(crate) fn run(runtime: &mut Runtime, report: Report) -> Result<()> {
    runtime.enforce()?;
    let container = runtime.container()?;
    for uid in HIGH_UIDS {
        report.add(format!("uid.{uid}"), Value::Verdict(can_be(&container, uid)?));
    }
    report.add("uid.extra-extents", with_extra_extents(runtime)?);

    for (metric, ids) in [("depth.own", runtime.ids(BLOCK, BLOCK)), ("depth.shared", Ids::range(0, BLOCK))] {
        let container = runtime.container()?;
        report.add(metric, Value::Count(depth(container, &ids)?));
    }
    Ok(())
}

fn can_be(container: &Namespace, uid: u32) -> Result<bool> {
    ask(|| {
        container.enter()?;
        match become_user(uid) {
            Err(Errno::EINVAL) => Ok(false),
            result => Ok(result.map(|()| getuid().as_raw() == uid)?),
        }
    })
}

/// Whether the high uids work for a runtime that knows them beforehand and maps each one.
fn with_extra_extents(runtime: &mut Runtime) -> Result<Value> {
    if runtime.mode == Mode::Isolated {
        let reason = "An isolated namespace has no map to extend.";
        return Ok(Value::NotApplicable(reason.into()));
    }
    let mut text = format!("0 {} {BLOCK}\n", runtime.fresh_range()?);
    for (uid, host) in HIGH_UIDS.into_iter().zip(runtime.fresh_range()?..) {
        text += &format!("{uid} {host} 1\n");
    }
    let Some(container) = Namespace::try_new(&Ids::Mapped(text))? else {
        return Ok(Value::Verdict(false));
    };
    let works: Result<Vec<_>> = HIGH_UIDS.iter().map(|&id| can_be(&container, id)).collect();
    Ok(Value::Verdict(!works?.contains(&false)))
}

/// Counts the levels, `outermost` included, when each one makes a child with `ids`.
fn depth(outermost: Namespace, ids: &Ids) -> Result<u64> {
    ask(|| {
        let mut levels = 0;
        let mut next = Some(outermost);
        while let Some(namespace) = next {
            namespace.enter()?;
            levels += 1;
            next = Namespace::try_new(ids)?;
        }
        Ok(levels)
    })
}
