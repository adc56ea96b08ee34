//! The guard's state in Prometheus's text format.
//!
//! prometheus-client writes only OpenMetrics, whose counters `promtool check metrics` rejects.

use crate::{Mode, Running};

/// A name, its help, and its samples by label. A name that ends in `_total` is a counter.
type Family = (&'static str, &'static str, Vec<(&'static str, u64)>);

pub(crate) fn render(guard: Option<&Running>) -> String {
    let attached = guard.is_some_and(|guard| guard.attached);
    let enforcing = attached && guard.is_some_and(|guard| guard.mode == Mode::Enforce);
    let state = [
        ("attached", "Whether the guard is running, with all of its programs.", vec![("", attached.into())]),
        ("enforcing", "Whether the guard is refusing overlaps.", vec![("", enforcing.into())]),
    ];
    let mut text = String::new();
    for (name, help, samples) in state.into_iter().chain(guard.into_iter().flat_map(families)) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        text += &format!("# HELP isons_guard_{name} {help}\n# TYPE isons_guard_{name} {kind}\n");
        text.extend(samples.iter().map(|(labels, value)| format!("isons_guard_{name}{labels} {value}\n")));
    }
    text
}

fn families(guard: &Running) -> [Family; 8] {
    let Running { writes, namespaces, index, .. } = guard;
    let tables = |namespaces, index| vec![(r#"{table="namespaces"}"#, namespaces), (r#"{table="index"}"#, index)];
    let writes = vec![
        (r#"{verdict="allowed"}"#, writes.allowed),
        (r#"{verdict="shared"}"#, writes.shared),
        (r#"{verdict="audited"}"#, writes.audited),
        (r#"{verdict="refused"}"#, writes.refused),
    ];
    [
        ("writes_total", "Writes to uid and gid maps that the guard judged.", writes),
        ("table_entries", "Entries in use.", tables(namespaces.used, index.used)),
        ("table_capacity", "Entries that fit.", tables(namespaces.capacity.into(), index.capacity.into())),
        ("claims", "Extents that live namespaces hold.", vec![("", guard.claims)]),
        ("events_total", "Events recorded.", vec![("", guard.events)]),
        ("events_lost_total", "Events that were overwritten or found no room.", vec![("", guard.lost_events)]),
        ("unrecorded_maps_total", "Maps let through with no room to record them.", vec![("", guard.unrecorded)]),
        (
            "missed_hooks_total",
            "Calls of the guard's programs that the kernel skipped.",
            vec![("", guard.missed_hooks)],
        ),
    ]
}
