//! A guest that can be a Kubernetes cluster of one node. The programs come from conda-forge.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::Run;
use crate::setup::{self, Need};
use crate::vm::{Guest, Rootfs};
use crate::{cache, cargo, image};

pub(crate) const CHART: &str = "packaging/helm/isons";
const HELM: &str = "kubernetes-helm=4";
const PACKAGES: [&str; 5] =
    ["kubernetes-server=1.34", "kubernetes-node=1.34", "kubernetes-client=1.34", "etcd=3", HELM];
const PROGRAMS: [&str; 7] =
    ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kubectl", "helm"];
const MEMORY_MIB: u32 = 4096;

/// Adds the programs, the chart, its image, and the command `start-cluster`.
pub(crate) fn equip(mut guest: Guest) -> Result<Guest> {
    guest.disks.push((disk()?, "/opt/kubernetes".into()));
    let top = cargo::workspace();
    guest.files.extend([
        (top.join("qemu/rootfs/start-cluster"), "/usr/local/bin/start-cluster".into()),
        (top.join(CHART), "/root/packaging/helm/isons".into()),
        (image::for_guests(&guest.programs)?, "/root/target/image/isons.tar".into()),
    ]);
    Ok(Guest { rootfs: Rootfs::Debian, memory_mib: Some(MEMORY_MIB), ..guest })
}

/// Helm, for this machine.
pub(crate) fn helm() -> Result<Command> {
    Ok(Command::new(fetch(&[HELM], &["helm"])?.join("helm")))
}

fn disk() -> Result<PathBuf> {
    let entry = cache::entry("cluster-disk", &cache::key(PACKAGES), |entry| {
        setup::need(&[Need::DEBIAN_GUEST])?;
        let mut mke2fs = setup::sbin("mke2fs");
        mke2fs.args(["-q", "-t", "ext4", "-O", "^has_journal", "-d"]).arg(fetch(&PACKAGES, &PROGRAMS)?);
        mke2fs.arg(entry.join("disk.ext4")).arg("1G").read().map(drop)
    })?;
    Ok(entry.join("disk.ext4"))
}

/// A directory with `programs`, from conda-forge's `packages`.
fn fetch(packages: &[&str], programs: &[&str]) -> Result<PathBuf> {
    cache::entry("conda", &cache::key(packages), |entry| {
        let micromamba = setup::find_program("micromamba").with_context(|| {
            format!(
                "this task takes {} from conda-forge, and micromamba is not on PATH\n  help: install micromamba",
                programs.join(", ")
            )
        })?;
        let (root, prefix) = (entry.join("root"), entry.join("root/prefix"));
        Command::new(micromamba)
            .args(["create", "--yes", "--no-deps", "--override-channels", "--channel=conda-forge"])
            .args(["--root-prefix".as_ref(), root.as_path(), "--prefix".as_ref(), &prefix])
            .args(packages)
            .step(&format!("Fetching {} from conda-forge", packages.join(", ")))?;
        for name in programs {
            fs::copy(prefix.join("bin").join(name), entry.join(name))
                .with_context(|| format!("no package has {name}"))?;
        }
        Ok(fs::remove_dir_all(root)?)
    })
}
