//! The parser, against a reader that takes a line at a time as the kernel does.

use fastrand::Rng;
use isons_ebpf_common::{Extent, MAX_EXTENTS, Map, Parser};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

const SPACES: [u8; 6] = *b" \t\x0b\x0c\r\xa0";

fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap()
}

fn model(text: &[u8]) -> Option<Vec<Extent>> {
    let number = |word: &[u8]| {
        // The kernel's number has 64 bits and wraps, and the extent keeps the lower 32.
        let digit =
            |value: u64, byte: &u8| Some(value.wrapping_mul(10).wrapping_add(char::from(*byte).to_digit(10)?.into()));
        word.iter().try_fold(0, digit).map(|value| value as u32)
    };
    let extent = |line: &[u8]| {
        let words = line.split(|byte| SPACES.contains(byte)).filter(|word| !word.is_empty());
        let [inside, outside, count] = words.map(number).collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(Extent { inside, outside, count })
    };
    let text = until_nul(text);
    let lines = text.strip_suffix(b"\n").unwrap_or(text).split(|&byte| byte == b'\n');
    lines.map(extent).collect::<Option<Vec<_>>>().filter(|extents| extents.len() <= MAX_EXTENTS)
}

/// Parses `text` as written, and as the kernel leaves it, with NULs for newlines.
fn parse(text: &[u8]) -> Option<Vec<Extent>> {
    let [written, left] = [b'\n', 0].map(|newline| {
        let (mut parser, mut map) = (Parser::default(), Map::EMPTY);
        until_nul(text).iter().for_each(|&byte| parser.feed(if byte == b'\n' { newline } else { byte }, &mut map));
        parser.finish(&mut map).then(|| map.extents[..map.len as usize].to_vec())
    });
    assert_eq!(written, left);
    written
}

/// A number with zeros before it and bits above the 32nd, and spaces around it.
fn spelled(value: u32) -> impl Strategy<Value = Vec<u8>> {
    let high = prop_oneof![Just(0), any::<u64>()];
    (vec(select(&SPACES[..]), 0..3), 0..4_usize, high, select(&SPACES[..])).prop_map(
        move |(before, zeros, high, after)| {
            let digits = format!("{}{}", "0".repeat(zeros), u128::from(high) << 32 | u128::from(value));
            [&before, digits.as_bytes(), &[after]].concat()
        },
    )
}

fn line() -> impl Strategy<Value = (Extent, Vec<u8>)> {
    any::<[u32; 3]>().prop_flat_map(|numbers @ [inside, outside, count]| {
        numbers.map(spelled).prop_map(move |words| (Extent { inside, outside, count }, words.concat()))
    })
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn any_spelling_of_a_map_reads_as_that_map(
        lines in vec(line(), 1..8),
        end in select(vec![&b""[..], b"\n", b"\0", b"\n\0 1 2 3", b"\0\nx"]),
    ) {
        let (extents, lines): (Vec<_>, Vec<_>) = lines.into_iter().unzip();
        let text = [&lines.join(&b'\n'), end].concat();
        prop_assert_eq!(parse(&text), Some(extents));
    }
}

#[test]
fn a_map_holds_340_extents() {
    let text = |lines| (0..lines).map(|id| format!("{id} {id} 1\n")).collect::<String>();
    assert_eq!(parse(text(340).as_bytes()).map(|extents| extents[339].outside), Some(339));
    assert_eq!(parse(text(341).as_bytes()), None);
}

#[test]
fn fuzzed_text_reads_as_the_model_reads_it() {
    const BYTES: &[u8] = b"0123456789  \t\x0b\x0c\r\xa0\n\n\0+-x\x85\x1c\xff";
    let mut rng = Rng::with_seed(1);
    let mut corpus = vec![b"0 100000 65536\n".to_vec(), b"0 1000 1\n1 4294967290 5".to_vec()];
    let mut verdicts = [0; 2];
    for _ in 0..50_000 {
        let mut text = rng.choice(&corpus).unwrap().clone();
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..=text.len());
            let (removed, added) = match rng.u8(..8) {
                0 => (0, rng.choice(&corpus).unwrap().clone()),
                1 => (1, vec![rng.u8(..)]),
                2 | 3 => (rng.usize(..4), Vec::new()),
                _ => (rng.usize(..2), vec![*rng.choice(BYTES).unwrap()]),
            };
            text.splice(at..text.len().min(at + removed), added);
        }
        let expected = model(&text);
        assert_eq!(parse(&text), expected, "{}", text.escape_ascii());
        verdicts[usize::from(expected.is_some())] += 1;
        if expected.is_some() && text.len() < 100 {
            corpus.push(text);
        }
    }
    assert!(verdicts.iter().all(|&count| count > 10_000), "{verdicts:?}");
}
