//! The manual's table of differences and the table of cases, side by side.

use std::collections::BTreeSet;

const PAGE: &str = include_str!("../../../docs/containers.md");
const TABLE: &str = include_str!("table.rs");

#[test]
fn every_difference_has_a_case_and_a_row() {
    let section = PAGE.split("\n## ").find(|section| section.starts_with("Differences from runc")).unwrap();
    let rows: Vec<_> = section.lines().filter_map(|line| line.strip_prefix("| ")).skip(2).collect();
    let named: BTreeSet<_> = TABLE.split("row: \"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(!rows.is_empty());
    for row in &rows {
        assert!(named.iter().any(|name| row.starts_with(name)), "no case has the row {row}");
    }
    for name in named {
        assert_eq!(rows.iter().filter(|row| row.starts_with(name)).count(), 1, "the rows that start with {name}");
    }
}
