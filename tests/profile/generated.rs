//! Generated code is named from the map that its guest writes for perf.

use plait_guest_tests::installed;
use plait_profile::schema::Profile;

use crate::{Scratch, function};

/// Names two pieces of code, puts a third in place of the first, and leaves a fourth without a name.
const GENERATOR: &str = r#"#include <stdio.h>
    #include <string.h>
    #include <sys/mman.h>
    #include <unistd.h>
    void generate(FILE *map, char *code, int length, const char *name, int calls) {
        memset(code, 0x90, length - 1), code[length - 1] = 0xc3;
        if (name) fprintf(map, "%lx %x %s\n", (long)code, length, name), fflush(map);
        while (calls--) ((void (*)(void))code)();
    }
    int main(void) {
        char path[64], *code = mmap(0, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        sprintf(path, "/tmp/perf-%d.map", getpid());
        FILE *map = fopen(path, "w");
        generate(map, code, 3, "first", 100);
        generate(map, code + 64, 5, "second with spaces", 200);
        generate(map, code, 7, "third", 300);
        generate(map, code + 128, 9, NULL, 400);
        unlink(path);
    }"#;

fn counts(profile: &Profile, name: &str) -> (u64, u64) {
    let function = function(profile, name);
    (function.calls, function.own.instructions)
}

#[test]
fn code_has_the_name_that_it_had_when_it_ran() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc", GENERATOR);
    let profile = scratch.profile("-- ./program");
    assert_eq!(
        ["first", "second with spaces", "third", "[generated code]"].map(|name| counts(&profile, name)),
        [(100, 300), (200, 1000), (300, 2100), (400, 3600)]
    );
    assert_eq!(scratch.profile("--only-in third -- ./program").instructions, 2100);
}

#[test]
fn node_names_its_functions() {
    if !installed("node") {
        return;
    }
    let scratch = Scratch::new();
    let source = "function triple(n) { return 3 * n }
        for (let turn = 0; turn < 5000; turn++) triple(turn);
        require('fs').unlinkSync(`/tmp/perf-${process.pid}.map`)";
    std::fs::write(scratch.path("main.js"), source).unwrap();
    let profile = scratch.profile("-- node --perf-basic-prof --no-opt --interpreted-frames-native-stack main.js");
    let calls: u64 = profile.functions.iter().filter(|it| it.name.contains("triple ")).map(|it| it.calls).sum();
    assert!(calls >= 4990, "{calls}");
}
