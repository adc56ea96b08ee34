//! Ids, ranges, maps and their text forms.
