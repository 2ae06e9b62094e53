//! Debug information in each of its forms and places.

use plait_guest_tests::installed;
use plait_symbols::{Object, ObjectSources, Pattern};

use crate::Workshop;

const SOURCE: &str = "volatile long sink;
static inline __attribute__((always_inline)) void inner(void) { sink = 1; }
static inline __attribute__((always_inline)) void middle(void) { inner(); }
static __attribute__((noipa)) void outer(void) { middle(); }
int main(void) { outer(); }
";
const CHAIN: &str = "inner source.c:2, middle source.c:3, - source.c:4";
const LINE_ONLY: &str = "- source.c:2";
const SEPARATE: &str = "objcopy --only-keep-debug guest guest.debug; strip guest";
const LINK: &str = "objcopy --add-gnu-debuglink=guest.debug guest";
const ID: &str = "-Wl,--build-id=0xabcdef0123456789";
const OTHER_ID: &str = "-Wl,--build-id=0xabcdef0123456780";
const NO_ID: &str = "-Wl,--build-id=none";
const BY_ID: &str = "usr/lib/debug/.build-id/ab/cdef0123456789.debug";

fn compile(options: &str, output: &str) -> String {
    format!("gcc -O1 -g -fcf-protection=none {options} source.c -o {output}")
}

/// Gives the address of `outer` too.
fn build(options: &str, then: &str) -> (Workshop, u64) {
    let workshop = Workshop::with("source.c", SOURCE);
    workshop.run(&compile(options, "guest"));
    let outer = workshop.address_of("outer");
    workshop.run(then);
    (workshop, outer)
}

fn describe(sources: &mut ObjectSources, address: u64) -> String {
    let frames = sources.frames_at(address).into_iter().map(|frame| {
        let file = frame.file.as_deref().and_then(|file| file.rsplit('/').next()).unwrap_or("-");
        format!("{} {file}:{}", frame.function.as_deref().unwrap_or("-"), frame.line)
    });
    frames.collect::<Vec<_>>().join(", ")
}

fn check(options: &str, then: &str, expected: &str) {
    let (workshop, outer) = build(options, then);
    let mut sources = ObjectSources::open(&workshop.path("guest")).unwrap();
    assert_eq!(describe(&mut sources, outer), expected, "{options}; {then}");
    let (object, is_found) = (workshop.object(), !expected.is_empty());
    assert_eq!(
        [sources.has_debug_info(), object.has_lines(), object.name_at(outer) == "outer"],
        [is_found; 3],
        "{then}"
    );
    assert_eq!(object.line_at(outer).map(|source| source.line), is_found.then_some(2));
}

fn move_debug_file(to: &str) -> String {
    format!("mkdir -p $(dirname {to}); mv guest.debug {to}")
}

#[test]
fn sections_are_unpacked() {
    let zstd = "objcopy --compress-debug-sections=zstd guest";
    for (options, then, is_compressed) in
        [("", "", false), ("-gz=zlib", "", true), ("-gz=zlib-gnu", "", true), ("", zstd, true)]
    {
        let (workshop, outer) = build(options, then);
        let mut sources = ObjectSources::open(&workshop.path("guest")).unwrap();
        assert_eq!(
            (sources.is_compressed(), &*describe(&mut sources, outer)),
            (is_compressed, CHAIN),
            "{options}{then}"
        );
    }
}

#[test]
fn separate_files_are_found_and_stale_ones_refused() {
    check(ID, &format!("{SEPARATE}; {}", move_debug_file(BY_ID)), CHAIN);
    check(ID, &format!("{SEPARATE}; {}; {}", compile(OTHER_ID, "guest.debug"), move_debug_file(BY_ID)), "");
    for place in [".debug/guest.debug", "usr/lib/debug/guest.debug"] {
        check(ID, &format!("{SEPARATE}; {LINK}; {}", move_debug_file(place)), CHAIN);
    }
    check(ID, &format!("{SEPARATE}; {LINK}; {}", compile(OTHER_ID, "guest.debug")), "");
    check(NO_ID, &format!("{SEPARATE}; {LINK}"), CHAIN);
    check(NO_ID, &format!("{SEPARATE}; {LINK}; {}", compile(NO_ID, "guest.debug")), "");
}

#[test]
fn a_debuginfod_cache_is_searched() {
    const INNER_RUN: &str = "PLAIT_TEST_DEBUGINFOD_CACHE";
    if let Ok(cache) = std::env::var(INNER_RUN) {
        return check(
            ID,
            &format!("{SEPARATE}; {}", move_debug_file(&format!("{cache}/abcdef0123456789/debuginfo"))),
            CHAIN,
        );
    }
    // The environment can only be set safely for a new process.
    for (variable, cache) in
        [("DEBUGINFOD_CACHE_PATH", ""), ("XDG_CACHE_HOME", "debuginfod_client"), ("HOME", ".cache/debuginfod_client")]
    {
        let base = tempfile::tempdir().unwrap();
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        again.arg("a_debuginfod_cache_is_searched").env(variable, base.path()).env(INNER_RUN, base.path().join(cache));
        assert!(String::from_utf8_lossy(&again.output().unwrap().stdout).contains("ok. 1 passed"), "{variable}");
    }
}

#[test]
fn what_dwz_moved_is_found() {
    if !installed("dwz") {
        return;
    }
    for (version, options) in
        [("-gdwarf-4", "-m $PWD/common"), ("-gdwarf-5", "-m common"), ("-gdwarf-5", "-5 -m common")]
    {
        let share = format!("cp guest twin; dwz {options} guest twin");
        check(version, &share, CHAIN);
        let another = format!("{}; cp a b; dwz {options} a b", compile("-Dinner=other -Dmiddle=centre", "a"));
        let (workshop, outer) = build(version, &format!("{share}; {another}"));
        let stale = describe(&mut ObjectSources::open(&workshop.path("guest")).unwrap(), outer);
        assert!(stale.starts_with(LINE_ONLY), "{stale}");
    }
}

#[test]
fn split_units_are_found_by_their_id() {
    for version in ["-gdwarf-4 -gsplit-dwarf", "-gdwarf-5 -gsplit-dwarf"] {
        check(version, "", CHAIN);
        check(
            version,
            &format!("{}; mv other*.dwo guest*.dwo", compile(&format!("{version} -Dinner=stale"), "other")),
            LINE_ONLY,
        );
    }
    check("-gdwarf-4 -gsplit-dwarf", "dwp -e guest; rm *.dwo", CHAIN);
}

#[test]
fn embedded_symbols_are_read() {
    if installed("xz") {
        let embed = format!("{SEPARATE}; xz guest.debug; objcopy --add-section .gnu_debugdata=guest.debug.xz guest");
        let (workshop, outer) = build("", &embed);
        assert_eq!(workshop.object().name_at(outer), "outer");
    }
}

#[test]
fn files_are_read_after_they_are_deleted() {
    let (workshop, outer) = build(ID, &format!("{SEPARATE}; {LINK}"));
    let function = workshop.object().function_at(outer);
    let mut sources = ObjectSources::open(&workshop.path("guest")).unwrap();
    drop(workshop);
    let mut sources = std::thread::spawn(|| {
        sources.load();
        sources
    })
    .join()
    .unwrap();
    assert_eq!(describe(&mut sources, outer), CHAIN);
    let code = sources.read_code(function).unwrap();
    assert!(matches!(code[..], [0x48, 0xc7, 0x05, _, _, _, _, 1, 0, 0, 0, 0xc3]), "{code:x?}");
    assert_eq!((sources.read_code(1 << 40..u64::MAX), sources.frames_at(u64::MAX)), (None, Vec::new()));
}

#[test]
fn damage_causes_no_panic() {
    let (workshop, outer) = build("", "");
    let (whole, path) = (std::fs::read(workshop.path("guest")).unwrap(), workshop.path("damaged"));
    for at in (0..whole.len() - 8).step_by(8).filter(|&at| whole[at..at + 8] != [0; 8]) {
        let mut bytes = whole.clone();
        bytes[at..at + 8].fill(0xff);
        std::fs::write(&path, bytes).unwrap();
        Object::open(&path).map(|object| (object.name_at(outer), object.functions_matching(&Pattern::source("*"))));
        ObjectSources::open(&path).map(|mut sources| (sources.frames_at(outer), sources.read_code(outer..u64::MAX)));
    }
}
