//! The sizes of kernel structures, from the running kernel's BTF.

use anyhow::{Context, Result, bail, ensure};

const STRUCT: usize = 4;

/// The size in bytes of each named structure.
pub(crate) fn struct_sizes(names: &[&'static str]) -> Result<Vec<(&'static str, u32)>> {
    let btf = std::fs::read("/sys/kernel/btf/vmlinux").context("the kernel has no BTF")?;
    let word = |at: usize| -> Result<usize> {
        let bytes = btf.get(at..at + 4).context("the BTF is cut short")?;
        Ok(u32::from_ne_bytes(bytes.try_into()?) as usize)
    };
    let header = word(4)?;
    let mut at = header + word(8)?;
    let end = at + word(12)?;
    let strings = header + word(16)?;

    let mut sizes = Vec::new();
    while at < end {
        let info = word(at + 4)?;
        let (kind, members) = (info >> 24 & 0x1f, info & 0xffff);
        if kind == STRUCT {
            let text = btf.get(strings + word(at)?..).unwrap_or_default();
            let name = text.split(|&byte| byte == 0).next();
            if let Some(&name) = names.iter().find(|wanted| Some(wanted.as_bytes()) == name) {
                sizes.push((name, word(at + 8)? as u32));
            }
        }
        // What follows each kind of type is listed in Documentation/bpf/btf.rst.
        at += 12
            + match kind {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 4,
                3 => 12,
                6 | 13 => 8 * members,
                4 | 5 | 15 | 19 => 12 * members,
                _ => bail!("the BTF has a type of unknown kind {kind}"),
            };
    }
    ensure!(sizes.len() == names.len(), "wanted {names:?} from the BTF, found {sizes:?}");
    Ok(sizes)
}
