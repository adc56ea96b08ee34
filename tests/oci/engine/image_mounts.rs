//! Images as volumes, which Docker has from version 28.

use super::Engine;

#[test]
fn docker_mounts_an_image_with_plain_ids() {
    Engine::Docker.test(|engine| {
        let [runcs, ours] = ["runc", "isons"].map(|runtime| {
            let script = format!(
                "$E run --runtime {runtime} --rm --network none --mount type=image,source=box,target=/image box \
                    sh -ec 'stat -c %u:%g /image/owned; cat /image/owned /image/etc/motd; touch /image/new 2>&1 || true'"
            );
            engine.sh(&script).ok()
        });
        assert_eq!(runcs, "33:44\nsecret\nfirst\ntouch: /image/new: Read-only file system");
        assert_eq!(ours, runcs);
    });
}
