//! What only the guest with current engines has.

use isons_tests::sh;

use super::Engine;
use crate::host::{MAP, assert_own_ids, isolates_overlays};

/// Without this, the guest could fall back to what the other one tests, and nothing would tell.
#[test]
fn docker_is_on_the_containerd_image_store_and_both_engines_use_apparmor() {
    Engine::Docker.test(|_| {
        let shown = sh("docker info -f '{{.DriverStatus}} {{.SecurityOptions}}'; containerd --version").ok();
        for part in ["io.containerd.snapshotter.v1", "name=apparmor", "containerd/v2"] {
            assert!(shown.contains(part), "{shown}");
        }
        assert_eq!(sh("podman info -f '{{.Host.Security.AppArmorEnabled}}'").ok(), "true");
    });
}

#[test]
fn compose_gives_each_service_ids_of_its_own_unless_it_shares_a_network() {
    Engine::Docker.test(|engine| {
        let script = format!(
            "mkdir -p app; cd app; cat > compose.yaml <<END
x-all: &all {{image: box, command: sleep 9999, stop_grace_period: 0s}}
services:
  web: {{<<: *all}}
  db: {{<<: *all}}
  sidecar: {{<<: *all, network_mode: 'service:web'}}
END
            docker compose up --detach >&2
            for service in web db sidecar; do docker compose exec -T $service sh -c '{MAP}; readlink /proc/self/ns/user'; done
            docker compose down >&2"
        );
        let shown = engine.sh(&script).ok();
        let [map, web, _, db, _, sidecar] = shown.lines().collect::<Vec<_>>()[..] else { panic!("{shown}") };
        assert_own_ids(map, isolates_overlays());
        assert!(web != db && web == sidecar, "{shown}");
    });
}
