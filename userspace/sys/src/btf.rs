//! Struct layouts and the parameters of functions, from the running kernel's BTF.
//!
//! Rust emits no CO-RE relocations, so eBPF programs get their field offsets from here, as globals.
//! aya parses BTF too, but keeps struct members private.

use std::{fs, io};

const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;

/// `BTF_KIND_*` in linux/btf.h.
mod kind {
    pub(super) const INT: u32 = 1;
    pub(super) const PTR: u32 = 2;
    pub(super) const ARRAY: u32 = 3;
    pub(super) const STRUCT: u32 = 4;
    pub(super) const UNION: u32 = 5;
    pub(super) const ENUM: u32 = 6;
    pub(super) const FWD: u32 = 7;
    pub(super) const TYPEDEF: u32 = 8;
    pub(super) const RESTRICT: u32 = 11;
    pub(super) const FUNC: u32 = 12;
    pub(super) const FUNC_PROTO: u32 = 13;
    pub(super) const VAR: u32 = 14;
    pub(super) const DATASEC: u32 = 15;
    pub(super) const FLOAT: u32 = 16;
    pub(super) const DECL_TAG: u32 = 17;
    pub(super) const TYPE_TAG: u32 = 18;
    pub(super) const ENUM64: u32 = 19;
}

/// How far typedefs and anonymous members are followed. Only damaged BTF comes near it.
const MAX_DEPTH: u32 = 32;

/// Why the kernel's types gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum BtfError {
    /// Their file cannot be read.
    #[error("cannot read the kernel's BTF, {PATH}: {0}")]
    Read(io::Error),
    /// Their file is not BTF that this crate knows.
    #[error("the kernel's BTF is damaged, or in a newer format than isons knows")]
    Format,
    /// A structure lacks a field.
    #[error("the kernel's BTF has no field `{path}` in `struct {name}`")]
    NoField {
        /// The structure.
        name: String,
        /// The field, with a dot between the levels.
        path: String,
    },
    /// A function lacks a parameter.
    #[error("the kernel's BTF has no parameter `{name}` in `{function}`\n  help: this kernel needs a later isons")]
    NoParameter {
        /// The function.
        function: String,
        /// The parameter.
        name: String,
    },
}

/// Where a field lies in its struct, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// In bytes, from the start of the structure.
    pub offset: u32,
    /// In bytes.
    pub size: u32,
}

/// The types of a kernel.
pub struct KernelTypes {
    bytes: Vec<u8>,
    strings: usize,
    /// Type id 1 is first.
    types: Vec<Type>,
}

#[derive(Clone, Copy)]
struct Type {
    name: u32,
    kind: u32,
    members: usize,
    has_bitfields: bool,
    size_or_type: u32,
    /// Where the data particular to the kind starts.
    body: usize,
}

impl KernelTypes {
    /// The running kernel's types.
    pub fn load() -> Result<Self, BtfError> {
        Self::parse(fs::read(PATH).map_err(BtfError::Read)?).ok_or(BtfError::Format)
    }

    fn parse(bytes: Vec<u8>) -> Option<Self> {
        if !bytes.starts_with(&MAGIC.to_ne_bytes()) {
            return None;
        }
        let header = |at| word(&bytes, at).map(|word| word as usize);
        let mut at = header(4)? + header(8)?;
        let end = at + header(12)?;
        let strings = header(4)? + header(16)?;
        let mut types = Vec::new();
        while at < end {
            let info = word(&bytes, at + 4)?;
            let found = Type {
                name: word(&bytes, at)?,
                kind: (info >> 24) & 0x1f,
                members: (info & 0xffff) as usize,
                has_bitfields: info >> 31 == 1,
                size_or_type: word(&bytes, at + 8)?,
                body: at + 12,
            };
            at = found.body + found.body_len()?;
            types.push(found);
        }
        Some(Self { bytes, strings, types })
    }

    /// The field at `path` in `struct name`, such as `ns.inum` in `user_namespace`.
    ///
    /// Members of anonymous structs and unions are found as in C. Bit fields are not found.
    pub fn field(&self, name: &str, path: &str) -> Result<Field, BtfError> {
        self.named(kind::STRUCT, name)
            .find_map(|outer| self.follow(outer, path))
            .ok_or_else(|| BtfError::NoField { name: name.to_owned(), path: path.to_owned() })
    }

    /// Whether the kernel has a function of this name that was not inlined away.
    pub fn has_function(&self, name: &str) -> bool {
        self.named(kind::FUNC, name).next().is_some()
    }

    /// The id by which an eBPF program names this function as its target.
    pub fn function_id(&self, name: &str) -> Option<u32> {
        self.types.iter().position(|t| t.kind == kind::FUNC && self.is(t.name, name)).map(|index| index as u32 + 1)
    }

    /// Where a program that is attached to `function` finds the parameter `name`, in words of eight bytes.
    pub fn position(&self, function: &str, name: &str) -> Result<u32, BtfError> {
        self.named(kind::FUNC, function)
            .find_map(|found| self.parameter(self.resolve(found.size_or_type)?, name))
            .ok_or_else(|| BtfError::NoParameter { function: function.to_owned(), name: name.to_owned() })
    }

    fn parameter(&self, prototype: Type, name: &str) -> Option<u32> {
        let mut position = 0_u32;
        for at in (0..prototype.members).map(|index| prototype.body + index * 8) {
            if self.is(word(&self.bytes, at)?, name) {
                return (prototype.kind == kind::FUNC_PROTO).then_some(position);
            }
            // A struct that is passed by value may take two words.
            let size = self.size(self.resolve(word(&self.bytes, at + 4)?)?, MAX_DEPTH)?;
            position = position.checked_add(size.div_ceil(8))?;
        }
        None
    }

    fn named(&self, kind: u32, name: &str) -> impl Iterator<Item = Type> {
        self.types.iter().copied().filter(move |t| t.kind == kind && self.is(t.name, name))
    }

    fn is(&self, string: u32, name: &str) -> bool {
        let text = self.bytes.get(self.strings + string as usize..).unwrap_or_default();
        text.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.first() == Some(&0))
    }

    fn follow(&self, mut current: Type, path: &str) -> Option<Field> {
        let mut offset = 0_u32;
        for name in path.split('.') {
            let (at, inner) = self.member(current, name, MAX_DEPTH)?;
            offset = offset.checked_add(at)?;
            current = inner;
        }
        Some(Field { offset, size: self.size(current, MAX_DEPTH)? })
    }

    fn member(&self, outer: Type, name: &str, depth: u32) -> Option<(u32, Type)> {
        if !matches!(outer.kind, kind::STRUCT | kind::UNION) {
            return None;
        }
        (0..outer.members).find_map(|index| {
            let part = |n: usize| word(&self.bytes, outer.body + index * 12 + n * 4);
            let (member_name, inner, bits) = (part(0)?, self.resolve(part(1)?)?, part(2)?);
            if outer.has_bitfields && bits >> 24 != 0 {
                None
            } else if member_name == 0 {
                let (at, found) = self.member(inner, name, depth.checked_sub(1)?)?;
                Some(((bits / 8).checked_add(at)?, found))
            } else {
                self.is(member_name, name).then_some((bits / 8, inner))
            }
        })
    }

    /// The type behind any typedefs and qualifiers.
    fn resolve(&self, mut id: u32) -> Option<Type> {
        for _ in 0..MAX_DEPTH {
            let found = *self.types.get(id.checked_sub(1)? as usize)?;
            match found.kind {
                kind::TYPEDEF..=kind::RESTRICT | kind::TYPE_TAG => id = found.size_or_type,
                _ => return Some(found),
            }
        }
        None
    }

    fn size(&self, of: Type, depth: u32) -> Option<u32> {
        match of.kind {
            kind::PTR => Some(usize::BITS / 8),
            kind::ARRAY => {
                let element = self.resolve(word(&self.bytes, of.body)?)?;
                let count = word(&self.bytes, of.body + 8)?;
                self.size(element, depth.checked_sub(1)?)?.checked_mul(count)
            }
            _ => Some(of.size_or_type),
        }
    }
}

impl Type {
    fn body_len(&self) -> Option<usize> {
        Some(match self.kind {
            kind::PTR | kind::FWD..=kind::FUNC | kind::FLOAT | kind::TYPE_TAG => 0,
            kind::INT | kind::VAR | kind::DECL_TAG => 4,
            kind::ARRAY => 12,
            kind::ENUM | kind::FUNC_PROTO => 8 * self.members,
            kind::STRUCT | kind::UNION | kind::DATASEC | kind::ENUM64 => 12 * self.members,
            _ => return None,
        })
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct outer { int bit:1; union { id_t id; }; int ids[3]; struct outer *next; }` and
    /// `work(struct outer *next, struct outer outer, id_t id)`.
    fn sample() -> Vec<u8> {
        let strings = b"\0outer\0bit\0id\0ids\0next\0work\0";
        let info = |kind: u32, members: u32| kind << 24 | members;
        let types: &[&[u32]] = &[
            &[0, info(kind::INT, 0), 4, 32],
            &[0, info(kind::TYPEDEF, 0), 1],
            &[0, info(kind::UNION, 1), 4, 11, 2, 0],
            &[0, info(kind::ARRAY, 0), 0, 1, 1, 3],
            &[0, info(kind::PTR, 0), 6],
            &[1, 1 << 31 | info(kind::STRUCT, 4), 32],
            &[7, 1, 1 << 24, 0, 3, 32, 14, 4, 64, 18, 5, 192],
            &[23, info(kind::FUNC, 0), 8],
            &[0, info(kind::FUNC_PROTO, 3), 0, 18, 5, 1, 6, 11, 2],
        ];
        let types = types.concat();
        let len = types.len() as u32 * 4;
        let words = [24, 0, len, len, strings.len() as u32].into_iter().chain(types);
        let magic = MAGIC.to_ne_bytes().into_iter().chain([1, 0]);
        magic.chain(words.flat_map(u32::to_ne_bytes)).chain(*strings).collect()
    }

    #[test]
    fn fields_are_found_through_typedefs_and_anonymous_members() {
        let types = KernelTypes::parse(sample()).unwrap();
        let field = |path| types.field("outer", path).ok().map(|f| (f.offset, f.size));
        assert_eq!(field("id"), Some((4, 4)));
        assert_eq!(field("ids"), Some((8, 12)));
        assert_eq!(field("next"), Some((24, 8)));
        for missing in ["bit", "i", "next.id", ""] {
            assert_eq!(field(missing), None, "{missing}");
        }
        assert!(types.has_function("work") && !types.has_function("outer"));
    }

    #[test]
    fn a_parameter_lies_after_all_the_words_of_those_before_it() {
        let types = KernelTypes::parse(sample()).unwrap();
        let positions = ["next", "outer", "id", "ids"].map(|name| types.position("work", name).ok());
        assert_eq!(positions, [Some(0), Some(1), Some(5), None]);
    }

    #[test]
    fn damaged_btf_never_panics_or_hangs() {
        for at in 0..sample().len() {
            for byte in [0, 2, 3, 4, 6, 0xff] {
                let mut bytes = sample();
                bytes[at] = byte;
                if let Some(types) = KernelTypes::parse(bytes) {
                    assert!(types.field("outer", "ids.missing").is_err());
                    assert!(types.position("work", "missing").is_err());
                }
            }
        }
    }
}
