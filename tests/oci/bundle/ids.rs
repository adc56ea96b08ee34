//! Which ids a container gets.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;

use isons_tests::{Finished, Userns, has_isolated, isons, run, sh, spawn};
use serde_json::{Value, json};

use super::Bundle;
use crate::host::{MAP, SIZE, assert_own_ids, cleanly, isolates_overlays};

fn first_host_id(map: &str) -> u32 {
    map.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn a_container_is_isolated_where_the_kernel_can_and_else_gets_a_range() {
    cleanly(|| {
        assert_own_ids(&Bundle::new("plain").run(MAP).ok(), has_isolated());
        assert_own_ids(&Bundle::on_overlay("layered").run(MAP).ok(), isolates_overlays());
        let demanded =
            Bundle::new("demanding").annotated("isons.mode", "isolated").run("touch /dev/f; chown 4000000000 /dev/f");
        if has_isolated() {
            drop(demanded.ok())
        } else {
            demanded.fails(1, "this kernel has no isolated user namespaces")
        }
    });
}

#[test]
fn a_range_has_its_size_and_the_ids_of_the_process() {
    cleanly(|| {
        let mut bundle = Bundle::new("sized").annotated("isons.size", "100000");
        bundle.config["process"]["user"] =
            json!({ "uid": 1_000_660_000, "gid": 7, "additionalGids": [3_000_000_000_u32] });
        let bundle = bundle.start();
        let shown = bundle.exec(&format!("{MAP}; grep -e Uid -e Groups /proc/1/status")).ok();
        let start = first_host_id(&shown);
        assert!(shown.starts_with(&format!("0 {start} 100000 1000660000 {} 1\n", start + 100_000)), "{shown}");
        assert!(shown.contains("Uid:\t1000660000") && shown.contains("Groups:\t3000000000"), "{shown}");
        run(&["isons-oci", "exec", "--user", "200000", "sized", "true"]).fails(1, "has no uid 200000");
    });
}

#[test]
fn a_range_avoids_every_other_holder() {
    cleanly(|| {
        let next = first_host_id(&Bundle::new("before").in_range().run(MAP).ok()) + SIZE;
        let [entry, group, user, live, free] = [0, 1, 2, 3, 4].map(|block| next + block * SIZE);
        let files = ["/etc/subuid", "/etc/group", "/etc/passwd"].map(|file| (file, fs::read(file).unwrap()));
        sh(&format!(
            "echo '!ann:{}:1' >> /etc/subuid; echo far:x:{}: >> /etc/group; echo far:x:{}:1::/:/bin/sh >> /etc/passwd",
            entry + SIZE - 1,
            group + SIZE - 9,
            user + SIZE - 9
        ))
        .ok();
        let _without_a_process = hold(live + SIZE - 5);
        let map = Bundle::new("after").in_range().run(MAP);
        let with_a_process = Userns::new();
        with_a_process.write("uid_map", format!("0 {} 1", free + 2 * SIZE - 1)).unwrap();
        let later = Bundle::new("later").in_range().run(MAP);
        files.iter().for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        assert_eq!([map, later].map(|map| first_host_id(&map.ok())), [free, free + 2 * SIZE]);
    });
}

#[test]
fn a_range_avoids_a_namespace_that_was_mapped_after_an_earlier_start() {
    cleanly(|| {
        let late = Userns::new();
        sh("for step in $(seq 40); do /bin/true; done").ok();
        let next = first_host_id(&Bundle::new("before").in_range().run(MAP).ok()) + SIZE;
        late.write("uid_map", format!("0 {} 9", next + 5)).unwrap();
        assert_eq!(first_host_id(&Bundle::new("after").in_range().run(MAP).ok()), next + 65_536);
    });
}

#[test]
fn the_settings_size_every_range_and_bound_the_annotation() {
    cleanly(|| {
        let greedy = |size| Bundle::new("greedy").annotated("isons.size", size).run("true");
        greedy("2000000000").fails(1, "from 1 to 16777216, which is `max_size` in /etc/isons/oci.toml");
        let write =
            |text| fs::create_dir_all("/etc/isons").and_then(|()| fs::write("/etc/isons/oci.toml", text)).unwrap();
        write("size = 1000\nmax_size = 5000\nids = [\"700000:10\"]\n");
        let (map, refused) = (Bundle::new("small").in_range().run(MAP), greedy("5001"));
        write("size = 1000\nmax-size = 5000\n");
        let (mistyped, doctor) = (Bundle::new("small").run("true"), isons(&["doctor"]));
        fs::remove_file("/etc/isons/oci.toml").unwrap();

        let map = map.ok();
        let start = first_host_id(&map);
        assert_eq!(map, format!("0 {start} 1000 700000 {} 10", start + 1000));
        refused.fails(1, "from 1 to 5000");
        mistyped.fails(1, "/etc/isons/oci.toml:2: unknown field `max-size`");
        assert!(doctor.status == 1 && doctor.stdout.contains("oci.toml:2"), "{doctor:?}");
    });
}

/// A namespace with two gids from `start`, which only a descriptor keeps alive.
fn hold(start: u32) -> fs::File {
    let namespace = Userns::new();
    namespace.write("gid_map", format!("0 {start} 2")).unwrap();
    namespace.open()
}

#[test]
fn a_range_that_the_guard_refuses_is_passed_over() {
    let mut next = 0;
    cleanly(|| next = first_host_id(&Bundle::new("before").in_range().run(MAP).ok()) + SIZE);
    let _hidden = hold(next);
    assert_eq!(first_host_id(&Bundle::new("after").in_range().run(MAP).ok()), next + SIZE);
}

fn start_at_once(count: usize) {
    cleanly(|| {
        let bundles: Vec<_> = (0..count).map(|number| Bundle::new(&format!("many{number}")).in_range()).collect();
        let mut commands: Vec<_> = bundles.iter().map(|bundle| bundle.command("create")).collect();
        let running: Vec<_> = commands.iter_mut().map(|command| spawn(command.stdout(Stdio::null()))).collect();
        running.into_iter().for_each(|mut create| assert!(create.wait().unwrap().success()));
        let map = |bundle: &Bundle| fs::read_to_string(bundle.namespace("../uid_map").replace("ns/../", "")).unwrap();
        let blocks: BTreeSet<_> = bundles.iter().map(|bundle| first_host_id(&map(bundle)) / 65_536).collect();
        assert_eq!(blocks.len(), count);
    });
}

#[test]
fn containers_that_start_at_once_get_different_ranges() {
    start_at_once(5);
}

#[test]
#[ignore = "slow: starts 50 containers"]
fn fifty_containers_that_start_at_once_get_different_ranges() {
    start_at_once(50);
}

#[test]
fn list_and_who_name_the_container() {
    cleanly(|| {
        let bundle = Bundle::new("named").in_range().annotated("nerdctl/name", "web\x1b[2J").start();
        let listed = isons(&["list", "--json"]).json();
        let named: Vec<_> = listed.as_array().unwrap().iter().filter(|it| it["containers"].is_array()).collect();
        assert_eq!(named.len(), 1, "{listed}");
        assert_eq!(named[0]["containers"], json!([{ "id": "named", "name": r"web\u{1b}[2J" }]));
        assert_eq!(format!("user:[{}]", named[0]["inode"]), bundle.user_namespace());
        assert!(isons(&["list"]).ok().contains(r"web\u{1b}[2J"));
        let id = (named[0]["uid_map"][0]["outside"].as_u64().unwrap() + 33).to_string();
        assert!(isons(&["who", &id]).ok().contains(r"is held by container web\u{1b}[2J (named)"));
    });
}

#[test]
fn a_config_with_a_user_namespace_is_passed_on_unchanged() {
    cleanly(|| {
        sh(&format!("cp -a {} /opt/own-tree", crate::host::TREE)).ok();
        let mut bundle = Bundle::new("own");
        let map = json!([{ "containerID": 0, "hostID": 700_000, "size": 1000 }]);
        sh("mkdir -p /opt/own-tree/proc /opt/own-tree/dev /opt/own-tree/sys").ok();
        bundle.config["root"]["path"] = "/opt/own-tree".into();
        bundle.config["linux"]["namespaces"].as_array_mut().unwrap().push(json!({ "type": "user" }));
        bundle.config["linux"]["uidMappings"] = map.clone();
        bundle.config["linux"]["gidMappings"] = map;
        // With maps in the config, crun chowns the streams.
        Finished::of(bundle.command("create").stdin(tempfile::tempfile().unwrap())).ok();
        assert_eq!(fs::read("/run/crun/own/config.json").unwrap(), fs::read("/srv/oci/own/config.json").unwrap());
        sh("rm -r /opt/own-tree").ok();
    });
}

#[test]
fn crun_gets_every_field_and_the_bundle_stays_as_it_was() {
    cleanly(|| {
        let mut bundle = Bundle::new("future").binding("/etc/hostname", "/dev/name", &["bind"]);
        let places = ["", "/process", "/root", "/linux", "/linux/namespaces/0", "/mounts/6"];
        for place in places {
            bundle.config.pointer_mut(place).unwrap()["future"] = json!([u64::MAX, "é"]);
        }
        let bundle = bundle.start();
        let read = |path| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
        assert_eq!(read("/srv/oci/future/config.json"), bundle.config);
        let passed = read("/run/crun/future/config.json");
        places.iter().for_each(|place| assert_eq!(passed.pointer(place).unwrap()["future"], json!([u64::MAX, "é"])));
    });
}
