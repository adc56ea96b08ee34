//! `io.systemd.UserDatabase`: gives lent ids names, so that NSS and other allocators see them.

use isons_idmap::BLOCK;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lease::Lease;
use crate::name::Name;
use crate::refusal::{Refusal, Result};
use crate::{NAMESPACE_RESOURCE, lock};

/// A userdb service has the name of its socket in /run/systemd/userdb.
pub(crate) const SERVICE_NAME: &str = "io.isons.Broker";

pub(crate) fn user(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let found = find(broker, call, "uid", "userName")?;
    Ok(found.record(json!({
        "userName": found.account,
        "uid": found.id,
        "gid": found.id,
        "realName": found.description,
        "homeDirectory": "/",
        "shell": "/usr/sbin/nologin",
        "locked": true,
    })))
}

pub(crate) fn group(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let found = find(broker, call, "gid", "groupName")?;
    Ok(found.record(json!({
        "groupName": found.account,
        "gid": found.id,
        "description": found.description,
    })))
}

pub(crate) fn memberships(_: &Broker, call: &mut Call) -> Result<Answer> {
    check_service(call)?;
    Err(Refusal::userdb("NoRecordFound"))
}

struct Found {
    service: String,
    id: u32,
    account: String,
    description: String,
}

impl Found {
    fn record(&self, mut record: Value) -> Answer {
        record["service"] = self.service.as_str().into();
        record["disposition"] = "container".into();
        json!({ "record": record, "incomplete": false }).into()
    }
}

fn find(broker: &Broker, call: &mut Call, id_field: &str, name_field: &str) -> Result<Found> {
    let service = check_service(call)?;
    let id: Option<u32> = call.take(id_field)?;
    let wanted: Option<String> = call.take(name_field)?;
    let leases = lock(&broker.leases);
    let by_id = |id| leases.holding(id).and_then(|lease| Some((lease, offset_of(lease, id)?, id)));
    let by_name = |account| {
        let (name, offset) = Name::of_account(account)?;
        let lease = leases.named(&name)?;
        Some((
            lease,
            offset,
            lease.ranges_from_the_pools().nth((offset / BLOCK) as usize)?.nth((offset % BLOCK) as usize)?,
        ))
    };
    let (lease, offset, id) = id
        .map_or_else(|| wanted.as_deref().and_then(by_name), by_id)
        .ok_or_else(|| Refusal::userdb("NoRecordFound"))?;
    let account = lease.name.account(offset);
    if wanted.is_some_and(|wanted| wanted != account) {
        return Err(Refusal::userdb("ConflictingRecordFound"));
    }
    Ok(Found {
        service,
        id,
        account,
        description: format!("Id {offset} of {}, lent to uid {}", lease.name, lease.account),
    })
}

/// Each further range of a lease counts on from the next multiple of 65,536.
fn offset_of(lease: &Lease, id: u32) -> Option<u32> {
    let (index, ids) = (0..).zip(lease.ranges_from_the_pools()).find(|(_, ids)| ids.contains(&id))?;
    Some(index * BLOCK + (id - ids.start))
}

/// In systemd-nsresourced's place, the broker is also asked under its name.
fn check_service(call: &mut Call) -> Result<String> {
    let service = call.take::<Option<String>>("service")?;
    service
        .filter(|name| [SERVICE_NAME, NAMESPACE_RESOURCE].contains(&&**name))
        .ok_or_else(|| Refusal::userdb("BadService"))
}
