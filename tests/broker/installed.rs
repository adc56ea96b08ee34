//! What the package lets users mount, in a new installation and in one that was upgraded.

use serde_json::json;

use crate::support::daemon::SOCKET;
use crate::support::disk::open;
use crate::support::varlink::refusal;
use crate::support::{ALICE, MOUNTS, Service, sh};

/// The file is no image, which only a caller who may mount gets to hear.
fn mount_without_a_namespace() -> String {
    let (fields, file) = (json!({ "imageFileDescriptor": 0 }), open("/etc/passwd"));
    refusal(Service(SOCKET).connect(ALICE).call(&format!("{MOUNTS}.MountImage"), fields, &[&file]))
}

#[test]
fn only_a_new_installation_leaves_host_mounts_to_root() {
    sh("dpkg --install /opt/isons-released.deb; dpkg --install /opt/isons.deb");
    assert_eq!(mount_without_a_namespace(), "DeniedByImagePolicy");
    sh("dpkg --purge isons; dpkg --install /opt/isons.deb");
    assert_eq!(mount_without_a_namespace(), "PermissionDenied");
    sh("echo ISONS_HOST_MOUNTS=all >>/etc/default/isons; systemctl restart isons-daemon");
    assert_eq!(mount_without_a_namespace(), "DeniedByImagePolicy");
}
