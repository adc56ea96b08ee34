//! What `features` says: crun's answer, without what a user namespace takes away.

use serde_json::Value;

/// Each is refused where a config has it.
const LACKING_MOUNT_OPTIONS: [&str; 4] = ["shared", "rshared", "src-nofollow", "dest-nofollow"];

/// Idmapped mounts stay, since a config that has them has a user namespace of its own, and goes to crun unchanged.
pub(crate) fn of(mut cruns: Value) -> Value {
    if let Some(options) = cruns.get_mut("mountOptions").and_then(Value::as_array_mut) {
        options.retain(|option| !LACKING_MOUNT_OPTIONS.iter().any(|lacking| option == lacking));
    }
    if let Some(annotations) = cruns.get_mut("annotations").and_then(Value::as_object_mut) {
        let checkpoints = annotations.iter_mut().filter(|(key, _)| key.ends_with(".checkpoint.enabled"));
        checkpoints.for_each(|(_, is_enabled)| *is_enabled = "false".into());
    }
    if let Some(prefixes) = cruns.get_mut("potentiallyUnsafeConfigAnnotations").and_then(Value::as_array_mut) {
        prefixes.push("isons.".into());
    }
    cruns
}
