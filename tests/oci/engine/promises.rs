//! What holds under both Docker and podman.

use isons_tests::{eventually, isons};

use super::Engine;
use crate::host::{MAP, assert_own_ids, isolates_overlays};

pub(super) fn a_container_runs_with_volumes_limits_and_a_high_user(engine: Engine) {
    let inside = format!(
        "{MAP}; id -u > /dev/stdout; touch /named/new /bound/new /scratch/new; stat -c %u:%g /owned /fixed/owned
        for file in /new /fixed/tmp/new; do touch $file 2>&1 | grep -o Read-only; done
        cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/pids.max; grep Seccomp: /proc/self/status; echo $PPID; exit 7"
    );
    let finished = engine.sh(&format!(
        "install -d -m 777 bound; chmod 777 $($E volume inspect -f '{{{{.Mountpoint}}}}' $($E volume create named))
        touch $($E volume inspect -f '{{{{.Mountpoint}}}}' named)/keep
        $RUN --rm --user 1000660000 --read-only --init --memory 64m --pids-limit 50 --tmpfs /scratch:mode=777 \
            -v named:/named -v $PWD/bound:/bound -v $PWD/tree:/fixed:ro box sh -c '{inside}'"
    ));
    let (map, rest) = finished.stdout.split_once('\n').unwrap_or_else(|| panic!("{finished:?}"));
    let expected = "1000660000\n33:44\n33:44\nRead-only\nRead-only\n67108864\n50\nSeccomp:\t2\n1\n";
    assert_eq!((finished.status, rest), (7, expected), "{}", finished.stderr);
    assert_own_ids(map, isolates_overlays());
    let stored =
        "stat -c %u:%g bound/new $($E volume inspect -f '{{.Mountpoint}}' named)/new; $E volume rm named; rm -r bound";
    assert_eq!(engine.sh(stored).ok(), "1000660000:0\n1000660000:0\nnamed");
}

pub(super) fn files_are_copied_committed_and_exported_with_plain_ids(engine: Engine) {
    let high = if isolates_overlays() { 4_000_000_000_u32 } else { 65_535 };
    engine.sh("$RUN -d --network none --name files box sleep 9999").ok();
    assert!(isons(&["list"]).ok().contains(" files"));
    let shown = engine.sh(&format!(
        "$E cp files:/etc/motd - | tar -xO
        $E exec files sh -ec 'echo second > /etc/motd; touch /new; chown {high}:8 /new; rm -r /old; mkdir /old; ! ls /usr/share/site/page' 2> /dev/null
        $E cp files:/etc/motd - | tar -xO
        echo page > page; $E cp page files:/usr/share/site/
        $E export files | tar --numeric-owner -tv new owned etc/motd | awk '{{print $2}}'
        $E commit files committed > /dev/null 2>&1
        $E exec files stat -c %u:%g /usr/share/site/page
        $E run --rm --network none --runtime runc committed sh -c 'stat -c %u:%g /new /owned; ls /old; cat /usr/share/site/page'"
    ));
    assert_eq!(shown.ok(), format!("first\nsecond\n0/0\n{high}/8\n33/44\n0:0\n{high}:8\n33:44\npage"));
}

pub(super) fn the_sandbox_is_what_the_options_say(engine: Engine) {
    let shown = engine.sh("rm -rf box; mkdir -p box/volume/inner box/image/sbin box/image/bin box/image/tmp; cd box
        RUN=\"$RUN --rm --network none\"; disk=$(findmnt -no SOURCE /)
        $RUN --privileged box sh -c \"head -c 1 $disk 2>&1; echo > /dev/null && echo null\" | grep -oe denied -e null
        $RUN -v $PWD/volume:/v:ro -w /v/made box true 2> /dev/null || ls volume
        $RUN --cap-add SYS_ADMIN --security-opt seccomp=unconfined -v $PWD/volume:/v -v $PWD/volume/inner:/v/inner:ro box \\
            sh -c 'umount /v/inner; umount -l /v/inner; touch /v/inner/made; touch /v/inner/made 2>&1 | grep -o Read-only' 2> /dev/null
        $RUN --device /dev/urandom:/dev/random box stat -c %t:%T /dev/random
        cp /bin/busybox image/bin/sh; printf '#!/bin/sh\\ntouch /tmp/a /run/a; mkdir /sys/fs/cgroup/a' > image/sbin/init
        chmod +x image/sbin/init; tar -C image -c . | $E import -c 'CMD [\"/sbin/init\"]' - init >&2
        [ $E = podman ] || $RUN --read-only init 2>&1 | grep -c -e Read-only -e 'No such'
        ln -s /etc/hostname link
        [ $E = docker ] || $RUN --mount type=bind,src=$PWD/link,dst=/link,no-dereference box readlink /link");
    let last = if engine == Engine::Docker { "3" } else { "/etc/hostname" };
    assert_eq!(shown.ok(), format!("denied\nnull\ninner\nRead-only\n1:9\n{last}"));
}

pub(super) fn a_refusal_reaches_the_user(engine: Engine) {
    let refused = engine.sh("$RUN --rm --network none --pid host box true");
    let cause = "isons-oci: the host's pid namespace cannot be used in a user namespace";
    assert!(refused.status >= 125 && refused.stderr.contains(cause), "{refused:?}");
}

pub(super) fn a_container_is_entered_paused_restarted_and_stopped(engine: Engine) {
    assert_eq!(engine.sh("$RUN --rm -t --network host --user 9 box sh -c 'tty > /dev/stdout'").ok(), "/dev/pts/0");
    let shown = engine.sh("state() { $E inspect -f '{{.State.Status}} {{.State.ExitCode}}' life; }
        ready() { until [ $($E logs life | wc -l) = $1 ]; do sleep 1; done; }
        $RUN -d --name life --annotation isons.mode=range box \
            sh -c 'trap \"exit 3\" TERM; echo up >> /starts; echo up; sleep 9999 & wait' > /dev/null
        echo piped | $E exec -i --user 9 life sh -c 'cat /dev/stdin > /dev/stdout'
        $E exec -t life tty | tr -d '\\r'
        $E exec life sh -c 'exit 5' || echo $?
        $E pause life > /dev/null; state; $E unpause life > /dev/null
        ready 1; $E restart -t 300 life > /dev/null; ready 2; $E exec life cat /starts
        $E stop -t 300 life > /dev/null; state
        $E start life > /dev/null; $E kill life > /dev/null; $E wait life; $E rm life");
    assert_eq!(shown.ok(), "piped\n/dev/pts/0\n5\npaused 0\nup\nup\nexited 3\n137\nlife");
}

pub(super) fn an_image_is_built_with_plain_ids(engine: Engine) {
    let steps = format!(
        "FROM box\nRUN {MAP} > /map && chown 7:8 /map && rm -r /old && mkdir /old\nUSER 1000660000\nRUN touch /tmp/high && ! ls /old/inner"
    );
    // BuildKit learns of the runtime only when Docker restarts, and has a test of its own.
    let shown = engine.sh(&format!(
        "mkdir -p context; echo '{steps}' > context/Dockerfile; DOCKER_BUILDKIT=0 $E build -t built context >&2
        $E run --rm --network none --runtime runc built sh -c 'stat -c %u:%g /map /tmp/high; ls /old; cat /map'"
    ));
    let shown = shown.ok();
    assert_own_ids(shown.strip_prefix("7:8\n1000660000:0\n").expect(&shown), isolates_overlays());
}

pub(super) fn containers_talk_over_a_bridge_and_share_a_network(engine: Engine) {
    // Docker, once started, drops what crosses any bridge but its own.
    engine.sh("[ $E = docker ] || iptables -P FORWARD ACCEPT").ok();
    let shown = engine.sh("$RUN -d --name server box httpd -f -p 80 -h /etc > /dev/null
        address=$($E inspect -f '{{.NetworkSettings.IPAddress}}' server)
        readlink /proc/$($E inspect -f '{{.State.Pid}}' server)/ns/user
        fetch='for try in 1 2 3 4 5; do wget -T 10 -qO- $0/motd && break; sleep 2; done; readlink /proc/self/ns/user'
        $RUN --rm box sh -c \"$fetch\" $address
        $RUN --rm --network container:server box sh -c \"$fetch\" 127.0.0.1");
    let shown = shown.ok();
    let [server, "first", apart, "first", joined] = shown.lines().collect::<Vec<_>>()[..] else { panic!("{shown}") };
    assert!(server != apart && server == joined, "{shown}");
}

pub(super) fn debian_boots_without_privileges(engine: Engine) {
    // An engine inside makes namespaces and mounts, which the engine outside must allow. They reach only this container.
    let nesting = if isolates_overlays() {
        let unmasked = if engine == Engine::Docker { "systempaths=unconfined" } else { "unmask=ALL" };
        let options = format!("--security-opt seccomp=unconfined --security-opt {unmasked}");
        format!("--cap-add SYS_ADMIN --cap-add NET_ADMIN {options} -v /var/lib/containers")
    } else {
        String::new()
    };
    // Incus gives root a billion subordinate ids, which is beyond `max_size`.
    engine
        .sh(&format!(
            "tar -C /srv/trixie -c $(cat <<END
--exclude=./etc/sub[ug]id
--exclude=./usr/bin/docker* --exclude=./usr/sbin/docker* --exclude=./usr/bin/c[ot][nr]t* --exclude=./usr/lib/python3*
--exclude=./usr/lib/cni --exclude=./usr/*/incus* --exclude=./usr/bin/prom* --exclude=./usr/share/locale
--exclude=./etc/rc?.d --exclude=./usr/bin/*[Ll]x[cd]* --exclude=./usr/bin/fuidshift --exclude=./usr/*/runc --exclude=./var/cache
END
) . | $E import - debian
        $RUN -d --name debian {nesting} -v $PWD/tree.tar:/tree.tar:ro -v $(command -v isons-oci):/isons-oci:ro debian /sbin/init"
        ))
        .ok();
    let state = || engine.sh("$E exec debian systemctl is-system-running --wait");
    eventually("systemd answered", || {
        let state = state();
        assert!(!state.stderr.contains("running"), "{state:?}\n{:?}", engine.sh("$E logs debian"));
        !matches!(state.stdout.trim(), "" | "offline")
    });
    assert_eq!(state().stdout, "running\n", "{:?}", engine.sh("$E exec debian systemctl --failed"));
    if isolates_overlays() {
        let nested = "podman import /tree.tar box >&2; podman run --rm --network none --user 2000000000 box /bin/id -u";
        assert_eq!(engine.sh(&format!("$E exec debian sh -ec '{nested}'")).ok(), "2000000000");
        // Under the runtime, the one within has a namespace that is not the outer one's.
        let show = "readlink /proc/self/ns/user";
        let nested =
            format!("{show}; podman run --rm --runtime /isons-oci --network none --user 2000000000 box /bin/{show}");
        let shown = engine.sh(&format!("$E exec debian sh -ec '{nested}'")).ok();
        assert!(shown.split_once('\n').is_some_and(|(outer, inner)| outer != inner), "{shown}");
    }
    engine.sh("$E kill debian; $E rm -fv debian; $E rmi debian").ok();
}
