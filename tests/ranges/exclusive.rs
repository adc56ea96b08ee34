//! `map check` knows what exclusive mode refuses.

use isons_tests::{Sysctl, Userns};

use crate::{forget_ranges, isons};

#[test]
fn map_check_agrees_with_the_kernel_at_each_level() {
    forget_ranges();
    let holder = Userns::new();
    holder.map("0 9000000 100").unwrap();
    for level in 0..3 {
        let _level = Sysctl::set("kernel.userns_exclusive", level);
        // Namespaces outlive their processes for a while, so each level has ids of its own.
        let free = 9_100_000 + 100 * level;
        for map in ["0:9000099:5".to_owned(), format!("0:{free}:5"), format!("0:{}:5,5:{}:5", free + 10, free + 20)] {
            let is_valid = isons(&format!("map check {map}")).status == 0;
            let written = Userns::new().map(&map.replace(':', " ").replace(',', "\n"));
            assert_eq!(is_valid, written.is_ok(), "{map} at level {level}");
        }
    }
}
