//! The stand-in for Callgrind and Cachegrind, against the real ones.

use std::collections::BTreeMap;

use plait_guest_tests::installed;

use crate::exactness::annotated;
use crate::{PLAIT, Scratch, guest};

/// Its argument chooses what it does. It is static, since Valgrind gives the dynamic linker more to do.
const GUEST: &str = r#"#include <pthread.h>
    #include <stdio.h>
    #include <string.h>
    #include <sys/wait.h>
    #include <unistd.h>
    #include <valgrind/callgrind.h>
    #define SEPARATE __attribute__((noipa)) void
    #define WHEN(name) if (!strcmp(arguments[1], name))
    volatile int sink;
    SEPARATE work(long turns) { while (turns--) sink = turns; }
    SEPARATE inner(void) { work(1000); }
    SEPARATE outer(void) { work(20000); inner(); work(300000); }
    SEPARATE recursive(int depth) { work(1000); if (depth) recursive(depth - 1); work(1); }
    SEPARATE clear(void) { char bytes[5000], *to = bytes; long count = 5000; asm volatile("rep stosb" : "+D"(to), "+c"(count) :: "memory"); }
    pthread_barrier_t both;
    void *in_thread(void *turns) { pthread_barrier_wait(&both); work((long)turns); return 0; }
    int main(int count, char **arguments) {
        pthread_t one, other;
        WHEN("calls") outer(), inner(), recursive(3), clear();
        WHEN("asks") printf("%d\n", RUNNING_ON_VALGRIND);
        WHEN("toggles") { work(1000); CALLGRIND_TOGGLE_COLLECT; work(20000); CALLGRIND_TOGGLE_COLLECT; work(300000); }
        WHEN("starts") { work(1000); CALLGRIND_START_INSTRUMENTATION; work(20000); CALLGRIND_STOP_INSTRUMENTATION; work(300000); }
        WHEN("dumps") {
            work(1000); CALLGRIND_ZERO_STATS; work(2000); CALLGRIND_DUMP_STATS_AT("a label");
            work(3000); CALLGRIND_DUMP_STATS; work(4000); CALLGRIND_ZERO_STATS; work(5000);
        }
        WHEN("threads") {
            pthread_barrier_init(&both, 0, 2);
            pthread_create(&one, 0, in_thread, (void *)1000), pthread_create(&other, 0, in_thread, (void *)20000);
            pthread_join(one, 0), pthread_join(other, 0), work(300000);
        }
        WHEN("forks") { work(1000); if (fork()) wait(0), work(20000); else work(300000); }
        WHEN("spawns") { if (fork()) wait(0), work(7); else execl(*arguments, *arguments, "calls", NULL); }
        // Version 3.22 of `cachegrind.h` has these.
        WHEN("cachegrind") {
            work(1000); VALGRIND_DO_CLIENT_REQUEST_STMT(VG_USERREQ_TOOL_BASE('C', 'G'), 0, 0, 0, 0, 0);
            work(20000); VALGRIND_DO_CLIENT_REQUEST_STMT(VG_USERREQ_TOOL_BASE('C', 'G') + 1, 0, 0, 0, 0, 0); work(300000);
        }
    }"#;

const GEOMETRY: &str = "--I1=32768,8,64 --D1=32768,8,64 --LL=8388608,16,64";

/// The count of each event in a file of either tool.
pub fn totals(scratch: &Scratch, file: &str) -> BTreeMap<String, u64> {
    let text = std::fs::read_to_string(scratch.path(file)).unwrap();
    let words = |key| Some(text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace());
    let counts = words("summary:").unwrap().map(|count| count.parse().unwrap());
    words("events:").unwrap().map(String::from).zip(counts.chain(std::iter::repeat(0))).collect()
}

impl Scratch {
    /// With the link `./valgrind`.
    pub fn with_stand_in() -> Scratch {
        let scratch = Scratch::new();
        std::os::unix::fs::symlink(PLAIT, scratch.path("valgrind")).unwrap();
        scratch
    }

    /// Also with [`GUEST`] as `./program`, if Valgrind is installed.
    fn with_both() -> Option<Scratch> {
        let scratch = installed("valgrind").then(Scratch::with_stand_in)?;
        scratch.compile("gcc -xc -O1 -g -static -pthread", GUEST);
        Some(scratch)
    }

    /// Describes each file that the stand-in writes, and checks that Callgrind's are the same. In names, `N` is a process.
    #[track_caller]
    fn same_as_callgrind<T: Ord + std::fmt::Debug>(
        &self,
        arguments: &str,
        describe: impl Fn(&str) -> T,
    ) -> Vec<(String, T)> {
        let [ours, theirs] = ["./valgrind", "valgrind"].map(|valgrind| {
            self.stdout_of(&format!(
                "rm -f out.*; {valgrind} --tool=callgrind --callgrind-out-file=out.%p {arguments}"
            ));
            let describe = |file: &str| {
                let suffix = file["out.".len()..].trim_start_matches(char::is_numeric);
                (format!("N{suffix}"), describe(file))
            };
            let mut files: Vec<_> = self.stdout_of("find out.* -size +0").lines().map(describe).collect();
            files.sort();
            files
        });
        assert_eq!(ours, theirs, "{arguments}");
        ours
    }

    /// The same, by the thousands of turns that `work` made.
    #[track_caller]
    fn assert_work(&self, arguments: &str, expected: &[(&str, u64)]) {
        let work = |file: &str| {
            let own = annotated(self, file).into_iter().filter(|(name, _)| name.split('\'').next() == Some("work"));
            own.map(|(_, count)| count).sum::<u64>()
        };
        let files = self.same_as_callgrind(arguments, work);
        let turns: Vec<_> = files.iter().map(|(name, count)| (name.as_str(), count / 4000)).collect();
        assert_eq!(turns, expected, "{arguments}");
    }
}

#[test]
fn functions_toggle_collection_as_in_callgrind() {
    let Some(scratch) = Scratch::with_both() else { return };
    let cases = [
        ("--toggle-collect=outer", 321),
        ("--toggle-collect=outer --toggle-collect=inner", 321),
        ("--toggle-collect='*nn?r'", 2),
        ("--toggle-collect=recursive", 4),
        ("--toggle-collect=clear", 1),
        ("--toggle-collect=absent", 0),
    ];
    for (toggles, thousands) in cases {
        let files = scratch.same_as_callgrind(&format!("{toggles} ./program calls"), |file| totals(&scratch, file));
        assert_eq!(files[0].1["Ir"] / 4000, thousands, "{toggles}");
    }
    scratch.assert_work("--toggle-collect=outer --collect-atstart=yes ./program calls", &[("N", 5)]);
}

#[test]
fn client_requests_are_answered_as_in_callgrind() {
    let Some(scratch) = Scratch::with_both() else { return };
    scratch.assert_work("./program toggles", &[("N", 301)]);
    scratch.assert_work("--collect-atstart=no ./program toggles", &[("N", 20)]);
    scratch.assert_work("--instr-atstart=no ./program starts", &[("N", 20)]);
    scratch.assert_work("./program dumps", &[("N", 5), ("N.1", 2), ("N.2", 3)]);
    let headers = |file: &str| scratch.stdout_of(&format!("grep -E '^(part|desc: Trigger|events|positions):' {file}"));
    assert!(scratch.same_as_callgrind("./program dumps", headers)[1].1.contains("Client Request: a label"));

    let answers = scratch.stdout_of("./valgrind --tool=callgrind ./program asks; $PLAIT profile -- ./program asks");
    assert_eq!(answers, "1\n0\n");
}

#[test]
fn threads_and_children_get_callgrinds_files() {
    let Some(scratch) = Scratch::with_both() else { return };
    scratch.assert_work("./program threads", &[("N", 321)]);
    scratch.assert_work("--separate-threads=yes ./program threads", &[("N-01", 300), ("N-02", 1), ("N-03", 20)]);
    scratch.assert_work("./program forks", &[("N", 21), ("N", 301)]);
    let log = scratch.shell("./valgrind --tool=callgrind ./program forks").stderr;
    let parent = log.split("==").nth(1).unwrap();
    assert_eq!(log.matches(&format!("Parent PID: {parent}\n")).count(), 1, "{log}");
    scratch.assert_work("./program spawns", &[("N", 0)]);
    scratch.assert_work("--trace-children=yes ./program spawns", &[("N", 0), ("N", 326)]);
}

#[test]
fn both_tools_count_the_events_that_the_real_ones_do() {
    if !installed("valgrind") {
        return;
    }
    let (scratch, program) = (Scratch::with_stand_in(), guest("kernels_miss_known_times"));
    for (tool, annotate) in [("callgrind", "callgrind_annotate"), ("cachegrind", "cg_annotate")] {
        let [ours, theirs] = ["./valgrind", "valgrind"].map(|valgrind| {
            let options = format!("--tool={tool} --cache-sim=yes --branch-sim=yes {GEOMETRY} --{tool}-out-file=out");
            scratch.stdout_of(&format!("{valgrind} {options} {program:?}"));
            assert!(scratch.stdout_of(&format!("{annotate} out")).contains("overflows"));
            (scratch.stdout_of("grep ^events: out").trim().to_owned(), totals(&scratch, "out"))
        });
        assert_eq!(ours.0, theirs.0);
        for (event, count) in ours.1 {
            // To Valgrind each repetition is a branch, and a jump whose target it can work out is none.
            let slack = if event.starts_with('B') { count / 20 } else { 0 };
            assert!(count.abs_diff(theirs.1[&event]) <= slack, "{tool}, {event}: {count} against {theirs:?}");
        }
    }
}

#[test]
fn cachegrind_starts_and_stops_on_request() {
    let Some(scratch) = Scratch::with_both() else { return };
    scratch.stdout_of(
        "./valgrind --tool=cachegrind --instr-at-start=no ./program cachegrind; mv cachegrind.out.[0-9]* out",
    );
    assert_eq!(totals(&scratch, "out")["Ir"] / 4000, 20);
}

#[test]
fn the_log_and_the_file_go_where_they_are_told() {
    let (scratch, program) = (Scratch::with_stand_in(), guest("loop_has_a_known_length"));
    let log = scratch.shell(&format!("$PLAIT valgrind --tool=callgrind {program:?}")).stderr;
    let pid = log.split("==").nth(1).unwrap();
    assert!(log.contains(&format!("=={pid}== Collected : 60264\n")) && log.contains(" 60,264\n"), "{log}");
    assert_eq!(scratch.stdout_of(&format!("grep ^pid: callgrind.out.{pid}")), format!("pid: {pid}\n"));

    let options = "--log-file=%q{NAME}.log --callgrind-out-file=%q{NAME}.out --cachegrind:unknown=1 --fair-sched=try";
    let script = format!("NAME=one VALGRIND_OPTS=--tool=callgrind ./valgrind {options} {program:?} 2>&1");
    assert_eq!(scratch.stdout_of(&script), "");
    assert_eq!(scratch.stdout_of("grep -l 60264 one.*"), "one.log\none.out\n");

    let quiet = scratch.shell("./valgrind -q --tool=callgrind sh -c 'echo $0; exit 3' --version");
    assert_eq!([quiet.stdout, quiet.stderr, quiet.ending], ["--version\n", "", "exit 3"]);
}

#[test]
fn it_has_a_version_and_refuses_what_it_cannot_do() {
    let scratch = Scratch::with_stand_in();
    assert!(scratch.stdout_of("./valgrind --version").starts_with("valgrind-3."));
    assert!(scratch.stdout_of("./valgrind --help").contains("--toggle-collect"));
    let cases = [
        ("", "\"memcheck\""),
        ("--tool=massif", "\"massif\""),
        ("--tool=callgrind --unknown=1", "--unknown"),
        ("--tool=callgrind --cache-sim=perhaps", "yes or no"),
        ("--tool=cachegrind --D1=1000,3,64", "the number of sets"),
        ("--tool=callgrind --callgrind-out-file=absent/out", "cannot write"),
        ("--tool=callgrind --log-file=%q{UNSET}", "not set"),
    ];
    for (options, cause) in cases {
        scratch.assert_refused(&format!("./valgrind {options} echo ran"), cause);
    }
    let ignored = scratch.stdout_of("./valgrind -q --tool=callgrind --collect-jumps=yes true 2>&1");
    assert!(ignored.contains("--collect-jumps is not supported"), "{ignored}");
}
