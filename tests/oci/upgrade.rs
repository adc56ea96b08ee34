//! Containers that the last release has started, once the runtime is upgraded.

use isons_tests::{isons, run, sh};

use crate::bundle::Bundle;
use crate::host::{cleanly, leftovers};

const RELEASED: &str = "/usr/local/bin/isons-oci-released";
const SANDBOX: &str = "io.kubernetes.cri.sandbox-id";

#[test]
fn they_go_on_are_joined_and_are_deleted_cleanly() {
    cleanly(|| {});
    Bundle::new("earlier").run("true").ok();
    let old = Bundle::on_overlay("old").under(RELEASED).annotated(SANDBOX, "old").annotated("nerdctl/name", "shop");
    let old = old.start().under("isons-oci");
    sh("cd /srv/oci/old; test ! -e merged/new; test -d work/isons").ok();

    cleanly(|| {
        assert!(isons(&["list"]).ok().contains("in container shop"));
        old.exec("echo kept > /new").ok();
        run(&["isons-oci", "exec", "--user", "70000", "old", "true"]).fails(1, "has no uid 70000");
        let user_namespace = "readlink /proc/self/ns/user";
        assert_eq!(Bundle::new("member").annotated(SANDBOX, "old").run(user_namespace).ok(), old.user_namespace());
        let first_id = "awk '{print $2}' /proc/self/uid_map";
        assert_ne!(Bundle::new("stranger").run(first_id).ok(), old.exec(first_id).ok());

        let shown = sh("cd /srv/oci/old; isons-oci delete --force old; cat merged/new; ls work");
        assert_eq!((shown.ok().as_str(), leftovers().as_str()), ("kept\nwork", ""));
        assert_eq!(old.start().exec("cat /new").ok(), "kept");
    });
}
