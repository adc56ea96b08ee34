//! A real Docker for the pages that use one.

use std::sync::Once;

use isons_tests::{eventually, sh};

/// Keeps a page's wait for the reload from going on for ever.
pub(crate) const WAIT_LIMIT: (&str, &str) = ("do sleep 1", "do [ $((tries += 1)) -lt 100 ] || exit 1; sleep 1");

/// A running Docker that has the image `busybox`, and neither a container nor the runtime.
pub(crate) struct Docker;

impl Docker {
    pub(crate) fn start() -> Self {
        // It is slow to start, so it stays for the next test.
        static STARTED: Once = Once::new();
        STARTED.call_once(|| {
            sh("systemctl start docker
                mkdir -p /srv/box/bin; cp /bin/busybox /srv/box/bin; chroot /srv/box /bin/busybox --install -s /bin
                tar -C /srv/box -c . | docker import - busybox")
            .ok();
        });
        eventually("Docker lacks the runtime", || !sh("docker info --format '{{.Runtimes}}'").ok().contains("isons"));
        Self
    }
}

impl Drop for Docker {
    fn drop(&mut self) {
        let cleaned = sh("docker ps --all --quiet | xargs -r docker rm --force
            isons oci uninstall docker; systemctl reload docker");
        if !std::thread::panicking() {
            cleaned.ok();
        }
    }
}

/// Asserts that a container's `uid_map` is one range of the default size from the runtime's pool, and gives its start.
#[track_caller]
pub(crate) fn own_range(map: &str) -> u32 {
    let numbers: Vec<_> = map.split_whitespace().map(str::parse).collect();
    let [Ok(0), Ok(start @ 1_879_048_192..=2_147_352_575), Ok(262_144)] = numbers[..] else {
        panic!("the container has no range of its own: {map}")
    };
    start
}
