//! A client's `mountOptions`.

use std::collections::HashMap;

use isons_idmap::Printable;
use isons_sys::mount::Restrict;

use super::designator::{Designator, Part, Tree};
use crate::call::Call;
use crate::refusal::{Refusal, Result};

const FIELD: &str = "mountOptions";
/// Every mount here is read-only and `nodev`, so these change nothing.
const MOOT: [&str; 9] = ["", "defaults", "ro", "nodev", "exec", "noatime", "nodiratime", "relatime", "lazytime"];

/// For each [`Tree`], the restrictions and the options of its file system.
#[derive(Default)]
pub(super) struct MountOptions([(Restrict, Vec<String>); 2]);

impl MountOptions {
    /// Anyone may ask for less. A file system's own options can turn checks off, so they are for root.
    pub(super) fn take(call: &mut Call) -> Result<Self> {
        let mut options = Self::default();
        for (name, list) in call.take::<Option<HashMap<String, String>>>(FIELD)?.unwrap_or_default() {
            let (restrict, own) = match Designator::named(&name) {
                Some(Designator::Tree(tree, Part::Data)) => &mut options.0[tree as usize],
                // It is not mounted.
                Some(_) => continue,
                None => {
                    return Err(Refusal::invalid(FIELD, format_args!("`{}` is no partition", Printable::short(&name))));
                }
            };
            for option in list.split(',').filter(|option| !MOOT.contains(option)) {
                let shown = Printable::short(option);
                match option {
                    "nosuid" => restrict.no_suid = true,
                    "noexec" => restrict.no_exec = true,
                    "rw" | "dev" => return Err(Refusal::invalid(FIELD, format_args!("no image is mounted `{shown}`"))),
                    _ if call.peer.is_root() => own.push(option.into()),
                    _ => return Err(Refusal::denied(format_args!("only root may use the mount option `{shown}`"))),
                }
            }
        }
        Ok(options)
    }

    pub(super) fn of(&self, tree: Tree) -> (Restrict, &[String]) {
        let (restrict, options) = &self.0[tree as usize];
        (*restrict, options)
    }
}
