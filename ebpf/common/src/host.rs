//! What the logic needs from around it. Namespaces are named by their address in the kernel.

use core::ops::ControlFlow;

use crate::table::Memory;
use crate::{
    CgroupPath, Event, EventKey, Guard, Kind, Lineage, Map, MapLayout, Namespace, Part, Request, Rule, RuleSet, Totals,
    Write, Writer,
};

pub trait Host: Kernel + Tables + Memory {
    /// Calls `step` with 0, 1, ... until it breaks, at most `times` times. `step` captures nothing.
    fn repeat<S>(times: u32, state: &mut S, step: impl Fn(&mut S, u32) -> ControlFlow<()>);

    /// Runs [`Guard::perform`].
    fn call(guard: &mut Guard<'_, Self>, part: Part) {
        guard.perform(part);
    }
}

/// Reads of the kernel's memory. An address may have been freed; such a read gives nonsense, safely.
pub trait Kernel {
    fn map_layout(&self) -> MapLayout;
    /// Whether a namespace with this inode and with maps to write is at `ns`, and something still refers to it.
    fn is_alive(&self, ns: u64, inode: u32) -> bool;
    fn is_mapped(&self, ns: u64, kind: Kind) -> bool;
    /// The isolated namespace that has the id space of `ns`, if that maps ids of its parent's too, or else 0.
    /// The installed maps below such a mixed namespace hold its own ids, and not the kernel's.
    fn mixed(&self, ns: u64) -> u64;
    /// The installed map. Its outside ids are the kernel's, not the parent's.
    fn read_map(&self, ns: u64, kind: Kind, map: &mut Map);
    /// The map that is being written, at `address` on the stack. Its outside ids are the parent's.
    fn read_new_map(&self, address: u64, map: &mut Map);
    fn read_lineage(&self, ns: u64, lineage: &mut Lineage);
    fn read_stack<const N: usize>(&self, address: u64, words: &mut [u32; N]);
    /// The pointer at `address`, if that is to the open file that `write` goes through, or else 0.
    fn file_at(&self, address: u64, write: &Write) -> u64;
    /// Fills in `process`, `pid`, `by_root` and `cgroup`.
    fn read_origin(&self, write: &Write, namespace: &mut Namespace);
    fn process_exists(&self, process: u64, pid: u32) -> bool;
    fn read_writer(&self, writer: &mut Writer);
    /// Nanoseconds since boot.
    fn now(&self) -> u64;
}

/// The maps. A method that adds returns false when there is no room or no memory.
pub trait Tables {
    fn namespace(&mut self, ns: &u64) -> Option<&mut Namespace>;
    /// Falls back on a reserve that was allocated at the start.
    fn add_namespace(&mut self, ns: &u64, namespace: &Namespace) -> bool;
    fn remove_namespace(&mut self, ns: &u64);
    /// Moves a record out of the reserve, if it is there and the kernel has memory again.
    fn relieve_reserve(&mut self, ns: &u64);

    /// A place in the list of all namespaces that have a record. `None` beyond its capacity.
    fn record_list(&mut self, position: u32) -> Option<&mut u64>;
    /// A loader changes this number after it has left requests. Reading it is cheaper than asking an empty queue.
    fn request_stamp(&self) -> u64;
    /// The loader's next request.
    fn take_request(&mut self, request: &mut Request) -> bool;

    fn rule(&self, index: u32) -> Option<&Rule>;
    fn rules_of_owner(&self, owner: &u64) -> Option<&RuleSet>;
    fn rules_of_cgroup(&self, cgroup: &CgroupPath) -> Option<&RuleSet>;

    fn totals(&mut self) -> Option<&mut Totals>;
    /// How many events a lane of the journal has had. Opens the lane if it is new.
    fn lane(&mut self, lane: &u32) -> Option<&mut u64>;
    fn put_event(&mut self, key: &EventKey, event: &Event) -> bool;
}
