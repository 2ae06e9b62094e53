//! Which demangled names a pattern matches, and which are suggested when none does.

use plait_symbols::{Pattern, near_names, shorten};

/// A name, the patterns that match it, and some that must not.
#[rustfmt::skip]
const NAMES: &[(&str, &[&str], &[&str])] = &[
    ("parse.constprop.0.isra.0", &["parse", "pa?se", "parse.constprop.*"], &["constprop", "pars", "*isra*", ""]),
    ("check.part.0.cold", &["check"], &["part", "cold"]),
    ("f.lto_priv.0", &["f"], &[]),
    ("f.llvm.123", &["f"], &[]),
    ("f.localalias", &["f"], &[]),
    ("f.arch_x86_64_v3", &["f"], &[]),
    ("f.sse4.2.0", &["f"], &[]),
    ("memcpy@GLIBC_2.2.5", &["memcpy"], &["5"]),
    ("memcpy@plt", &[], &["memcpy"]),
    ("libc.so.6+0x1234", &["libc.so.6+0x12*"], &["libc", "libc.so.6+0x123"]),
    ("ns::parse_all(char*) [clone .isra.0]", &["parse_all", "parse_*", "ns::*", "parse_all(char *)"], &["ns", "*char*"]),
    ("f(char, int)", &["f(char,int)", "f(*)"], &["f(char*)"]),
    ("std::vector<int> a::total<int>(int)", &["total", "a::total<int>", "total(int)", "total<*>"], &["vector", "total<long>"]),
    ("decltype ({parm#1}+(1)) next<int>(int)", &["next"], &["int"]),
    ("void (*pick<int>(int))(long)", &["pick"], &["void"]),
    ("char const* name<(1)>(2)>()", &["name"], &["char"]),
    ("void run<&(bench())>(bench)", &["run"], &["bench", "*bench*"]),
    ("render[abi:cxx11](int)", &["render", "render(int)", "render[abi:cxx11]"], &["cxx11"]),
    ("std::__cxx11::list<int>::sort() const &", &["std::list::sort", "list<int>::sort()", "sort() const&"], &["list"]),
    ("a::(anonymous namespace)::f()", &["a::f", "(anonymous namespace)::f"], &["a"]),
    ("V::operator*(int)", &["operator*", "V::operator *"], &["operator+"]),
    ("V::operator+(int)", &["operator+", "V::op*"], &["operator*"]),
    ("V::operator()(int) const", &["operator()", "V::operator()(int)"], &["V"]),
    ("bool operator< <int>(V<int>)", &["operator<", "operator< <int>"], &["operator<<"]),
    ("V<int>::operator->()", &["V::operator->"], &[]),
    ("V::operator std::pair<int, int>()", &["V::operator std::pair<int,int>"], &[]),
    ("operator new[](unsigned long)", &["operator new[]"], &["operator new"]),
    ("bench(int)::{lambda(int)#1}::operator()(int) const", &["bench::*lambda*", "operator()"], &["bench", "bench*"]),
    ("bench(int)::Local::run()", &["Local::run", "bench::Local::run"], &["bench"]),
    ("m::Lexer<T>::scan", &["Lexer::scan", "m::Lexer::scan", "*::sca?"], &["Lexer", "exer::scan"]),
    ("<m::Lexer<u8>>::scan::<fn() -> u8>", &["Lexer::scan", "Lexer<u8>::scan", "m::*"], &["u8", "*u8*"]),
    ("<m::Decoder as m::Job>::finish", &["Decoder::finish", "Job::finish", "<Decoder as Job>::finish"], &["<Other as Job>::finish"]),
    ("<&mut m::Decoder as m::Job<m::In>>::finish.llvm.7", &["Decoder::finish", "Job::finish"], &["In::finish"]),
    ("m::<impl m::Job for u8>::finish", &["u8::finish", "Job::finish", "finish"], &["impl::finish"]),
    ("m::bench::{{closure}}", &["bench::{{closure}}"], &["bench", "bench*"]),
    ("core::ptr::drop_in_place<m::bench>", &["drop_in_place"], &["bench", "*bench*"]),
    ("main.bench", &["bench", "main.*"], &["main"]),
    ("main.aes", &["aes"], &["main"]),
    ("main.bench.func1", &["bench.func1"], &["bench", "main"]),
    ("runtime.memmove.abi0", &["memmove", "runtime.memmove"], &["runtime"]),
    ("a.org/b/list.(*T[go.shape.int]).M", &["T.M", "(*T).M", "list.(*T).M", "b/list.T.M", "M"], &["T", "int"]),
    ("main.(*BigT).M", &["BigT.M"], &["(*T).M"]),
    ("main.Map[go.shape.struct { X int }]", &["Map", "main.Map[*]"], &["X"]),
];

#[test]
fn source_names_match_what_compilers_make_of_them() {
    let mut wrong = Vec::new();
    for &(name, matching, others) in NAMES {
        let expected =
            matching.iter().chain([&name]).map(|text| (text, true)).chain(others.iter().map(|text| (text, false)));
        wrong.extend(
            expected
                .filter(|(text, matches)| Pattern::source(text).matches(name) != *matches)
                .map(|case| format!("{name}: {case:?}")),
        );
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn wildcards_match_the_whole_name() {
    let name = "ns::f(int)";
    for (text, matches) in
        [("ns::f(int)", true), ("*::?(*", true), ("*int*", true), ("ns::f", false), ("f(int)", false)]
    {
        assert_eq!(Pattern::wildcard(text).matches(name), matches, "{text}");
    }
    assert!(!Pattern::wildcard(&("*a".repeat(50) + "b")).matches(&"a".repeat(5000)));
}

#[test]
fn any_piece_of_a_name_is_handled() {
    for (name, ..) in NAMES {
        let name = name.replace('n', "ñ");
        let pieces = name.char_indices().flat_map(|(at, _)| [&name[..at], &name[at..]]);
        let pieces: Vec<_> = pieces.collect();
        assert!(pieces.iter().all(|piece| Pattern::source(piece).matches(piece)));
        assert!([0, 9, 20].iter().all(|&width| shorten(&pieces, width).len() == pieces.len()));
        assert!(near_names(&name, pieces, 1).len() <= 1);
    }
}

#[test]
fn close_names_are_suggested() {
    let names = ["m::Lexer<T>::scan", "m::Table::scan", "parse_all(int)", "parse.isra.0", "parse@plt", "main", "main"];
    for (wanted, expected) in [
        ("prase", &["parse.isra.0"][..]),
        ("Parse", &["parse.isra.0", "parse_all(int)"]),
        ("Lexer::scna", &["m::Lexer<T>::scan", "m::Table::scan"]),
        ("mian", &["main"]),
        ("unheard_of", &[]),
    ] {
        assert_eq!(near_names(wanted, names, 3), expected, "{wanted}");
    }
    assert_eq!(near_names("Parse", names, 1), ["parse.isra.0"]);
}
