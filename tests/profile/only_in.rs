//! `--only-in` takes names as the source has them, and counts what a whole profile calls their inclusive cost.

use plait_profile::schema::Profile;

use crate::exactness::EVERY_WAY;
use crate::{Scratch, function, guest};

const C: &str = r#"
    #define APART __attribute__((noinline))
    #define SPIN(turns) for (int turn = 0; turn < (turns); turn++) sink += turn
    volatile int sink;
    static APART void cloned(int turns, int unused) { SPIN(turns); }
    APART __attribute__((cold)) void complain(void) { SPIN(7); }
    APART int has_cold_part(int n) { if (n == 3) { complain(); SPIN(20); complain(); } return sink + n; }
    static void split(int n) { if (__builtin_expect(n != 2, 1)) return; SPIN(9); SPIN(8); SPIN(7); SPIN(6); complain(); SPIN(5); }
    APART void first_name(void) { SPIN(300); }
    void second_name(void) __attribute__((alias("first_name")));
    static APART void chosen(void) { SPIN(400); }
    static void *choose(void) { return chosen; }
    void dispatched(void) __attribute__((ifunc("choose")));
    APART void stage_one(void) { SPIN(500); }
    APART void stage_two(void) { SPIN(600); stage_one(); sink++; }
    int main(int count) {
        for (int turn = 0; turn < 5; turn++) {
            cloned(100, turn), has_cold_part(turn), split(turn * count), split(turn + count), split(turn - count);
            second_name(), dispatched(), stage_one(), stage_two();
        }
    }"#;

const CPP: &str = r#"
    #define APART __attribute__((noipa))
    #define SPIN(turns) for (int turn = 0; turn < (turns); turn++) sink = turn
    volatile int sink;
    namespace shop {
        template <class T> APART T total(T value) { SPIN(sizeof value); return value; }
        __attribute__((abi_tag("v2"))) APART void label() { SPIN(30); }
        struct Till { APART void ring(int) { SPIN(40); } APART void ring(char) { SPIN(50); } APART void operator*() { SPIN(9); } };
        struct Bell { APART void ring() { SPIN(60); } };
    }
    APART void fall(int depth) { if (!depth) throw 1; fall(depth - 1); sink = 1; }
    APART void survive() { try { fall(3); } catch (int) { SPIN(70); } }
    int main() {
        using namespace shop;
        for (int turn = 0; turn < 3; turn++) {
            total(1), total(1L), label(), Till().ring(1), Till().ring('a'), *Till(), Bell().ring(), survive();
        }
    }"#;

const RUST: &str = "
    fn spin(turns: u32) { (0..turns).for_each(|turn| _ = std::hint::black_box(turn)) }
    struct Queue<T>(T);
    impl<T> Queue<T> { #[inline(never)] fn drain(&self) { spin(100) } }
    trait Task { fn run(&self); }
    impl Task for Queue<u8> { #[inline(never)] fn run(&self) { spin(200) } }
    fn main() { Queue(1u8).drain(); Queue(1u8).run(); }";

const THREADS: &str = "
    #include <pthread.h>
    #define SEPARATE __attribute__((noipa)) void *
    volatile int sink;
    void *run(void *(*body)(void *)) { pthread_t it; pthread_create(&it, 0, body, 0); pthread_join(it, 0); return 0; }
    SEPARATE grandchild(void *unused) { for (int turn = 0; turn < 1000; turn++) sink = turn; return 0; }
    SEPARATE child(void *unused) { return run(grandchild); }
    SEPARATE stranger(void *unused) { return grandchild(0); }
    SEPARATE bench(void) { return run(child); }
    int main(void) { run(stranger), bench(), run(stranger); }";

impl Scratch {
    /// Checks that each pattern counts just the functions whose names start so, which must not call each other.
    #[track_caller]
    fn assert_chooses(&self, cases: &[(&str, &[&str])]) {
        let whole = self.profile("-- ./program");
        for (pattern, starts) in cases {
            let expected: u64 = starts.iter().map(|start| inclusive(&whole, start)).sum();
            assert_eq!(
                self.profile(&format!("--only-in '{pattern}' -- ./program")).instructions,
                expected,
                "{pattern}"
            );
        }
    }
}

#[track_caller]
fn inclusive(profile: &Profile, start: &str) -> u64 {
    let named = profile.functions.iter().filter(|it| it.name.starts_with(start) && !it.name.contains(".cold"));
    let names =
        || Vec::from_iter(profile.functions.iter().filter(|it| it.object.ends_with("program")).map(|it| &it.name));
    named.map(|it| it.inclusive).reduce(|one, other| one + other).unwrap_or_else(|| panic!("{start}: {:?}", names()))
}

#[test]
fn c_functions_are_found_whatever_the_compiler_made_of_them() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O2 -g", C);
    let symbols = scratch.stdout_of("nm program");
    assert!(["cloned.", "split.part.", "has_cold_part.cold"].iter().all(|it| symbols.contains(it)), "{symbols}");
    scratch.assert_chooses(&[
        ("cloned", &["cloned"]),
        ("has_cold_part", &["has_cold_part"]),
        ("split", &["split"]),
        ("first_name", &["first_name"]),
        ("second_name", &["first_name"]),
        ("dispatched", &["chosen"]),
        ("stage_t?o", &["stage_two"]),
    ]);
}

#[test]
fn cpp_functions_need_no_scope_arguments_or_tag() {
    let scratch = Scratch::new();
    scratch.compile("g++ -xc++ -O2 -g", CPP);
    scratch.assert_chooses(&[
        ("total", &["int shop::total<int>", "long shop::total<long>"]),
        ("shop::total<long>", &["long shop::total<long>"]),
        ("label", &["shop::label[abi:v2]"]),
        ("ring", &["shop::Till::ring", "shop::Bell::ring"]),
        ("Till::ring", &["shop::Till::ring"]),
        ("ring(char)", &["shop::Till::ring(char)"]),
        ("operator*", &["shop::Till::operator*"]),
        ("Till::*", &["shop::Till::"]),
        // An exception ends several calls of the first, and is caught in the second.
        ("fall", &["fall(int)"]),
        ("survive", &["survive()"]),
    ]);
}

#[test]
fn rust_methods_are_found_in_both_manglings() {
    let scratch = Scratch::new();
    for (flag, drain) in
        [("", "source::Queue<T>::drain"), ("-Csymbol-mangling-version=v0", "<source::Queue<u8>>::drain")]
    {
        scratch.compile(&format!("rustc -O --edition 2021 {flag}"), RUST);
        let run = "<source::Queue<u8> as source::Task>::run";
        scratch.assert_chooses(&[("Queue::drain", &[drain]), ("Queue::run", &[run]), ("Task::run", &[run])]);
    }
}

#[test]
fn several_names_count_each_instruction_once_and_say_what_they_matched() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O2", C);
    let whole = scratch.profile("-- ./program");
    let stages = inclusive(&whole, "stage_two") + inclusive(&whole, "stage_one") / 2;
    assert_eq!(scratch.profile("--only-in stage_two --only-in stage_one -- ./program").instructions, stages);

    let told = scratch.stdout_of("$PLAIT profile -o saved.json --only-in 'stage_*' --only-in chosen -- ./program 2>&1");
    assert_eq!(told, "plait: stage_* matched stage_one, stage_two\n");
    let part = scratch.saved();
    assert_eq!(part.instructions, stages + inclusive(&whole, "chosen"));
    assert_eq!(part.setting.only_in.as_deref(), Some("chosen,stage_*"));
}

#[test]
fn a_name_that_matches_nothing_gets_near_ones() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O2", C);
    scratch.assert_refused("$PLAIT profile --only-in stage_tow -- ./program", "Names like it: stage_two");
    scratch.assert_refused("$PLAIT profile --only-in absent --only-in absent -- ./program", "\"absent\"");
    let told = scratch.stdout_of("$PLAIT profile -o saved.json --only-in stage_tow --only-in chosen -- ./program 2>&1");
    assert!(told.contains("no function named \"stage_tow\"") && scratch.saved().instructions > 0, "{told}");
}

#[test]
fn recursion_and_longjmp_count_the_same_in_every_way() {
    let (scratch, program) = (Scratch::new(), guest("calls_end_in_every_way"));
    let whole = scratch.profile(&format!("-- {program:?} alone"));
    let expected: u64 =
        ["odd", "jumper", "after_jump", "handler"].map(|name| function(&whole, name).inclusive).iter().sum();
    for options in [EVERY_WAY[1], EVERY_WAY[3], EVERY_WAY[5], EVERY_WAY[7], "--cache-sim --branch-sim"] {
        let names = "--only-in odd --only-in jumper --only-in after_jump --only-in handler";
        let part = scratch.profile(&format!("{options} {names} -- {program:?} alone"));
        assert_eq!(part.instructions, expected, "{options}");
    }
}

#[test]
fn threads_count_if_asked_and_if_the_function_started_them() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O1 -pthread", THREADS);
    let all = function(&scratch.profile("-- ./program"), "grandchild").own.instructions;
    assert!(scratch.profile("--only-in bench -- ./program").functions.iter().all(|it| it.name != "child"));
    for launcher in ["", "env"] {
        let part = scratch.profile(&format!("--only-in bench --with-threads -- {launcher} ./program"));
        assert_eq!((function(&part, "child").calls, function(&part, "grandchild").own.instructions), (1, all / 3));
        assert!(part.setting.with_threads && part.functions.iter().all(|it| it.name != "stranger"));
    }
    scratch.assert_refused("$PLAIT profile --with-threads -- ./program", "--only-in");
}
