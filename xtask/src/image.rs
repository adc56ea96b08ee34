//! `cargo xtask image`: the Helm chart's container image, made from this build and Debian's packages with no registry.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::arch::Arch;
use crate::cargo::{self, Profile, Programs};
use crate::process::Run;
use crate::setup::{self, Need};
use crate::{apt, cache};

const NAME: &str = concat!("localhost/isons:", env!("CARGO_PKG_VERSION"));
/// crun, and the libraries that it and isons need.
const PACKAGES: [&str; 7] = ["crun", "libc6", "libgcc-s1", "libcap2", "libseccomp2", "libsystemd0", "libyajl2"];
const LIBRARIES: &str = "usr/lib/x86_64-linux-gnu";
const LOADER: &str = "ld-linux-x86-64.so.2";

pub(crate) fn run() -> Result<PathBuf> {
    let programs = Programs::build(Profile::from_env()?, &[])?;
    build(&programs, &cargo::target_directory()?.join("image"))
}

/// The image of `programs` for a guest. It lies beside them, so it is never taken for the released one.
pub(crate) fn for_guests(programs: &Programs) -> Result<PathBuf> {
    build(programs, &programs.get("isons")?.with_file_name("image"))
}

fn build(programs: &Programs, directory: &Path) -> Result<PathBuf> {
    setup::need(&[Need::IMAGE])?;
    fs::create_dir_all(directory)?;
    let scratch = tempfile::tempdir_in(directory)?;
    let [tree, layout, layer, archive] = ["tree", "layout", "layer", "archive"].map(|name| scratch.path().join(name));
    add_files(programs, &tree)?;
    pack(&tree, &layer)?;
    describe(&layer, &layout)?;
    pack(&layout, &archive)?;
    let path = directory.join("isons.tar");
    fs::rename(archive, &path)?;
    Ok(path)
}

/// The pod copies /opt/isons to its node.
fn add_files(programs: &Programs, tree: &Path) -> Result<()> {
    let requests = PACKAGES.map(|name| format!("{name}/trixie"));
    let debian = apt::unpacked(Arch::X86_64, &requests.each_ref().map(String::as_str))?;
    // Named for the packages' versions, so that an upgrade of a node never mixes two sets.
    let libraries =
        format!("opt/isons/lib-{}", cache::key([debian.file_name().unwrap_or_default().as_encoded_bytes()]));
    for directory in ["usr/bin", "usr/share/doc", "opt/isons/bin", &libraries] {
        fs::create_dir_all(tree.join(directory))?;
    }
    let [isons, runtime, crun] =
        ["usr/bin/isons", "opt/isons/bin/isons-oci", "opt/isons/bin/crun"].map(|it| tree.join(it));
    Command::new("strip").arg("-o").arg(&isons).arg(programs.get("isons")?).read()?;
    // It keeps the node's C library, which knows the node's sources of accounts.
    Command::new("strip").arg("-o").arg(&runtime).arg(programs.get("isons-oci")?).read()?;
    fs::copy(debian.join("usr/bin/crun"), &crun)?;

    let mut pending = vec![isons.clone(), crun.clone()];
    while let Some(file) = pending.pop() {
        for name in Command::new("patchelf").arg("--print-needed").arg(&file).read()?.lines() {
            let copy = tree.join(&libraries).join(name);
            if !copy.exists() {
                fs::copy(debian.join(LIBRARIES).join(name), &copy)
                    .with_context(|| format!("none of the image's packages has {name}"))?;
                pending.push(copy);
            }
        }
    }
    for program in [isons, crun] {
        let mut patchelf = Command::new("patchelf");
        patchelf.args(["--set-interpreter", &format!("/{libraries}/{LOADER}")]);
        patchelf.args(["--force-rpath", "--set-rpath", &format!("/{libraries}")]).arg(program).read()?;
    }
    // libgcc-s1 leaves its licence to another package.
    let licences = apt::unpacked(Arch::X86_64, &["gcc-14-base/trixie"])?;
    for name in PACKAGES {
        let (top, package) = if name == "libgcc-s1" { (&licences, "gcc-14-base") } else { (&debian, name) };
        let licence = top.join("usr/share/doc").join(package).join("copyright");
        fs::copy(licence, tree.join(format!("usr/share/doc/{name}.copyright")))?;
    }
    Ok(())
}

/// The same files always give the same bytes.
fn pack(tree: &Path, archive: &Path) -> Result<()> {
    let mut tar = Command::new("tar");
    tar.args([
        "--create",
        "--sort=name",
        "--mtime=@0",
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "--mode=u=rwX,go=rX",
    ]);
    let mut names = fs::read_dir(tree)?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
    names.sort();
    tar.arg("--file").arg(archive).arg("--directory").arg(tree).args(names).read().map(drop)
}

/// Writes an OCI image layout with the one `layer`, and the manifest that `docker load` looks for.
fn describe(layer: &Path, layout: &Path) -> Result<()> {
    fs::create_dir_all(layout.join("blobs/sha256"))?;
    let blob = |kind: &str, bytes: &[u8]| -> Result<(Value, String)> {
        let path = format!("blobs/sha256/{}", sha256(bytes));
        fs::write(layout.join(&path), bytes)?;
        let (kind, digest) = (format!("application/vnd.oci.image.{kind}"), format!("sha256:{}", sha256(bytes)));
        Ok((json!({ "mediaType": kind, "digest": digest, "size": bytes.len() }), path))
    };
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "config": { "Entrypoint": ["/usr/bin/isons"], "Env": ["PATH=/usr/bin"] },
        "rootfs": { "type": "layers", "diff_ids": [format!("sha256:{}", sha256(&fs::read(layer)?))] },
    });
    Command::new("gzip").arg("--no-name").arg(layer).read()?;
    let (config, config_path) = blob("config.v1+json", config.to_string().as_bytes())?;
    let (layer, layer_path) = blob("layer.v1.tar+gzip", &fs::read(layer.with_extension("gz"))?)?;
    let kind = "application/vnd.oci.image.manifest.v1+json";
    let manifest = json!({ "schemaVersion": 2, "mediaType": kind, "config": config, "layers": [layer] });
    let (mut manifest, _) = blob("manifest.v1+json", manifest.to_string().as_bytes())?;
    manifest["annotations"] = json!({ "io.containerd.image.name": NAME, "org.opencontainers.image.ref.name": NAME });
    for (name, contents) in [
        ("oci-layout", json!({ "imageLayoutVersion": "1.0.0" })),
        ("index.json", json!({ "schemaVersion": 2, "manifests": [manifest] })),
        ("manifest.json", json!([{ "Config": config_path, "RepoTags": [NAME], "Layers": [layer_path] }])),
    ] {
        fs::write(layout.join(name), contents.to_string())?;
    }
    Ok(())
}

fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}
