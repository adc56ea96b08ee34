//! Taking over from the last release's guard, which is built from its commit.

use isons_tests::{Userns, eventually, run};

use crate::fixture::{REFUSED, ask, events, fresh, guard, held_in_flight, holding, links, status, stop};
use crate::restart::assert_no_gap_during;

const RELEASED: &str = "/usr/local/bin/isons-released";

#[test]
fn the_last_releases_guard_is_replaced_with_no_gap_no_lost_claim_and_no_lost_event() {
    stop();
    run(&[RELEASED, "guard", "start", "--capacity=5000"]).ok();
    let (held, hidden) = (fresh(), fresh());
    let (holder, _in_flight) = (holding(held, 10), held_in_flight(hidden, 10));
    assert_eq!(Userns::owned_by(1000).write("uid_map", format!("0 {hidden} 1")), REFUSED);
    let (before, event) = (status(), events().remove(0));
    assert_eq!((&before["attached"], &before["claims"], links()), (&true.into(), &4.into(), 7));

    let refusals = assert_no_gap_during(&["upgrade"], held);
    let after = status();
    assert_eq!((&after["namespaces"]["capacity"], &after["mode"]), (&5000.into(), &"enforce".into()));
    assert_eq!((&after["lost_events"], links()), (&0.into(), 1));
    // While both are attached, the one that refuses first ends the question, so no write is counted twice.
    assert_eq!((after["events"].as_u64(), events().len() as u64), (Some(1 + refusals), 1 + refusals));
    assert_eq!(events()[0]["holder"], event["holder"]);

    assert_eq!((ask(hidden, 1), ask(held, 1)), (REFUSED, REFUSED));
    assert_eq!(events().last().unwrap()["holder"]["pid"], holder.pid().as_raw());
    assert_eq!(guard(&["upgrade", "--json"]).json()["changed"], false);
    drop(holder);
    eventually("the range was free", || ask(held, 10).is_ok());
}
