//! The examples in the manual print what it says they do.

use crate::root::Root;

#[test]
fn the_examples_in_the_page_on_ranges_are_true() {
    follow(include_str!("../../../../docs/ranges.md"));
}

#[test]
fn the_examples_in_the_page_on_maps_are_true() {
    follow(include_str!("../../../../docs/maps.md"));
}

fn follow(page: &str) {
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let steps = blocks.flat_map(|block| block.strip_prefix("$ ").unwrap().split("\n$ "));
    let (mut root, mut commands) = (Root::new(""), 0);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let shown = shown.trim_end();
        match command.split_once(' ').unwrap() {
            // What the page shows of a file is what the later commands find in it.
            ("cat", files) => {
                for file in files.split(' ') {
                    root = root.with(file.trim_start_matches('/'), format!("{shown}\n"));
                }
            }
            ("isons", arguments) => {
                let ran = root.run(arguments);
                assert_eq!((ran.stderr + &ran.stdout).trim_end(), shown, "{command}");
                commands += 1;
            }
            _ => panic!("cannot run `{command}`"),
        }
    }
    assert!(commands >= 7);
}
