//! What is said of hot regions, on code whose shape is known.

use plait_profile::schema::{Class, Profile, Region};

use crate::Scratch;

pub const SHAPES: &str = "
    #define SEPARATE __attribute__((noipa))
    #define TIMES_10(code) code code code code code code code code code code
    int cells[100];
    volatile int sink;
    SEPARATE int brief(int n) { return n * 3 + 1; }
    SEPARATE int shared(int n) { return n ^ 5; }
    SEPARATE int sum(int *from, int count) { int total = 0; do total += *from++; while (--count); return total; }
    SEPARATE void tangle(unsigned n) { for (int i = 0; i < 40; i++) { if (n & 1) sink = n; if (n & 2) sink++; n = n * 5 / 4 + i; } }
    SEPARATE void bulky(void) { TIMES_10(TIMES_10(sink++;)) }
    SEPARATE void dispatch(int n) {
        switch (n % 6) { case 0: sink++; case 1: sink--; case 2: sink *= 3; case 3: sink = 1; case 4: sink ^= 2; case 5: sink = 7; }
    }
    SEPARATE void scatter(int *to, int *from) { for (int i = 0; i < 50; i++) { *to = i; sink = *from * *from * 77 / 13; } }
    int main(void) {
        for (int turn = 0; turn < 5000; turn++) {
            sink = brief(turn) + sum(cells, 100), tangle(turn), bulky(), dispatch(turn);
            TIMES_10(sink = shared(turn);)
            scatter(cells, cells + (turn % 500 != 499));
        }
    }";

fn hottest_in<'a>(profile: &'a Profile, name: &str) -> &'a Region {
    profile.regions.iter().find(|region| profile.functions[region.function].name == name).expect(name)
}

#[test]
fn regions_have_their_class_trip_counts_and_exits() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O1", SHAPES);
    let profile = scratch.profile("--hot-threshold 100 -- ./program");
    let classes = [
        ("brief", Class::ShortAcyclic),
        ("sum", Class::SimpleLoop),
        ("tangle", Class::ComplexLoop),
        ("bulky", Class::Bulky),
        ("dispatch", Class::Switch),
        ("shared", Class::Library),
    ];
    assert_eq!(classes.map(|(name, _)| (name, hottest_in(&profile, name).class)), classes);

    let sum = hottest_in(&profile, "sum");
    assert!((4990..=5000).contains(&sum.entries), "{}", sum.entries);
    assert!((99.5..100.5).contains(&sum.loops[0].trip_count), "{:?}", sum.loops);
    assert_eq!(sum.exits.iter().map(|exit| exit.taken).sum::<u64>(), sum.entries);
    assert_eq!(sum.code.iter().map(|instruction| instruction.count).sum::<u64>(), sum.instructions);
    assert!(sum.share > 0.1 && sum.strands > 0 && sum.bundle_fill > 0.0);
}

#[test]
fn speculation_is_counted_where_it_holds_and_where_it_fails() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O1", SHAPES);
    let profile = scratch.profile("--machine itanium2 -- ./program");
    let speculation = hottest_in(&profile, "scatter").speculation;
    assert!(speculation.failures > 0 && speculation.successes > 10 * speculation.failures, "{speculation:?}");
}
