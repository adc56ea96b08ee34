//! Every form of a map: what is printed reads back equal, and no input panics.

use isons_idmap::written::{Format, Remark, WrittenMap};
use isons_idmap::{Extent, IdKind, IdMap, Maps};
use proptest::prelude::*;

use crate::fuzz::{is_inert, near};

const SAMPLES: [&str; 8] = [
    "  0 1000 1\n  1 100000 65536\n",
    "u:0:1000:1,b:1:100000:65536\ng 0 5 1\n",
    "lxc.include = /a\nlxc.idmap = u 0 0x10 010\nlxc.idmap = 'g 0 100000 65536'\n",
    "unprivileged: 1\nlxc.idmap: u 0 100000 65536\n[snap]\n",
    "run --uidmap=0:1000 \\\n --gidmap 0:100000:65536\n",
    r#"'[{"Isuid":true,"Isgid":true,"Hostid":100000,"Nsid":10,"Maprange":65536}]'"#,
    "config:\n  volatile.idmap.current: '[{\"Isuid\":true,\n \"Hostid\":7,\"Nsid\":0,\"Maprange\":9}]'\n  volatile.idmap.next: \"[]\"\n",
    "{\"linux\": {\"uidMappings\": [\n{\"containerID\": 0, \"hostID\": 100000, \"size\": 65536}]}}",
];

fn read(bytes: impl AsRef<[u8]>) -> Result<WrittenMap, Remark> {
    WrittenMap::read("m", bytes.as_ref(), &|_| Ok(vec![("included".into(), b"lxc.idmap = g 70000 1 1".into())]))
}

/// Near both ends of the id space, so that extents often touch or leave it.
fn numbers() -> impl Strategy<Value = [u64; 3]> {
    let id = || prop_oneof![4 => 0..60u64, 1 => 4_294_967_280..4_294_967_300u64];
    (id(), id(), 0..9u64).prop_map(<[u64; 3]>::from)
}

fn extent<K: IdKind>([inside, outside, count]: [u64; 3]) -> Option<Extent<K>> {
    Extent::new(inside.try_into().ok()?, outside.try_into().ok()?, count.try_into().ok()?).ok()
}

fn map<K: IdKind>() -> impl Strategy<Value = IdMap<K>> {
    prop::collection::vec(numbers(), 1..6).prop_filter_map("no map", |extents| {
        IdMap::new(extents.into_iter().filter_map(extent)).ok().filter(|map| !map.is_empty())
    })
}

proptest! {
    #![proptest_config(super::seeded(1500))]

    #[test]
    fn every_form_reads_back_as_the_map_that_was_printed(uid in map(), gid in map()) {
        let maps = Maps { uid, gid };
        let mut texts: Vec<_> = Format::NAMED.iter().map(|(_, format)| format.print(&maps)).collect();
        let [lxc, lxd, oci] = [Format::Lxc, Format::Lxd, Format::Oci].map(|format| format.print(&maps));
        let argument = Vec::from_iter(WrittenMap::from(&maps).extents().iter().map(ToString::to_string)).join(",");
        prop_assert_eq!(&argument.parse::<WrittenMap>().unwrap().maps().unwrap(), &maps);
        texts.extend([
            lxc.repeat(2).replace(" =", ":"),
            format!("volatile.idmap.current: '{}'", lxd.trim()),
            format!("{{\"linux\": {oci}}}"),
            argument,
        ]);
        for text in texts {
            prop_assert_eq!(&read(&text).unwrap().maps().unwrap(), &maps, "{}", text);
        }
        let both = read(maps.uid.to_string()).unwrap().maps().unwrap();
        prop_assert_eq!((both.gid.to_string(), both.uid), (maps.uid.to_string(), maps.uid));
    }

    #[test]
    fn a_map_has_faults_just_if_a_comparison_of_every_pair_finds_one(extents in prop::collection::btree_set(numbers(), 1..6)) {
        let text: String = extents.iter().map(|[inside, outside, count]| format!("u {inside} {outside} {count}\n")).collect();
        let is_valid = |[inside, outside, count]: &[u64; 3]| *count > 0 && inside.max(outside) + count <= u32::MAX.into();
        let clash = |a: &[u64; 3], b: &[u64; 3]| a != b && (0..2).any(|side| a[side] < b[side] + b[2] && b[side] < a[side] + a[2]);
        let is_guilty = |a| !is_valid(a) || extents.iter().any(|b| is_valid(b) && clash(a, b));
        let written = read(text).unwrap();
        let faults = written.faults();
        prop_assert_eq!(faults.is_empty(), !extents.iter().any(is_guilty));
        prop_assert_eq!(faults.is_empty(), written.maps().is_ok());
        for fault in faults {
            prop_assert!(is_guilty(extents.iter().nth(fault.place.line.unwrap() - 1).unwrap()), "{}", fault);
        }
    }
}

proptest! {
    #![proptest_config(super::seeded(12_000))]

    #[test]
    fn any_input_gives_a_map_that_reads_back_or_a_harmless_message(
        bytes in prop::sample::select(&SAMPLES[..]).prop_flat_map(near),
    ) {
        for result in [read(&bytes), String::from_utf8_lossy(&bytes).parse()] {
            let written = match result {
                Ok(written) => written,
                Err(error) => {
                    prop_assert!(is_inert(&error), "{:?}", error);
                    continue;
                }
            };
            prop_assert!([&written.faults(), written.warnings(), written.repeats()].concat().iter().all(is_inert));
            if let Ok(maps) = written.maps() {
                prop_assert_eq!(read(Format::Lxd.print(&maps)).unwrap().maps().unwrap(), maps);
            }
        }
    }
}

#[test]
fn the_samples_that_are_damaged_are_maps_to_begin_with() {
    for sample in SAMPLES {
        assert!(!read(sample).unwrap().maps().unwrap().uid.is_empty(), "{sample}");
    }
}

#[test]
fn lxds_json_may_give_both_kinds_in_one_entry() {
    let maps = read(r#"[{"Isuid":true,"Isgid":true,"Hostid":1000,"Nsid":0,"Maprange":5}]"#).unwrap().maps().unwrap();
    assert_eq!([maps.uid.to_string(), maps.gid.to_string()], ["0 1000 5\n"; 2]);
    for bad in [r#"[{"Hostid":1,"Nsid":0,"Maprange":5}]"#, r#"[{"Isuid":true,"Hostid":-1,"Nsid":0,"Maprange":5}]"#] {
        assert!(read(bad).is_err(), "{bad}");
    }
}
