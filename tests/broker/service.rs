//! A root service that anyone may call.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;

use isons_tests::isons;
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;

use crate::support::daemon::{self, PINS, SOCKET, broker};
use crate::support::disk::{self, open};
use crate::support::fuse::StuckFile;
use crate::support::process::new_namespace;
use crate::support::varlink::{Connection, Outcome, refusal};
use crate::support::{ALICE, BLOCK, BOB, FOREIGN, MOUNTS, RESOURCE, Service, eventually, sh, unique_name};

fn ask(connection: &Connection) -> Outcome {
    connection.call("org.varlink.service.GetInfo", json!({}), &[])
}

#[test]
fn any_other_method_is_not_implemented() {
    let connection = broker().connect(ALICE);
    for method in [format!("{MOUNTS}.Nothing"), format!("{RESOURCE}.Nothing"), "a.b.C".into(), String::new()] {
        let refused = connection.call(&method, json!({}), &[]).expect_err("no such method");
        assert_eq!(
            (&*refused.error, refused.fields),
            ("org.varlink.service.MethodNotImplemented", json!({ "method": method }))
        );
    }
}

#[test]
fn a_user_has_128_ranges_and_others_are_not_affected() {
    const CAROL: u32 = 4003;
    let (broker, namespace) = (broker(), new_namespace(CAROL));
    let borrow = |_| {
        let namespace = new_namespace(CAROL);
        broker.allocate(CAROL, &namespace, &unique_name(), BLOCK).map(|_| namespace).expect("allocate")
    };
    let mut held: Vec<_> = (0..128).map(borrow).collect();
    let one_more = || broker.allocate(CAROL, &namespace, &unique_name(), 1);
    assert_eq!(refusal(one_more()), "System EUSERS");
    broker.borrow(BOB);
    held.pop();
    eventually("there is room again", || one_more().is_ok());
}

#[test]
fn a_user_has_32_connections_whichever_of_their_ids_they_use() {
    const DAVE: u32 = 4004;
    let (broker, borrower) = (broker(), broker().borrow(DAVE));
    fs::write("/etc/subuid", "4005:300000:65536\n").expect("write");
    for (first, second) in [(DAVE, borrower.start + 5), (300_000, 365_535)] {
        eventually("earlier connections are closed", || {
            let held: Vec<_> = (0..32).map(|_| broker.connect(first)).collect();
            let full = held.iter().all(|connection| ask(connection).is_ok());
            assert!(!full || refusal(ask(&broker.connect(second))) == "System EUSERS");
            ask(&broker.connect(BOB)).expect("another user gets in");
            full
        });
        eventually("there is room again", || ask(&broker.connect(second)).is_ok());
    }
    fs::remove_file("/etc/subuid").expect("remove");
}

#[test]
fn a_lent_or_foreign_id_is_no_client() {
    let borrower = broker().borrow(ALICE);
    for id in [borrower.start + 1, FOREIGN] {
        assert_eq!(refusal(broker().allocate(id, &new_namespace(id), &unique_name(), 1)), "PermissionDenied");
    }
}

#[test]
fn a_taken_or_unfit_name_is_mangled_on_request() {
    let taken = broker().borrow(ALICE);
    for wish in [&*taken.name, "root:x:0:0\n/../", &"n".repeat(500)] {
        let fields = json!({ "name": wish, "mangleName": true, "size": 1 });
        let reply = broker().call(ALICE, "AllocateUserRange", fields, &[&new_namespace(ALICE)]).expect("allocate");
        let name = reply.fields["name"].as_str().expect("a name");
        let own = name.strip_prefix("4001-").expect("the caller's uid");
        assert!(own != wish && name.len() <= 22 && own.bytes().all(|byte| byte.is_ascii_alphanumeric()), "{name}");
    }
}

#[test]
fn any_machine_name_gets_a_lease_of_its_own_and_the_same_one_each_time() {
    // A directory's uids leave the least room for a name.
    for uid in [ALICE, 2_000_100_000] {
        let allocate = |namespace: &_, wish| broker().allocate(uid, namespace, wish, 1);
        let longest = format!("nspawn-{}", "m".repeat(64));
        let wishes = ["nspawn-debian-trixie", "nspawn-debian-trixie2", "nspawn-a.example.org", &longest, ""];
        let leases = wishes.map(|wish| {
            let namespace = new_namespace(uid);
            let name = allocate(&namespace, wish).expect(wish).fields["name"].as_str().expect("a name").to_owned();
            assert!(name.starts_with(&format!("{uid}-")) && name.len() <= 22, "{name}");
            (namespace, name)
        });
        let ([(first, name), ..], second) = (leases, new_namespace(uid));
        assert_eq!(refusal(allocate(&second, wishes[0])), "NameExists");
        drop(first);
        eventually("the name is free", || allocate(&second, wishes[0]).is_ok_and(|it| it.fields["name"] == name));
    }
}

#[test]
fn a_slow_client_holds_up_nobody() {
    let (silent, halting, deaf) = (broker().connect(BOB), broker().connect(BOB), broker().connect(BOB));
    halting.send(br#"{"method":"org.varlink."#, &[]).expect("send");
    deaf.0.set_nonblocking(true).expect("stop blocking");
    let calls = "{\"method\":\"org.varlink.service.GetInfo\"}\0".repeat(100);
    while (&deaf.0).write_all(calls.as_bytes()).is_ok() {}
    broker().borrow(ALICE);
    ask(&silent).expect("the silent one is still served");
    halting.send(b"service.GetInfo\"}\0", &[]).expect("send");
    halting.receive().expect("an answer").expect("no error");
}

#[test]
fn a_client_that_is_turned_away_holds_up_nobody_with_a_lingering_socket() {
    const ERIN: u32 = 4006;
    let broker = broker();
    let held: Vec<_> = (0..32).map(|_| broker.connect(ERIN)).collect();
    held.iter().for_each(|connection| drop(ask(connection).expect("a seat")));

    // Whoever closes this last waits until the listener has read all of it.
    sh("ip link set lo up");
    let listener = TcpListener::bind("127.0.0.1:0").expect("listen");
    let mut lingering = TcpStream::connect(listener.local_addr().expect("an address")).expect("connect");
    lingering.set_nonblocking(true).expect("stop blocking");
    while lingering.write(&[0; 65_536]).is_ok() {}
    setsockopt(&lingering, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 3600 }).expect("linger");

    let one_too_many = daemon::while_stopped(|| {
        let connection = broker.connect(ERIN);
        connection.send(b"{", &[&lingering]).expect("send");
        drop(lingering);
        connection
    });
    assert_eq!(refusal(one_too_many.receive().expect("an answer")), "System EUSERS");
    ask(&broker.connect(ALICE)).expect("another user gets in");
}

#[test]
fn a_file_system_that_never_answers_holds_up_nobody_else() {
    let (broker, tree) = (broker(), open(disk::foreign_tree(ALICE)));
    let (namespace, connection) = (new_namespace(ALICE), broker.connect(BOB));
    let stuck = StuckFile::new();
    connection.send(b"{", &[&stuck]).expect("send");
    eventually("the daemon has the file", || {
        let fds = fs::read_dir(format!("/proc/{}/fd", daemon::pid())).expect("list descriptors");
        fds.flatten().any(|fd| fs::read_link(fd.path()).is_ok_and(|target| target == Path::new(StuckFile::PATH)))
    });
    let borrowed = broker.allocate(ALICE, &namespace, &unique_name(), BLOCK);
    borrowed.and_then(|_| broker.mount_directory(ALICE, &namespace, &tree, json!({}))).expect("another user is served");
}

#[test]
fn a_garbled_client_is_dropped_and_leaks_nothing() {
    let (broker, file) = (broker(), open("/dev/null"));
    let held = || {
        let entries = fs::read_dir(format!("/proc/{}/fd", daemon::pid())).expect("list descriptors");
        let parent = format!("\nPPid:\t{}\n", daemon::pid());
        let processes = fs::read_dir("/proc").expect("list processes").flatten();
        let statuses = processes.filter_map(|process| fs::read_to_string(process.path().join("status")).ok());
        (entries.count(), statuses.filter(|status| status.contains(&parent)).count())
    };
    let (namespace, tree) = (broker.borrow(ALICE).namespace, open(disk::foreign_tree(ALICE)));
    let (before, _) = held();

    let fds = [&file as &dyn AsFd; 200];
    let (nested, endless) = (format!("{{\"parameters\":{{\"a\":{}\0", "[".repeat(10_000)), vec![b' '; 70_000]);
    let messages: [&[u8]; 7] = [
        b"\0",
        b"\xff\xfe\0",
        b"[]\0",
        b"{\"method\":7}\0",
        b"{\"method\":\"a.B\",\"parameters\":3}\0",
        nested.as_bytes(),
        &endless,
    ];
    for (message, fds) in messages.into_iter().map(|message| (message, &fds[..3])).chain([(&b"{"[..], &fds[..])]) {
        let connection = broker.connect(BOB);
        connection.send(message, fds).expect("send");
        assert!(connection.receive().is_none());
    }
    // Descriptors that a call does not use, that a refused call came with, or that nobody collects.
    broker.connect(BOB).call("org.varlink.service.GetInfo", json!({}), &fds[..8]).expect("answer");
    assert!(broker.allocate(BOB, &file, "a", 1).is_err());
    assert_eq!(
        refusal(broker.call(BOB, "RegisterUserNamespace", json!({ "name": "a" }), &[])),
        "InvalidParameter userNamespaceFileDescriptor"
    );
    broker.mount_directory(ALICE, &namespace, &tree, json!({})).expect("mount");
    let fields = json!({ "userNamespaceFileDescriptor": 0, "directoryFileDescriptor": 1 });
    let call = json!({ "method": format!("{MOUNTS}.MountDirectory"), "parameters": fields });
    broker.connect(ALICE).send(format!("{call}\0").as_bytes(), &[&namespace, &tree]).expect("send");
    broker.borrow(ALICE);

    eventually("every descriptor is closed and every child reaped", || {
        let (descriptors, children) = held();
        descriptors <= before && children == 0
    });
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let broker = broker();
    isons(&["daemon"]).fails(1, "another `isons daemon` is running");
    broker.borrow(ALICE);
}

#[test]
fn leases_in_an_unknown_format_are_not_overrun() {
    broker();
    daemon::stop(Signal::SIGTERM);
    assert!(!Path::new(SOCKET).exists());
    fs::create_dir(format!("{PINS}/v2")).expect("mkdir");
    let refusals = [isons(&["daemon"]), isons(&["daemon", "--unload"])];
    fs::remove_dir(format!("{PINS}/v2")).expect("rmdir");
    refusals.into_iter().for_each(|refused| refused.fails(1, "v2 holds leases in a format"));
}

#[test]
fn the_programs_are_unloaded_only_once_the_daemon_and_every_borrower_are_gone() {
    let (borrower, cgroup) = (broker().borrow(ALICE), disk::cgroup(ALICE));
    broker().add_cgroup(ALICE, &borrower.namespace, &open(&cgroup)).expect("delegate");
    let unload = || isons(&["daemon", "--unload"]);
    unload().fails(1, "another `isons daemon` is running");
    daemon::stop(Signal::SIGTERM);
    unload().fails(1, "of the broker's leases");
    drop(borrower);
    eventually("they are unloaded", || unload().status == 0);
    assert!(!Path::new(PINS).exists() && !cgroup.exists());
    unload().ok();
}

#[test]
fn on_request_it_serves_systemds_socket_paths() {
    daemon::start(Command::new("isons").args(["daemon", "--serve-systemd-paths"]));
    let borrower = Service("/run/systemd/io.systemd.NamespaceResource").borrow(ALICE);
    let mounts = Service("/run/systemd/io.systemd.MountFileSystem");
    mounts.mount_directory(ALICE, &borrower.namespace, &open(disk::foreign_tree(ALICE)), json!({})).expect("mount");
}
