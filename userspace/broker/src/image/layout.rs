//! Finds the file systems to mount, each with what vouches for it.

use std::fs::File;

use super::designator::{self, Designator, ESP, Part, Tree};
use super::gpt::{Partition, Table};
use super::policy::{Policy, PresentPartition};
use super::signature::Signed;
use super::{ROOT_HASH, content, unsigned, verity_failure};
use crate::refusal::{Refusal, Result};

/// Partitions with these attributes are not there for anyone who looks for partitions by type.
const NO_BLOCK_IO: u64 = 1 << 1;
const NO_AUTO: u64 = 1 << 63;

/// Part of a file.
#[derive(Clone, Copy)]
pub(super) struct Span<'a> {
    pub(super) file: &'a File,
    pub(super) offset: u64,
    pub(super) size: u64,
}

/// What the caller brought beside the image.
pub(super) struct VerityArguments {
    /// In lower-case hex.
    pub(super) root_hash: Option<String>,
    /// The same root hash, with a signature.
    pub(super) signed: Option<Signed>,
}

/// A file system with what vouches for it.
pub(super) struct Volume<'a> {
    pub(super) tree: Tree,
    /// `None` without a partition table.
    pub(super) partition: Option<&'a Partition>,
    pub(super) data: Span<'a>,
    pub(super) hashes: Span<'a>,
    pub(super) signed: Signed,
}

/// An image that is one file system, with its hashes in another file.
pub(super) fn single_volume<'a>(
    data: Span<'a>,
    hashes: Span<'a>,
    verity_arguments: &VerityArguments,
    policy: &Policy,
) -> Result<Volume<'a>> {
    if verity_arguments.root_hash.is_none() {
        return Err(Refusal::invalid(ROOT_HASH, "hashes in a file of their own need a root hash"));
    }
    policy.judge_single()?;
    let signed = verity_arguments.signed.clone().ok_or_else(|| unsigned("the root hash came without a signature"))?;
    Ok(Volume { tree: Tree::Root, partition: None, data, hashes, signed })
}

/// The root and usr volumes for this machine that the policy lets be used: at least one of them.
pub(super) fn volumes<'a>(
    image: &'a File,
    table: &'a Table,
    verity_arguments: &VerityArguments,
    policy: &Policy,
) -> Result<Vec<Volume<'a>>> {
    let find = |designator| choose(image, table, designator, verity_arguments.root_hash.as_deref());
    let mut present = Vec::new();
    for designator in Designator::all() {
        present.extend(find(designator)?.map(|partition| PresentPartition {
            designator,
            content: content::probe(image, partition.offset),
            attributes: partition.attributes,
        }));
    }
    let trees = policy.judge(&present, verity_arguments.signed.is_some())?;

    let mut volumes = Vec::new();
    let mut has_the_root_hash = false;
    for &tree in &trees {
        let Some(data) = find(Designator::Tree(tree, Part::Data))? else { continue };
        let hashes = find(Designator::Tree(tree, Part::Hashes))?;
        let hashes = hashes.ok_or_else(|| unsigned(format_args!("the {tree} partition has no dm-verity hashes")))?;
        let brought =
            verity_arguments.signed.clone().filter(|it| trees.len() == 1 || uuids(&it.root_hash).contains(&data.uuid));
        let signed = match (brought, find(Designator::Tree(tree, Part::Signature))?) {
            (Some(signed), _) => signed,
            (None, Some(partition)) => Signed::read(image, partition)?,
            (None, None) => return Err(unsigned(format_args!("the {tree} partition's root hash is not signed"))),
        };
        has_the_root_hash |= verity_arguments.root_hash.as_ref() == Some(&signed.root_hash);
        let span = |partition: &Partition| Span { file: image, offset: partition.offset, size: partition.size };
        volumes.push(Volume { tree, partition: Some(data), data: span(data), hashes: span(hashes), signed });
    }
    if volumes.is_empty() {
        let reason = format!("the image has no root or usr partition for {}", designator::architecture());
        return Err(Refusal::image("RootPartitionNotFound", reason));
    } else if verity_arguments.root_hash.is_some() && !has_the_root_hash {
        return Err(verity_failure("the image is signed for another root hash than the caller's"));
    }
    Ok(volumes)
}

/// The partition for `designator`. Among several of a tree, only a root hash can choose.
fn choose<'a>(
    image: &File,
    table: &'a Table,
    designator: Designator,
    root_hash: Option<&str>,
) -> Result<Option<&'a Partition>> {
    let kind = designator.partition_type();
    let hidden = if designator == ESP { NO_BLOCK_IO } else { NO_AUTO };
    let mut found: Vec<_> =
        table.partitions.iter().filter(|it| Some(it.kind) == kind && it.attributes & hidden == 0).collect();
    let Designator::Tree(tree, part) = designator else { return Ok(found.first().copied()) };
    if found.len() <= 1 {
        return Ok(found.pop());
    }
    let fits = |partition: &&Partition| match (root_hash, part) {
        (None, _) => false,
        (Some(hash), Part::Signature) => Signed::read(image, partition).is_ok_and(|signed| signed.root_hash == hash),
        (Some(hash), _) => uuids(hash)[part as usize] == partition.uuid,
    };
    found.into_iter().find(fits).map(Some).ok_or_else(|| {
        let reason = format!("the image has more than one {tree} partition of a kind, and no root hash picks one");
        Refusal::image("MultipleRootPartitionsFound", reason)
    })
}

/// A root hash starts with the UUID of its data partition, and ends with that of its hash partition.
fn uuids(root_hash: &str) -> [u128; 2] {
    [0, root_hash.len().saturating_sub(32)]
        .map(|at| root_hash.get(at..at + 32).and_then(|digits| u128::from_str_radix(digits, 16).ok()).unwrap_or(0))
}
