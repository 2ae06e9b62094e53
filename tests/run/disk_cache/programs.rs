//! Each program gets the code that is right for it.

use super::{sum, words};

#[test]
fn a_second_run_translates_next_to_nothing() {
    for flags in ["-pie", "-no-pie", "-static", "-static-pie"] {
        let script =
            format!("sum 7 | build p {flags}; run ./p; cached; run ./p; cached >n; [ $(translated) -lt 30 ]; cat n");
        let found = words(&script);
        let (start, cached) = found.rsplit_once(' ').unwrap();
        assert_eq!(start, format!("{0} 0 {0}", sum(7)), "{flags}");
        assert!(cached.parse::<u32>().unwrap() > 200, "{flags}: {found}");
    }
}

#[test]
fn hot_code_and_the_vdso_are_kept() {
    let script = r#"sum 7 | build p; warm ./p; grep -c '"promotion": 0' stats; warm date; $PLAIT cache | grep -c vdso"#;
    assert_eq!(words(script), "1 1");
}

#[test]
fn it_serves_a_wide_machine_and_the_children_of_a_script() {
    assert_eq!(words("sum 7 | build p; warm --machine itanium2 ./p; is_warm"), "warm");
    assert_eq!(
        words("sum 7 | build p; run sh -c 'env -i ./p; true'; run ./p; is_warm"),
        format!("{0} {0} warm", sum(7))
    );
}

#[test]
fn what_a_forked_child_learns_is_kept() {
    let script = r#"say '#include <stdio.h>
        #include <stdlib.h>
        #include <unistd.h>
        #include <sys/wait.h>
        int main(int count, char **words) {
            if (count == 1 && fork()) return wait(0) < 0;
            printf("%g\n", strtod("1.5e3", 0));
        }' | build p
        run ./p; run ./p alone; is_warm"#;
    assert_eq!(words(script), "1500 1500 warm");
}

#[test]
fn a_program_that_is_patched_with_its_size_and_time_kept() {
    let script = "sum 11 | build q -Wl,--build-id=none; sum 7 | build p -Wl,--build-id=none
        warm ./p; touch -r p time; dd if=q of=p conv=notrunc status=none; touch -r time p
        run ./p; sleep 0.05; warm ./p; run ./p; is_warm";
    assert_eq!(words(script), format!("{0} {0} warm", sum(11)));
}

#[test]
fn a_library_with_text_relocations() {
    let script = r#"echo 'long value = 5; long *address(void) { long *it; __asm__("movabs $value, %0" : "=r"(it)); return it; }' |
            build lib.so -shared -fPIC -Wl,-z,notext
        echo 'long *address(void); int main(void) { return *address() != 5; }' | build p -x none ./lib.so
        warm ./p; run ./p; is_warm"#;
    assert_eq!(words(script), "warm");
}

/// Without ASLR, a program can have its own address as a constant. That does not move when the program does.
#[test]
fn a_constant_that_looks_like_an_address() {
    let script = r#"source='#include <stdio.h>
        int main(int count, char **words) { printf("%p\n", count > 1 ? (void *)main : (void *)CONSTANT); }'
        fixed() { setarch -R $PLAIT run "$@"; }
        setarch -R true 2>/dev/null || { echo same; exit; }
        say "$source" | build p -DCONSTANT=0x7f0000000000
        constant=$(fixed ./p address)
        say "$source" | build p -DCONSTANT=$constant
        fixed ./p >/dev/null
        [ $(run ./p) = $constant ] && echo same"#;
    assert_eq!(words(script), "same");
}

/// As a debugger would, the parent writes to the child's code before that has run.
#[test]
fn code_that_another_process_has_changed_is_not_kept() {
    let script = r#"say '#include <fcntl.h>
        #include <stdio.h>
        #include <unistd.h>
        #include <sys/wait.h>
        int value(void);
        __asm__(".text; .p2align 12; value: mov $1, %eax; ret");
        int main(int count, char **words) {
            int ends[2], child;
            char path[64];
            if (count == 1 || pipe(ends)) return printf("%d\n", value()) < 0;
            if (!(child = fork())) return read(ends[0], path, 1) != 1 || printf("%d\n", value()) < 0;
            sprintf(path, "/proc/%d/mem", child);
            if (pwrite(open(path, O_RDWR), "\2", 1, (long)value + 1) != 1) return kill(child, 9), puts("2") < 0;
            return write(ends[1], path, 1) != 1 || wait(0) < 0;
        }' | build p -include signal.h
        run ./p change; run ./p; run ./p"#;
    assert_eq!(words(script), "2 1 1");
}

#[test]
fn other_options_and_other_builds_have_entries_of_their_own() {
    let script = "sum 7 | build p; warm ./p; is_warm
        for option in --cpu=x86-64 --machine=itanium2 --disable=inlining --hot-threshold=9 --engine=epic; do
            run $option ./p >/dev/null; cached
        done
        cp $PLAIT other; PLAIT=./other; run ./p >/dev/null; cached";
    assert_eq!(words(script), "warm 0 0 0 0 0 0");
}

#[test]
fn an_instruction_that_one_cpu_has_stays_invalid_on_another() {
    let script = r#"echo 'int main(void) { __asm__("popcnt %%eax, %%eax" ::: "eax"); }' | build p
        warm --cpu=x86-64-v2 ./p; for turn in 1 2 3; do run --cpu=x86-64 ./p 2>/dev/null || echo $?; done"#;
    assert_eq!(words(script), "132 132 132");
}

#[test]
fn another_host_does_not_use_these_translations() {
    let host = crate::hosts::script_on(&[crate::hosts::WITHOUT_FSGSBASE]);
    let has_it = std::fs::read_to_string("/proc/cpuinfo").unwrap().contains(" fsgsbase");
    let script =
        format!("sum 7 | build p; warm --cpu=x86-64 ./p; {host} $PLAIT run --cpu=x86-64 --stats stats ./p; is_warm");
    assert_eq!(words(&script), format!("{} {}", sum(7), if has_it { "cold" } else { "warm" }));
}
