//! The CPUs that `--cpu` and `--user-msr` give a guest.

use plait_runtime::assists::{Level, Model};

use crate::hosts::{self, WITHOUT_FSGSBASE};
use crate::{EVERY_ENGINE, guest, shell};

#[track_caller]
fn output(options: &str, name: &str) -> String {
    let run = shell(&format!("$PLAIT run {options} -- {} strict", guest(name).display()));
    assert_eq!(run.ending, "exit 0", "{options}: {}{}", run.stdout, run.stderr);
    run.stdout
}

#[test]
fn each_level_has_exactly_its_extensions() {
    let v2 = "sse3 ssse3 sse4.1 sse4.2 popcnt cx16 lahf";
    let v3 = format!("{v2} aes pclmul xsave avx avx2 fma f16c bmi1 bmi2 movbe rdtscp");
    let levels = [
        (Level::Baseline, "lzcnt(2)=1 tzcnt(0)=99\n".to_owned()),
        (Level::V2, format!("{v2} lzcnt(2)=1 tzcnt(0)=99\n")),
        (Level::V3, format!("{v3} lzcnt(2)=30 tzcnt(0)=32\n")),
    ];
    for (level, expected) in levels.iter().filter(|(level, _)| Model::new(*level, Vec::new()).is_ok()) {
        for engine in EVERY_ENGINE {
            assert_eq!(&output(&format!("--cpu {level} {}", engine.join(" ")), "extensions_match_cpuid"), expected);
        }
    }
    assert!(output("--cpu max", "extensions_match_cpuid").starts_with(v2));
}

#[test]
fn glibc_finds_the_third_level_by_default() {
    if Model::new(Level::V3, Vec::new()).is_err() {
        return eprintln!("SKIPPED: the host cannot carry x86-64-v3");
    }
    let levels = |options: &str| shell(&format!("$PLAIT run {options} -- /lib64/ld-linux-x86-64.so.2 --help")).stdout;
    assert!(levels("").contains("x86-64-v3 (supported"));
    assert!(levels("--cpu x86-64-v2").contains("x86-64-v3\n"));
}

fn levels() -> impl Iterator<Item = Level> {
    Level::ALL.into_iter().filter(|level| Model::new(*level, Vec::new()).is_ok())
}

#[test]
fn frames_and_the_auxiliary_vector_agree_with_cpuid() {
    for level in levels() {
        assert_eq!(output(&format!("--cpu {level}"), "cpu_describes_itself_once"), "consistent\n");
    }
}

#[test]
fn gcc_takes_each_level_for_a_64_bit_cpu_of_that_level() {
    for (level, name) in levels().zip(["x86-64", "nehalem", "haswell"]).filter(|(level, _)| *level != Level::Max) {
        let run = shell(&format!("$PLAIT run --cpu {level} -- gcc -march=native -### -E - 2>&1"));
        assert!(run.stdout.contains(&format!("\"-march={name}\"")), "{level}: {run:?}");
    }
}

#[test]
fn a_kernel_without_fsgsbase_costs_the_guest_nothing_else() {
    let on_that_host =
        |command: &str| shell(&format!("{} $PLAIT run -- {command}", hosts::script_on(&[WITHOUT_FSGSBASE])));
    let extensions = format!("{} strict", guest("extensions_match_cpuid").display());
    assert_eq!(on_that_host(&extensions).stdout, output("", "extensions_match_cpuid"));
    let vector = on_that_host("/lib64/ld-linux-x86-64.so.2 --list-diagnostics").stdout;
    assert!(vector.contains("dl_hwcap2=0x0\n"), "{vector}");
}

#[test]
fn user_msrs_check_their_permissions() {
    let expected = "cpuid: 1\nread: feedfacecafe\nread immediate: feedfacecafe\n\
        write: 123456789\nread back: 123456789\nwrite immediate: 1\nread back: 1\n\
        reserved bit: SIGSEGV\nread-only: SIGSEGV\nabsent: SIGSEGV\nhigh index bits: SIGSEGV\n\
        VEX.L: SIGILL\nVEX.W: SIGILL\nlock: SIGILL\n";
    for engine in EVERY_ENGINE {
        let msrs = "--user-msr 16=0xfeedfacecafe --user-msr 0x1b00=0:rw --user-msr 0x1b01=0:rw";
        assert_eq!(output(&format!("{msrs} {}", engine.join(" ")), "user_msrs_are_virtual"), expected);
    }
    assert!(output("--user-msr 0x1b00=7", "user_msrs_are_virtual").contains("write: SIGSEGV\nread back: 7\n"));
    assert!(output("", "user_msrs_are_virtual").starts_with("cpuid: 0\nread: SIGILL\n"));
}

#[test]
fn a_bad_user_msr_is_refused() {
    for (msrs, cause) in
        [("7", "INDEX=VALUE"), ("0x4000=1", "0x3fff"), ("1=x", "\"x\""), ("1=2 --user-msr 1=3", "twice")]
    {
        let run = shell(&format!("$PLAIT run --user-msr {msrs} -- true"));
        assert!(run.ending == "exit 125" && run.stderr.contains(cause), "{msrs}: {run:?}");
    }
}
