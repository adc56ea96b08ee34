//! One MAP syntax for every command, and each tool's form of a map.

use std::fs::File;

use serde_json::json;

use crate::root::{POOL, Root};

const PODMAN: &str = "--uidmap 0:500000:33 --uidmap 33:33:1 --gidmap 0:700000:1000\n";

const LXD: &str = r#"[{"Isuid":true,"Isgid":false,"Hostid":500000,"Nsid":0,"Maprange":33},{"Isuid":true,"Isgid":false,"Hostid":33,"Nsid":33,"Maprange":1},{"Isuid":false,"Isgid":true,"Hostid":700000,"Nsid":0,"Maprange":1000}]"#;

const LXC: &str = "lxc.idmap = u 0 500000 33\nlxc.idmap = u 33 33 1\nlxc.idmap = g 0 700000 1000\n";

fn convert(file: impl AsRef<[u8]>) -> crate::root::Ran {
    Root::new("").with("m", file).run("map convert @m --format podman")
}

fn oci() -> serde_json::Value {
    let extent = |inside, outside, size| json!({"containerID": inside, "hostID": outside, "size": size});
    json!({"uidMappings": [extent(0, 500_000, 33), extent(33, 33, 1)], "gidMappings": [extent(0, 700_000, 1000)]})
}

/// The same map in the files of each tool.
fn files() -> Vec<String> {
    let mounts = json!([{"destination": "/data", "uidMappings": [{"containerID": 9, "hostID": 9, "size": 9}]}]);
    vec![
        LXD.to_owned(),
        format!("'{LXD}'\n"),
        format!("{}\n", json!(LXD)),
        format!(
            "config:\n  volatile.idmap.base: \"0\"\n  volatile.idmap.current: '{LXD}'\n  volatile.last_state.idmap: '[]'\n"
        ),
        format!("config:\n  volatile.idmap.next: '{}'\ndevices: {{}}\n", LXD.replace("},", "},\n    ")),
        format!(
            "# web\nlxc.include = /usr/share/lxc/config/common.conf\n{LXC}#lxc.idmap = u 0 1 1\nlxc.uts.name = web\n"
        ),
        format!("lxc.idmap = u 0 1 1\nlxc.idmap =\n{}", LXC.replace("= u 33 33 1", "= \"u 33 0x21 1\"")),
        format!("unprivileged: 1\n{}\n[before-upgrade]\nlxc.idmap: u 0 100000 65536\n", LXC.replace(" =", ":")),
        format!("{:#}\n", json!({"ociVersion": "1.2.0", "mounts": mounts, "linux": oci()})),
        oci().to_string(),
        "podman run --rm --uidmap=0:500000:33 \\\n  --uidmap '33:33' --gidmap 0:700000:1000 debian\n".to_owned(),
        "g:0:700000:1000\nu 33 33 1\nu:0:500000:33, u:33:33:1\n".to_owned(),
    ]
}

#[test]
fn each_format_has_the_uids_first_and_by_inside_id() {
    let (root, map) = (Root::new(""), "g:0:700000:1000,u:33:33:1,u:0:500000:33");
    root.ok(&format!("map convert {map} --format lxc")).prints(LXC);
    root.ok(&format!("map convert {map} --format podman")).prints(PODMAN);
    root.ok(&format!("map convert {map} --format lxd")).prints(&format!("{LXD}\n"));
    assert_eq!(root.ok(&format!("map convert {map} --format oci")).json(), oci());
    root.ok(&format!("map convert {map} --kind uid")).prints("0 500000 33\n33 33 1\n");
    root.ok(&format!("map convert {map} --kind gid --format lxc")).prints("lxc.idmap = g 0 700000 1000\n");
}

#[test]
fn each_form_of_an_argument_gives_its_map() {
    let root = Root::new(POOL);
    root.alloc("7 --size 100");
    for (map, extent) in [
        ("300000:10", "0:300000:10"),
        ("5:300000:10", "5:300000:10"),
        ("b:5:300000:10,5:300000:10,u:5:300000:10", "5:300000:10"),
        ("host", "0:0:4294967295"),
        ("foreign", "0:2147352576:65536"),
        ("default", "0:100000:65536"),
        ("7", "0:165536:100"),
    ] {
        root.ok(&format!("map convert {map} --format podman"))
            .prints(&format!("--uidmap {extent} --gidmap {extent}\n"));
    }
}

#[test]
fn each_tools_file_gives_the_same_map_however_it_was_saved() {
    for text in files() {
        let ran = convert(&text);
        assert_eq!((&*ran.stdout, &*ran.stderr), (PODMAN, ""), "{text}");
        for (bytes, how) in crate::saved_files::saved(&text).into_iter().filter(|(_, how)| !how.contains("space")) {
            assert_eq!(convert(bytes).stdout, PODMAN, "{how}: {text}");
        }
    }
}

#[test]
fn a_uid_map_stands_for_both_kinds_and_can_come_from_stdin() {
    let root = Root::new("").with("m", "         0     300000       1000\n");
    let output = root.command("map convert @- --format podman").stdin(File::open(root.path("m")).unwrap()).output();
    assert_eq!(output.unwrap().stdout, b"--uidmap 0:300000:1000 --gidmap 0:300000:1000\n");
}

#[test]
fn what_a_tool_assumes_is_assumed() {
    convert("ostype: debian\nunprivileged: 1\n").prints("--uidmap 0:100000:65536 --gidmap 0:100000:65536\n");
    convert("--gidmap 0:5000:10").prints("--uidmap 0:5000:10 --gidmap 0:5000:10\n");
}

#[test]
fn an_lxc_config_is_read_with_the_files_that_it_includes() {
    let root = Root::new("")
        .with("m", "lxc.include = /etc/lxc/conf.d\nlxc.idmap = g 0 700000 1000\n")
        .with("etc/lxc/conf.d/ids.conf", "\nlxc.idmap = u 0 500000 33\nlxc.idmap = u 33 33 1\n")
        .with("etc/lxc/conf.d/ids.conf.old", "lxc.idmap = u 0 1 1\n");
    root.ok("map convert @m --format podman").prints(PODMAN);
    root.refused("map check @m").says(&["/etc/lxc/conf.d/ids.conf:3: u:33:33:1"]);
    let root = root.with("m", format!("lxc.include = /etc/lxc/gone\n{LXC}"));
    root.ok("map convert @m --format lxc").says(&["warning: m:1: cannot read /etc/lxc/gone"]);
    root.with("m", "lxc.include = /m\n").refused("map convert @m --format lxc").says(&["includes itself"]);
}

#[test]
fn a_file_that_its_tool_reads_otherwise_gives_a_warning() {
    convert("lxc.idmap = b 0 0100000 10 # all\n").exits(0).says(&[
        "0:32768:10",
        "m:1: a leading zero",
        "only `u` or `g`",
        "comment",
    ]);
    let moved = LXD.replace("500000", "600000");
    let ran = convert(format!("volatile.idmap.next: '{moved}'\nvolatile.idmap.current: '{LXD}'\n"));
    ran.says(&[PODMAN, "m:1: volatile.idmap.next differs"]);
    convert("lxc.idmap = u 0 5000 10\n").exits(0).says(&["warning: m: the map has no gids"]);
}

#[test]
fn a_file_that_holds_no_map_says_where_and_why() {
    for (text, place, cause) in [
        ("", "m", "holds no map"),
        ("[]", "m", "use `host`"),
        ("ostype: debian\nunprivileged: 0\n", "m:", "privileged"),
        ("{\"linux\": {}}", "m:", "no linux.uidMappings"),
        ("{\"linux\": {\"uidMappings\": [\n{\"containerID\": 0, \"size\": 1}]}}", "m:2:", "missing field `hostID`"),
        ("\n[{\"Isuid\": true,\n\"Hostid\": -1}]", "m:3:", "not LXD's idmap JSON"),
        ("[{\"Hostid\": 1, \"Nsid\": 1, \"Maprange\": 1}]", "m:1:", "neither Isuid nor Isgid"),
        ("arch: amd64\nlxc.idmap: u 0 100000\n", "m:2:", "INSIDE OUTSIDE COUNT"),
        ("lxc.idmap = g 0 1 1\nlxc.idmap u 0 100000 1\n", "m:2:", "INSIDE OUTSIDE COUNT"),
        ("both 1000 1000\n", "m:1:", "map compose --raw"),
        ("1000:100000:65536\n", "m:1:", "map fakeroot"),
        ("--uidmap +0:@1000:1\n", "m:1:", "podman's flags"),
        ("0 5000 10\n9 7000 1\n", "m:2:", "overlaps u:0:5000:10 (m:1) in inside uid 9"),
    ] {
        convert(text).exits(1).says(&[&format!("error: {place}"), cause]);
    }
}

#[test]
fn an_argument_that_is_no_map_says_what_one_is() {
    let root = Root::new(POOL).with("101.conf", LXC);
    for map in ["5:", "x:0:1:1", "0:1:1,2:2", "0:-1:1", "/etc/101.conf", "@", "100000"] {
        root.run(&format!("map convert {map} --format lxc")).exits(2).says(&["START:COUNT"]);
    }
    root.refused("map convert web --format lxc").says(&["no range named web", "START:COUNT"]);
    root.refused("map convert 101.conf --format lxc").says(&["`@101.conf`"]);
    root.run("map convert host").exits(2).says(&["--format"]);
}

#[test]
fn export_compose_and_fakeroot_take_a_format() {
    let root = Root::new(format!("{POOL}bob:2000000:65536\n")).with("raw", "gid 44 44\n");
    root.alloc("web --size 50 --raw raw");
    let expected = "--uidmap 0:165536:50 --gidmap 0:165536:44 --gidmap 44:44:1 --gidmap 45:165581:5\n";
    root.ok("range export web --format podman").prints(expected);
    root.ok("map compose --base 165536:50 --raw raw --format podman").prints(expected);
    root.ok("range export web").prints(&root.ok("map convert web --format lxd").stdout);
    root.ok("map fakeroot bob --format podman")
        .prints("--uidmap 0:1001:1 --uidmap 1:2000000:65536 --gidmap 0:1001:1 --gidmap 1:2000000:65536\n");
    root.run("map compose --base 1:1").exits(2);
}

#[test]
fn a_parent_may_be_any_tools_file() {
    let root = Root::new("").with("parent", LXC);
    root.ok("map compose --base 0:34 --parent parent --format podman")
        .prints("--uidmap 0:0:33 --uidmap 33:33:1 --gidmap 0:0:34\n");
}

#[test]
fn shift_takes_every_form() {
    let twice = format!("{},{}", &LXD[..LXD.len() - 1], &LXD[1..]);
    let root = Root::new(POOL).with("lxd", twice).with("lxc", LXC).with("tree/file", "");
    root.alloc("web");
    let (uid, gid) = (nix::unistd::geteuid(), nix::unistd::getegid());
    for to in ["@lxd", "@lxc", "web", "foreign", "b:0:900000:1"] {
        root.ok(&format!("shift tree --from u:0:{uid}:1,g:0:{gid}:1 --to {to} --dry-run"))
            .prints("would shift 2 of 2 files\n");
    }
    root.refused("shift tree --from host --to u:0:900000:1 --dry-run").says(&["must map both uids and gids"]);
    root.run("shift tree --from host --to 5:0 --dry-run").exits(2);
}
