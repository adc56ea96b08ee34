//! Reading one table of an SQLite database, which any user may have written.

const MAGIC: &[u8] = b"SQLite format 3\0";
/// The first page starts with the file's header.
const FILE_HEADER: usize = 100;
const INTERIOR: u8 = 5;
const LEAF: u8 = 13;
/// The page of the table that lists the others. Its columns are type, name, table, first page and SQL.
const SCHEMA: usize = 1;
/// Bounds the memory that a file of tiny rows can cost.
const MOST_ROWS: usize = 100_000;

/// The bytes of each column.
pub(super) type Row = Vec<Vec<u8>>;

/// `None` if the database is damaged or lacks the table.
pub(super) fn rows(database: &[u8], table: &str) -> Option<Vec<Row>> {
    let mut reader = Reader::new(database)?;
    let schema = reader.rows(SCHEMA)?;
    let entry = schema.iter().find(|row| row.get(1).is_some_and(|name| name == table.as_bytes()))?;
    reader.rows(number(entry.get(3)?))
}

struct Reader<'a> {
    database: &'a [u8],
    page_size: usize,
    /// A page's size, less what extensions reserve at its end.
    usable: usize,
    /// The bytes still to be read. It ends the walk of a file whose pages or cells refer to each other.
    budget: usize,
}

impl<'a> Reader<'a> {
    fn new(database: &'a [u8]) -> Option<Self> {
        let header = database.get(..FILE_HEADER).filter(|header| header.starts_with(MAGIC))?;
        let page_size = match number(&header[16..18]) {
            1 => 65536,
            size => size,
        };
        let usable = page_size.checked_sub(header[20].into()).filter(|&usable| usable >= 480)?;
        // A sound file's bytes are counted at most twice, as a page and as a row.
        Some(Self { database, page_size, usable, budget: 2 * database.len() })
    }

    fn page(&mut self, number: usize) -> Option<&'a [u8]> {
        self.budget = self.budget.checked_sub(self.page_size)?;
        self.database.get(number.checked_sub(1)?.checked_mul(self.page_size)?..)?.get(..self.usable)
    }

    fn rows(&mut self, first_page: usize) -> Option<Vec<Row>> {
        let mut rows = Vec::new();
        let mut pending = vec![first_page];
        while let Some(next) = pending.pop() {
            let page = self.page(next).filter(|_| rows.len() + pending.len() < MOST_ROWS)?;
            let header = &page[if next == SCHEMA { FILE_HEADER } else { 0 }..];
            let offsets = match header[0] {
                INTERIOR => &header[12..],
                LEAF => &header[8..],
                _ => return None,
            };
            for offset in offsets.get(..2 * number(&header[3..5]))?.chunks(2) {
                let cell = page.get(number(offset)..)?;
                match header[0] {
                    INTERIOR => pending.push(number(cell.get(..4)?)),
                    _ => rows.push(columns(&self.record(cell)?)?),
                }
            }
            pending.extend((header[0] == INTERIOR).then(|| number(&header[8..12])));
        }
        Some(rows)
    }

    /// A long record starts in its cell, and goes on in a chain of pages.
    fn record(&mut self, mut cell: &'a [u8]) -> Option<Vec<u8>> {
        let length = varint(&mut cell)?;
        let _row_id = varint(&mut cell)?;
        self.budget = self.budget.checked_sub(length)?;
        let most = self.usable - 35;
        if length <= most {
            return cell.get(..length).map(<[u8]>::to_vec);
        }
        let least = (self.usable - 12) * 32 / 255 - 23;
        let in_cell = Some(least + (length - least) % (self.usable - 4)).filter(|&it| it <= most).unwrap_or(least);
        let mut record = cell.get(..in_cell)?.to_vec();
        let mut link = cell.get(in_cell..in_cell + 4)?;
        while record.len() < length {
            let (next, contents) = self.page(number(link))?.split_at(4);
            record.extend(contents);
            link = next;
        }
        record.truncate(length);
        Some(record)
    }
}

/// The first few are all that any caller needs.
fn columns(record: &[u8]) -> Option<Row> {
    const MOST: usize = 8;
    let (mut types, mut values) = record.split_at_checked(varint(&mut &*record)?)?;
    let _header_length = varint(&mut types)?;
    let mut row = Row::new();
    while !types.is_empty() && row.len() < MOST {
        let length = match varint(&mut types)? {
            integer @ 0..=4 => integer,
            5 => 6,
            6 | 7 => 8,
            8..=11 => 0,
            text_or_blob => (text_or_blob - 12) / 2,
        };
        row.push(values.split_off(..length)?.to_vec());
    }
    Some(row)
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

/// Takes a number of one to nine bytes from the start of `bytes`.
fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        number = number << 7 | usize::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
    }
    Some(number << 8 | usize::from(*bytes.split_off_first()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A database that SQLite itself has written.
    fn sample() -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let made = std::process::Command::new("sqlite3").arg(file.path()).arg(SAMPLE).status();
        assert!(made.expect("sqlite3 is missing; `cargo xtask setup` installs it").success());
        std::fs::read(file).unwrap()
    }

    /// Small pages, so that a few rows need an interior page and chains of overflow pages.
    const SAMPLE: &str = "
        PRAGMA page_size = 512;
        PRAGMA secure_delete = OFF;
        CREATE TABLE Other(a);
        CREATE TABLE Wanted(number INTEGER, letters TEXT);
        INSERT INTO Wanted SELECT value + 1, printf('%.*c', 40 * value, char(97 + value)) FROM generate_series(1, 30);
        DELETE FROM Wanted WHERE number % 7 = 1;";

    #[test]
    fn every_row_is_read_whole_and_no_deleted_one() {
        let sample = sample();
        let mut found = rows(&sample, "Wanted").unwrap();
        found.sort();
        let expected = (1..=30).filter(|n| n % 7 != 0).map(|n| vec![vec![n + 1], vec![b'a' + n; 40 * usize::from(n)]]);
        assert_eq!(found, expected.collect::<Vec<_>>());
        assert_eq!(rows(&sample, "Other"), Some(Vec::new()));
        assert_eq!(rows(&sample, "Absent"), None);
    }

    #[test]
    fn a_damaged_file_is_refused_or_read_but_never_followed_for_ever() {
        let sample = sample();
        let mut database = sample.clone();
        let mut refused = 0;
        // Headers and links lie at both ends of a page. Small values make links that lead back.
        for index in (0..sample.len()).filter(|&index| index < 128 || !(24..496).contains(&(index % 512))) {
            for value in [0, 1, 3, 0xff] {
                database[index] = value;
                refused += usize::from(rows(&database, "Wanted").is_none());
            }
            database[index] = sample[index];
        }
        assert!(refused > 100, "{refused}");
        assert!((0..sample.len() / 2).step_by(97).all(|length| rows(&sample[..length], "Wanted").is_none()));
    }
}
