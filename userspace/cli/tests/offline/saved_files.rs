//! Files as people's editors save them give the same result as clean ones.

use crate::root::Root;

const CLEAN: &str = "alice:100000:65536\nbob:200000:65536\n";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// `text` saved in each way, with the words by which `subid check` names that way.
pub(crate) fn saved(text: &str) -> Vec<(Vec<u8>, &'static str)> {
    let crlf = text.replace('\n', "\r\n");
    vec![
        (crlf.clone().into(), "CRLF"),
        (text.replace('\n', "\r").into(), "CR alone"),
        (format!("\u{feff}{text}").into(), "byte-order mark"),
        (format!("\u{feff}{crlf}").into(), "byte-order mark"),
        (utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes), "UTF-16"),
        (utf16(&format!("\u{feff}{text}"), u16::to_be_bytes), "UTF-16"),
        (format!(" \t{text}").into(), "leading space"),
        (text.replace('\n', " \n").into(), "trailing space"),
        (text.replace('\n', "\u{a0}\n").into(), "trailing space"),
    ]
}

#[test]
fn entries_that_shadow_misses_are_read_reported_and_repaired() {
    let expected = Root::new(CLEAN).json("subid list");
    let mut files = saved(CLEAN);
    files.push((CLEAN.replace(':', " : ").into(), "next to a colon"));
    for (bytes, cause) in files {
        let root = Root::new(&bytes);
        assert_eq!(root.json("subid list"), expected, "{cause}");
        root.ok("map fakeroot alice --kind uid").says(&["1 100000 65536\n", "newuidmap will ignore", cause]);
        root.refused("subid check").says(&["subuid:1", "subgid:1", cause, "--fix"]);
        assert_eq!(root.json("subid check --fix")["changed"], true);
        root.assert_subid(CLEAN);
        assert_eq!(std::fs::read(root.path("etc/subuid-")).unwrap(), bytes);
        assert_eq!(root.json("subid check --fix")["changed"], false);
    }
}

#[test]
fn a_repair_keeps_comments_and_the_disabled_mark() {
    let root = Root::new("# top\r\n!alice:100000:65536 # on leave\r\nbob:0289000:0x10000\n");
    root.ok("subid check --fix");
    root.assert_subid("# top\n# on leave\n!alice:100000:65536\nbob:289000:0x10000\n");
}

#[test]
fn a_file_in_utf16_is_not_edited_until_it_is_converted() {
    let bytes = utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes);
    let root = Root::new(CLEAN).with("etc/subgid", &bytes);
    root.refused("subid add carol").says(&["/etc/subgid", "UTF-16", "--fix"]);
    assert_eq!(root.read("etc/subuid"), CLEAN);
    assert_eq!(std::fs::read(root.path("etc/subgid")).unwrap(), bytes);
}

#[test]
fn utf16_without_a_byte_order_mark_is_refused_by_name() {
    for (file, text, command) in [
        ("etc/subuid", CLEAN, "subid add carol"),
        ("etc/subgid", CLEAN, "subid check --fix"),
        ("etc/passwd", "erin:x:165540:165540::/:\n", "range free"),
        ("etc/group", "erin:x:165540:\n", "range free"),
        ("raw", "both 44 44\n", "map compose --base 150:100 --raw raw --kind uid"),
        ("lxc.conf", "lxc.idmap = u 0 100000 65536\n", "map convert @lxc.conf --format podman"),
        ("policy.toml", "version = 1\n", "guard check policy.toml"),
    ] {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes].map(|unit| utf16(text, unit)) {
            let root = Root::new(crate::root::POOL).with(file, &bytes);
            root.refused(command).says(&[file, "UTF-16 without a byte-order mark"]);
            assert_eq!(std::fs::read(root.path(file)).unwrap(), bytes);
        }
    }
}

#[test]
fn an_edit_keeps_bytes_that_are_not_text() {
    let others = b"\xef\xbb\xbf# caf\xe9\r\n\0\0\n";
    let root = Root::new([others, CLEAN.as_bytes()].concat());
    root.ok("subid remove alice");
    assert_eq!(std::fs::read(root.path("etc/subuid")).unwrap(), [&others[..], b"bob:200000:65536\n"].concat());
}

#[test]
fn raw_lines_and_parent_maps_read_the_same_however_they_were_saved() {
    let mut raws = saved("# for www-data\n\nUID\t33   33\nBoth 44 44 # video\n");
    raws.push((b"uid 33 33 # caf\xe9\nboth 44 44".into(), "Latin-1, no final newline"));
    let parents = saved("0 5000 200\n200 9000 100\n");
    for ((raw, _), (parent, _)) in raws.iter().zip(parents.iter().cycle()) {
        let root = Root::new("").with("raw", raw).with("parent", parent);
        root.ok("map compose --base 150:100 --raw raw --parent parent --kind uid")
            .prints("0 150 33\n33 33 1\n34 184 10\n44 44 1\n45 195 5\n50 200 50\n");
    }
}
