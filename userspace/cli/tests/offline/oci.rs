//! `isons oci`. The guest tests have each engine read what it writes.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use serde_json::{Value, json};

use crate::root::{POOL, Root};

const DOCKER: &str = "etc/docker/daemon.json";
const PODMAN: &str = "etc/containers/containers.conf.d/50-isons.conf";
const CONTAINERD: &str = "etc/containerd/config.toml";
const SECOND: &str = "io.containerd.grpc.v1.cri";
const THIRD: &str = "io.containerd.cri.v1.runtime";
const BUILDKIT: &str = "etc/systemd/system/docker.service.d/50-isons.conf";
const RUNTIME: &str = "usr/bin/isons-oci";
const RETIRED: &str = "usr/bin/isons-oci-retired";

/// In the layout of `containerd config default`.
const NODE: &str = r#"# This node's own settings.
version = 2

[plugins]
  [plugins."io.containerd.grpc.v1.cri".containerd]
    default_runtime_name = "crun" # since the last upgrade
    snapshotter = "overlayfs"

    [plugins."io.containerd.grpc.v1.cri".containerd.runtimes.crun]
      pod_annotations = [
        "run.oci.*",
      ]
      options.SystemdCgroup = true

# Last words.
"#;

#[test]
fn docker_keeps_its_settings_and_gets_its_default_back() {
    let settings = json!({ "default-runtime": "nvidia", "mtu": 1400, "runtimes": { "nvidia": { "path": "/n" } } });
    let root = Root::new(POOL).with("real.json", format!("\u{feff}{settings}\r\n")).with_link(DOCKER, "/real.json");
    fs::set_permissions(root.path("real.json"), Permissions::from_mode(0o640)).unwrap();
    let read = || serde_json::from_str::<Value>(&root.read("real.json")).unwrap();

    root.ok("oci install docker").says(&["now has the runtime `isons`", "systemctl reload docker"]);
    let mut expected = settings.clone();
    expected["runtimes"]["isons"] = json!({ "path": "/usr/bin/isons-oci" });
    assert_eq!(read(), expected);
    root.ok("oci install docker --default");
    assert_eq!(read()["default-runtime"], "isons");
    root.ok("oci uninstall docker");
    assert_eq!(read(), settings);
    assert_eq!(fs::metadata(root.path("real.json")).unwrap().mode() & 0o777, 0o640);
}

#[test]
fn a_repeated_command_writes_nothing() {
    let root = Root::new(POOL);
    for (engine, file) in [("docker", DOCKER), ("podman", PODMAN), ("containerd", CONTAINERD)] {
        let changed = |command: &str| root.run(&format!("oci {command} {engine} --json")).json()["changed"] == true;
        assert!(!changed("uninstall") && !root.path(file).exists());
        assert!(changed("install") && changed("install --default"));
        let inode = fs::metadata(root.path(file)).unwrap().ino();
        assert!(!changed("install") && !changed("install --default"));
        assert_eq!(fs::metadata(root.path(file)).unwrap().ino(), inode);
        assert!(changed("install --program /opt/isons-oci") && changed("uninstall") && !changed("uninstall"));
    }
    assert_eq!(root.read(DOCKER), "{}\n");
    assert!(!root.path(PODMAN).exists() && !root.path(CONTAINERD).exists());
}

#[test]
fn containerds_file_keeps_every_byte() {
    let third = NODE.replace("version = 2", "version = 3").replace("grpc.v1.cri", "cri.v1.runtime");
    let inline = "version = 2\n[plugins]\n\"io.containerd.grpc.v1.cri\" = { containerd = { default_runtime_name='a', runtimes = {} } }\n";
    let dotted =
        "version = 3\nplugins.'io.containerd.cri.v1.runtime'.containerd.default_runtime_name='a' # ours\nroot = '/a'\n";
    for (text, plugin) in [
        (NODE, SECOND),
        (&NODE.replace('\n', "\r\n"), SECOND),
        (&third, THIRD),
        (&third.replace("version = 3", "version = 4"), THIRD),
        ("# No settings yet.\n", SECOND),
        ("# No version.\nroot = '/srv'\n\n[debug]\nlevel = 'info'\n", SECOND),
        ("version = 2\n[plugins.\"io.containerd.grpc.v1.cri\".containerd.runtimes.a]\n\n# Next.\n[debug]\n", SECOND),
        (inline, SECOND),
        (dotted, THIRD),
    ] {
        let root = Root::new(POOL).with(CONTAINERD, text);
        assert_eq!(root.run("oci install containerd --default --json").json()["default"], true);
        let written = root.read(CONTAINERD);
        assert_eq!(handler(&written, plugin)["options"]["BinaryName"], "/usr/bin/isons-oci");
        assert_eq!(written.contains("\r\n"), !written.replace("\r\n", "").contains('\n'), "{written}");
        assert_eq!(written.matches("SystemdCgroup = true").count(), 2 * text.matches("SystemdCgroup").count());
        let lacks_handlers = plugin == SECOND && !text.contains("runtimes.");
        assert_eq!(written.contains("runtimes.runc]") || written.contains("runc = {"), lacks_handlers, "{written}");
        root.ok("oci uninstall containerd");
        assert_eq!(root.read(CONTAINERD), text);
    }
}

#[test]
fn inline_tables_and_dotted_keys_are_edited_once_and_come_back() {
    let containerd = |settings: &str| format!("version = 2\n{}\n", settings.replace("CRI", &format!("{SECOND:?}")));
    let runc = "runtime_type = 'io.containerd.runc.v2'";
    let of_podman = [
        "engine = { runtime = 'runc', runtimes = { runc = ['/r'] } } # Mine.\n",
        "engine = { runtimes.runc = ['/r'], runtime = 'runc' } # Mine.\n",
        "engine = {} # Mine.\n",
        "# Mine.\nengine.runtime = 'runc'\nengine.runtimes.runc = ['/r']\n",
        "[engine]\nruntimes = { runc = ['/r'] } # Mine.\n",
    ];
    let of_containerd = [
        "plugins = { CRI.containerd.default_runtime_name = 'a' } # Mine.".to_owned(),
        "plugins = {} # Mine.".to_owned(),
        format!("[plugins]\n# Mine.\nCRI.containerd = {{ runtimes.runc.{runc}, snapshotter = 'a' }}"),
        format!("[plugins.CRI.containerd]\nruntimes.runc = {{ {runc} }} # Mine."),
        format!("[plugins.CRI]\ncontainerd = {{\n  # Mine.\n  runtimes = {{ runc = {{ {runc} }} }},\n}}"),
    ];
    let of_podman = of_podman.map(|text| ("podman", PODMAN, text.to_owned()));
    let of_containerd = of_containerd.map(|text| ("containerd", CONTAINERD, containerd(&text)));
    for (engine, file, text) in of_podman.into_iter().chain(of_containerd) {
        let root = Root::new(POOL).with(file, &text);
        let install = || root.run(&format!("oci install {engine} --default --json")).json();
        assert_eq!(install()["default"], true, "{text}");
        assert_eq!(install()["changed"], false, "{text}");
        let written = root.read(file);
        assert!(written.contains("# Mine.") && written.contains("/usr/bin/isons-oci"), "{written}");
        root.ok(&format!("oci uninstall {engine}"));
        assert_eq!(root.read(file), text, "{written}");
    }
}

fn handler(text: &str, plugin: &str) -> Value {
    let settings: Value = toml::from_str(text).unwrap_or_else(|error| panic!("{error} in {text}"));
    settings["plugins"][plugin]["containerd"]["runtimes"]["isons"].clone()
}

#[test]
fn what_the_first_release_wrote_is_undone() {
    let ours = r#"[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.isons] # added by isons
runtime_type = "io.containerd.runc.v2"
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.isons.options] # added by isons
BinaryName = "/opt/isons-oci" # set by isons, in place of: BinaryName = "/usr/bin/isons-oci"
"#;
    let default = r#"    default_runtime_name = "crun" # since"#;
    let replaced = format!(r#"    default_runtime_name = "isons" # set by isons, in place of: {default}"#);
    let made = format!(
        "version = 2 # added by isons\n# Ours.\n[plugins.{SECOND:?}.containerd] # added by isons\ndefault_runtime_name = \"isons\"\n\
         [plugins.{SECOND:?}.containerd.runtimes.runc] # added by isons\nruntime_type = \"io.containerd.runc.v2\"\n"
    );
    let unversioned = "root = '/srv'\n".to_owned() + &ours.replace(&format!("{SECOND:?}"), "cri");
    for (written, original) in
        [(NODE.replace(default, &replaced) + ours, NODE), (made + ours, "# Ours.\n"), (unversioned, "root = '/srv'\n")]
    {
        let root = Root::new(POOL).with(CONTAINERD, written);
        root.ok("oci uninstall containerd");
        assert_eq!(root.read(CONTAINERD), original);
    }
}

#[test]
fn without_containerd_the_drop_ins_are_read_and_the_result_is_called_unchecked() {
    const DROP_IN: &str = "etc/containerd/conf.d/10-node.toml";
    for (version, plugin, file) in [(2, SECOND, DROP_IN), (4, THIRD, CONTAINERD)] {
        let main = format!("version = {version}\nimports = ['conf.d/*.toml']\n");
        let node = format!(
            "[plugins.{plugin:?}.containerd.runtimes.runc]\nbase_runtime_spec = '/base.json'\noptions.SystemdCgroup = true\n"
        );
        let root = Root::new(POOL).with(CONTAINERD, &main).with(DROP_IN, &node).with("etc/containerd/conf.d/old", "[");
        root.ok("oci install containerd").says(&[&format!("/{file} now has"), "containerd is not here to check"]);
        let ours = handler(&root.read(file), plugin);
        assert_eq!(
            (&ours["options"]["SystemdCgroup"], &ours["base_runtime_spec"]),
            (&true.into(), &"/base.json".into())
        );
        assert_eq!(root.json("oci install containerd")["changed"], false);
        root.ok("oci uninstall containerd");
        assert_eq!([root.read(CONTAINERD), root.read(DROP_IN)], [main, node]);
    }
    let root =
        Root::new(POOL).with(CONTAINERD, "version = 3\nimports = ['/old.toml']\n").with("old.toml", "version = 2");
    root.refused("oci install containerd").says(&["/old.toml has another `version`"]);
}

#[test]
fn another_config_and_unit_are_remembered_until_the_uninstall() {
    let root = Root::new(POOL).with(RUNTIME, "").with("usr/bin/isons", "").with("srv/node.toml", NODE);
    root.refused("oci install docker --unit other").says(&["only for containerd"]);
    root.refused("oci install containerd --unit=--now").says(&["not the name of a systemd unit"]);
    root.ok("oci install containerd --config /srv/node.toml --unit node.service").says(&["systemctl restart node`"]);
    root.refused("oci install containerd --config /srv/other.toml").says(&["/srv/node.toml has the runtime"]);
    root.ok("doctor").says(&["registered with containerd"]);
    root.ok("oci retire");
    assert_eq!(root.read("srv/node.toml"), NODE);
    root.ok("oci restore").says(&["/srv/node.toml now has the runtime"]);
    root.ok("oci uninstall containerd").says(&["/srv/node.toml now has no", "systemctl restart node`"]);
    assert_eq!(root.read("srv/node.toml"), NODE);
    assert!(!root.path(CONTAINERD).exists() && !root.path("var/lib/isons/containerd.json").exists());
}

#[test]
fn buildkit_follows_dockers_default_and_a_running_dockerd_keeps_its_program() {
    let root = Root::new(POOL).with(RUNTIME, "").with("usr/bin/isons", "");
    root.ok("oci install docker");
    assert!(!root.path(BUILDKIT).exists());
    let odd = root.json("oci install docker --default --program /100%/\"\\/isons-oci");
    assert_eq!(odd["buildkit"]["program"], odd["program"]);
    assert!(root.read(BUILDKIT).contains(r#"_COMMAND=/100%%/\"\\/isons-oci""#), "{}", root.read(BUILDKIT));

    let root = root.with("proc/7/comm", "dockerd\n").with("proc/7/cmdline", "dockerd\0");
    root.ok("oci install docker").says(&["to BuildKit's steps after `systemctl restart docker`"]);
    let root = root.with("proc/7/environ", "A=b\0DOCKER_BUILDKIT_RUNC_COMMAND=/usr/bin/isons-oci\0");
    assert_eq!(root.json("oci install docker")["buildkit"]["restart"], Value::Null);
    root.ok("oci retire").says(&["go back to runc after `systemctl restart docker`", "isons-oci-retired stays"]);
    assert!(!root.path(BUILDKIT).parent().unwrap().exists());

    let root = root.with_link(RUNTIME, "isons-oci-retired").without("proc/7/environ");
    root.ok("oci retire");
    assert_eq!(programs(&root), ["isons"]);
}

#[test]
fn a_file_that_cannot_be_edited_is_refused_and_stays() {
    for (engine, file, text, cause) in [
        ("docker", DOCKER, "{\n\"mtu\": 1,\n}", "line 3"),
        ("docker", DOCKER, "[]", "not a JSON object"),
        ("docker", DOCKER, "{\"runtimes\": []}", "`runtimes` must hold objects"),
        ("podman", PODMAN, "[engine", "line 1"),
        ("podman", "etc/containers/containers.conf", "[engine", "line 1"),
        ("containerd", CONTAINERD, "version = 2\nplugins = 5\n", "`plugins` is not a table"),
        ("containerd", CONTAINERD, "version = 9\n", "versions 1 to 4"),
        ("containerd", CONTAINERD, "[plugins.cri]\nsandbox_image = 'a'\n", "without `version = 2` or later"),
        ("containerd", CONTAINERD, "disabled_plugins = ['cri']\n", "only containerd's CRI plugin reads handlers"),
    ] {
        let root = Root::new(POOL).with(file, text);
        root.refused(&format!("oci install {engine}")).says(&[file, cause]);
        assert_eq!(root.read(file), text);
        assert_eq!(fs::read_dir(root.path(file).parent().unwrap()).unwrap().count(), 1);
    }
}

#[test]
fn doctor_finds_a_registered_runtime_that_is_gone() {
    let root = Root::new(POOL);
    root.ok("doctor").says(&["no engine has the runtime"]);
    root.ok("oci install podman --default");
    root.refused("doctor").says(&["podman runs /usr/bin/isons-oci, which is not there"]);
    root.with("usr/bin/isons-oci", "").ok("doctor").says(&["registered with podman (its default)"]);
}

#[test]
fn doctor_finds_a_mistake_in_the_runtimes_settings() {
    let root = Root::new(POOL).with("etc/isons/oci.toml", "size = 70000\n");
    root.ok("doctor");
    root.with_more("etc/isons/oci.toml", "max-size = 5").refused("doctor").says(&["oci.toml:2", "max-size"]);
}

/// A host with the package's programs, and a Docker container of the runtime in the store `store`.
fn with_container(store: &str, name: &str) -> Root {
    let root = Root::new(POOL).with(RUNTIME, "the runtime").with("usr/bin/isons", "the tool");
    root.with(&format!("{store}/containers/0123456789abcdef/hostconfig.json"), r#"{"Runtime":"isons"}"#)
        .with(&format!("{store}/containers/0123456789abcdef/config.v2.json"), json!({ "Name": name }).to_string())
        .with(&format!("{store}/containers/other/hostconfig.json"), r#"{"Runtime":"runc"}"#)
        .with(&format!("{store}/containers/damaged/hostconfig.json"), "")
}

fn dockers_settings(root: &Root) -> Value {
    serde_json::from_str(&root.read(DOCKER)).unwrap()
}

fn programs(root: &Root) -> Vec<String> {
    let names = fs::read_dir(root.path("usr/bin")).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("isons")).collect();
    names.sort();
    names
}

#[test]
fn a_running_docker_is_told_the_default_and_the_runtimes_that_a_reload_would_keep() {
    let root = Root::new(POOL).with("proc/7/comm", "dockerd\n").with("proc/7/cmdline", "dockerd\0");
    root.ok("oci install docker --default");
    root.ok("oci uninstall docker");
    assert_eq!(dockers_settings(&root), json!({ "default-runtime": "runc", "runtimes": {} }));
}

#[test]
fn the_runtime_is_retired_for_as_long_as_a_container_needs_it() {
    let root = with_container("var/lib/docker", "/web\u{1b}[2J");
    root.ok("oci install docker --default");
    let shown = root.ok("oci uninstall docker");
    shown.says(&["without a user namespace", "  web", "(0123456789ab)"]);
    assert!(!shown.stdout.contains('\u{1b}') && !shown.stdout.contains("other"), "{shown:?}");
    assert_eq!(dockers_settings(&root), json!({ "runtimes": { "isons": { "path": format!("/{RETIRED}") } } }));
    assert_eq!(root.read(RETIRED), "the runtime");
    assert_eq!(fs::metadata(root.path(RETIRED)).unwrap().mode() & 0o7777, 0o755);
    root.ok("doctor").says(&["retired in docker"]);
    let repeated = root.json("oci uninstall docker");
    assert_eq!((&repeated["changed"], &repeated["retired"]), (&false.into(), &true.into()));
    assert_eq!(
        repeated["containers"],
        json!([{ "id": "0123456789abcdef", "name": "web\u{1b}[2J", "loses_namespace": true }])
    );

    assert_eq!(root.json("oci install docker")["retired"], false);
    assert_eq!(programs(&root), ["isons", "isons-oci"]);
    root.ok("oci uninstall docker");
    fs::remove_dir_all(root.path("var/lib/docker")).unwrap();
    root.ok("oci uninstall docker").says(&["now has no runtime"]);
    assert_eq!((root.read(DOCKER).as_str(), programs(&root).len()), ("{}\n", 2));
}

#[test]
fn a_retired_runtime_stays_while_a_shim_holds_its_path() {
    let options = "run/containerd/io.containerd.runtime.v2.task/moby/0123456789abcdef/options.json";
    let root = with_container("var/lib/docker", "/web");
    root.ok("oci uninstall docker");
    let root = root.with(options, json!({ "binary_name": format!("/{RETIRED}") }).to_string());
    root.ok("oci install docker");
    assert!(root.path(RETIRED).exists());
    let root = root.without(options);
    root.ok("oci install docker");
    assert!(!root.path(RETIRED).exists());
}

#[test]
fn dockers_store_is_found_wherever_its_settings_put_it() {
    let running = [("run/docker.pid", "7"), ("proc/7/comm", "dockerd\n"), ("proc/7/cmdline", "d\0--data-root\0/srv\0")];
    for files in [
        &[(DOCKER, r#"{"data-root": "/srv"}"#)][..],
        &[("etc/default/docker", "#DOCKER_OPTS=--data-root=/old\nDOCKER_OPTS=\"--data-root=/srv\"")],
        &[("etc/systemd/system/docker.service.d/root.conf", "ExecStart=dockerd \\\n --data-root /srv")],
        &running,
    ] {
        let root = files.iter().fold(with_container("srv", "/web"), |root, (file, text)| root.with(file, text));
        assert_eq!(root.json("oci uninstall docker")["containers"][0]["name"], "web", "{files:?}");
    }
}

#[test]
fn a_docker_that_takes_its_runtimes_as_options_gets_no_file_that_would_stop_it() {
    let root = with_container("var/lib/docker", "/web").with("etc/default/docker", "X=--add-runtime=isons=/x");
    root.ok("oci uninstall docker");
    assert!(!root.path(DOCKER).exists());
}

#[test]
fn a_store_that_cannot_be_read_keeps_the_runtime_retired() {
    for store in ["var/lib/containers/storage/db.sql", "home/alice/.local/share/containers/storage/db.sql"] {
        let root = Root::new(POOL).with(RUNTIME, "").with(store, "no database");
        assert_eq!(root.json("oci uninstall podman")["changed"], false);
        root.ok("oci install podman --default");
        root.ok("oci uninstall podman").says(&[
            "further containers of podman may need",
            store,
            "is damaged",
            "retired",
        ]);
        assert!(!root.read(PODMAN).contains("runtime = "));
        root.without(store).ok("oci uninstall podman").says(&["now has no runtime"]);
    }
}

#[test]
fn an_older_podmans_database_gives_the_containers_that_still_exist() {
    let config = |id, runtime| format!(r#"{{"spec":{{}},"id":"{id}","name":"{id}","runtime":"{runtime}"}}"#);
    let configs = [config("gone", "isons"), config("web", "isons"), config("plain", "crun")];
    let root = Root::new(POOL)
        .with(RUNTIME, "")
        .with("etc/containers/storage.conf", "[storage]\ngraphroot = \"/srv\"")
        .with("srv/libpod/bolt_state.db", configs.concat())
        .with("srv/overlay-containers/web/userdata/config.json", "")
        .with("srv/overlay-containers/plain/userdata/config.json", "");
    let report = root.json("oci uninstall podman");
    assert_eq!(report["containers"], json!([{ "id": "web", "name": "web", "loses_namespace": true }]));
}

#[test]
fn a_container_whose_clean_up_names_the_default_runtime_needs_that_name() {
    let words = "conmon -c 12ab -r /usr/bin/crun -b /b -n plain --exit-command-arg --runtime --exit-command-arg isons";
    let root = Root::new(POOL).with(RUNTIME, "").with("proc/7/comm", "conmon\n");
    let root = root.with("proc/7/cmdline", words.replace(' ', "\0"));
    assert_eq!(root.json("oci uninstall podman")["containers"], json!([]), "its bundle is gone");
    let report = root.with("b/config.json", "").json("oci uninstall podman");
    assert_eq!(report["containers"], json!([{ "id": "12ab", "name": "plain", "loses_namespace": false }]));
    assert_eq!(report["retired"], true);
}

#[test]
fn containerds_file_keeps_every_byte_through_a_retirement() {
    let pod = |id: &str| {
        let names = r#""Config":{"metadata":{"name":"web","namespace":"shop"}}"#;
        format!(r#"{{"Version":"v1","Metadata":{{"ID":"{id}",{names},"RuntimeHandler":"isons"}}}}"#)
    };
    let hosts = "var/lib/containerd/io.containerd.grpc.v1.cri/sandboxes/live/hosts";
    let root = Root::new(POOL).with(RUNTIME, "").with(CONTAINERD, NODE).with(hosts, "");
    let root =
        root.with("var/lib/containerd/io.containerd.metadata.v1.bolt/meta.db", pod("gone") + "\0" + &pod("live"));
    root.ok("oci install containerd --default");
    let report = root.json("oci uninstall containerd");
    assert_eq!(report["containers"], json!([{ "id": "live", "name": "shop/web", "loses_namespace": true }]));
    assert_eq!((&report["retired"], &report["default"]), (&true.into(), &false.into()));
    assert_eq!(root.json("oci uninstall containerd")["changed"], false);
    fs::remove_dir_all(root.path(hosts).parent().unwrap()).unwrap();
    root.ok("oci uninstall containerd");
    assert_eq!(root.read(CONTAINERD), NODE);
}

#[test]
fn a_runtime_whose_directory_takes_no_copy_is_retired_elsewhere() {
    let root = with_container("var/lib/docker", "/web").with("opt", "no directory");
    root.ok("oci install docker --program /opt/isons-oci");
    assert_eq!(root.json("oci uninstall docker")["program"], "/var/lib/isons-oci/isons-oci-retired");
    root.ok("oci install docker");
    assert!(!root.path("var/lib/isons-oci").exists());

    let root = root.without(RUNTIME);
    root.refused("oci uninstall docker")
        .says(&["containers still need the runtime", "/usr/bin/isons-oci is not there"]);
    assert_eq!(dockers_settings(&root)["runtimes"]["isons"]["path"], "/usr/bin/isons-oci");
}

#[test]
fn restore_undoes_retire_and_both_leave_another_installations_engine_alone() {
    let root = with_container("var/lib/docker", "/web");
    for engine in ["docker --default", "podman", "containerd --program /opt/isons/bin/isons-oci"] {
        root.ok(&format!("oci install {engine}"));
    }
    let configs = |root: &Root| [DOCKER, PODMAN, CONTAINERD].map(|file| root.read(file));
    let before = configs(&root);
    assert_eq!(root.json("oci restore")["engines"], json!([]));

    root.ok("oci retire").says(&["  web (", "`/usr/bin/isons-retired oci retire`"]);
    assert_eq!(root.json("oci retire")["engines"][0]["changed"], false);
    assert_eq!(programs(&root), ["isons", "isons-oci", "isons-oci-retired", "isons-retired"]);
    assert!(!root.path(PODMAN).exists() && root.read(CONTAINERD) == before[2]);

    let root = root.with_link(RUNTIME, "isons-oci-retired");
    root.refused("oci install podman").says(&["is the retired runtime"]);
    root.refused("oci restore").says(&["install isons again"]);
    let root = root.without(RUNTIME).with(RUNTIME, "the next version");
    root.ok("oci restore");
    assert_eq!(configs(&root), before);
    assert_eq!(programs(&root), ["isons", "isons-oci"]);
    assert!(!root.path("var/lib/isons/retired.json").exists());
}

#[test]
fn an_upgrade_renews_the_retired_runtime_and_registers_nothing() {
    let root = with_container("var/lib/docker", "/web");
    root.ok("oci uninstall docker");
    let root = root.with(RUNTIME, "the next version");
    root.ok("oci restore").prints("");
    assert_eq!(root.read(RETIRED), "the next version");
    assert_eq!(dockers_settings(&root)["runtimes"]["isons"]["path"], format!("/{RETIRED}"));
}

#[test]
fn a_broken_file_does_not_stop_a_retirement_and_keeps_the_runtime_only_if_it_names_it() {
    for (text, kept) in [("{", 2), ("{\"runtimes\": {\"isons\"", 4)] {
        let root = Root::new(POOL).with(RUNTIME, "").with("usr/bin/isons", "").with(DOCKER, text);
        let shown = root.ok("oci retire");
        assert_eq!((shown.stderr.contains(DOCKER), programs(&root).len()), (kept == 4, kept), "{shown:?}");
        assert_eq!(root.read(DOCKER), text);
    }
}
