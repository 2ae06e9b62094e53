//! What a profile takes from the cache on disk, and from the job's other processes, changes nothing in it.

use plait_profile::schema::Profile;

use crate::{Scratch, function, guest};

impl Scratch {
    /// Without the ids of processes and threads. All its runs have the same cache and the same environment.
    fn cached_profile(&self, arguments: &str) -> Profile {
        self.stdout_of(&format!("env -i $PLAIT profile --disk-cache cache -o saved.json {arguments}"));
        let mut profile = self.saved();
        (profile.processes, profile.threads) = Default::default();
        profile
    }

    #[track_caller]
    fn assert_same_when_warm(&self, arguments: &str) -> Profile {
        let uncached = self.cached_profile(&format!("--no-disk-cache {arguments}"));
        for run in 0..3 {
            assert!(self.cached_profile(arguments).to_json() == uncached.to_json(), "run {run} of {arguments} differs");
        }
        assert!(self.stdout_of("ls cache").contains(".image"));
        uncached
    }
}

#[test]
fn a_profile_is_the_same_from_a_warm_cache() {
    let scratch = Scratch::new();
    scratch.stdout_of("seq 3000 >numbers");
    // These load the C library at different addresses, after different numbers of blocks.
    assert!(!scratch.assert_same_when_warm("-- /usr/bin/gzip -c numbers >packed").regions.is_empty());
    scratch.assert_same_when_warm("-- /usr/bin/sed -En '/(1|2)0+$/p' numbers");
    scratch.assert_same_when_warm("--only-in malloc -- /usr/bin/sed -n 5p numbers");
    scratch.assert_same_when_warm(&format!("-- {:?}", guest("loop_has_a_known_length")));
}

#[test]
fn cached_code_takes_back_what_a_fault_cuts_short() {
    let scratch = Scratch::new();
    let source = "#include <setjmp.h>
        #include <signal.h>
        sigjmp_buf back;
        volatile int before, *volatile nowhere, after;
        void handler(int signal) { siglongjmp(back, 1); }
        __attribute__((noipa)) void fault(void) { before++; *nowhere = 1; after++; }
        int main(void) { signal(SIGSEGV, handler); for (int i = 0; i < 9; i++) if (!sigsetjmp(back, 1)) fault(); }";
    scratch.compile("gcc -O1 -x c", source);
    assert_eq!(function(&scratch.assert_same_when_warm("-- ./program"), "fault").own.instructions, 9 * 4);
}

#[test]
fn a_debug_file_that_arrives_later_divides_the_code_anew() {
    let scratch = Scratch::new();
    let source = "__attribute__((noipa)) static int inner(int n) { return n + 1; }
        __attribute__((noipa)) static int outer(int n) { return inner(2 * n); }
        int main(int count) { return outer(count) - 3; }";
    scratch.compile("gcc -O2 -g -fno-asynchronous-unwind-tables -x c", source);
    scratch.stdout_of(
        "objcopy --only-keep-debug program debug && objcopy -S --add-gnu-debuglink=debug program && mv debug aside",
    );
    assert!(scratch.assert_same_when_warm("-- ./program").functions.iter().all(|it| it.name != "inner"));
    scratch.stdout_of("mv aside debug");
    assert_eq!(function(&scratch.assert_same_when_warm("-- ./program"), "inner").calls, 1);
}

#[test]
fn later_processes_find_the_same_lines_as_the_first() {
    let scratch = Scratch::new();
    scratch.compile("gcc -g -x c", "int main(void) {\n volatile int sum = 0;\n while (sum < 99)\n sum++;\n}");
    let lines = |times: u64| {
        let profile = scratch.profile(&format!("-- sh -c '{}true'", "./program; ".repeat(times as usize)));
        let own = profile.lines.iter().filter(|line| line.file.ends_with("source"));
        own.map(|line| (line.line, line.own.instructions as f64 / times as f64)).collect::<Vec<_>>()
    };
    assert_eq!(lines(1).len(), 5);
    assert_eq!(lines(4), lines(1));
}
