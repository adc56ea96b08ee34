//! Plans for the configs that Docker 26.1 and podman 5.4 have written, with seccomp off to keep them short.

use std::path::Path;

use isons_idmap::{IdMap, IdRange, Maps};

use super::*;
use crate::facts::{self, Found, Owners, Partner, Paths, Spot, Whose};
use crate::files::STAGED_MOUNTS;

/// `-v /srv/data:/v -v /srv/data/inner:/v/inner:ro --device /dev/urandom:/dev/random -w /v/inner`
const DOCKER: &str = include_str!("configs/docker-volumes.json");
/// `--read-only`, with the command /sbin/init
const DOCKER_INIT: &str = include_str!("configs/docker-init.json");
const DOCKER_PRIVILEGED: &str = include_str!("configs/docker-privileged.json");
/// `-v /srv/data:/v:ro --mount type=bind,src=/srv/link,dst=/link,no-dereference --tmpfs /scratch --user 1000660000`
const PODMAN: &str = include_str!("configs/podman-volumes.json");
const PODMAN_PRIVILEGED: &str = include_str!("configs/podman-privileged.json");
const PODMAN_BUILD: &str = include_str!("configs/podman-build.json");

/// A config on a stock kernel, with an image that has no symlinks and, like its volumes, only the paths `present`.
struct Case {
    config: Value,
    present: Vec<&'static str>,
    settings: Settings,
    facts: Facts,
}

impl Case {
    fn of(text: &str) -> Self {
        let config: Value = serde_json::from_str(text).unwrap();
        let mut facts = Facts { why_not_isolated: Some("stock"), program: "/bin/isons-oci".into(), ..Facts::default() };
        if text.contains("/run/netns/") {
            facts.sharing.network = Whose::Lent;
        }
        Self { config, present: vec!["/", "/v/inner"], settings: Settings::default(), facts }
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn mounting(self, mount: Value) -> Self {
        self.with(|case| case.config["mounts"].as_array_mut().unwrap().push(mount))
    }

    fn plan(mut self) -> Result<Plan> {
        let mut config = Config::parse(self.config.to_string().as_bytes(), "/bundle".into())?;
        let request = Request::of(&config.spec, &self.settings)?;
        init_system::provide_for(&mut config, &request)?;
        let spot = |path: &std::path::PathBuf| {
            let is_present = self.present.iter().any(|present| path == Path::new(present));
            Spot { path: path.clone(), found: if is_present { Found::Directory } else { Found::Nothing } }
        };
        let source = |mount: &crate::config::Mount| match () {
            () if !mount.is_bind() => facts::Source::None,
            () if mount.has("copy-symlink") => facts::Source::Link("/etc/hostname".into()),
            () if mount.destination.starts_with("/etc") || mount.destination.starts_with("/run") => facts::Source::File,
            () => facts::Source::Directory,
        };
        let spec = &config.spec;
        self.facts.paths = Paths {
            mounts: spec.mounts.iter().map(|mount| (spot(&mount.destination), source(mount))).collect(),
            cwd: spot(&spec.process.cwd),
            masked: spec.linux.masked_paths.iter().map(spot).collect(),
            read_only: spec.linux.readonly_paths.iter().map(spot).collect(),
        };
        Plan::make(config, "web", &request, &self.settings, &self.facts)
    }

    #[track_caller]
    fn assert_refused(self, cause: &str) {
        let message = format!("{:#}", self.plan().unwrap_err());
        assert!(message.contains(cause), "{message}");
    }
}

fn left_to_crun(plan: &Plan) -> Vec<&str> {
    plan.config["mounts"].as_array().unwrap().iter().map(|mount| mount["destination"].as_str().unwrap()).collect()
}

fn attached<'a>(plan: &'a Plan, destination: &str) -> Vec<&'a Attachment> {
    plan.mounts.attachments.iter().filter(|it| it.destination == Path::new(destination)).collect()
}

fn within(top: impl AsRef<Path>, path: &str) -> Target {
    Target::Within { top: top.as_ref().into(), path: path.into() }
}

fn uid_map(plan: &Plan) -> String {
    plan.namespace.ids().unwrap().maps(1_000_000).unwrap().uid.to_string()
}

fn bind(destination: &str, options: &[&str]) -> Value {
    json!({ "destination": destination, "type": "bind", "source": "/srv/other", "options": options })
}

#[test]
fn every_engines_config_gets_the_user_namespace_and_the_staged_root() {
    for text in [DOCKER, DOCKER_INIT, DOCKER_PRIVILEGED, PODMAN, PODMAN_PRIVILEGED, PODMAN_BUILD] {
        let original = Case::of(text).config;
        let plan = Case::of(text).plan().unwrap();
        let namespaces = plan.config["linux"]["namespaces"].as_array().unwrap();
        assert_eq!(namespaces.last(), Some(&json!({ "type": "user", "path": STAGED_USER_NAMESPACE })));
        assert_eq!(plan.config["root"]["path"], STAGED_ROOT);
        let mut process = plan.config["process"].clone();
        if [DOCKER_PRIVILEGED, PODMAN_PRIVILEGED].contains(&text) {
            process["rlimits"] = original["process"]["rlimits"].clone();
            process.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        }
        assert_eq!(process, original["process"]);
        assert_eq!(plan.config["linux"]["resources"]["devices"], original["linux"]["resources"]["devices"]);
        let binds = plan.config["mounts"].as_array().unwrap().iter().filter(|mount| mount["type"] == "bind");
        binds.for_each(|mount| assert!(mount["source"].as_str().unwrap().starts_with(STAGED_MOUNTS), "{mount}"));
        assert_eq!(plan.is_podmans, [PODMAN, PODMAN_PRIVILEGED].contains(&text));
    }
}

#[test]
fn dockers_volumes_are_attached_before_crun_starts() {
    let plan = Case::of(DOCKER).plan().unwrap();
    let made_inside = ["/proc", "/dev", "/dev/pts", "/sys", "/sys/fs/cgroup", "/dev/mqueue", "/dev/shm"];
    assert_eq!(left_to_crun(&plan), [&made_inside[..], &["/dev/random"]].concat());
    let [inner] = attached(&plan, "/v/inner")[..] else { panic!("{plan:?}") };
    assert_eq!((&inner.target, inner.flags.is_read_only()), (&within(STAGED_ROOT, "v/inner"), true));
    let points: Vec<_> = plan.mounts.points.iter().map(|point| point.path.to_str().unwrap()).collect();
    assert_eq!(points, ["proc", "dev", "sys", "v", "etc/resolv.conf", "etc/hostname", "etc/hosts"]);
    assert_eq!(plan.config["linux"]["sysctl"][PING_GROUPS], "0 262143");
}

#[test]
fn a_volume_that_crun_must_attach_brings_the_volumes_inside_it() {
    let case =
        Case::of(DOCKER).mounting(bind("/dev/a", &["bind", "rnodev"])).mounting(bind("/dev/a/b", &["rbind", "ro"]));
    let plan = case.plan().unwrap();
    let outer =
        plan.config["mounts"].as_array().unwrap().iter().find(|mount| mount["destination"] == "/dev/a").unwrap();
    assert_eq!(outer["options"], json!(["rbind", "nodev"]));
    assert_eq!(attached(&plan, "/dev/a/b")[0].target, within(outer["source"].as_str().unwrap(), "b"));
    assert!(!left_to_crun(&plan).contains(&"/dev/a/b"));
}

#[test]
fn a_volume_keeps_its_turn_after_what_crun_makes_below_it_and_its_propagation() {
    let tmpfs = json!({ "destination": "/a/b", "type": "tmpfs", "source": "tmpfs" });
    let case = Case::of(DOCKER).mounting(tmpfs).mounting(bind("/a", &["rbind"]));
    let plan = case.mounting(bind("/v/inner", &["rbind", "rslave", "ro"])).plan().unwrap();
    assert_eq!(left_to_crun(&plan)[7..10], ["/a/b", "/a", "/v/inner"]);
    assert_eq!(attached(&plan, "/v/inner")[1].source, Source::Blank);
}

#[test]
fn nothing_is_planned_in_a_read_only_volume() {
    let cause = "nothing is made in the read-only volume /v";
    Case::of(PODMAN).with(|case| case.config["process"]["cwd"] = "/v/made".into()).assert_refused(cause);
    Case::of(DOCKER).mounting(bind("/v/inner/made", &["rbind"])).assert_refused(cause);
}

#[test]
fn podmans_link_is_copied_and_its_network_is_set_up_from_outside() {
    let plan = Case::of(PODMAN).plan().unwrap();
    assert_eq!(plan.mounts.points[0].kind, Kind::Link("/etc/hostname".into()));
    assert!(attached(&plan, "/link").is_empty() && !left_to_crun(&plan).contains(&"/link"));
    assert_eq!(attached(&plan, "/sys")[0].source, Source::Sysfs);
    assert_eq!(Vec::from_iter(plan.sysctls.values()), ["0", "0 0"]);
    assert_eq!(plan.config["linux"]["sysctl"], json!({}));
    let is_scratch = |path| matches!(attached(&plan, path)[0].source, Source::Host { is_scratch: true, .. });
    assert_eq!(["/etc/hosts", "/dev/shm", "/v"].map(is_scratch), [true, true, false]);
}

#[test]
fn privileged_gives_root_inside_no_device() {
    for text in [DOCKER_PRIVILEGED, PODMAN_PRIVILEGED] {
        let plan = Case::of(text).plan().unwrap();
        assert!(plan.nodes.is_empty() && plan.mounts.shuts_stored_devices);
    }
    let disk = json!([{ "path": "/dev/disk", "type": "b", "major": 7, "minor": 0, "fileMode": 0o660 }]);
    let plan = Case::of(DOCKER).with(|case| case.config["linux"]["devices"] = disk).plan().unwrap();
    assert!(plan.nodes.len() == 1 && !plan.mounts.shuts_stored_devices);
}

#[test]
fn a_device_under_a_standard_name_is_uncovered_again() {
    let plan = Case::of(DOCKER).plan().unwrap();
    assert_eq!((plan.nodes[0].device.minor, &plan.config["linux"]["devices"]), (9, &json!([])));
    let hook = &plan.config["hooks"]["prestart"][0];
    assert_eq!(hook["args"], json!(["isons-oci", "uncover", "/dev/random", plan.nodes[0].staged]));
}

#[test]
fn init_gets_its_mounts_in_a_read_only_container_only_by_annotation() {
    let opens = |case: Case| {
        let plan = case.plan().unwrap();
        let cgroup = plan.config["mounts"].as_array().unwrap().iter().find(|mount| mount["type"] == "cgroup").unwrap();
        (left_to_crun(&plan).contains(&"/tmp"), cgroup["options"].as_array().unwrap().contains(&json!("rw")))
    };
    let writable = || Case::of(DOCKER_INIT).with(|case| case.config["root"]["readonly"] = false.into());
    assert_eq!(opens(Case::of(DOCKER_INIT)), (false, false));
    assert_eq!(
        opens(Case::of(DOCKER_INIT).with(|it| it.config["annotations"]["isons.systemd"] = "true".into())),
        (true, true)
    );
    assert_eq!(opens(writable()), (true, true));
    assert!(!left_to_crun(&writable().mounting(bind("/run", &["rbind", "ro"])).plan().unwrap()).contains(&"/run/lock"));
}

#[test]
fn a_range_has_the_ids_of_the_settings_the_user_and_the_image() {
    let case = Case::of(PODMAN).with(|case| {
        case.settings = Settings::parse(b"size = 1000\nids = ['5000:10']").unwrap();
        case.facts.owners.uids = [33, 5001, 321_000_111].into();
        case.facts.volume_owners.uids = [1_000_660_001].into();
        case.facts.accounts.ids.uids = [5010].into();
        case.facts.accounts.subuids = IdRange::constant(900, 200).into();
    });
    let expected = "0 1000000 1100\n5000 1001100 11\n321000111 1001111 1\n1000660000 1001112 2\n";
    assert_eq!(uid_map(&case.plan().unwrap()), expected);
    assert_eq!(
        Case::of(PODMAN).with(|case| case.facts.why_not_isolated = None).plan().unwrap().namespace,
        Namespace::Isolated
    );
}

#[test]
fn neither_an_annotation_nor_an_image_claims_more_than_the_settings_allow() {
    let sized = |size: &str| Case::of(DOCKER).with(|case| case.config["annotations"]["isons.size"] = size.into());
    assert_eq!(uid_map(&sized("16777216").plan().unwrap()), "0 1000000 16777216\n");
    sized("16777217").assert_refused("`max_size` in /etc/isons/oci.toml");
    let owned =
        |step: u32| Owners { uids: (0..400).map(|number| 1_000_000 + step * number).collect(), gids: [].into() };
    Case::of(DOCKER).with(|case| case.facts.owners = owned(2)).assert_refused("do not fit in a map");
    Case::of(DOCKER).with(|it| (it.facts.owners, it.settings.max_size) = (owned(1), 399)).assert_refused("`max_size`");
    let all = IdRange::constant(0, u32::MAX);
    Case::of(DOCKER).with(|case| case.facts.accounts.subgids = all.into()).assert_refused("raise `max_size`");
}

#[test]
fn only_a_namespace_of_roots_or_of_a_container_is_joined() {
    let maps = Maps { uid: IdMap::parse("0 700000 65536").unwrap(), gid: IdMap::parse("0 700000 65536").unwrap() };
    let joining = |text, owner, is_a_containers| {
        let partner = Partner { inode: 1, owner, is_a_containers, maps: Some(maps.clone()) };
        Case::of(text).with(|case| case.facts.sharing.partners = vec![partner])
    };
    assert_eq!(joining(DOCKER, 700_000, true).plan().unwrap().config["linux"]["sysctl"][PING_GROUPS], "0 65535");
    assert!(matches!(joining(DOCKER, 0, false).plan().unwrap().namespace, Namespace::Joined(Some(_))));
    joining(DOCKER, 1000, false).assert_refused("belongs to uid 1000");
    joining(DOCKER, 0, true).with(|case| case.facts.owners.gids = [70_000].into()).assert_refused("files of gid 70000");
    joining(PODMAN, 0, true).assert_refused("has no uid 1000660000");
}

#[test]
fn a_config_is_read_as_its_bytes_are_or_not_at_all() {
    let parse = |bytes: &[u8]| Config::parse(bytes, "/bundle".into());
    let (before, after) = DOCKER.split_once("/srv/data").unwrap();
    let with_source = |source: &[u8]| [before.as_bytes(), source, after.as_bytes()].concat();
    assert!(parse(&with_source("/café".as_bytes())).unwrap().edited.to_string().contains("/café"));
    // Decoding would turn this into the path of another file.
    assert!(parse(&with_source(b"/caf\xe9")).is_err());
    let wide: Vec<_> = format!("\u{feff}{DOCKER}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(parse(&wide).is_err());
}
