//! The profile is written whole or not at all, and the guest keeps its own ending.

use crate::{Scratch, function};

#[test]
fn the_profile_is_written_however_the_guest_ends() {
    let cases = [
        ("exit 3", "exit 3"),
        ("exit 126", "exit 126"),
        ("kill -SEGV $$", "signal 11"),
        ("cd /; exec true", "exit 0"),
        ("exec ./absent", "exit 127"),
        ("exec 0<&- 1>&- 2>&- 3>&- 4>&-", "exit 0"),
        ("ulimit -S -f 0; ulimit -S -n 0", "exit 0"),
        // The guest's parent is plait, and its group stands for a terminal's. The trap runs only once the sender has
        // ended, which could otherwise outlive the guest and be missing.
        (r#"trap "trap - TERM; kill $$" TERM; (kill -TERM $PPID); while :; do :; done"#, "signal 15"),
        ("kill -INT 0; while :; do :; done", "signal 2"),
    ];
    for (script, ending) in cases {
        let scratch = Scratch::new();
        let transcript = scratch.shell(&format!("TMPDIR=$PWD exec $PLAIT profile -o saved.json -- sh -c '{script}'"));
        let profile = scratch.saved();
        assert_eq!([&transcript.ending, &profile.setting.ending], [ending; 2], "{script}");
        assert!(profile.instructions > 50_000 && profile.missing_processes == 0, "{script}");
        assert_eq!(scratch.stdout_of("ls -A"), "saved.json\n", "{script}");
    }
}

#[test]
fn threads_that_are_still_running_are_counted() {
    let scratch = Scratch::new();
    let source = "#include <pthread.h>
        volatile long turns;
        void *spin(void *unused) { for (;;) turns++; }
        int main(void) { pthread_t thread; pthread_create(&thread, 0, spin, 0); while (turns < 100000); }";
    scratch.compile("gcc -xc -O1 -pthread", source);
    assert!(function(&scratch.profile("-- ./program"), "spin").own.instructions >= 100_000);
}

#[test]
fn a_killed_guest_leaves_the_old_file_alone() {
    let scratch = Scratch::new();
    let transcript = scratch.shell("echo old >saved.json; exec $PLAIT profile -o saved.json -- sh -c 'kill -KILL $$'");
    assert!(transcript.ending == "signal 9" && transcript.stderr.contains("nothing was counted"), "{transcript:?}");
    assert_eq!(scratch.stdout_of("cat saved.json"), "old\n");
}

#[test]
fn a_killed_child_is_reported_as_missing() {
    assert_eq!(Scratch::new().profile(r#"-- sh -c 'sh -c "kill -KILL \$\$"; true'"#).missing_processes, 1);
}

#[test]
fn an_unwritable_output_is_refused_before_the_run() {
    for path in ["absent/saved.json", ".", "/proc/saved.json"] {
        Scratch::new().assert_refused(&format!("$PLAIT profile -o {path} -- echo ran"), "cannot write");
    }
}

#[test]
fn a_program_that_cannot_start_leaves_no_profile() {
    let script = "TMPDIR=$PWD $PLAIT profile -o saved.json -- ./absent; echo $?; ls -A";
    assert_eq!(Scratch::new().stdout_of(script), "127\n");
}

#[test]
fn a_thread_may_be_translating_when_the_process_ends() {
    let scratch = Scratch::new();
    let source = r#"#include <pthread.h>
        #include <unistd.h>
        volatile int loops;
        void *run_new_loops(void *unused) {
            asm(".rept 3000; mov $9, %%ecx; 1: imul %%ecx, %%eax; dec %%ecx; jnz 1b; incl %0; .endr"
                : "+m"(loops) :: "eax", "ecx");
        }
        int main(void) {
            pthread_t thread;
            for (int count = 0; count < 32; count++) pthread_create(&thread, 0, run_new_loops, 0);
            while (loops < 300) usleep(100);
        }"#;
    scratch.compile("gcc -xc -static -pthread", source);
    for _ in 0..25 {
        assert_eq!(scratch.profile("--hot-threshold 2 -- ./program").missing_processes, 0);
    }
}
