//! `io.systemd.UserDatabase`: gives lent ids names, so that NSS and other allocators see them.

use serde_json::{Value, json};

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lock;
use crate::name::Name;
use crate::refusal::{Refusal, Result};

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
    id: u32,
    account: String,
    description: String,
}

impl Found {
    fn record(&self, mut record: Value) -> Answer {
        record["service"] = SERVICE_NAME.into();
        record["disposition"] = "container".into();
        json!({ "record": record, "incomplete": false }).into()
    }
}

fn find(broker: &Broker, call: &mut Call, id_field: &str, name_field: &str) -> Result<Found> {
    check_service(call)?;
    let id: Option<u32> = call.take(id_field)?;
    let wanted: Option<String> = call.take(name_field)?;
    let leases = lock(&broker.leases);
    let by_id = |id| leases.holding(id).map(|lease| (lease, id - lease.ids.start));
    let by_name = |account| {
        let (name, offset) = Name::of_account(account)?;
        let lease = leases.named(&name)?;
        ((offset as usize) < lease.ids.len()).then_some((lease, offset))
    };
    let (lease, offset) = id
        .map_or_else(|| wanted.as_deref().and_then(by_name), by_id)
        .ok_or_else(|| Refusal::userdb("NoRecordFound"))?;
    let account = lease.name.account(offset);
    if wanted.is_some_and(|wanted| wanted != account) {
        return Err(Refusal::userdb("ConflictingRecordFound"));
    }
    Ok(Found {
        id: lease.ids.start + offset,
        account,
        description: format!("Id {offset} of {}, lent to uid {}", lease.name, lease.account),
    })
}

fn check_service(call: &mut Call) -> Result<()> {
    match call.take::<Option<String>>("service")?.as_deref() {
        Some(SERVICE_NAME) => Ok(()),
        _ => Err(Refusal::userdb("BadService")),
    }
}
