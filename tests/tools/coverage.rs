//! `examples/coverage.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use plait_guest_tests::native_path;

use crate::{EVERY_ENGINE, EVERY_WAY, Text, assert_same, forking_guests, guest, run_tool, symbol};

/// For each module's path, the addresses of the bytes that are covered.
fn coverage(options: &str, command: &[&Path]) -> BTreeMap<String, BTreeSet<u64>> {
    let file = run_tool("coverage", options, command);
    let mut rest = &file[..];
    let mut line = || {
        let line = rest.split_off(..=rest.iter().position(|&byte| byte == b'\n').unwrap()).unwrap();
        str::from_utf8(line).unwrap().trim_end()
    };
    assert_eq!([line(), line()], ["DRCOV VERSION: 2", "DRCOV FLAVOR: plait"]);
    let count = line().strip_prefix("Module Table: version 2, count ").unwrap().parse().unwrap();
    assert_eq!(line(), "Columns: id, base, end, entry, checksum, timestamp, path");
    let mut modules = Vec::new();
    for id in 0..count {
        let columns: Vec<_> = line().splitn(7, ", ").collect();
        assert_eq!(columns[0].parse(), Ok(id));
        let [base, end] = [1, 2].map(|index| u64::from_str_radix(&columns[index][2..], 16).unwrap());
        modules.push((columns[6].to_owned(), base..end));
    }
    let blocks: usize = line().strip_prefix("BB Table: ").unwrap().strip_suffix(" bbs").unwrap().parse().unwrap();
    assert_eq!(rest.len(), 8 * blocks);

    let mut covered: BTreeMap<String, BTreeSet<u64>> = BTreeMap::new();
    for block in rest.chunks(8) {
        let (path, range) = &modules[usize::from(u16::from_le_bytes([block[6], block[7]]))];
        let start = range.start + u64::from(u32::from_le_bytes(block[..4].try_into().unwrap()));
        let end = start + u64::from(u16::from_le_bytes([block[4], block[5]]));
        assert!(start < end && end <= range.end);
        covered.entry(path.clone()).or_default().extend(start..end);
    }
    covered
}

fn key(program: &Path) -> String {
    program.canonicalize().unwrap().to_str().unwrap().into()
}

#[test]
fn it_has_just_the_bytes_that_the_real_cpu_runs() {
    let program = guest("accesses_come_in_every_form");
    let text = Text::of(&program);
    let path = BTreeSet::from_iter(native_path(&mut Command::new(&program)));
    let expected: Vec<_> = path.into_iter().flat_map(|address| address..text.instruction(address).next_ip()).collect();
    for options in EVERY_WAY {
        let covered = coverage(options, &[&program]).remove(&key(&program)).unwrap();
        assert_same(&Vec::from_iter(covered), &expected, options);
    }
}

#[test]
fn it_follows_threads_forks_and_another_program() {
    let [program, other] = forking_guests();
    let functions = ["main", "store_in_main", "store_in_thread", "store_in_child", "store_after_exec", "never_runs"];
    for options in EVERY_ENGINE {
        let covered = coverage(options, &[&program, &other]);
        let ran = |file: &Path| functions.map(|name| covered[&key(file)].contains(&symbol(file, name).start));
        assert_eq!(ran(&program), [true, true, true, true, false, false], "{options}");
        assert_eq!(ran(&other), [true, false, false, false, true, false], "{options}");
        assert!(covered.keys().any(|path| path.contains("/libc.so")), "{:?}", covered.keys());
    }
}
