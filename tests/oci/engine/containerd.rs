//! containerd, with `ctr` as its client.

use std::sync::Once;

use isons_tests::{Finished, eventually, isons, sh};

use crate::host::{MAP, assert_own_ids, cleanly, isolates_overlays};

/// Runs a script in which `$RUN` is `ctr run` with the runtime, and `$BOX` the image.
fn ctr(script: &str) -> Finished {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(|| {
        isons(&["oci", "install", "containerd"]).ok();
        sh("systemctl restart containerd; podman import -c 'ENV PATH=/bin' /srv/oci/tree.tar ctr-box
            podman save localhost/ctr-box | ctr images import -")
        .ok();
    });
    sh(&format!("RUN='ctr run --runc-binary isons-oci' BOX=localhost/ctr-box:latest; cd /srv/oci\n{script}"))
}

#[test]
fn a_container_runs_with_mounts_limits_and_a_high_user() {
    cleanly(|| {
        let inside = format!(
            "{MAP}; id -u > /dev/stdout; touch /bound/new /scratch/new; touch /new 2>&1 | grep -o Read-only; exit 7"
        );
        let finished = ctr(&format!(
            "install -d -m 777 bound
            $RUN --rm --read-only --user 1000660000:5 --memory-limit 67108864 --mount type=tmpfs,dst=/scratch,options=mode=777 \
                --mount type=bind,src=$PWD/bound,dst=/bound,options=rbind:rw $BOX once sh -c '{inside}'"
        ));
        let (map, rest) = finished.stdout.split_once('\n').unwrap_or_else(|| panic!("{finished:?}"));
        assert_eq!((finished.status, rest), (7, "1000660000\nRead-only\n"), "{}", finished.stderr);
        assert_own_ids(map, isolates_overlays());
        assert_eq!(ctr("stat -c %u:%g bound/new; rm -r bound").ok(), "1000660000:5");
    });
}

#[test]
fn a_container_is_entered_paused_joined_and_killed() {
    cleanly(|| {
        let shown = ctr("$RUN -d $BOX life sleep 9999; pid=$(ctr tasks list | awk '$1 == \"life\" {print $2}')
            ctr tasks exec --exec-id a life sh -c 'touch /new; chown 7:8 /new; echo exec > /dev/stdout; exit 5' || echo $?
            python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' ctr tasks exec -t --exec-id b life tty | grep -ao /dev/pts/0
            ctr tasks pause life; ctr tasks list | grep -o PAUSED; ctr tasks resume life
            $RUN --rm --with-ns pid:/proc/$pid/ns/pid $BOX joined sh -c 'cat /proc/1/comm; stat -c %u /proc/1'
            ctr tasks delete --force life 2> /dev/null || true
            stat -c %u:%g /var/lib/containerd/*overlayfs/snapshots/*/fs/new; ctr containers delete life");
        assert_eq!(shown.ok(), "exec\n5\n/dev/pts/0\nPAUSED\nsleep\n0\n7:8");
    });
}

/// On a busy node a `delete` can outlast containerd's patience and still succeed. containerd then kills and deletes again.
#[test]
fn a_task_whose_container_is_gone_already_can_be_deleted() {
    cleanly(|| {
        ctr("$RUN -d $BOX gone true").ok();
        eventually("the task stops", || ctr("ctr tasks list").ok().contains("STOPPED"));
        let shown = ctr("isons-oci --root /run/containerd/runc/default delete gone
            ctr tasks delete --force gone; ctr containers delete gone; ctr tasks list --quiet");
        assert_eq!(shown.ok(), "");
    });
}

#[test]
fn a_refusal_reaches_the_user() {
    cleanly(|| ctr("$RUN --rm --annotation isons.size=many $BOX refused true").fails(1, "isons.size is `many`"));
}

#[test]
fn the_cri_plugin_has_the_runtime_beside_its_default() {
    cleanly(|| {
        let shown =
            ctr("containerd config dump | grep -e 'runtimes\\.[a-z]*]' -e 'BinaryName.*isons' -e default_runtime_name
            ctr plugins list | awk '$2 == \"cri\" {print $4}'")
            .ok()
            .replace('\'', "\"");
        for part in ["runtimes.isons]", "runtimes.runc]", "\"/usr/local/bin/isons-oci\"", "name = \"runc\"", "\nok"] {
            assert!(shown.contains(part), "{shown}");
        }
    });
}
