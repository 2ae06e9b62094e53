//! The functions of real objects: their names, their stubs, and choosing among them.

use plait_guest_tests::installed;
use plait_symbols::{Object, Pattern};

use crate::{Workshop, chosen};

const C_SOURCE: &str = r#"
#include <stdlib.h>
volatile long sink;
static __attribute__((noinline)) void cloned(long n, long step) { while (n--) sink += n * step; }
__attribute__((noinline)) void first_name(long n) { if (n == 77) abort(); while (n--) sink ^= n; }
void second_name(long) __attribute__((alias("first_name")));
__attribute__((target_clones("avx2", "default"))) void dispatched(long n) { while (n--) sink -= n; }
void RC4_init(void) { sink = 4; }
void ZN3fooE(void) { sink = 5; }
void slow(void) { sink = 6; }
void fast(void) { sink = 7; }
static __attribute__((noipa)) void *choose(void) { return sink ? slow : fast; }
static void *resolve(void) { return choose(); }
void picked(void) __attribute__((ifunc("resolve")));
int main(int n, char **words) { cloned(n, 7), second_name(n), dispatched(n), picked(); }
"#;

#[test]
fn c_functions_are_chosen_by_their_source_names() {
    let workshop = Workshop::with("source.c", C_SOURCE);
    for options in ["", "-fno-pie -no-pie", "-fPIC -shared", "-static"] {
        workshop.run(&format!("gcc -O2 {options} source.c -o guest"));
        let object = workshop.object();
        for (pattern, expected) in [
            ("cloned", &["cloned.constprop.0"][..]),
            ("second_name", &["first_name"]),
            ("first_name", &["first_name"]),
            ("first_n*", &["first_name"]),
            ("first_name.cold", &["first_name.cold"]),
            ("dispatched", &["dispatched.avx2", "dispatched.default"]),
            ("picked", &["fast", "slow"]),
            ("RC4_init", &["RC4_init"]),
            ("ZN3fooE", &["ZN3fooE"]),
        ] {
            assert_eq!(chosen(&object, pattern), expected, "{options}");
        }
    }
}

#[test]
fn stripped_code_is_chosen_by_ifunc_or_by_address() {
    let workshop = Workshop::with("source.c", C_SOURCE);
    workshop.run("gcc -O2 -fPIC -shared source.c -o guest");
    let mut clones = ["dispatched.default", "dispatched.avx2"].map(|clone| workshop.address_of(clone));
    let local = workshop.address_of("choose");
    clones.sort();
    workshop.run("strip guest");
    let object = workshop.object();
    assert_eq!(object.functions_matching(&Pattern::source("dispatched")), clones);
    assert_eq!(object.name_at(clones[0]), "dispatched");
    assert_eq!(object.functions_matching(&Pattern::source(&format!("guest+{local:#x}"))), [local]);
}

#[test]
fn the_ifuncs_of_a_stripped_libc_lead_to_their_implementations() {
    let workshop = Workshop::with("source.c", "");
    // Without a build id, no debug file is found for it.
    workshop.run("objcopy -R .note.gnu.build-id -R .gnu_debuglink $(gcc -print-file-name=libc.so.6) guest");
    let object = workshop.object();
    for name in ["strlen", "memcpy", "strchr"] {
        let found = chosen(&object, name);
        assert!(found.len() >= 3 && found.iter().all(|found| found == name), "{found:?}");
    }
}

#[test]
fn cpp_functions_are_chosen_despite_abbreviations() {
    let source = r#"
        #include <string>
        namespace { struct Grid { int n; [[gnu::noipa]] int operator*(int by) const { return n * by; }
                                         [[gnu::noipa]] int operator+(int by) const { return n + by; } }; }
        [[gnu::noipa]] std::string render(int n) { return std::string(n, 'x'); }
        template <class T> [[gnu::noipa]] T total(T n) { return [](T n) __attribute__((noipa)) { return n + 1; }(n); }
        template class std::allocator<Grid>;
        int main(int n, char **) { std::allocator<Grid> a; return render(n).size() + total(n) + Grid{n} * 2 + (Grid{n} + 2); }
    "#;
    let workshop = Workshop::with("source.cpp", source);
    workshop.run("g++ source.cpp -o guest");
    let object = workshop.object();
    for (pattern, expected) in [
        ("render", "render[abi:cxx11](int)"),
        ("total", "int total<int>(int)"),
        ("total<int>(int)", "int total<int>(int)"),
        ("Grid::operator*", "(anonymous namespace)::Grid::operator*(int) const"),
    ] {
        assert_eq!(chosen(&object, pattern), [expected]);
    }
    assert!(chosen(&object, "std::allocator::~allocator").iter().any(|name| name.contains("Grid>::~allocator")));
}

/// The name of the stub that `main` calls first.
fn first_stub(workshop: &Workshop, object: &Object) -> String {
    let call =
        workshop.run("objdump --disassemble=main --no-show-raw-insn guest | awk '$2 == \"call\" { print $3; exit }'");
    let stub = u64::from_str_radix(call.trim(), 16).unwrap();
    assert!(object.stubs_at(stub).is_some());
    assert_eq!(object.function_at(stub).start, stub);
    object.name_at(stub)
}

#[test]
fn the_stubs_of_every_linker_are_named() {
    let source = "#include <string.h>\nvoid *volatile taken;\nint main(int n, char **words) { TAKE; return strlen(*words) + 1; }";
    let workshop = Workshop::with("source.c", source);
    for linker in ["bfd", "gold", "lld", "mold"].into_iter().filter(|linker| installed(&format!("ld.{linker}"))) {
        let marked = match linker {
            "lld" => "-fcf-protection -Wl,-z,force-ibt",
            "gold" => "-fcf-protection",
            _ => "-fcf-protection -Wl,-z,ibtplt",
        };
        let taken = "-UTAKE -DTAKE=taken=strlen";
        let fixed = format!("-static -fno-pie {taken}");
        for options in ["", "-no-pie", "-Wl,-z,now", "-static", marked, taken, &fixed] {
            workshop.run(&format!("gcc -O1 -fuse-ld={linker} -DTAKE= {options} source.c -o guest"));
            let object = workshop.object();
            assert_eq!(first_stub(&workshop, &object), "strlen@plt", "{linker} {options}");
            let found = chosen(&object, "strlen");
            assert_eq!(
                found.iter().any(|name| name == "__strlen_sse2"),
                options.contains("-static"),
                "{linker} {options}"
            );
            assert!(found.iter().all(|name| name.starts_with("__strlen_")), "{linker} {options}: {found:?}");
        }
    }
}
