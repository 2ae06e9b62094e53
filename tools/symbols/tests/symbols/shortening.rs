//! What is left of long names.

use std::collections::HashSet;

use plait_symbols::shorten;

/// A width, and a list of names with what each becomes.
#[rustfmt::skip]
const LISTS: &[(usize, &[(&str, &str)])] = &[
    (40, &[("long geo::area<Circle>(Circle const&)", "long geo::area<Circle>(Circle const&)")]),
    (35, &[("long geo::area<Circle>(Circle const&)", "geo::area<Circle>(Circle const&)")]),
    (20, &[("long geo::area<Circle>(Circle const&)", "geo::area<Circle>")]),
    (12, &[("long geo::area<Circle>(Circle const&)", "geo::area<…>")]),
    (8, &[("long geo::area<Circle>(Circle const&)", "area<…>")]),
    (4, &[("a::a_long_name(int)", "a_long_name"), ("a::a_long_name(int)", "a_long_name")]),
    (24, &[
        ("void sort<std::vector<std::pair<int, Apple> > >(int)", "sort<…Apple…>"),
        ("void sort<std::vector<std::pair<int, Pear> > >(int)", "sort<…Pear…>"),
    ]),
    (28, &[
        ("Table<std::less<int>, long>::get(int)", "Table<…>::get(int)"),
        ("Table<std::less<int>, long>::get(char)", "Table<…>::get(char)"),
    ]),
    (18, &[("apple::internal::detail::run", "apple::…::run"), ("pear::internal::detail::run", "pear::…::run")]),
    (30, &[("<alloc::vec::Vec<T,A> as core::ops::drop::Drop>::drop", "<Vec<…> as Drop>::drop")]),
    (20, &[("program::module::bench::{{closure}}", "bench::{{closure}}")]),
    (20, &[("example.org/tools/list.(*Tree[go.shape.int]).Add", "list.(*Tree[…]).Add")]),
    (12, &[("f<AnExceedinglyLongName>", "f<…> #1"), ("f<AnotherExceedinglyLongName>", "f<…> #2")]),
];

#[test]
fn names_lose_what_does_not_tell_them_apart() {
    for &(width, list) in LISTS {
        let (names, expected): (Vec<_>, Vec<_>) = list.iter().copied().unzip();
        assert_eq!(shorten(&names, width), expected);
    }
}

#[test]
fn many_instantiations_stay_distinct() {
    let name = |n: u32| {
        let pair = format!("std::pair<app::Key{}, app::Value{}>", n % 250, n / 250);
        format!("void std::vector<{pair}, std::allocator<{pair} > >::_M_realloc_insert<{pair} const&>({pair} const&)")
    };
    let names: Vec<_> = (0..50_000).map(name).collect();
    let short = shorten(&names.iter().map(String::as_str).collect::<Vec<_>>(), 60);
    assert_eq!(short[251], "std::vector<…Key1…Value1…>::_M_realloc_insert<…>");
    assert_eq!(short.iter().collect::<HashSet<_>>().len(), names.len());
}
