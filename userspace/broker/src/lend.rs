//! `AllocateUserRange` and `RegisterUserNamespace`.

use std::fs::File;
use std::io::{Read, Write};

use isons_sys::{Call as _, errand};
use nix::errno::Errno;
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call, NAMESPACE};
use crate::leases::Wish;
use crate::name::{MAX_LENGTH, Name};
use crate::refusal::{Refusal, Result};
use crate::{Size, lock};

pub(crate) fn allocate(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let wish = wish(call)?;
    let count: u32 = call.take("size")?;
    let size = [Size::Single, Size::Block].into_iter().find(|size| size.count() == count);
    let size = size.ok_or_else(|| Refusal::invalid("size", "the size must be 1 or 65536"))?;
    let target = call.take::<Option<u32>>("target")?.unwrap_or(0);
    if target.checked_add(count).is_none() {
        return Err(Refusal::invalid("target", "the range would pass the last id, 4294967294"));
    }
    let namespace = call.namespace()?;
    call.finish()?;

    let [mut uid_map, mut gid_map] = errand::open_maps(&namespace)?;
    if is_written(&mut uid_map)? || is_written(&mut gid_map)? {
        let reason = "the namespace has a map already, and a map is written only once";
        return Err(Refusal::invalid(NAMESPACE, reason));
    }
    let ids = broker.supply.take(size, &broker.leases)?;
    let quota = (call.peer.account, broker.limits.ranges);
    let added = lock(&broker.leases).add(&namespace, &wish, ids.clone(), quota);
    let lease = added.inspect_err(|_| broker.supply.give_back(ids.clone()))?;

    let line = format!("{target} {} {count}\n", ids.start);
    if let Err(error) = write_map(&mut uid_map, &line) {
        broker.release(lease.serial);
        return Err(error);
    }
    // The namespace has the uids for good now, so the lease stays even if this fails.
    write_map(&mut gid_map, &line)?;
    let (last, uid) = (ids.end - 1, call.peer.uid);
    let lent = format_args!("lent ids {}-{last} to uid {uid} as {} (namespace {})", ids.start, lease.name, lease.inode);
    broker.log.note(call.peer.account, lent);
    Ok(json!({ "name": lease.name }).into())
}

pub(crate) fn register(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let wish = wish(call)?;
    let namespace = call.namespace()?;
    call.finish()?;
    let quota = (call.peer.account, broker.limits.ranges);
    let lease = lock(&broker.leases).add(&namespace, &wish, 0..0, quota)?;
    let registered = format_args!("registered namespace {} for uid {} as {}", lease.inode, call.peer.uid, lease.name);
    broker.log.note(call.peer.account, registered);
    Ok(json!({ "name": lease.name }).into())
}

/// As in systemd, a user's names begin with their uid, so that nobody can take another's.
fn wish(call: &mut Call) -> Result<Wish> {
    let prefix = if call.peer.is_root() { String::new() } else { format!("{}-", call.peer.uid) };
    let name: String = call.take("name")?;
    let wish = Wish { name: format!("{prefix}{name}"), mangle: call.flag("mangleName")? };
    if !wish.mangle && (name.is_empty() || Name::new(&wish.name).is_none()) {
        let reason = format!("a name has 1 to {} letters, digits, `_` or `-`", MAX_LENGTH - prefix.len());
        return Err(Refusal::invalid("name", reason));
    }
    Ok(wish)
}

/// Reading an empty map leaves the file at offset 0, where a write must start.
fn is_written(map: &mut File) -> Result<bool> {
    Ok(map.read(&mut [0]).to("read the namespace's map")? > 0)
}

fn write_map(map: &mut File, line: &str) -> Result<()> {
    map.write_all(line.as_bytes()).to("write the namespace's map").map_err(|error| {
        if error.errno() != Errno::EPERM {
            return error.into();
        }
        let cause = "either another writer came first, or the guard knows of a holder of the range";
        Refusal::system(Errno::EPERM, format_args!("{error}: {cause}\n  help: try again with a new namespace"))
    })
}
