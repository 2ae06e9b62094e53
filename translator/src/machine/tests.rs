//! Descriptions load, and impossible ones are refused at the guilty line.

use plait_frontend::ir::Class::*;

use super::*;

const ITANIUM2: &str = include_str!("../../machines/itanium2.toml");

#[test]
fn built_in_machines_load_under_their_own_names() {
    for (name, _) in BUILT_IN {
        assert_eq!(Machine::load(name).unwrap().name, *name);
    }
    assert!(CLASSES.iter().enumerate().all(|(index, (class, _))| *class as usize == index));
}

#[test]
fn a_byte_order_mark_and_carriage_returns_change_nothing() {
    let text = format!("\u{feff}{}", ITANIUM2.replace('\n', "\r\n"));
    assert_eq!(Machine::parse(&text), Machine::parse(ITANIUM2));
}

#[test]
fn operations_are_moved_between_units_to_make_room() {
    let machine = Machine::named("itanium2").unwrap();
    assert!(machine.issues_together(&[Alu, Alu, Load, Load, Store, Store]));
    assert!(!machine.issues_together(&[Load, Load, Load]));
    assert!(!machine.issues_together(&[Alu, Alu, Alu, Alu, Alu, Alu, Branch]));
}

#[test]
fn errors_are_reported_with_their_line() {
    let cases = [
        ("version = 1", "version = 2\nfuture = true", "version 2"),
        ("issue-width = 6", "issue-wdith = 6", "unknown key `issue-wdith`"),
        ("issue-width = 6", "issue-width = 7", "from 1 to 6"),
        ("issue-width = 6", "issue-width = -1", "from 1 to 6"),
        ("issue-width = 6", "issue-width = \"six\"", "invalid type"),
        ("\"bit-count\"]", "\"bit-cuont\"]", "unknown class"),
        ("name = \"M1\"", "name = \"M0\"", "twice"),
        ("\"B2\", slot = \"B\",", "\"B2\",", "needs a `slot`"),
        ("\"B2\",", "\"B2\", cluster = 2,", "cluster 1 has no unit"),
        ("\"MMF\"", "\"MLX\"", "feeds no unit"),
        ("\"MMF\"", "\"MM\"", "not as long"),
        ("\"MMF\"", "\";MMF\"", "follows no slot"),
        ("\"MIB\", \"MBB\", \"BBB\", \"MMB\", \"MFB\"", "", "slot for the class `branch`"),
        ("techniques = [", "techniques = [\"magic\",", "unknown technique"),
        ("integer = 128", "common = 4", "needs `retires-in-order = true`"),
        (
            "issue-width = 6",
            "retires-in-order = true\nout-of-order = true\nissue-width = 6",
            "cannot be `out-of-order`",
        ),
        ("l3.ways = 12", "strands.heads = 0", "from 1 to 1024"),
        ("integer = 128", "integer = 16", "`integer` must be from"),
        ("multiply = 4", "multiply = 0", "from 1 to 1000"),
        ("l3.ways = 12", "l3.wyas = 12", "the keys are l1i.size, "),
        ("l3.ways = 12", "l3.ways = 0", "from 1 to 64"),
        ("l2.line = 128", "l2.line = 100", "power of two"),
        ("\"history\"", "\"psychic\"", "one of simple-btb, counter-btb"),
        ("[latency]\nalu = 1", "[latency]", "`alu` has no latency"),
    ];
    for (good, bad, complaint) in cases {
        let line = 1 + ITANIUM2[..ITANIUM2.find(good).unwrap()].matches('\n').count();
        let error = Machine::parse(&ITANIUM2.replacen(good, bad, 1)).unwrap_err();
        assert!(error.message.contains(complaint) && error.line == Some(line), "{bad} at line {line}: {error}");
    }
}

#[test]
fn an_unknown_name_lists_the_known_ones() {
    assert!(Machine::load("itanium3").unwrap_err().to_string().contains("itanium2"));
}
