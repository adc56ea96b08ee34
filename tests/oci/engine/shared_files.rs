//! The engine and a running container see the same files, on kernels where a view stands in for the engine's overlay.

use fastrand::Rng;
use isons_tests::eventually;

use super::Engine;
use crate::changes::{self, DESCRIBE, INSIDE, OBEY, PLAYGROUND};
use crate::host::helpers;

super::for_both! {
    shared_files:
    a_file_that_is_copied_in_keeps_what_the_container_appends,
    #[ignore = "slow: an engine takes seconds for each command"]
    random_changes_from_both_sides_give_runcs_results,
    #[ignore = "slow: an engine takes seconds for each command"]
    nothing_is_lost_across_restarts_and_a_killed_helper,
    #[ignore = "slow: an engine takes seconds for each command"]
    copies_and_commands_at_once_all_succeed,
}

/// Starts the container `both`, and defines `inside`.
fn start(runtime: &str) -> String {
    format!(
        "{INSIDE}; $E run -d --runtime {runtime} --network none --name both -v $PWD/ctl:/ctl box sh -c '{OBEY}' >&2"
    )
}

pub(super) fn a_file_that_is_copied_in_keeps_what_the_container_appends(engine: Engine) {
    let shown = engine.sh(&format!(
        "{}; echo copied > copy
        inside 'echo 1 > /tmp/log; cd /usr/share/site'; $E cp copy both:/tmp/log; $E cp copy both:/usr/share/site/
        inside 'echo precious >> /tmp/log; touch mine; ls; stat -c %u:%g copy; echo bob:x:5:5::/:/bin/sh >> /etc/passwd'
        $E exec -u bob both id -u; $E kill both >&2; $E cp both:/tmp/log - | tar -xO",
        start("isons")
    ));
    assert_eq!(shown.ok(), "copy\nmine\n0:0\n5\ncopied\nprecious");
}

/// A command of the engine's, whose own words for a failure do not count.
fn through_the_engine(random: &mut Rng, step: usize) -> String {
    let path = changes::path(random);
    let command = match random.usize(..9) {
        0..=2 => format!("echo {step} > copy; chown {} copy; $E cp copy both:/{path}", changes::owner(random)),
        3 => format!("rm -rf folder; mkdir folder; echo {step} > folder/page; $E cp folder/. both:/{path}"),
        4 | 5 => format!("$E cp both:/{path} - | unpack"),
        6 => "$E diff both | sort".to_owned(),
        _ => format!("$E export both | unpack {PLAYGROUND}"),
    };
    format!("{{ {command}; }} 2> /dev/null || echo failed")
}

pub(super) fn random_changes_from_both_sides_give_runcs_results(engine: Engine) {
    let mut random = Rng::with_seed(engine as u64);
    let lines = (0..90).map(|step| match random.usize(..3) {
        0 => format!("echo {step}; {}", through_the_engine(&mut random, step)),
        _ => format!("echo {step}; {}", changes::change_inside(&mut random, step)),
    });
    let script = lines.collect::<Vec<_>>().join("\n");
    let [ours, runcs] = ["isons", "runc"].map(|runtime| {
        let whole = format!(
            "{}; {DESCRIBE}
            unpack() {{ rm -rf unpacked; mkdir unpacked; tar -C unpacked --numeric-owner -x $1 && describe unpacked/$1; }}
            {script}
            $E commit both mixed >&2; $E kill both >&2; $E export both | unpack {PLAYGROUND}; $E rm both >&2
            $E create --runtime runc --name both mixed true >&2; $E export both | unpack {PLAYGROUND}
            $E rm both >&2; $E rmi mixed >&2",
            start(runtime)
        );
        engine.sh(&whole).ok()
    });
    changes::assert_alike(&ours, &runcs, &script);
}

pub(super) fn nothing_is_lost_across_restarts_and_a_killed_helper(engine: Engine) {
    let (_, inside) = INSIDE.split_once("inside()").unwrap();
    let sh = |script: &str| engine.sh(&format!("inside(){inside}\n{script}"));
    let round = |name: &str| {
        let shown = sh(&format!(
            "inside 'echo 1 > /{name}'; echo copied > copy; $E cp copy both:/{name}; inside 'echo precious >> /{name}'
            $E cp both:/{name} - | tar -xO; $E diff both | grep -c /{name}; inside 'stat -c %a /'"
        ));
        let expected = if engine == Engine::Docker { "755" } else { "555" };
        assert_eq!(shown.ok(), format!("copied\nprecious\n1\n{expected}"), "{name}");
    };
    let restart_the_daemon = "[ $E = podman ] || { systemctl reset-failed docker; systemctl restart docker; }";
    engine.sh(&start("isons")).ok();
    round("first");
    sh("$E restart -t 0 both").ok();
    round("restarted");
    sh(restart_the_daemon).ok();
    round("restored");
    // As a package upgrade replaces it.
    sh("cd /usr/local/bin; cp isons-oci new; mv new isons-oci").ok();
    round("upgraded");

    sh("pkill -9 -x 'isons-(view|copy)'").ok();
    eventually("the helpers were gone", || helpers("isons-view").is_empty() && helpers("isons-copy").is_empty());
    for before in ["true", restart_the_daemon, "true"] {
        let refused = sh(&format!("{before}; inside 'echo more >> /first'; $E cp copy both:/refused"));
        assert_ne!(refused.status, 0, "{refused:?}");
    }
    sh("$E restart -t 0 both").ok();
    round("revived");
    assert_eq!(sh("$E cp both:/first - | tar -xO").ok(), "copied\nprecious\nmore\nmore\nmore");
}

pub(super) fn copies_and_commands_at_once_all_succeed(engine: Engine) {
    let shown = engine.sh(&format!(
        "{}; echo copied > copy; chmod 644 copy
        each() {{ for number in 1 2 3 4 5 6; do eval \"$1\" || echo failed: $1; done; }}
        each '$E cp copy both:/tmp/a$number' & each '$E cp copy both:/ctl/b$number' &
        each '$E exec both touch /tmp/c$number' & each '$E export both | tar -t etc/motd > /dev/null' & wait
        inside 'stat -c %u /tmp/* /ctl/b* | uniq -c; grep -c fuse /proc/mounts'; stat -c %u ctl/b* | uniq",
        start("isons")
    ));
    assert_eq!(shown.ok().trim(), "18 0\n0\n0");
}
