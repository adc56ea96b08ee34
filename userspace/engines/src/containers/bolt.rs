//! The JSON in a bolt database, which keeps each value in one piece.

use serde_json::{Deserializer, Value};

/// Bounds the memory that a user's file can cost. A command line and its environment are far shorter.
const LARGEST_OBJECT: usize = 8 << 20;

/// Each object that begins with `start`. Free pages hold deleted ones, so the caller must check what still exists.
pub(super) fn objects<'a>(database: &'a [u8], start: &'a str) -> impl Iterator<Item = Value> + 'a {
    let mut rest = database;
    std::iter::from_fn(move || {
        loop {
            rest = &rest[rest.windows(start.len()).position(|window| window == start.as_bytes())?..];
            let mut values = Deserializer::from_slice(&rest[..rest.len().min(LARGEST_OBJECT)]).into_iter();
            let object = values.next()?.ok();
            rest = &rest[values.byte_offset().max(1)..];
            if object.is_some() {
                return object;
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_object_that_was_half_overwritten_hides_no_other() {
        let database = b"\0\xff{\"a\":[1,\0\0{\"a\":2}{\"b\":3}\x01{\"a\":{\"a\":4}}{\"a\"";
        assert_eq!(objects(database, "{\"a\"").collect::<Vec<_>>(), [json!({ "a": 2 }), json!({ "a": { "a": 4 } })]);
    }
}
