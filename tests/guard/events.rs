//! Explanations: `isons events` and `isons who`.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use isons_tests::{Userns, eventually, isons, spawn};
use serde_json::json;

use crate::fixture::{
    REFUSED, apart, ask, ensure, event_of, events, fresh, holding, join_cgroup, map_from, range, status,
};

#[test]
fn a_refusal_names_the_writer_the_range_the_holder_and_its_owner() {
    ensure(&[]);
    let start = fresh();
    let (holder, rival) = (Userns::owned_by(1000), Userns::owned_by(1001));
    map_from("/holder.service", &holder, &range(start, 100)).unwrap();
    let verdict = apart(|| {
        join_cgroup("/rival\x1b.service");
        nix::sys::prctl::set_name(c"red\x1b[31m\n").unwrap();
        fs::write("/tmp/writer", std::process::id().to_string()).unwrap();
        rival.write("gid_map", format!("0 {} 5\n5 {} 20", start + 500, start + 90))
    });
    assert_eq!(verdict, REFUSED);

    let event = event_of(&rival);
    let party = |namespace: &Userns, owner, start, count, cgroup| {
        let (inode, pid) = (namespace.inode(), namespace.pid().as_raw());
        json!({"start": start, "count": count, "inode": inode, "owner_uid": owner, "pid": pid, "cgroup": cgroup})
    };
    let writer: u32 = fs::read_to_string("/tmp/writer").unwrap().parse().unwrap();
    let expected = json!({
        "time": event["time"], "verdict": "refused", "reason": "overlap", "kind": "gid", "isolated": false,
        "writer": {"pid": writer, "uid": 0, "command": "red\\u{1b}[31m\\n"},
        "wanted": party(&rival, 1001, start + 90, 20, "/rival\\u{1b}.service"),
        "holder": party(&holder, 1000, start, 100, "/holder.service"),
    });
    assert_eq!(event, expected);

    let held = format!("{start}-{} is held by namespace {} (owner 1000", start + 99, holder.inode());
    let text = isons(&["events"]).ok();
    assert!(text.contains(&held) && !text.contains('\x1b'), "{text}");
}

#[test]
fn a_flood_from_one_user_is_counted_and_leaves_the_events_of_others() {
    ensure(&[]);
    let start = fresh();
    let (_holder, quiet, loud) = (holding(start, 1), Userns::owned_by(2000), Userns::owned_by(2001));
    let lost = status()["lost_events"].as_u64().unwrap();
    assert_eq!(quiet.write("uid_map", range(start, 1)), REFUSED);
    for _ in 0..300 {
        assert_eq!(loud.write("uid_map", range(start, 1)), REFUSED);
    }
    let events = events();
    let kept = [2000, 2001].map(|owner| events.iter().filter(|event| event["wanted"]["owner_uid"] == owner).count());
    assert_eq!((kept, status()["lost_events"].as_u64()), ([1, 256], Some(lost + 44)));
    isons(&["events"]).fails(0, &format!("{} events were lost", lost + 44));
}

#[test]
fn follow_prints_each_new_event_once() {
    ensure(&[]);
    let start = fresh();
    let _holder = holding(start, 10);
    let _follower = spawn(
        Command::new("isons")
            .args(["events", "--follow"])
            .stdout(File::create("/tmp/followed").unwrap())
            .stderr(Stdio::null()),
    );
    let count = |id| fs::read_to_string("/tmp/followed").unwrap().matches(&format!("refused uids {id}-{id} ")).count();
    for id in [start, start + 1] {
        assert_eq!(ask(id, 1), REFUSED);
        eventually("the event was printed", || count(id) != 0);
    }
    assert_eq!(count(start), 1);
}

#[test]
fn who_names_the_holder_of_an_id() {
    let (start, holder) = (fresh(), Userns::owned_by(1000));
    holder.write("uid_map", range(start, 100)).unwrap();
    let said = isons(&["who", &(start + 99).to_string()]).ok();
    let facts = [format!("namespace {}", holder.inode()), "1000".into(), format!("pid {}", holder.pid())];
    assert!(said.lines().count() == 1 && facts.iter().all(|fact| said.contains(fact)), "{said}");
    isons(&["who", &(start + 100).to_string()]).fails(1, "is not in use");
    isons(&["who", "--kind=gid", &start.to_string()]).fails(1, "is not in use");
}
