//! Finding out whether a pod can start on this node, by running a container that is made as one of a pod's is.
//!
//! systemd runs it. So the runtime has the rights that containerd would give it and not this pod's few, and what was
//! made for it goes even if this pod is killed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use isons_idmap::Printable;
use serde_json::{Value, json};

use crate::image::{CRUN, Files};
use crate::programs;

/// That of the unit, the container and each directory.
const NAME: &str = "isons-trial";
const BUNDLE: &str = "/run/isons-trial";
/// This outlives the unit.
const LOG: &str = "/run/isons-trial.log";
const PATIENCE_SECONDS: u32 = 300;

pub(crate) struct Trial<'a> {
    pub(crate) runtime: &'a Path,
    /// The container's image.
    pub(crate) files: &'a Files,
    /// Where containerd keeps the layers of images.
    pub(crate) containerds_root: &'a Path,
    /// Where a pod's /etc/hosts and `emptyDir` volumes are, if that is known.
    pub(crate) kubelets_root: Option<&'a Path>,
}

impl Trial<'_> {
    /// Fails with the runtime's own words.
    pub(crate) fn run(&self) -> Result<()> {
        // An earlier pod's may still be running, and usually there is none.
        let _ = programs::run(&["systemctl", "stop", NAME]);
        self.prepare().context("cannot prepare a trial container")?;
        let mut words = ["systemd-run", "--quiet", "--collect", "--service-type=oneshot", "--unit", NAME]
            .map(String::from)
            .to_vec();
        words.extend(self.properties().into_iter().map(|property| format!("--property={property}")));
        words.extend([self.runtime.display().to_string(), "run".into(), format!("--bundle={BUNDLE}"), NAME.into()]);
        let outcome = programs::run(&words);
        let said = fs::read(LOG).unwrap_or_default();
        let _ = fs::remove_file(LOG);
        outcome.map(drop).map_err(|error| match String::from_utf8_lossy(&said).trim() {
            "" => error,
            said => anyhow!("{}", Printable::new(&said.replace('\n', "; "))),
        })
    }

    fn layers(&self) -> PathBuf {
        self.containerds_root.join(NAME)
    }

    /// kubelet makes a tmpfs for each secret, and so for nearly every pod's token.
    fn tmpfs(&self) -> PathBuf {
        self.kubelets_root.unwrap_or(self.containerds_root).join(NAME).join("token")
    }

    fn plain_volume(&self) -> PathBuf {
        self.tmpfs().with_file_name("scratch")
    }

    fn prepare(&self) -> Result<()> {
        let (layers, bundle) = (self.layers(), Path::new(BUNDLE));
        let directories =
            [layers.join("upper"), layers.join("work"), bundle.join("rootfs"), self.tmpfs(), self.plain_volume()];
        directories.iter().try_for_each(fs::create_dir_all)?;
        self.files.copy_crun_below(&layers.join("lower"))?;
        fs::write(LOG, "")?;
        Ok(fs::write(bundle.join("config.json"), self.config().to_string())?)
    }

    fn properties(&self) -> Vec<String> {
        let layers = self.layers().display().to_string();
        let overlay = quoted(format!("lowerdir={layers}/lower,upperdir={layers}/upper,workdir={layers}/work"));
        let tmpfs = quoted(self.tmpfs().display());
        let volumes = quoted(self.tmpfs().with_file_name("").display());
        vec![
            format!("TimeoutStartSec={PATIENCE_SECONDS}"),
            "StandardOutput=null".to_owned(),
            format!("StandardError=append:{LOG}"),
            format!("ExecStartPre=mount -t overlay -o {overlay} overlay {BUNDLE}/rootfs"),
            format!("ExecStartPre=mount -t tmpfs tmpfs {tmpfs}"),
            format!("ExecStopPost=-{} delete --force {NAME}", quoted(self.runtime.display())),
            format!("ExecStopPost=-umount --lazy {BUNDLE}/rootfs {tmpfs}"),
            format!("ExecStopPost=-rm -rf --one-file-system {BUNDLE} {} {volumes}", quoted(layers)),
        ]
    }

    fn config(&self) -> Value {
        let bind = |source: PathBuf, destination: &str, access: &str| json!({ "type": "bind", "source": source, "destination": destination, "options": ["rbind", "rprivate", access] });
        let namespaces = ["mount", "pid", "ipc", "uts", "network", "cgroup"].map(|kind| json!({ "type": kind }));
        json!({
            "ociVersion": "1.1.0",
            "root": { "path": "rootfs" },
            "process": { "args": [CRUN, "--help"], "cwd": "/token", "user": { "uid": 0, "gid": 0 }, "noNewPrivileges": true },
            "mounts": [
                { "type": "proc", "source": "proc", "destination": "/proc", "options": ["nosuid", "noexec", "nodev"] },
                { "type": "tmpfs", "source": "tmpfs", "destination": "/dev", "options": ["nosuid", "mode=755"] },
                { "type": "sysfs", "source": "sysfs", "destination": "/sys", "options": ["nosuid", "noexec", "nodev", "ro"] },
                bind(self.tmpfs(), "/token", "ro"),
                bind(self.plain_volume(), "/scratch", "rw"),
            ],
            "linux": { "namespaces": namespaces, "cgroupsPath": format!("/{NAME}") },
        })
    }
}

/// One word of a unit's command line.
fn quoted(word: impl ToString) -> String {
    format!("\"{}\"", word.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('$', "$$"))
}
