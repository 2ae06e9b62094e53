//! What plait says about programs that it cannot start.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use plait_guest_tests::{Guest, Transcript};
use plait_runtime::linux::OWN_FAILURE;

use crate::{CACHE, PLAIT, guest, shell};

/// Runs `command` under plait, beside an executable file `program` with these contents.
fn run_beside(contents: &[u8], command: &[&str]) -> Transcript {
    let directory = tempfile::tempdir().unwrap();
    // A descriptor open for writing in this process could be inherited by another test's child, and make the file busy.
    let (draft, program) = (directory.path().join("draft"), directory.path().join("program"));
    fs::write(&draft, contents).unwrap();
    assert!(Command::new("cp").args([&draft, &program]).status().unwrap().success());
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    Transcript::of(Command::new(PLAIT).args(["run", "--"]).args(command).current_dir(&directory))
}

#[track_caller]
fn assert_refused(run: Transcript, status: i32, cause: &str) {
    assert_eq!((run.ending.as_str(), run.stdout.as_str()), (format!("exit {status}").as_str(), ""), "{run:?}");
    assert!(run.stderr.starts_with("plait: ") && run.stderr.contains(cause), "{run:?}");
    assert_eq!(run.stderr.lines().count(), 1, "{run:?}");
}

fn patched(original: &[u8], at: usize, bytes: &[u8]) -> Vec<u8> {
    [&original[..at], bytes, &original[at + bytes.len()..]].concat()
}

#[test]
fn a_program_that_is_not_there() {
    assert_refused(shell("$PLAIT run -- ./absent"), 127, "No such file");
    assert_refused(shell("$PLAIT run -- 'not\nin the path'"), 127, "No such file");
    assert_refused(shell("$PLAIT run -- ''"), 127, "No such file");
    assert_refused(shell("$PLAIT run -- /tmp"), 126, "directory");
    assert_refused(shell("touch plain; $PLAIT run -- ./plain"), 126, "Permission denied");
    assert_refused(shell("mkfifo -m 755 pipe; $PLAIT run -- ./pipe"), 126, "Permission denied");
}

#[test]
fn a_file_that_is_not_an_x86_64_program() {
    let elf = fs::read(guest("computes_and_formats")).unwrap();
    let interpreter = elf.windows(8).position(|window| window == b"ld-linux").unwrap();
    let cases = [
        (Vec::new(), 126, "neither an ELF"),
        (b"Dear reader".to_vec(), 126, "neither an ELF"),
        (b"#!/nowhere\n".to_vec(), 127, "interpreter \"/nowhere\": No such file"),
        (patched(&elf, 4, &[1]), 126, "32-bit"),
        (patched(&elf, 18, &[183]), 126, "AArch64"),
        (patched(&elf, 16, &[1]), 126, "not an executable"),
        (elf[..10].to_vec(), 126, "truncated"),
        (elf[..100].to_vec(), 126, "truncated"),
        (elf[..5000].to_vec(), 126, "truncated"),
        (patched(&elf, interpreter, b"ld-minix"), 127, "ld-minix"),
    ];
    for (contents, status, cause) in cases {
        assert_refused(run_beside(&contents, &["./program"]), status, cause);
    }
}

#[test]
fn options_that_cannot_be_met_stop_the_run_before_it_starts() {
    let cases = [
        ("--stats absent/stats.json", "absent/stats.json"),
        ("--stats .", "directory"),
        ("--machine absent", "no such machine"),
        ("-L absent", "sysroot"),
        ("--enable global --disable global", "both"),
    ];
    for (options, cause) in cases {
        assert_refused(shell(&format!("$PLAIT run {options} -- echo ran")), OWN_FAILURE, cause);
    }
    for options in ["--engine steam", "--cpu 8086", "--enable magic", "--code-cache 1K", "--seed x", "--unheard-of"] {
        let run = shell(&format!("$PLAIT run {options} -- echo ran"));
        assert_eq!((run.ending.as_str(), run.stdout.as_str()), ("exit 125", ""));
        assert!(run.stderr.contains(options.split(' ').next_back().unwrap()), "{run:?}");
    }
}

#[test]
fn a_child_that_cannot_be_translated_is_left_to_the_kernel() {
    let run = shell("cp /bin/echo . && chmod u+s echo && $PLAIT run -- sh -c './echo ran'");
    assert_eq!(run.stdout, "ran\n");
    assert!(run.stderr.contains("running it natively"), "{run:?}");

    let thirty_two_bit = patched(&fs::read(guest("bare_start")).unwrap(), 4, &[1]);
    assert!(run_beside(&thirty_two_bit, &["env", "./program"]).stderr.contains("32-bit"));
}

#[test]
fn damaged_headers_never_crash_plait() {
    const HEADER_BYTES: usize = 64 + 4 * 56;
    const ENTRY: std::ops::Range<usize> = 24..32;
    let guest = Guest::named("bare_start");
    let relocatable = Guest::named("computes_and_formats").build(Path::new(CACHE));
    let originals = [guest.build(Path::new(CACHE)), relocatable].map(|path| fs::read(path).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    let mut refusals = 0;
    for case in 0..200 {
        // With no entry point, whatever does load faults at once.
        let mut elf = patched(&originals[case % 2], ENTRY.start, &(1u64 << 62).to_le_bytes());
        for _ in 0..random.usize(1..4) {
            let at = random.usize(4..HEADER_BYTES);
            let length = if random.bool() { 1 } else { 8 - at % 8 };
            let value = [0, 0xff, 0x7f, random.u8(..)][random.usize(..4)];
            (at..at + length).filter(|at| !ENTRY.contains(at)).for_each(|at| elf[at] = value);
        }
        let run = run_beside(&elf, &["./program"]);
        let is_plaits_fault = ["panicked", "internal error"].iter().any(|words| run.stderr.contains(words));
        assert!(!is_plaits_fault && run.ending != "hang", "case {case}: {run:?}");
        refusals += usize::from(run.stderr.starts_with("plait: "));
    }
    assert!((20..180).contains(&refusals), "{refusals} refusals: the damage is too light or too heavy to test much");
}
