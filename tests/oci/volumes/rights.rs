//! Who may do what in a relayed volume, and what is stored.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use isons_tests::sh;
use serde_json::json;

use super::{Kind, Mounted, VOLUME, as_under_runc, bundle, modes, on_each, within};
use crate::host::{cleanly, helpers};

/// `as UID GROUPS SCRIPT` prints the script's last words and its status.
const AS: &str = r#"cd /v; as() { echo "$* => $(/usr/bin/setpriv --reuid $1 --regid $1 --groups $2 /bin/sh -ec "$3" 2>&1; echo $?)" | tr '\n' ' '; echo; }"#;

const WORK: &str = "
    as 0 0 'echo root > roots; stat -c %u:%g roots; chown 5:6 roots'
    as 33 44 'umask 027; mkdir -p d/sub; echo text > d/file; chgrp -R 44 d; chmod 755 d/sub; echo open > d/sub/f; chmod 644 d/sub/f'
    as 34 44 'cat d/file d/sub/f; echo more >> d/file'
    as 34 45 'cat d/sub/f'
    as 34 45 'stat -c %s d/file'
    as 0 0 'cat d/file'
    as 0 0 '/usr/bin/setpriv --bounding-set -all --inh-caps -all /bin/cat d/file'
    as 33 44 'echo x > barred; chgrp 44 barred; chmod 606 barred; mkdir -m 2775 team; chgrp 44 team; chmod 2775 team'
    as 34 44 'touch team/new; stat -c %g team/new; cat barred'
    as 34 45 'cat barred; /usr/bin/test -w barred; chmod 666 barred'
    as 34 45 'rm -f barred'
    as 33 44 'cp /usr/bin/id tool; chmod 4777 tool'
    as 34 45 './tool -u; echo >> tool; stat -c %a tool'
    as 33 44 'chmod 700 tool'
    as 34 45 './tool -u'
    as 33 44 'ln d/file hard; ln -s d/file soft; mv hard moved; cat soft; truncate -s 2 moved; touch -d @5 moved; stat -c %h:%s:%Y d/file'
    as 33 44 'mkdir gone; echo a > gone/f; cat gone/f; rm gone/f; rmdir gone; exec 3> held; rm held; echo a >&3'
    as 33 44 'umask 222; echo once > sealed; cat sealed; echo twice >> sealed'
    as 33 44 'mkfifo pipe; echo through > pipe & cat pipe'
    as 33 44 '/usr/bin/setfattr -n user.note -v kept d/file; /usr/bin/getfattr -d d/file'";

const WORK_WITH_ACLS: &str = "
    as 33 44 'echo x > listed; chmod 600 listed; setfacl -m u:35:r listed; setfacl -dm g:46:rw team; touch team/heir; getfacl -cn team/heir'
    as 35 35 'cat listed; echo >> listed'
    as 36 36 'cat listed'
    as 33 44 'touch crowded; setfacl -m $(/usr/bin/seq -s, -f u:%g:r 100 149) crowded; getfacl -cn crowded'
    as 0 0 'cp /usr/bin/id capable; chmod 777 capable; setcap cap_kill=ep capable; getcap -n capable'
    as 34 45 'echo >> capable; getcap capable'";

fn users_have_the_rights_and_ids_that_they_have_under_runc(kind: Kind) {
    let seen = as_under_runc(kind, |volume, bundle| {
        let more = if matches!(kind, Kind::Overlay | Kind::Idmapped) { WORK_WITH_ACLS } else { "" };
        let seen = bundle("rights").run(&format!("set +e; {AS}{WORK}{more}")).ok();
        seen + "\n"
            + &volume.sh(&format!("[ {kind:?} = Ramfs ] || cd ../store; find . -printf '%p %U:%G %m\\n' | sort"))
    });
    let is_squashed = seen.contains("./roots 65534:65534");
    assert_eq!(is_squashed, matches!(kind, Kind::Nfs4 | Kind::Nfs3), "{seen}");
    assert!(seen.contains("=> through 0"), "{seen}");
    assert_eq!(seen.contains("user:149:r--"), matches!(kind, Kind::Overlay | Kind::Idmapped), "{seen}");
}
on_each!(users_have_the_rights_and_ids_that_they_have_under_runc: Nfs4, Overlay; Nfs3, NfsForOneUser, Fuse, Ramfs, Idmapped);

#[test]
#[ignore = "slow: starts an NFS server"]
fn a_process_that_sheds_a_group_loses_it_at_once_and_a_writer_needs_no_right_of_a_readers() {
    cleanly(|| {
        let seen = as_under_runc(Kind::Nfs4, |volume, bundle| {
            volume
                .sh("cd ../store; install -d -m 750 -g 44 d; echo a > d/f; install -m 644 -o 33 /etc/hostname shared");
            within(&bundle("shed").start(), 0, || {
                nix::unistd::setfsuid(34.into());
                let [with, without] = [&[44.into()][..], &[]].map(|groups| {
                    nix::unistd::setgroups(groups).unwrap();
                    fs::read("d/f").is_ok()
                });
                let mut reader = fs::File::open("shared").unwrap();
                nix::unistd::setfsuid(33.into());
                fs::write("shared", "written").unwrap();
                format!("{with} {without} {}", std::io::read_to_string(&mut reader).unwrap())
            })
        });
        assert_eq!(seen, "true false written");
    });
}

#[test]
#[ignore = "slow: one more kind of volume"]
fn a_fuse_mount_that_is_its_mounters_alone_stays_so() {
    cleanly(|| {
        let seen = as_under_runc(Kind::Ramfs, |volume, bundle| {
            volume.sh("mkdir own; echo text > ../store/file; bindfs --no-allow-other ../store own");
            bundle("own").run(&format!("set +e; {AS}; as 0 0 'cat own/file'; as 33 33 'cat own/file'")).ok()
        });
        assert!(seen.contains("=> text 0") && seen.contains("Permission denied"), "{seen}");
    });
}

#[test]
fn root_inside_can_neither_lift_a_flag_nor_uncover_a_file_nor_reach_the_helper() {
    let script = "
        for change in rw:/ro suid:/plain dev:/plain exec:/plain suid:/v; do
            flags=$(awk -v at=${change#*:} '$5 == at {print $6}' /proc/self/mountinfo)
            if mount -o remount,bind,$flags,${change%:*} none ${change#*:}; then echo lifted $change; fi
        done 2> /dev/null
        touch /ro/new 2>&1 || true
        /usr/bin/setpriv --reuid 9 /bin/cat /v/closed/hidden 2> /dev/null || umount /v/closed/hidden 2> /dev/null || true
        /usr/bin/setpriv --reuid 9 /bin/ls /v/closed/late 2> /dev/null || true
        /usr/bin/setpriv --groups 44 /bin/sh -c 'cat /v/closed/hidden; ls /v/closed/late'
        cat /v/out/hostname /v/up/store/closed/hidden 2>&1 || true
        for helper in $(grep -lx isons-relay /host/proc/*/comm); do
            echo found; cd ${helper%comm}; ls root/ fd/3/ || cat mem environ || kill -9 $(basename $PWD) || true
        done 2> /dev/null
        ls /v";
    cleanly(|| {
        let volume = Mounted::new(Kind::Nfs4);
        volume.sh(
            "mount -o remount,bind,nosuid $PWD; cd ../store; install -d -m 750 -g 44 closed; chgrp 44 .
            echo secret > closed/hidden; mkdir -p closed/late/covered; ln -s /etc out; ln -s .. up; chown 65534 closed",
        );
        for mode in modes() {
            let mut bundle = bundle("locked")
                .annotated("isons.mode", mode)
                .binding(VOLUME, "/ro", &["rbind", "ro"])
                .binding(VOLUME, "/plain", &["bind", "nosuid", "nodev", "noexec"])
                .binding("/etc/hostname", "/v/closed/hidden", &["bind", "ro"])
                .binding("/proc", "/host/proc", &["rbind"]);
            let late = json!({ "destination": "/v/closed/late", "type": "tmpfs", "source": "tmpfs" });
            bundle.config["mounts"].as_array_mut().unwrap().push(late);
            for set in ["bounding", "effective", "permitted"] {
                let set = bundle.config["process"]["capabilities"][set].as_array_mut().unwrap();
                set.extend([json!("CAP_SYS_ADMIN"), json!("CAP_SYS_PTRACE")]);
            }
            let expected = "touch: /ro/new: Read-only file system\nlab\n\
                cat: can't open '/v/out/hostname': No such file or directory\n\
                cat: can't open '/v/up/store/closed/hidden': No such file or directory\nfound\nclosed\nout\nup";
            assert_eq!(bundle.run(script).ok(), expected);
            isons_tests::eventually("the helper ended", || helpers("isons-relay").is_empty());
        }
    });
}

#[test]
#[ignore = "slow: starts an NFS server"]
fn a_socket_joins_the_containers_own_processes_and_one_with_an_end_outside_fails() {
    cleanly(|| {
        let _volume = Mounted::new(Kind::Nfs4);
        let _outside = UnixListener::bind(format!("{VOLUME}/outside")).unwrap();
        sh(&format!("cd {VOLUME}; chmod 777 outside; mkfifo -m 666 pipe")).ok();
        let container = bundle("meeting").start();
        let seen = within(&container, 0, || {
            nix::unistd::setfsuid(33.into());
            let listener = UnixListener::bind("own").unwrap();
            UnixStream::connect("own").unwrap().write_all(b"heard").unwrap();
            let mut heard = String::new();
            listener.accept().unwrap().0.read_to_string(&mut heard).unwrap();
            nix::unistd::setfsuid(34.into());
            let [stranger, outside] = ["own", "outside"].map(|name| UnixStream::connect(name).unwrap_err().kind());
            let pipe = fs::File::options().read(true).write(true).open("pipe").unwrap_err().raw_os_error();
            format!("{heard} {stranger:?} {outside:?} {}", pipe == Some(libc::EOPNOTSUPP))
        });
        assert_eq!(seen, "heard PermissionDenied ConnectionRefused true");
    });
}
