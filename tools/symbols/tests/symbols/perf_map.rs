//! Following a map for perf while it is written.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

use plait_symbols::PerfMap;

fn following(path: &Path) -> PerfMap {
    let mut map = PerfMap::default();
    map.follow(path.to_owned(), SystemTime::now());
    map.refresh();
    map
}

fn append(map: &mut PerfMap, path: &Path, text: &str) {
    File::options().create(true).append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
    map.refresh();
}

#[test]
fn later_entries_replace_what_they_overlap() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("map");
    let mut map = following(&path);
    assert_eq!(map.at(5), (0..u64::MAX, None));
    append(&mut map, &path, "100 100 JS:*old a.js:1\nnonsense\n500 0 empty\nffffffffffffffff 9 wraps\n0x140 0x20 ne");
    assert_eq!(map.at(0x150), (0x100..0x200, Some((0x100, "JS:*old a.js:1"))));
    append(&mut map, &path, "w\n");
    assert_eq!(map.at(0xff), (0..0x100, None));
    assert_eq!(map.at(0x100), (0x100..0x140, Some((0x100, "JS:*old a.js:1"))));
    assert_eq!(map.at(0x150), (0x140..0x160, Some((0x140, "new"))));
    assert_eq!(map.at(0x160), (0x160..0x200, Some((0x100, "JS:*old a.js:1"))));
    assert_eq!(map.at(0x500), (0x200..u64::MAX, None));
    append(&mut map, &path, "f0 80 wide\n");
    assert_eq!(map.at(0x150), (0xf0..0x170, Some((0xf0, "wide"))));
}

#[test]
fn a_file_that_is_written_afresh_is_read_from_its_start() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("map");
    let mut map = following(&path);
    for (text, name) in [("10 8 first\n", "first"), ("10 8 b\n", "b"), ("10 8 longer\n20 8 more\n", "longer")] {
        std::fs::write(&path, text).unwrap();
        map.refresh();
        assert_eq!(map.at(0x10).1, Some((0x10, name)));
    }
    map.follow(directory.path().to_owned(), SystemTime::now());
    map.refresh();
    assert_eq!(map.at(0x20).1, Some((0x20, "more")));
}

#[test]
fn what_an_earlier_process_left_is_ignored() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "10 8 stale\n").unwrap();
    file.as_file().set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    let mut map = following(file.path());
    assert_eq!(map.at(0x10).1, None);
    append(&mut map, file.path(), "20 8 fresh\n");
    assert_eq!([map.at(0x10).1, map.at(0x20).1], [None, Some((0x20, "fresh"))]);
}
