//! The BuildKit inside dockerd, which knows nothing of Docker's default runtime.

use isons_tests::{isons, sh};

use super::Engine;
use crate::host::{MAP, assert_own_ids, isolates_overlays};

/// Builds with buildx, and returns the map that a step had.
fn map_of_a_step(engine: Engine) -> String {
    let steps = format!(
        "FROM box AS first\nRUN --mount=type=cache,target=/cache echo 1 > /cache/file && chown 7:8 /cache/file && cp -a /cache/file /made
        FROM box\nRUN --mount=from=first,target=/first --mount=type=secret,id=word {MAP} > /map && cp -a /first/made /run/secrets/word /
        USER 1000660000\nRUN touch /tmp/high"
    );
    let shown = engine.sh(&format!(
        "mkdir -p context; echo '{steps}' > context/Dockerfile; echo hidden > word
        docker buildx build --no-cache --secret id=word,src=word --load -t built context >&2
        docker run --rm --network none --runtime runc --user 0 built sh -c 'stat -c %u:%g /made /tmp/high /owned; cat /word /map'"
    ));
    let shown = shown.ok();
    shown.strip_prefix("7:8\n1000660000:0\n33:44\nhidden\n").expect(&shown).to_owned()
}

#[test]
fn steps_get_a_namespace_from_the_restart_after_an_install_to_the_one_after_an_uninstall() {
    Engine::Docker.test(|engine| {
        let restart = || sh("systemctl reset-failed; systemctl restart docker").ok();
        let install = || isons(&["oci", "install", "docker", "--default", "--json"]).json();
        restart();
        assert!(install()["buildkit"]["restart"].is_null());
        assert_own_ids(&map_of_a_step(engine), isolates_overlays());

        let said = isons(&["oci", "uninstall", "docker"]).ok();
        restart();
        let map = map_of_a_step(engine);
        let again = install();
        restart();
        assert!(said.contains("go back to runc after `systemctl restart docker`"), "{said}");
        assert_eq!(map, "0 0 4294967295");
        assert_eq!(again["buildkit"]["restart"], "systemctl restart docker");
    });
}
