//! Images and keys, made by the real tools.

use std::fs;
use std::sync::Once;

use super::sh;

pub(crate) const HERE: &str = "/var/tmp/images";

/// Makes `signed.raw` with the trusted key, and keys that sign other images.
pub(crate) fn prepare() {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(|| {
        sh(&format!(
            "mkdir -p {HERE}/parts {HERE}/tree/etc /etc/verity.d; cd {HERE}
             printf 'signed and sealed' >tree/etc/motd; chown 33:33 tree/etc/motd
             head -c 1200000 /dev/urandom >tree/filler
             key() {{ name=$1; shift; openssl req -x509 -nodes -subj /CN=images -keyout $name.key -out $name.crt \"$@\"; }}
             key trusted -newkey rsa:2048
             key curve -newkey ec -pkeyopt ec_paramgen_curve:P-256
             key stranger -newkey ec -pkeyopt ec_paramgen_curve:P-256
             cp trusted.crt /etc/verity.d/"
        ));
        // As an editor on Windows saves it, and beside a file that is no certificate.
        let curve = fs::read_to_string(format!("{HERE}/curve.crt")).expect("read").replace('\n', "\r\n");
        for (name, text) in [("curve", format!("\u{feff}Our key\r\n{curve}")), ("broken", "text".into())] {
            fs::write(format!("/etc/verity.d/{name}.crt"), text).expect("write");
        }
        repart("signed.raw", "tree", "root", "squashfs", "2M");
    });
}

/// Makes a signed image of `tree`, a directory in [`HERE`].
pub(crate) fn repart(name: &str, tree: &str, designator: &str, file_system: &str, size: &str) {
    let data = format!("Verity=data\nFormat={file_system}\nCopyFiles=/\nSizeMinBytes={size}\nSizeMaxBytes={size}");
    let hashes = if size.ends_with('G') { "16M" } else { "1M" };
    let hash = format!("Verity=hash\nSizeMinBytes={hashes}\nSizeMaxBytes={hashes}");
    for (number, kind, rest) in [(1, "", &*data), (2, "-verity", &*hash), (3, "-verity-sig", "Verity=signature")] {
        let text = format!("[Partition]\nType={designator}{kind}\nVerityMatchKey=tree\n{rest}\n");
        fs::write(format!("{HERE}/parts/{number}.conf"), text).expect("write");
    }
    sh(&format!(
        "cd {HERE}; systemd-repart --definitions=parts --root={tree} --empty=create --size=auto --offline=yes \
           --dry-run=no --private-key=trusted.key --certificate=trusted.crt {name}"
    ));
}
