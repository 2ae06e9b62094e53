//! The options of `plait run`, and what a guest inherits through it.

use plait_guest_tests::Transcript;
use serde_json::Value;

use crate::{guest, shell};

#[track_caller]
pub fn stdout_of(script: &str) -> String {
    let Transcript { stdout, stderr, ending } = shell(script);
    assert_eq!(ending, "exit 0", "{stdout}{stderr}");
    stdout
}

/// Runs `script`, in which `$RUN` starts a command, natively and under plait.
#[track_caller]
fn assert_same_as_native(script: &str) {
    assert_eq!(stdout_of(&format!("RUN=\"$PLAIT run --\"; {script}")), stdout_of(&format!("RUN=; {script}")));
}

/// One of the statistics of a guest's run, by its JSON pointer.
pub fn statistic(options: &str, name: &str, pointer: &str) -> u64 {
    let program = crate::guest(name);
    let text = stdout_of(&format!("$PLAIT run {options} --stats s.json -- {program:?} >/dev/null && cat s.json"));
    serde_json::from_str::<serde_json::Value>(&text).unwrap().pointer(pointer).unwrap().as_u64().unwrap()
}

#[test]
fn stats_are_written_however_the_guest_ends() {
    for ending in ["exit 3", "cd /; exec true", "kill -TERM $$", "kill -SEGV $$", "exec 0<&- 1>&- 2>&-"] {
        let text = stdout_of(&format!(
            "$PLAIT run --stats s.json -- sh -c '{ending}'; [ \"$(ls -A)\" = s.json ] && cat s.json"
        ));
        let stats: Value = serde_json::from_str(&text).unwrap();
        for key in ["version", "regions", "strands", "bundles", "operations"] {
            assert!(stats[key].as_u64().unwrap() > 0, "{key} after {ending}");
        }
        for key in ["sync_bits", "speculative_loads", "advanced_loads", "nat_recoveries", "alat_misses"] {
            assert!(stats[key].is_u64(), "{key} after {ending}");
        }
    }
}

#[test]
fn children_leave_the_stats_alone() {
    assert_eq!(stdout_of("$PLAIT run --stats s.json -- sh -c '(exit); /bin/true; ls -A'; ls -A"), "s.json\n");
}

#[test]
fn a_full_code_cache_is_emptied() {
    let program = guest("endless_new_code");
    let text = stdout_of(&format!("$PLAIT run --code-cache 4M --stats s.json -- {program:?} >/dev/null && cat s.json"));
    assert!(serde_json::from_str::<Value>(&text).unwrap()["evictions"].as_u64().unwrap() > 0);
}

#[test]
fn children_keep_the_options() {
    let levels =
        |cpu| stdout_of(&format!("$PLAIT run --cpu {cpu} -- env -i sh -c 'cd /; /lib64/ld-linux-x86-64.so.2 --help'"));
    assert!(levels("x86-64-v2").contains("x86-64-v2 (supported"));
    assert!(!levels("x86-64").contains("x86-64-v2 (supported"));
}

#[test]
fn strace_logs_calls_and_signals_of_children_too() {
    let log = shell("$PLAIT run --strace -- sh -c '/bin/echo hello; cat absent; kill -HUP $$'").stderr;
    for line in [r#"write(1, "hello\n", 6) = 6"#, r#""absent", 0x0, 0x0) = -2 (No such file"#, "killed by signal 1"] {
        assert!(log.contains(line), "{line} is not in {log}");
    }
}

#[test]
fn a_sysroot_supplies_the_interpreter_and_libraries() {
    let script = "mkdir -p root/elsewhere root/real && cp /lib64/ld-linux-x86-64.so.2 root/real/ld.so &&
        ln -s /real/ld.so root/elsewhere/ld.so &&
        echo 'int answer(void) { return 42; }' | gcc -xc -shared -fPIC - -o root/elsewhere/libanswer.so &&
        echo 'int answer(void); int main(void) { return answer(); }' |
            gcc -xc - -Lroot/elsewhere -lanswer -Wl,-rpath=/elsewhere,--dynamic-linker=/elsewhere/ld.so -o program
        $PLAIT run -- ./program; echo $?
        $PLAIT run -L root -- ./program; echo $?
        $PLAIT run -L root -- sh -c 'cd root; ../program'; echo $?";
    assert_eq!(stdout_of(script), "127\n42\n42\n");
}

#[test]
fn the_guest_inherits_what_plait_was_given() {
    assert_same_as_native("trap '' HUP SEGV; $RUN perl -e 'print map \"$_ $SIG{$_},\", qw(HUP SEGV PIPE)'");
    assert_same_as_native("$RUN ls /proc/self/fd 0<&- 2>&- 7</dev/null");
    assert_same_as_native("env -i B=2 A=1 $RUN /usr/bin/env");
    assert_same_as_native("$RUN printf '<%s>' -- --help '' --");
    assert_same_as_native("($RUN yes; echo $? >status) | head -1; cat status");
}

#[test]
fn the_link_to_the_program_follows_its_file() {
    let links = "readlink /proc/$$/exe; perl -e \"print -s q(/proc/$$/exe)\"; echo";
    assert_same_as_native(&format!(
        "cp /bin/sh first; $RUN ./first -c 'mv first second; {links}; rm second; readlink /proc/$$/exe' | sed 's,.*/,,'"
    ));
    assert_same_as_native(
        r#"cp /usr/bin/perl first; $RUN ./first -e 'rename "first", "second"; open F, ">first";
           print readlink("/proc/self/exe") =~ s,.*/,,r, -s "/proc/self/exe"; exec "/proc/self/exe", "-eprint 1"'"#,
    );
}

#[test]
fn the_clock_works_at_every_cpu_level() {
    for level in ["x86-64", "x86-64-v2", "max"] {
        stdout_of(&format!("$PLAIT run --cpu {level} -- {:?}", guest("process_sees_itself")));
    }
}

#[test]
fn plait_can_be_its_own_guest() {
    assert_eq!(stdout_of("$PLAIT run -- $PLAIT run -- echo nested"), "nested\n");
}

#[test]
fn a_preloaded_library_is_loaded_once() {
    assert_same_as_native(
        r#"echo '__attribute__((constructor)) void greet(void) { write(1, "loaded", 6); }' | gcc -w -xc -shared - -o greet.so
           LD_PRELOAD=./greet.so $RUN /bin/true"#,
    );
}
