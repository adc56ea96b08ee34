//! A host that loses its power while containers run.

use isons_tests::{isons, sh};

use crate::host::{cleanly, leftovers};

#[test]
fn before_it_containers_of_both_engines_store_files() {
    cleanly(|| {});
    sh("for engine in docker podman; do isons oci install $engine; done; systemctl start docker
        for engine in docker podman; do
            $engine import -c 'ENV PATH=/bin' /srv/oci/tree.tar box
            $engine run -d --runtime isons --network none --name lasting -v kept:/kept box sleep 9999
            $engine exec lasting sh -c 'touch /file /kept/file; chown 7:8 /file /kept/file'
        done")
    .ok();
    assert_ne!(leftovers(), "");
}

#[test]
fn after_it_they_start_again_and_nothing_is_left() {
    assert_eq!(isons(&["list", "--json"]).json().as_array().unwrap().len(), 1);
    assert_eq!(sh("find /var/lib/docker /var/lib/containers -uid +65535 -o -gid +65535").ok(), "");
    let shown = sh("systemctl start docker
        for engine in docker podman; do
            $engine start lasting >&2; $engine exec lasting stat -c %u:%g /file /kept/file
            $engine kill lasting >&2; $engine wait lasting >&2
        done");
    assert_eq!(shown.ok(), "7:8\n7:8\n7:8\n7:8");
    isons_tests::eventually("nothing was left", || leftovers().is_empty());
}
