//! Compares what a command printed with what a page shows.
//!
//! Every line and every digit counts, but for the width of spaces and these: a namespace's inode, a pid after `pid` or
//! in `name[N]`, a timestamp, and the numbers in texts that a test lists as varying. A line `...` stands for any lines.

const ANY_LINES: &str = "...";

/// The inodes of namespaces start just above 0xF0000000, and the first few are just below.
const INODES: std::ops::Range<u64> = 4_026_531_000..4_027_000_000;

pub(crate) fn matches(shown: &[String], printed: &str, varying: &[&str]) -> bool {
    let said = |line: &&str| !line.trim().is_empty();
    let shown: Vec<_> = shown.iter().map(String::as_str).filter(said).collect();
    lines_match(&shown, &Vec::from_iter(printed.lines().filter(said)), varying)
}

fn lines_match(shown: &[&str], printed: &[&str], varying: &[&str]) -> bool {
    match (shown, printed) {
        ([], _) => printed.is_empty(),
        ([ANY_LINES, rest @ ..], _) => (0..=printed.len()).any(|skip| lines_match(rest, &printed[skip..], varying)),
        ([line, rest @ ..], [first, more @ ..]) => {
            line_matches(line, first, varying) && lines_match(rest, more, varying)
        }
        (_, []) => false,
    }
}

fn line_matches(shown: &str, printed: &str, varying: &[&str]) -> bool {
    let [shown, printed] = [shown, printed].map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
    let timestamps = shown.split([' ', '"']).filter(|word| is_timestamp(word));
    let spans = varying.iter().copied().chain(timestamps).flat_map(|text| shown.match_indices(text));
    let spans: Vec<_> = spans.map(|(start, text)| start..start + text.len()).collect();
    let (ours, theirs) = (pieces(&shown), pieces(&printed));
    ours.len() == theirs.len()
        && ours.iter().zip(&theirs).all(|(&(start, ours), &(_, theirs))| {
            let (Ok(shown_number), Ok(number)) = (ours.parse::<u64>(), theirs.parse::<u64>()) else {
                return ours == theirs;
            };
            let before = &shown[..start];
            let follows_a_name = before.strip_suffix('[').is_some_and(|name| name.ends_with(char::is_alphanumeric));
            ours == theirs
                || (INODES.contains(&shown_number) && INODES.contains(&number))
                || before.ends_with("pid ")
                || follows_a_name
                || spans.iter().any(|span| span.contains(&start) && start + ours.len() <= span.end)
        })
}

/// As `2026-12-21T09:14:03.512Z`.
fn is_timestamp(word: &str) -> bool {
    word.replace(|c: char| c.is_ascii_digit(), "0").starts_with("0000-00-00T00:00")
}

/// The runs of digits and the texts between them, each with its position.
fn pieces(line: &str) -> Vec<(usize, &str)> {
    let mut start = 0;
    let runs = line.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit());
    runs.map(|run| {
        start += run.len();
        (start - run.len(), &line[start - run.len()..start])
    })
    .collect()
}

#[test]
fn only_what_varies_may_differ() {
    let is_match = |shown: &str, printed| matches(&Vec::from_iter(shown.lines().map(Into::into)), printed, &["7 more"]);
    let event = "2026-12-21T09:14:03.512Z sh[61] pid 8 in user:[4026532145] maps 100 and 7 more";
    assert!(is_match(event, "2027-01-02T10:00:59.001Z  sh[7] pid 812 in user:[4026532999] maps 100 and 12 more\n"));
    assert!(is_match("a\n...\nd", "a\nb\nc\nd\n"));
    for (shown, printed) in [
        ("4000000000", "0"),
        ("user:[4026532145]", "user:[0]"),
        ("maps 100 and 7 more", "maps 101 and 7 more"),
        ("a b c d", "a b c e"),
        ("a", "a\nb"),
        ("a\nb", "a"),
        ("a\n...\nd", "a\nb"),
    ] {
        assert!(!is_match(shown, printed), "{shown:?} and {printed:?}");
    }
}
