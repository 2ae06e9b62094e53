//! What is printed parses back, what is wrong is refused at its line, and nothing makes the assembler panic.

use std::collections::BTreeMap;

use fastrand::Rng;
use plait_frontend::features::Features;
use plait_frontend::form::RegionBuilder;
use plait_frontend::ir::{Address, Event, Op, Region, Target};
use plait_frontend::lift::LiftOptions;

use super::*;
use crate::bundle::{self, Listing};
use crate::machine::BUILT_IN;
use crate::{Hints, Techniques, Translation, Translator};

const EXAMPLES: [&str; 3] = [
    include_str!("../../../examples/list-walk.s"),
    include_str!("../../../examples/dot-product.s"),
    include_str!("../../../examples/fibonacci.s"),
];

fn itanium2() -> Machine {
    Machine::named("itanium2").unwrap()
}

/// One block of random instructions, which the lifter knows.
fn random_block(builder: &RegionBuilder, random: &mut Rng) -> Region {
    const PREFIXES: [&[u8]; 10] =
        [&[], &[], &[0x48], &[0x66], &[0x0f], &[0x66, 0x0f], &[0xf3, 0x0f], &[0x66, 0x0f, 0x38], &[0xc5], &[0xc4]];
    let mut bytes = Vec::new();
    let mut region = Region::default();
    for _ in 0..random.u8(1..40) {
        let mut instruction = PREFIXES[random.usize(..PREFIXES.len())].to_vec();
        instruction.extend(std::iter::repeat_with(|| random.u8(..)).take(12));
        builder.step(&mut (0x1000, &instruction[..]), 0x1000, &mut region);
        let is_refused = |target| matches!(target, Target::Event(Event::InvalidOpcode | Event::NotLifted));
        if !region.exits.iter().any(|exit| is_refused(exit.target)) {
            bytes.extend(&instruction[..region.sites[0].length.into()]);
        }
    }
    builder.block(&mut (0x1000, &bytes[..]), 0x1000, None, &mut region);
    region
}

/// What text says about an operation.
fn essence(region: &Region, op: &Op) -> impl PartialEq + use<> {
    let address = Address { bytes: 0, shift: op.address.index.map_or(0, |_| op.address.shift), ..op.address };
    let address = if op.to_string().contains('[') { address } else { Default::default() };
    let operands = (op.dst, op.dst2, op.a, op.b, op.c, op.flags_in, op.flags_out, address);
    (region.describe(op), op.opcode, op.access, op.guard, operands)
}

#[test]
fn what_is_printed_parses_back() {
    let builder = RegionBuilder::new(LiftOptions { features: Features::MAX });
    let mut failures = BTreeMap::new();
    for machine in BUILT_IN.iter().filter_map(|(name, _)| Machine::named(name)) {
        let mut translator = Translator::new(machine.clone(), Techniques::ALL);
        let mut random = Rng::with_seed(machine.name.len() as u64);
        for case in 0..2000 {
            let mut printed = Translation { code: random_block(&builder, &mut random), ..Translation::default() };
            if case % 2 == 0 {
                translator.pack(&mut printed)
            } else {
                translator.optimise(&mut printed, &Hints::default())
            }
            let text = Listing { translation: &printed, machine: &machine }.to_string();
            match assemble(&text, &machine) {
                Err(errors) => failures.extend(
                    errors
                        .iter()
                        .map(|error| (error.message.clone(), text.lines().nth(error.line - 1).unwrap().to_owned())),
                ),
                Ok(Assembly { translation: parsed, .. }) => {
                    assert_eq!(parsed.bundles, printed.bundles, "{text}");
                    let pairs = parsed.code.ops.iter().zip(&printed.code.ops);
                    let misread = pairs.filter(|(read, op)| essence(&parsed.code, read) != essence(&printed.code, op));
                    failures.extend(misread.map(|(_, op)| (format!("{} is misread", op.opcode), op.to_string())));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn examples_assemble_to_valid_bundles_and_automatic_code_lists_as_explicit_code() {
    let machine = itanium2();
    for example in EXAMPLES {
        let assembly = assemble(example, &machine).unwrap();
        assert_eq!(bundle::check(&assembly.runnable(&machine), &machine), []);
    }
    let automatic = assemble(EXAMPLES[2], &machine).unwrap();
    assert_eq!(assemble(&automatic.listing, &machine).unwrap().listing, automatic.listing);
}

#[test]
fn damaged_text_never_panics() {
    const PIECES: [&str; 24] = [
        ";;",
        "{",
        "}",
        ",",
        "=",
        "[",
        "]",
        "(",
        ")",
        "-",
        "<<",
        "->",
        ":",
        "\n",
        "é",
        "r127",
        "p63",
        "c1",
        "v9",
        ".auto",
        "99999999999999999999",
        "-1",
        ".data",
        "<%rax=r33>",
    ];
    let machines = [itanium2(), Machine::named("elbrus").unwrap()];
    let mut random = Rng::with_seed(1);
    let mut accepted = 0;
    for case in 0..6000 {
        let mut words: Vec<&str> = EXAMPLES[case % 3].split_inclusive([' ', '\n', '.', ',', '[']).collect();
        for _ in 0..random.u8(1..4) {
            let (at, from) = (random.usize(..words.len()), random.usize(..words.len()));
            words[at] = [words[from], "", PIECES[from % PIECES.len()]][random.usize(..3)];
        }
        let text = words.concat();
        let machine = &machines[usize::from(case % 8 == 7)];
        match assemble(&text, machine) {
            Ok(assembly) => accepted += u32::from(bundle::check(&assembly.runnable(machine), machine).is_empty()),
            Err(errors) => assert!(errors.iter().all(|error| (1..=text.lines().count()).contains(&error.line))),
        }
    }
    assert!((500..5500).contains(&accepted), "{accepted}");
}

#[test]
fn what_the_rules_allow_in_one_group_is_accepted() {
    for text in [
        "{ .mmi\n ld8.s r20 = [r14] ;;\n (p6) chk.s r20, redo\n (p6) adds r21 = 16, r20 ;;\n}\nredo:",
        "add r1 = r2, r3; mov r2 = 0",
        "st8 [r2] = r3; ld8 r4 = [r2]",
        "again: cmp.eq p6, p7 = r1, r2; (p6) br.cond.sptk.few again",
        "ld8.c.clr r1 = [r2]; add r3 = r1, r1",
        "cmp.eq p6, p7 = r1, r2 ;; (p6) mov r8 = 1; (p7) mov r8 = 2",
        "set.e.64 p1 = c0; set.ne.64 p2 = c0 ;; (p1) mov r8 = 1; (p2) mov r8 = 2",
        ".pred.rel \"mutex\", p1, p2\n(p1) mov r8 = 1; (p2) mov r8 = 2",
        ".pred.rel.mutex p1, p2\n.pred.rel \"imply\", p3, p2\n(p1) mov r8 = 1; (p3) mov r8 = 2",
        "cmp.eq.or p6, p0 = r1, r0; cmp.eq.or p6, p0 = r2, r0",
        "alloc loc0 = ar.pfs, 1, 1, 1, 0; mov out0 = in0",
        "{ .mlx\nld8 r1 = [r2]\nmovl r3 = 1<<63\n}\n{ .mlx\nnop.m 0\nnop.x 0\n}",
        "f2: br f2",
        ".auto\nmov r1 = 1; mov r2 = r1\n.explicit\nmov r3 = r2",
        "\u{feff}{ .MII\r\n[tag:] NOP.M 0; ADD R1 = R2, R3\r\n} ;;\r\n",
        "",
    ] {
        assert_eq!(assemble(text, &itanium2()).err(), None, "{text}");
    }
}

#[test]
fn each_mistake_is_reported_at_its_line() {
    for (text, line, complaint) in [
        ("mov r33 = 1\n\nadd r2 = r33, r3", 3, "`add r2 = r33, r3` reads r33, which `mov r33 = 1` on line 1 writes"),
        ("mov r33 = 1\nlabel:\nmov r33 = 2", 3, "write after write"),
        ("ld8 r1 = [r2], 8\nld8 r3 = [r2]", 2, "reads r2"),
        ("cmp.eq p6, p7 = r1, r2\n(p6) mov r8 = 1", 2, "reads p6"),
        ("cmp.eq.or p6, p0 = r1, r0\ncmp.eq.and p6, p0 = r2, r0", 2, "writes p6"),
        ("(p1) mov r8 = 1\n(p2) mov r8 = 2", 2, "writes r8"),
        ("(p3) cmp.eq p1, p2 = r1, r2 ;;\n(p1) mov r8 = 1\n(p2) mov r8 = 2", 3, "writes r8"),
        (".pred.rel \"mutex\", p1, p2\nentry::\n(p1) mov r8 = 1\n(p2) mov r8 = 2", 4, "writes r8"),
        (".pred.rel \"mutex\", p1, p2\n.pred.rel \"clear\"\n(p1) mov r8 = 1\n(p2) mov r8 = 2", 4, "writes r8"),
        ("again: mov ar.lc = 3\nbr.cloop again", 2, "read after write"),
        ("mov r1 = 1\nalloc r2 = ar.pfs, 0, 1, 0, 0", 2, "must open its group"),
        ("\n{ .mii\nld8 r1 = [r2]\nld8 r3 = [r2]\n}", 2, "the template .mii cannot hold load, load"),
        ("{ .mfi\nld8 r1 = [r2] ;;\nadd r3 = r1, r1\n}", 1, "cannot hold load ;;, alu"),
        ("{ .mim nop 0 }", 1, "not a template"),
        ("{ nop 0; nop 0; nop 0; nop 0 }", 1, "no bundle can"),
        ("{ nop 0", 1, "never closed"),
        ("\nfrobnicate r1", 2, "not an instruction"),
        ("br nowhere", 1, "no code has the label `nowhere`"),
        ("twice:\ntwice:", 2, "defined twice"),
        ("mov r0 = 1", 1, "always zero"),
        ("mov r200 = 1", 1, "no register r200"),
        ("(r1) mov r2 = 1", 1, "must be a predicate"),
        ("alloc r2 = ar.pfs, 50, 50, 0, 0", 1, "at most 96"),
        ("add.64 v1 = r1, r2", 1, "does not have such results"),
        ("mov.8 r1 = r2", 1, "old value"),
        ("mov.64.a [r1] = r2", 1, "not a load"),
        (".data\n.skip 99999999999", 2, "16 MiB"),
        (".data\n.skip N\nend:\nN = 8", 3, "depends on something that follows"),
        ("N = 1/(2-2)", 1, "divided by 0"),
        ("r8 = 1", 1, "cannot be assigned"),
        ("zero = r0", 1, "cannot have another name"),
        (&format!("N = {}1", "(".repeat(100_000)), 1, "nested"),
        ("fma f1 = f2, f3, f4", 1, "always one"),
        ("dep r1 = r2, r3, 64, 1", 1, "wrong completers or operands"),
        ("{ .mlx\nld8 r1 = [r2]\nadd r3 = r4, r5\n}", 1, "then a `movl`"),
    ] {
        let errors = assemble(text, &itanium2()).err().unwrap_or_else(|| panic!("{text} is accepted"));
        assert!(errors[0].line == line && errors[0].message.contains(complaint), "{text}\n{}", errors[0]);
    }
}

#[test]
fn constants_are_expressions_of_assigned_symbols() {
    for (expression, value) in [
        ("1<<4+1", 17),
        ("(COUNT+1)*WIDE", 5 * 8),
        ("-COUNT/3 + ~0 - -2", -1 - 1 + 2),
        ("0b101 | 0x10 & 0x1f ^ 1", 20),
        ("-1 >> 60", 15),
        ("last - first + 7 % 4", 32 + 3),
    ] {
        let text = format!(
            "COUNT = 4\n.equ WIDE, 2*COUNT\nsum == r8\nmovl sum = {expression}\n.data\nfirst: .skip COUNT*WIDE\nlast:"
        );
        let op = assemble(&text, &itanium2()).unwrap().translation.code.ops[0];
        assert_eq!((op.dst.reg().map(|reg| reg.number()), op.b.constant()), (Some(8), Some(value)), "{expression}");
    }
    let op = assemble("N = 3\nmov.64 r1 = [r2 + r3*(N+1) - N*(1+1)]", &itanium2()).unwrap().translation.code.ops[0];
    assert_eq!((op.address.shift, op.address.displacement), (2, -6));
}

#[test]
fn a_long_bundle_is_listed_as_it_was_written() {
    let assembly = assemble("{ .mlx\nmovl r8 = 1<<40 ;;\n}", &itanium2()).unwrap();
    assert_eq!(assembly.listing, "{ .mlx\n    nop.m\n    movl r8 = 1<<40 ;;\n}\n");
    assert_eq!(assemble(&assembly.listing, &itanium2()).unwrap().bundles, 1);
}
