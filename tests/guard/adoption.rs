//! Namespaces that are older than the guard.

use isons_tests::{Userns, eventually};

use crate::fixture::{Keeper, REFUSED, ask, fresh, holding, let_the_dead_go, map_within, range, start, status, stop};

#[test]
fn namespaces_that_exist_at_the_start_count_however_they_are_held() {
    stop();
    let (shared, half) = (fresh(), fresh());
    let [first, second] = [(); 2].map(|()| holding(shared, 100));
    let child = first.child();
    map_within(&first, &child, &range(10, 10)).unwrap();
    let half_mapped = Userns::new();
    half_mapped.write("gid_map", range(half, 100)).unwrap();
    let keepers = Keeper::all();
    start(&[]);
    assert_eq!(status()["namespaces"]["used"], 7);

    assert_eq!(map_within(&first, &first.child(), &range(19, 10)), REFUSED);
    assert_eq!(Userns::new().write("gid_map", range(half, 1)), REFUSED);
    assert_eq!((half_mapped.write("uid_map", range(half, 100)), ask(half, 1)), (Ok(()), REFUSED));
    for (keeper, start) in keepers {
        assert_eq!(ask(start + 99, 1), REFUSED);
        drop(keeper);
        eventually("the range was free", || ask(start, 100).is_ok());
    }

    // Each of two that overlap holds the ids.
    drop(second);
    let_the_dead_go();
    assert_eq!(ask(shared, 1), REFUSED);
    drop((first, child, half_mapped));
    eventually("the tables were empty", || status()["index"]["used"] == 0);
}
