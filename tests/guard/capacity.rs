//! Full tables.

use isons_tests::{Userns, eventually};

use crate::fixture::{REFUSED, ask, event_of, fresh, guard, holding, map_within, range, start, status, stop};

#[test]
fn one_user_cannot_fill_the_tables_and_a_full_table_says_so() {
    stop();
    start(&["--capacity=16"]);
    let base = fresh();

    // A user needs no privilege to make claims inside a namespace of their own.
    let nest = Userns::owned_by(1000);
    nest.map(&range(base, 100)).unwrap();
    let [within, over] = [(); 2].map(|()| nest.child());
    assert_eq!(map_within(&nest, &within, "0 10 5\n5 50 5"), Ok(()));
    assert_eq!(map_within(&nest, &over, "0 20 5"), REFUSED);
    assert_eq!(event_of(&over)["reason"], "quota");

    let others = Vec::from_iter((1..=14).map(|number| holding(base + 100 * number, 100)));
    let late = Userns::new();
    assert_eq!(late.write("uid_map", range(base + 5000, 10)), REFUSED);
    assert_eq!(event_of(&late)["reason"], "full");
    assert_eq!(Userns::owned_by(1001).map(&range(1001, 1)), Ok(()));

    guard(&["start", "--capacity=8"]).fails(1, "do not fit a capacity of 8");
    assert_eq!((status()["namespaces"]["used"].as_u64(), ask(base, 1)), (Some(16), REFUSED));

    drop((nest, within, over, others));
    eventually("the tables were empty", || status()["index"]["used"] == 0);
    assert_eq!(late.write("uid_map", range(base + 5000, 10)), Ok(()));
}
