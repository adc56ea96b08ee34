//! The signature partition, and the certificates that the administrator trusts.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use base64ct::{Base64, Encoding};
use cms::content_info::ContentInfo;
use cms::signed_data::{SignedData, SignerInfo};
use isons_idmap::Printable;
use isons_sys::Call as _;
use ring::digest;
use ring::signature::{self as scheme, UnparsedPublicKey, VerificationAlgorithm};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use serde::Deserialize;
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc5911::ID_MESSAGE_DIGEST;
use x509_cert::der::oid::db::rfc5912::{ID_SHA_256, ID_SHA_384, ID_SHA_512};
use x509_cert::der::{Decode, Encode};

use super::gpt::Partition;
use super::verity_failure;
use crate::refusal::Result;

/// A file in an earlier directory hides one of the same name in a later one.
const KEY_DIRECTORIES: [&str; 4] = ["/etc/verity.d", "/run/verity.d", "/usr/local/lib/verity.d", "/usr/lib/verity.d"];

/// Real ones have under 4 KiB. The kernel takes no signature of 32 KiB.
const MAX_BYTES: u64 = 32 * 1024;

/// A root hash that claims to be signed.
#[derive(Clone)]
pub(super) struct Signed {
    /// In lower-case hex. This text is what was signed.
    pub(super) root_hash: String,
    /// PKCS #7, in DER. Never empty: the kernel would take that for "no signature required".
    pub(super) signature: Vec<u8>,
}

impl Signed {
    /// From a root hash in hex and a signature in base64.
    pub(super) fn new(root_hash: &str, signature: &str) -> Option<Self> {
        let signature = Base64::decode_vec(&signature.replace(char::is_whitespace, "")).ok()?;
        let fits = (1..MAX_BYTES).contains(&(signature.len() as u64));
        (fits && is_root_hash(root_hash)).then(|| Self { root_hash: root_hash.to_ascii_lowercase(), signature })
    }

    pub(super) fn read(image: &File, partition: &Partition) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Json {
            root_hash: String,
            signature: String,
        }

        let mut bytes = vec![0; partition.size.min(MAX_BYTES) as usize];
        image.read_exact_at(&mut bytes, partition.offset).to("read the signature partition")?;
        let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        let json: Option<Json> = serde_json::from_slice(text).ok();
        json.and_then(|json| Self::new(&json.root_hash, &json.signature))
            .ok_or_else(|| verity_failure("the signature partition holds no root hash and signature"))
    }

    /// Whether the key of a trusted certificate made the signature. Certificates that come with
    /// the signature count for nothing, and nor do dates.
    pub(super) fn is_trusted(&self) -> bool {
        let content = ContentInfo::from_der(&self.signature);
        let Ok(data) = content.and_then(|info| info.content.decode_as::<SignedData>()) else {
            return false;
        };
        let signed_by = |key: Vec<u8>| data.signer_infos.0.iter().any(|signer| self.verify(signer, &key).is_some());
        trusted_keys().into_iter().any(signed_by)
    }

    fn verify(&self, signer: &SignerInfo, key: &[u8]) -> Option<()> {
        // Each scheme rejects a key of another kind.
        let (hash, schemes): (_, &[&'static dyn VerificationAlgorithm]) = match signer.digest_alg.oid {
            ID_SHA_256 => (
                &digest::SHA256,
                &[
                    &scheme::RSA_PKCS1_2048_8192_SHA256,
                    &scheme::ECDSA_P256_SHA256_ASN1,
                    &scheme::ECDSA_P384_SHA256_ASN1,
                ],
            ),
            ID_SHA_384 => (
                &digest::SHA384,
                &[
                    &scheme::RSA_PKCS1_2048_8192_SHA384,
                    &scheme::ECDSA_P256_SHA384_ASN1,
                    &scheme::ECDSA_P384_SHA384_ASN1,
                ],
            ),
            ID_SHA_512 => (&digest::SHA512, &[&scheme::RSA_PKCS1_2048_8192_SHA512]),
            _ => return None,
        };
        let mut message = self.root_hash.as_bytes().to_vec();
        // With attributes, it is they that are signed, and one of them is the content's digest.
        if let Some(attributes) = &signer.signed_attrs {
            let stated = attributes.iter().find(|attribute| attribute.oid == ID_MESSAGE_DIGEST)?;
            if stated.values.get(0)?.value() != digest::digest(hash, &message).as_ref() {
                return None;
            }
            message = attributes.to_der().ok()?;
        }
        let signature = signer.signature.as_bytes();
        schemes.iter().find_map(|&scheme| UnparsedPublicKey::new(scheme, key).verify(&message, signature).ok())
    }
}

pub(super) fn is_root_hash(text: &str) -> bool {
    text.len() >= 32 && text.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// Read for each image, so that removing a certificate takes effect at once.
fn trusted_keys() -> Vec<Vec<u8>> {
    let directories = KEY_DIRECTORIES.iter().rev().filter_map(|directory| fs::read_dir(directory).ok());
    let files = directories.flatten().flatten().map(|entry| (entry.file_name(), entry.path()));
    let files: BTreeMap<_, _> = files.filter(|(_, path)| path.extension() == Some("crt".as_ref())).collect();
    let keys = files.values().filter(|path| path.is_file()).filter_map(|path| {
        let key = fs::read(path).ok().and_then(|bytes| public_key(&bytes));
        if key.is_none() {
            tracing::warn!("ignored {}, which is not a certificate", Printable::path(path));
        }
        key
    });
    keys.collect()
}

/// Of the first certificate in a PEM file, or of a DER one.
fn public_key(file: &[u8]) -> Option<Vec<u8>> {
    let text = isons_idmap::text::decode(file).unwrap_or_default();
    let unindented = Vec::from_iter(text.lines().map(str::trim)).join("\n");
    let der = CertificateDer::from_pem_slice(unindented.as_bytes()).unwrap_or_else(|_| file.into());
    let key = Certificate::from_der(&der).ok()?.tbs_certificate.subject_public_key_info;
    key.subject_public_key.as_bytes().map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "\
-----BEGIN CERTIFICATE-----
MIHSMIGFAhQilBBiYLYfH//WfhSjuLck5UDVQTAFBgMrZXAwDDEKMAgGA1UEAwwB
MTAeFw0yNzAxMDIxMjM1MzNaFw0yNzAyMDExMjM1MzNaMAwxCjAIBgNVBAMMATEw
KjAFBgMrZXADIQCKK9KaK4LrM7EtDlqtM8DjknvepL+7wZRfA438Mm7AQjAFBgMr
ZXADQQAV7r0TwnI8lDyEmv1DqcigiwnxmNuH6FroWiK7lUMHfZ0lGNy/4vvaG2C0
AhlDyLWVFTirc+kJBPJA/+W58vkI
-----END CERTIFICATE-----
";
    const FIRST_KEY: &str = "iivSmiuC6zOxLQ5arTPA45J73qS/u8GUXwON/DJuwEI=";
    const SECOND: &str = "\
-----BEGIN CERTIFICATE-----
MIHSMIGFAhRy7xdKmeS6leR+rx6Z03c0/UCrRjAFBgMrZXAwDDEKMAgGA1UEAwwB
MjAeFw0yNzAxMDIxMjM1MzNaFw0yNzAyMDExMjM1MzNaMAwxCjAIBgNVBAMMATIw
KjAFBgMrZXADIQBnqa6CY7uVj0sBKAo4/LFmlHdZ4KuNhS9a8ApGzwdIqTAFBgMr
ZXADQQBF1nVa8IFPwT/jHKiBuehxZWoqhjZVL8VH2DNpif4zbuJjjapNcMBJKBAw
JJZcOg1J4bg5gqUi7U8mwU8ZEAEG
-----END CERTIFICATE-----
";

    #[test]
    fn the_first_certificates_key_is_found_however_the_file_was_saved() {
        let der = CertificateDer::from_pem_slice(FIRST.as_bytes()).unwrap().to_vec();
        let utf16 = format!("\u{feff}{FIRST}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [
            FIRST.trim_end().to_owned(),
            format!("{FIRST}{SECOND}"),
            format!("\u{feff}{FIRST}").replace('\n', "\r\n"),
            format!("Our key:\n{FIRST}The end.").replace('\n', " \n  "),
            SECOND.replace("CERTIFICATE", "PRIVATE KEY") + FIRST,
        ];
        for file in texts.map(String::into_bytes).into_iter().chain([der, utf16]) {
            assert_eq!(public_key(&file), Some(Base64::decode_vec(FIRST_KEY).unwrap()), "{}", file.escape_ascii());
        }
    }

    #[test]
    fn a_damaged_certificate_gives_no_key_and_the_next_does_not_take_its_place() {
        for file in ["", "text", &FIRST[..100], &(FIRST.replacen("MI", "M!", 1) + SECOND)] {
            assert_eq!(public_key(file.as_bytes()), None, "{file}");
        }
    }
}
