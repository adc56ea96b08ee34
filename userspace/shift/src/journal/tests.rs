use isons_idmap::Maps;
use tempfile::TempDir;

use super::*;

struct Setting {
    top: TempDir,
    journals: TempDir,
    maps: Maps,
}

impl Setting {
    fn new() -> Self {
        Self { top: TempDir::new().unwrap(), journals: TempDir::new().unwrap(), maps: Maps::default() }
    }

    fn request(&self) -> Request<'_> {
        Request {
            directory: self.top.path(),
            from: &self.maps,
            to: &self.maps,
            label: "",
            journals: self.journals.path(),
            dry_run: false,
            again: false,
            partial: false,
            allow_setuid: false,
            allow_system: false,
        }
    }

    fn try_open(&self) -> Result<Opened> {
        Journal::open(&Tree::open(self.top.path()).unwrap(), &self.request())
    }

    fn open(&self) -> Journal {
        self.try_open().unwrap().begin(&self.request()).unwrap().unwrap()
    }

    /// Which of the inodes 1 to 3 a journal of these bytes has, once the third has been added to it.
    fn found_after(&self, bytes: &[u8]) -> [bool; 3] {
        let path = self.open().path;
        fs::write(path, bytes).unwrap();
        self.open().record([(key(3), &ownership())]).unwrap();
        let journal = self.open();
        [1, 2, 3].map(|inode| journal.earlier(key(inode)).unwrap().inspect(|it| assert_eq!(*it, ownership())).is_some())
    }
}

fn key(inode: u64) -> Key {
    Key { device: 0, inode, birth: 9 }
}

fn ownership() -> Ownership {
    Ownership { uid: 1, gid: 2, mode: 0o4755, xattrs: [vec![3], vec![], vec![4, 5]] }
}

#[test]
fn a_journal_that_is_cut_or_garbled_at_any_byte_keeps_the_batches_before_that_and_takes_more() {
    let setting = Setting::new();
    let journal = setting.open();
    let [first, second] = [1, 2].map(|inode| {
        let start = journal.file.metadata().unwrap().len() as usize;
        journal.record([(key(inode), &ownership())]).unwrap();
        start
    });
    let whole = fs::read(&journal.path).unwrap();
    drop(journal);
    for length in (0..=whole.len()).step_by(3).chain([second - 1, second, whole.len() - 1, whole.len()]) {
        let expected = [length >= second, length == whole.len(), true];
        assert_eq!(setting.found_after(&whole[..length]), expected, "cut at {length}");
        if (first..whole.len()).contains(&length) {
            let mut garbled = whole.clone();
            garbled[length] ^= 0x42;
            assert_eq!(setting.found_after(&garbled), expected, "garbled at {length}");
        }
    }
}

#[test]
fn a_journal_of_version_1_is_carried_on_and_one_of_a_later_version_is_refused() {
    let record = |inode: u8| {
        let key = [[0; 8], [inode, 0, 0, 0, 0, 0, 0, 0], [9, 0, 0, 0, 0, 0, 0, 0]].concat();
        [&key[..], b"\x01\0\0\0\x02\0\0\0\xed\x09\0\0\x01\0\0\0\x03\0\0\0\0\x02\0\0\0\x04\x05"].concat()
    };
    let header = b"isons shift journal 1\n\0\0\0\0\0\0\0\0\0\x03\0\0\0\n\n\n\0\0\0\0";
    let released = [&header[..], b"\x01\x33\0\0\0", &record(1), b"\0\x33\0\0\0", &record(2)].concat();
    let setting = Setting::new();
    assert_eq!(setting.found_after(&released), [true; 3]);
    assert_eq!(setting.found_after(&released[..released.len() - 1]), [true, false, true]);

    let path = setting.open().path;
    fs::write(path, "isons shift journal 3\n").unwrap();
    assert!(matches!(setting.try_open(), Err(Error::BadJournal(_))));
}
