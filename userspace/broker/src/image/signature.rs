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
    let text = isons_idmap::text::decode(file);
    let body = text.split_once("-----BEGIN CERTIFICATE-----").and_then(|(_, rest)| rest.split_once('-'));
    let der = match body {
        Some((base64, _)) => Base64::decode_vec(&base64.replace(char::is_whitespace, "")).ok()?,
        None => file.to_vec(),
    };
    let key = Certificate::from_der(&der).ok()?.tbs_certificate.subject_public_key_info;
    key.subject_public_key.as_bytes().map(<[u8]>::to_vec)
}
