//! `MountImage`, with images and keys that the real tools make here.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use isons_tests::run_as;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::statvfs::{FsFlags, fstatvfs};
use serde_json::{Value, json};

use crate::support::daemon::{self, SOCKET, broker};
use crate::support::disk::{open, owner, path_of};
use crate::support::image::{HERE, prepare, repart};
use crate::support::process::inside;
use crate::support::varlink::{Outcome, refusal};
use crate::support::{ALICE, MOUNTS, Service, eventually, sh};

/// A copy of the signed image.
struct Image(File);

impl Image {
    const TABLE: u64 = 1024;

    fn new() -> Self {
        prepare();
        let mut copy = tempfile::tempfile_in(HERE).expect("a file");
        io::copy(&mut open(format!("{HERE}/signed.raw")), &mut copy).expect("copy");
        Self(copy)
    }

    /// Where partition `number` starts.
    fn offset(&self, number: u64) -> u64 {
        let mut sector = [0; 8];
        self.0.read_exact_at(&mut sector, Self::TABLE + (number - 1) * 128 + 32).expect("read");
        u64::from_le_bytes(sector) * 512
    }

    fn write(self, offset: u64, bytes: &[u8]) -> Self {
        self.0.write_all_at(bytes, offset).expect("write");
        self
    }

    fn damage(self, partition: u64, offset: u64) -> Self {
        let start = self.offset(partition);
        self.write(start + offset, b"damage")
    }

    fn without(self, partition: u64) -> Self {
        self.write(Self::TABLE + (partition - 1) * 128, &[0; 128])
    }

    /// What the signature partition holds.
    fn signature(&self) -> Value {
        let mut bytes = [0; 4096];
        self.0.read_exact_at(&mut bytes, self.offset(3)).expect("read");
        serde_json::from_slice(bytes.split(|&byte| byte == 0).next().expect("text")).expect("JSON")
    }

    /// Replaces the signature by one that `openssl smime` makes of `text`, or else of the root hash.
    fn signed_by(self, key: &str, options: &str, text: Option<&str>) -> Self {
        let (start, mut json) = (self.offset(3), self.signature());
        let text = text.or(json["rootHash"].as_str()).expect("a root hash");
        let sign = format!("openssl smime -sign -binary -outform der -inkey {key}.key -signer {key}.crt {options}");
        json["signature"] = sh(&format!("cd {HERE}; printf %s {text} | {sign} | base64 -w0")).into();
        self.write(start, format!("{json}\0").as_bytes())
    }

    fn call(&self, namespace: &UserNs, mut fields: Value) -> Outcome {
        fields["userNamespaceFileDescriptor"] = 0.into();
        fields["imageFileDescriptor"] = 1.into();
        broker().connect(ALICE).call(&format!("{MOUNTS}.MountImage"), fields, &[namespace, &self.0])
    }
}

/// The mapper devices, and the loop devices that read an image.
fn devices() -> usize {
    let devices = fs::read_dir("/sys/block").expect("list the block devices").flatten().map(|device| device.path());
    let reads_an_image =
        |device: &PathBuf| fs::read_to_string(device.join("loop/backing_file")).is_ok_and(|file| file.contains(HERE));
    devices.filter(|device| device.join("dm").exists() || reads_an_image(device)).count()
}

/// udev may have a device open for a moment.
#[track_caller]
fn assert_no_device_is_left() {
    eventually("no device is left", || devices() == 0);
}

#[track_caller]
fn assert_holds_the_tree(mount: Mount, namespace: &UserNs) {
    let written = inside(namespace, || {
        mount.attach(open("/tmp")).expect("attach");
        assert_eq!(fs::read_to_string("/tmp/etc/motd")?, "signed and sealed");
        assert_eq!([owner("/tmp/etc"), owner("/tmp/etc/motd")], [(0, 0), (33, 33)]);
        fs::write("/tmp/new", "")
    });
    assert_eq!(written, Err(Errno::EROFS));
}

#[test]
fn a_signed_image_is_mounted_read_only_with_the_namespaces_ids() {
    let (image, namespace) = (Image::new(), broker().borrow(ALICE).namespace);
    let mut reply = image.call(&namespace, json!({})).expect("mount");
    let partition = &reply.fields["partitions"][0];
    assert_eq!((&partition["designator"], &partition["fileSystemType"]), (&json!("root"), &json!("squashfs")));
    assert_eq!((&partition["offset"], &partition["writable"]), (&json!(image.offset(1)), &json!(false)));
    assert!(sh("dmsetup status").ends_with("verity V"));
    assert_eq!(devices(), 3);
    assert_holds_the_tree(reply.fds.remove(0).into(), &namespace);
    assert_no_device_is_left();
}

#[test]
#[ignore = "slow: makes two more images"]
fn other_file_systems_and_a_usr_partition_are_mounted_too() {
    prepare();
    let namespace = broker().borrow(ALICE).namespace;
    for (designator, file_system, size) in [("root", "ext4", "32M"), ("usr", "erofs", "2M")] {
        repart(file_system, "tree", designator, file_system, size);
        let mut reply = Image(open(format!("{HERE}/{file_system}"))).call(&namespace, json!({})).expect(file_system);
        let partition = &reply.fields["partitions"][0];
        assert_eq!([&partition["designator"], &partition["fileSystemType"]], [designator, file_system]);
        assert_holds_the_tree(reply.fds.remove(0).into(), &namespace);
        assert_no_device_is_left();
    }
}

#[test]
fn any_trusted_key_will_do_with_or_without_signed_attributes() {
    let namespace = broker().borrow(ALICE).namespace;
    for (key, options) in [("curve", "-noattr -nocerts"), ("trusted", "-md sha512")] {
        Image::new().signed_by(key, options, None).call(&namespace, json!({})).expect(key);
        assert_no_device_is_left();
    }
}

#[test]
fn an_image_that_no_trusted_key_vouches_for_is_refused_and_leaves_nothing() {
    type Spoil = fn(Image) -> Image;
    let cases: [(Spoil, &str, &str); 11] = [
        (|image| image.without(3), "DeniedByImagePolicy", "is not signed"),
        (|image| image.without(2).without(3), "DeniedByImagePolicy", "no dm-verity hashes"),
        (|image| image.write(512, b"no table"), "DeniedByImagePolicy", "no GPT partition table"),
        (|image| image.without(1), "RootPartitionNotFound", "no root or usr partition"),
        (|image| image.signed_by("stranger", "", None), "KeyNotFound", "/etc/verity.d/"),
        (|image| image.signed_by("trusted", "-noattr", Some("other")), "KeyNotFound", "/etc/verity.d/"),
        (|image| image.signed_by("trusted", "", Some("other")), "KeyNotFound", "/etc/verity.d/"),
        (|image| image.damage(1, 1 << 20), "VerityFailure", "does not match its signed hash, from byte 1048576"),
        (|image| image.damage(2, 4096), "VerityFailure", "does not match its signed hash"),
        (|image| image.damage(2, 64), "VerityFailure", "header is damaged"),
        (|image| image.damage(3, 0), "VerityFailure", "no root hash and signature"),
    ];
    let namespace = broker().borrow(ALICE).namespace;
    for (spoil, error, reason) in cases {
        let refused = spoil(Image::new()).call(&namespace, json!({})).expect_err(reason);
        assert_eq!(refused.error, format!("{MOUNTS}.{error}"), "{refused:?}");
        assert!(refused.fields["reason"].as_str().expect("a reason").contains(reason), "{refused:?}");
        assert_no_device_is_left();
    }
}

#[test]
fn the_callers_policy_descriptor_and_limit_are_respected() {
    let (image, namespace) = (Image::new(), broker().borrow(ALICE).namespace);
    assert_eq!(refusal(image.call(&namespace, json!({ "imagePolicy": "root=encrypted" }))), "DeniedByImagePolicy");
    let write_only = Image(File::options().write(true).open(format!("{HERE}/signed.raw")).expect("open"));
    assert_eq!(refusal(write_only.call(&namespace, json!({}))), "InvalidParameter imageFileDescriptor");

    let held = [(); 2].map(|()| {
        image.call(&namespace, json!({ "imagePolicy": "root=signed", "veritySharing": true })).expect("mount")
    });
    assert_eq!(refusal(image.call(&namespace, json!({}))), "System EUSERS");
    drop(held);
    assert_no_device_is_left();
}

#[test]
fn with_systemds_socket_paths_its_own_client_reads_an_image() {
    prepare();
    sh("systemctl stop systemd-nsresourced.socket systemd-nsresourced.service");
    daemon::start(Command::new("isons").args(["daemon", "--serve-systemd-paths"]));
    // The first call surveys the host, which on a busy emulator outlasts the client's time-out.
    broker().borrow(ALICE);
    let read = run_as(ALICE, &["systemd-dissect", "--copy-from", &format!("{HERE}/signed.raw"), "/etc/motd"]);
    daemon::stop(Signal::SIGTERM);
    assert_eq!(read.ok(), "signed and sealed");
    assert!(daemon::log().contains("mounted a signed root partition for uid 4001"));
    assert_no_device_is_left();
}

#[test]
fn a_root_hash_and_its_signature_may_come_with_the_call() {
    let (image, namespace) = (Image::new(), broker().borrow(ALICE).namespace);
    let (hash, signature) = (image.signature()["rootHash"].take(), image.signature()["signature"].take());
    let mount = |image: &Image, fields| {
        let mut reply = image.call(&namespace, fields)?;
        assert_holds_the_tree(reply.fds.remove(0).into(), &namespace);
        assert_no_device_is_left();
        Ok(())
    };
    mount(&image, json!({ "verityRootHash": hash })).expect("the image's own root hash");
    assert_eq!(refusal(mount(&image, json!({ "verityRootHash": "ab".repeat(32) }))), "VerityFailure");
    assert_eq!(refusal(mount(&image, json!({ "verityRootHash": "xyz" }))), "InvalidParameter verityRootHash");
    let alone = json!({ "verityRootHashSignature": signature });
    assert_eq!(refusal(mount(&image, alone)), "InvalidParameter verityRootHashSignature");

    let image = image.without(3);
    assert_eq!(refusal(mount(&image, json!({ "verityRootHash": hash }))), "DeniedByImagePolicy");
    let under = |policy| json!({ "verityRootHash": hash, "verityRootHashSignature": signature, "imagePolicy": policy });
    // As in systemd, `signed` alone also asks for the signature's partition.
    assert_eq!(refusal(mount(&image, under("root=signed"))), "DeniedByImagePolicy");
    mount(&image, under("root=signed:root-verity-sig=absent")).expect("a signature from beside the image");
}

#[test]
fn a_bare_file_system_is_mounted_with_hashes_from_another_file() {
    prepare();
    let signature = sh(&format!(
        "cd {HERE}; mksquashfs tree bare.raw -quiet -no-progress >&2
         veritysetup format bare.raw bare.verity --root-hash-file bare.roothash >&2
         openssl smime -sign -binary -outform der -inkey curve.key -signer curve.crt -in bare.roothash | base64 -w0"
    ));
    let (hash, namespace) = (sh(&format!("cat {HERE}/bare.roothash")), broker().borrow(ALICE).namespace);
    let [image, hashes] = ["raw", "verity"].map(|kind| open(format!("{HERE}/bare.{kind}")));
    let call = |signature: Option<&str>, policy| {
        let fields = json!({
            "imageFileDescriptor": 0, "userNamespaceFileDescriptor": 1, "verityDataFileDescriptor": 2,
            "verityRootHash": hash, "verityRootHashSignature": signature, "imagePolicy": policy,
        });
        broker().connect(ALICE).call(&format!("{MOUNTS}.MountImage"), fields, &[&image, &namespace, &hashes])
    };
    assert_eq!(refusal(call(None, "*")), "DeniedByImagePolicy");
    for policy in ["root=signed:usr=signed", "root=signed+erofs"] {
        assert_eq!(refusal(call(Some(&signature), policy)), "DeniedByImagePolicy", "{policy}");
    }
    let mut reply = call(Some(&signature), "root=signed+squashfs").expect("mount");
    assert_eq!(reply.fields["singleFileSystem"], true);
    assert_holds_the_tree(reply.fds.remove(0).into(), &namespace);
    assert_no_device_is_left();
}

#[test]
fn mount_options_may_only_restrict() {
    let (image, namespace) = (Image::new(), broker().borrow(ALICE).namespace);
    let flags = |options| {
        let reply = image.call(&namespace, json!({ "mountOptions": options, "relaxExtensionReleaseChecks": true }))?;
        Ok(fstatvfs(&reply.fds[0]).expect("statvfs").flags() & (FsFlags::ST_NOSUID | FsFlags::ST_NOEXEC))
    };
    assert_eq!(flags(json!({ "root": "ro,noatime", "home": "rw" })).expect("mount"), FsFlags::empty());
    assert_eq!(flags(json!({ "root": "nosuid,noexec" })).expect("mount"), FsFlags::ST_NOSUID | FsFlags::ST_NOEXEC);
    assert_eq!(refusal(flags(json!({ "root": "errors=panic" }))), "PermissionDenied");
    for options in [json!({ "root": "dev" }), json!({ "rot": "ro" }), json!("ro")] {
        assert_eq!(refusal(flags(options)), "InvalidParameter mountOptions");
    }
    assert_no_device_is_left();
}

#[test]
#[ignore = "slow: makes another image"]
fn damage_beyond_the_start_of_a_large_image_is_an_error_to_its_reader() {
    prepare();
    sh(&format!("cd {HERE}; mkdir large; head -c 6000000 /dev/urandom >large/data"));
    repart("large.raw", "large", "root", "squashfs", "8M");
    let image = Image(File::options().read(true).write(true).open(format!("{HERE}/large.raw")).expect("open"));
    let reply = image.damage(1, 4 << 20).call(&broker().borrow(ALICE).namespace, json!({})).expect("mount");
    let error = fs::read(path_of(&reply.fds[0]).join("data")).expect_err("a damaged block");
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    drop(reply);
    assert_no_device_is_left();
}

#[test]
fn the_hosts_namespace_counts_as_none_and_is_left_to_root_by_default() {
    let (image, host) = (Image::new(), open("/proc/self/ns/user"));
    let mount = |service: Service, uid, namespace: Option<&dyn AsFd>| {
        let fields = json!({ "imageFileDescriptor": 0, "userNamespaceFileDescriptor": namespace.map(|_| 1) });
        let fds: Vec<_> = [&image.0 as &dyn AsFd].into_iter().chain(namespace).collect();
        let reply = service.connect(uid).call(&format!("{MOUNTS}.MountImage"), fields, &fds)?;
        assert_eq!(owner(path_of(&reply.fds[0]).join("etc/motd")), (33, 33));
        assert!(fstatvfs(&reply.fds[0]).expect("statvfs").flags().contains(FsFlags::ST_NOSUID));
        Ok(())
    };
    let namespaces = [None, Some(&host as &dyn AsFd)];
    assert_eq!(namespaces.map(|namespace| refusal(mount(broker(), ALICE, namespace))), ["PermissionDenied"; 2]);
    mount(broker(), 0, None).expect("root may");
    daemon::start(Command::new("isons").args(["daemon", "--host-mounts", "all"]));
    let by_a_user = namespaces.map(|namespace| mount(Service(SOCKET), ALICE, namespace));
    daemon::stop(Signal::SIGTERM);
    by_a_user.into_iter().for_each(|mounted| mounted.expect("every user may"));
    assert_no_device_is_left();
}
