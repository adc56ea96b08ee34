//! A bundle's `config.json`: typed where we read it, and plain JSON where we edit it, so that no
//! field is lost.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::files::read_limited;

pub(crate) struct Config {
    /// As the engine wrote it.
    pub(crate) spec: Spec,
    /// What crun will get.
    pub(crate) edited: Value,
    pub(crate) bundle: PathBuf,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Spec {
    pub(crate) root: Root,
    pub(crate) process: Process,
    pub(crate) linux: Linux,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) mounts: Vec<Mount>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) annotations: BTreeMap<String, String>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) hooks: Hooks,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Root {
    pub(crate) path: PathBuf,
    #[serde(default)]
    pub(crate) readonly: bool,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Process {
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) user: User,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) args: Vec<String>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) env: Vec<String>,
    #[serde(default)]
    pub(crate) cwd: PathBuf,
    #[serde(default, deserialize_with = "or_null")]
    capabilities: Capabilities,
    #[serde(default, rename = "apparmorProfile", deserialize_with = "or_null")]
    apparmor_profile: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct User {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    #[serde(deserialize_with = "or_null")]
    pub(crate) additional_gids: Vec<u32>,
}

#[derive(Debug, Default, Deserialize)]
struct Capabilities {
    #[serde(default, deserialize_with = "or_null")]
    bounding: Vec<String>,
    #[serde(default, deserialize_with = "or_null")]
    ambient: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Linux {
    #[serde(default, deserialize_with = "or_null")]
    namespaces: Vec<Namespace>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) sysctl: BTreeMap<String, String>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) devices: Vec<Device>,
    #[serde(default, deserialize_with = "or_null")]
    resources: Resources,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) masked_paths: Vec<PathBuf>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) readonly_paths: Vec<PathBuf>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) rootfs_propagation: String,
}

#[derive(Debug, Default, Deserialize)]
struct Resources {
    #[serde(default, deserialize_with = "or_null")]
    devices: Vec<DeviceRule>,
}

#[derive(Debug, Deserialize)]
struct DeviceRule {
    #[serde(default)]
    allow: bool,
    #[serde(rename = "type")]
    kind: Option<String>,
    major: Option<i64>,
    minor: Option<i64>,
    access: Option<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Namespace {
    #[serde(rename = "type")]
    kind: String,
    path: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Mount {
    pub(crate) destination: PathBuf,
    #[serde(default, rename = "type")]
    pub(crate) kind: String,
    #[serde(default)]
    pub(crate) source: PathBuf,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) options: Vec<String>,
    #[serde(default, deserialize_with = "or_null")]
    pub(crate) uid_mappings: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Device {
    pub(crate) path: PathBuf,
    #[serde(rename = "type")]
    pub(crate) kind: String,
    #[serde(default)]
    pub(crate) major: u32,
    #[serde(default)]
    pub(crate) minor: u32,
    pub(crate) file_mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
}

/// Those that run before the container leaves the host's root.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Hooks {
    #[serde(deserialize_with = "or_null")]
    pub(crate) prestart: Vec<Value>,
    #[serde(deserialize_with = "or_null")]
    pub(crate) create_runtime: Vec<Value>,
    #[serde(deserialize_with = "or_null")]
    pub(crate) create_container: Vec<Value>,
}

/// `value` as a list, which is made if it is missing.
pub(crate) fn list(value: &mut Value) -> &mut Vec<Value> {
    if !value.is_array() {
        *value = Value::Array(Vec::new());
    }
    let Value::Array(list) = value else { unreachable!("it has just become an array") };
    list
}

/// Go writes an empty list or map as `null`.
fn or_null<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

impl Config {
    pub(crate) fn read(bundle: &Path) -> Result<Self> {
        let bundle = std::path::absolute(bundle).context("cannot find the bundle")?;
        let path = bundle.join("config.json");
        let config = read_limited(&path).map_err(Into::into).and_then(|bytes| Self::parse(&bytes, bundle));
        config.with_context(|| format!("cannot use {}", Printable::path(&path)))
    }

    pub(crate) fn parse(bytes: &[u8], bundle: PathBuf) -> Result<Self> {
        let spec: Spec = serde_json::from_slice(bytes)?;
        let edited: Value = serde_json::from_slice(bytes)?;
        // serde also takes an array for a structure, and an edit by key could not.
        let parts = ["root", "process", "linux"].map(|key| &edited[key]);
        let mounts = edited["mounts"].as_array().into_iter().flatten();
        let hooks = Some(&edited["hooks"]).filter(|hooks| !hooks.is_null());
        ensure!(parts.into_iter().chain(mounts).chain(hooks).all(Value::is_object), "an array stands for an object");
        Ok(Self { spec, edited, bundle })
    }

    /// The root file system's directory, as the engine sees it.
    pub(crate) fn root(&self) -> PathBuf {
        self.bundle.join(&self.spec.root.path)
    }

    /// The list at `keys` in the edited config, made if it is missing.
    pub(crate) fn list(&mut self, keys: &[&str]) -> &mut Vec<Value> {
        list(keys.iter().fold(&mut self.edited, |value, key| &mut value[key]))
    }

    /// Takes a sysctl out of the edited config.
    pub(crate) fn remove_sysctl(&mut self, key: &str) {
        self.edited["linux"].get_mut("sysctl").and_then(Value::as_object_mut).map(|sysctl| sysctl.remove(key));
    }

    /// Docker always sends them, and crun then fails on a kernel without the io controller.
    pub(crate) fn remove_empty_io_limits(&mut self) {
        if let Some(resources) = self.edited.pointer_mut("/linux/resources").and_then(Value::as_object_mut) {
            resources.retain(|key, limits| key != "blockIO" || *limits != serde_json::json!({}));
        }
    }

    /// Adds a mount to both views, at `index`.
    pub(crate) fn insert_mount(&mut self, index: usize, mount: Value) -> Result<()> {
        self.spec.mounts.insert(index, Mount::deserialize(&mount)?);
        self.list(&["mounts"]).insert(index, mount);
        Ok(())
    }

    /// Asks for a new namespace in both views.
    pub(crate) fn add_namespace(&mut self, kind: &str) {
        self.spec.linux.namespaces.push(Namespace { kind: kind.to_owned(), path: None });
        self.list(&["linux", "namespaces"]).push(serde_json::json!({ "type": kind }));
    }
}

impl Spec {
    /// `None` if the container is to stay in the runtime's namespace of this kind.
    pub(crate) fn namespace(&self, kind: &str) -> Option<&Namespace> {
        self.linux.namespaces.iter().find(|namespace| namespace.kind == kind)
    }

    /// Whether the container gets a new namespace of this kind.
    pub(crate) fn makes(&self, kind: &str) -> bool {
        self.namespace(kind).is_some_and(|namespace| namespace.path().is_none())
    }

    /// An annotation that containerd's CRI puts on a pod's sandbox, or on its containers.
    pub(crate) fn cri(&self, name: &str) -> Option<&str> {
        self.annotations.get(&format!("io.kubernetes.cri.{name}")).map(String::as_str)
    }

    /// Whether the last rule for all devices allows them, which is how engines say `--privileged`.
    pub(crate) fn allows_every_device(&self) -> bool {
        let is_for_all = |rule: &&DeviceRule| {
            matches!(rule.kind.as_deref(), None | Some("" | "a")) && rule.major.is_none_or(|major| major < 0)
        };
        self.linux.resources.devices.iter().rfind(is_for_all).is_some_and(|rule| rule.allow)
    }

    /// Whether the last rule that is about reading or writing `device` allows that.
    pub(crate) fn allows(&self, device: &Device) -> bool {
        let fits = |given: Option<i64>, number: u32| given.is_none_or(|given| given < 0 || given == i64::from(number));
        let is_about_it = |rule: &&DeviceRule| {
            rule.kind.as_deref().is_none_or(|kind| ["", "a", &device.kind].contains(&kind))
                && fits(rule.major, device.major)
                && fits(rule.minor, device.minor)
                && rule.access.as_deref() != Some("m")
        };
        self.linux.resources.devices.iter().rfind(is_about_it).is_some_and(|rule| rule.allow)
    }

    pub(crate) fn may_have(&self, capability: &str) -> bool {
        self.process.capabilities.bounding.iter().any(|name| name == capability)
    }
}

impl Process {
    /// Whether its program has `capability` when it starts.
    pub(crate) fn starts_with(&self, capability: &str) -> bool {
        let set = if self.user.uid == 0 { &self.capabilities.bounding } else { &self.capabilities.ambient };
        set.iter().any(|name| name == capability)
    }

    pub(crate) fn has_apparmor_profile(&self) -> bool {
        !["", "unconfined"].contains(&self.apparmor_profile.as_str())
    }
}

impl Namespace {
    /// The namespace to join, or `None` for a new one.
    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref().filter(|path| !path.as_os_str().is_empty())
    }
}

impl Mount {
    pub(crate) fn has(&self, option: &str) -> bool {
        self.options.iter().any(|given| given == option)
    }

    pub(crate) fn is_bind(&self) -> bool {
        self.kind == "bind" || self.has("bind") || self.has("rbind")
    }
}

impl Device {
    /// Whether some user may not read and write it.
    pub(crate) fn is_private(&self) -> bool {
        self.file_mode.is_some_and(|mode| mode & 0o666 != 0o666)
    }
}

impl User {
    pub(crate) fn gids(&self) -> impl Iterator<Item = u32> {
        [self.gid].into_iter().chain(self.additional_gids.iter().copied())
    }
}
