//! The runtime's handler in one of containerd's files.

use std::path::PathBuf;

use anyhow::Result;
use toml::{Table, Value};

use crate::NAME;
use crate::document::{Document, table_at};

pub(super) const DEFAULT: &str = "default_runtime_name";
pub(super) const SYSTEMD_CGROUP: &str = "SystemdCgroup";
const SHIM: &str = "io.containerd.runc.v2";
/// The one handler of a config that names none.
const BUILT_IN: &str = "runc";
/// What a node says of all its pods, though containerd asks each handler.
const INHERITED: [&str; 9] = [
    "base_runtime_spec",
    "cgroup_writable",
    "cni_conf_dir",
    "cni_max_conf_num",
    "container_annotations",
    "io_type",
    "privileged_without_host_devices",
    "privileged_without_host_devices_all_devices_allowed",
    "snapshotter",
];
const INHERITED_OPTIONS: [&str; 5] = ["IoGid", "IoUid", "NoNewKeyring", "NoPivotRoot", "ShimCgroup"];

/// The plugin that has the handlers, which three versions of the format name differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Plugin(&'static str);

impl Plugin {
    pub(super) const NEWEST: Self = Self("io.containerd.cri.v1.runtime");
    pub(super) const SECOND: Self = Self("io.containerd.grpc.v1.cri");
    pub(super) const OLDEST: Self = Self("cri");
    pub(super) const ALL: [Self; 3] = [Self::NEWEST, Self::SECOND, Self::OLDEST];

    /// The name that goes with the version of these settings.
    pub(super) fn of(settings: &Table) -> Self {
        match version(settings) {
            None | Some(..=1) => Self::OLDEST,
            Some(2) => Self::SECOND,
            Some(_) => Self::NEWEST,
        }
    }

    pub(super) fn is_in(self, settings: &Table) -> bool {
        table_at(settings, &["plugins", self.0]).is_some()
    }

    /// The path of a table below the one that has the default's name and the handlers.
    pub(super) fn path<'a>(self, names: &[&'a str]) -> Vec<&'a str> {
        [&["plugins", self.0, "containerd"], names].concat()
    }

    pub(super) fn default_name(self, settings: &Table) -> Option<&str> {
        table_at(settings, &self.path(&[]))?.get(DEFAULT)?.as_str()
    }

    /// A key under `options` of the runtime's handler.
    pub(super) fn option<'a>(self, settings: &'a Table, key: &str) -> Option<&'a Value> {
        table_at(settings, &self.path(&["runtimes", NAME, "options"]))?.get(key)
    }

    pub(super) fn program(self, settings: &Table) -> Option<PathBuf> {
        self.option(settings, "BinaryName")?.as_str().map(PathBuf::from)
    }

    /// The handler that the node's other pods have. A default such as Kata's has settings of another kind.
    pub(super) fn model(self, settings: &Table) -> Table {
        let Some(handlers) = table_at(settings, &self.path(&["runtimes"])) else { return Table::new() };
        let preferred = self.default_name(settings).into_iter().chain([BUILT_IN]).filter_map(|it| handlers.get(it));
        let mut handlers = preferred.chain(handlers.values()).filter_map(Value::as_table);
        let is_alike = |handler: &&Table| {
            handler
                .get("runtime_type")
                .and_then(Value::as_str)
                .is_none_or(|shim| shim.starts_with("io.containerd.runc"))
        };
        handlers.find(is_alike).cloned().unwrap_or_default()
    }
}

/// What the handler is to be.
pub(super) struct Handler<'a> {
    pub(super) program: &'a str,
    pub(super) is_default: bool,
    /// See [`Plugin::model`].
    pub(super) model: Table,
}

impl Handler<'_> {
    /// kubelet names cgroups in one way for all handlers.
    pub(super) fn has_systemd_cgroups(&self) -> bool {
        table_at(&self.model, &["options"]).and_then(|options| options.get(SYSTEMD_CGROUP)?.as_bool()) == Some(true)
    }

    /// A handler that is there already keeps what its administrator has set, apart from the kind of cgroups.
    pub(super) fn write(&self, document: &mut Document, plugin: Plugin) -> Result<()> {
        if self.is_default {
            document.replace(&plugin.path(&[]), DEFAULT, NAME)?;
        }
        // In containerd 1, naming any handler removes the built-in one.
        let handlers = table_at(document.settings(), &plugin.path(&["runtimes"]));
        if plugin != Plugin::NEWEST && handlers.is_none_or(Table::is_empty) {
            document.set(&plugin.path(&["runtimes", BUILT_IN]), "runtime_type", SHIM)?;
        }
        let ours = plugin.path(&["runtimes", NAME]);
        if document.get(&ours, "pod_annotations").is_none() {
            let theirs = self.model.get("pod_annotations").and_then(Value::as_array).into_iter().flatten().cloned();
            document.set(&ours, "pod_annotations", Vec::from_iter(theirs.chain(["isons.*".into()])))?;
        }
        document.set(&ours, "runtime_type", SHIM)?;
        inherit(document, &ours, Some(&self.model), &INHERITED)?;

        let options = plugin.path(&["runtimes", NAME, "options"]);
        set_program(document, plugin, self.program)?;
        if self.has_systemd_cgroups() || document.get(&options, SYSTEMD_CGROUP).is_some() {
            document.set(&options, SYSTEMD_CGROUP, self.has_systemd_cgroups())?;
        }
        inherit(document, &options, table_at(&self.model, &["options"]), &INHERITED_OPTIONS)
    }
}

fn inherit(document: &mut Document, table: &[&str], model: Option<&Table>, keys: &[&str]) -> Result<()> {
    for (key, value) in model.into_iter().flatten().filter(|(key, _)| keys.contains(&key.as_str())) {
        if !is_unset(value) && document.get(table, key).is_none() {
            document.set(table, key, value.clone())?;
        }
    }
    Ok(())
}

/// containerd prints a setting that nobody has made as its type's zero.
pub(super) fn is_unset(value: &Value) -> bool {
    match value {
        Value::Boolean(flag) => !flag,
        Value::Integer(number) => *number == 0,
        Value::String(text) => text.is_empty(),
        Value::Array(list) => list.is_empty(),
        _ => false,
    }
}

pub(super) fn set_program(document: &mut Document, plugin: Plugin, program: &str) -> Result<()> {
    document.set(&plugin.path(&["runtimes", NAME, "options"]), "BinaryName", program)
}

pub(super) fn restore_default(document: &mut Document) -> Result<()> {
    for plugin in Plugin::ALL {
        if plugin.default_name(document.settings()) == Some(NAME) {
            document.restore(&plugin.path(&[]), DEFAULT)?;
        }
    }
    Ok(())
}

/// Undoes [`Handler::write`] and [`add_version`].
pub(super) fn remove(document: &mut Document) -> Result<()> {
    restore_default(document)?;
    let as_we_added = Value::Table(toml::toml! { runc = { runtime_type = SHIM } });
    for plugin in Plugin::ALL {
        let handlers = plugin.path(&["runtimes"]);
        document.remove(&handlers, NAME)?;
        if document.get(&plugin.path(&[]), "runtimes") == Some(&as_we_added)
            && document.is_ours(&plugin.path(&["runtimes", BUILT_IN]))
        {
            document.remove(&handlers, BUILT_IN)?;
        }
    }
    if document.is_ours(&["version"]) && suits_every_version(document.settings()) {
        document.remove(&[], "version")?;
    }
    Ok(())
}

/// Gives a main file the one version that every containerd reads alike, if that changes the meaning of nothing in it.
pub(super) fn add_version(document: &mut Document) -> Result<()> {
    let lacks_one = version(document.settings()).is_none() && suits_every_version(document.settings());
    if lacks_one { document.add("version", 2) } else { Ok(()) }
}

fn version(settings: &Table) -> Option<i64> {
    settings.get("version")?.as_integer()
}

/// The versions differ in their names for plugins.
fn suits_every_version(settings: &Table) -> bool {
    let is_empty = |value: &Value| is_unset(value) || value.as_table().is_some_and(Table::is_empty);
    ["plugins", "disabled_plugins", "required_plugins", "imports"]
        .iter()
        .all(|key| settings.get(*key).is_none_or(is_empty))
}

/// Only the CRI plugin reads handlers.
pub(super) fn check_enabled(settings: &Table) -> Result<()> {
    let names = settings.get("disabled_plugins").and_then(Value::as_array).into_iter().flatten();
    let is_cri = |name: &&str| name.starts_with("io.containerd.cri.") || Plugin::ALL.iter().any(|it| it.0 == *name);
    let Some(name) = names.filter_map(Value::as_str).find(is_cri) else { return Ok(()) };
    anyhow::bail!(
        "`disabled_plugins` has {name:?}, and only containerd's CRI plugin reads handlers\n  \
         help: take it out of that list for Kubernetes; Docker needs `isons oci install docker`, \
         and ctr takes `--runc-binary isons-oci`"
    )
}
