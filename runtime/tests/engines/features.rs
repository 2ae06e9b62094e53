//! What each feature of the EPIC machine does, on every engine.

use plait_runtime::cpu::ExitReason;
use plait_runtime::dispatcher::EngineKind;
use plait_translator::machine::Machine;

use crate::bench::{Bench, Outcome};

/// Runs `text`, with the assembler's own stops, on each engine.
fn on_each_engine(bench: &mut Bench, text: &str, expect: impl Fn(&Outcome) -> bool) {
    let translation = bench.assemble(&format!(".auto\n{text}"));
    for engine in EngineKind::ALL {
        let outcome = bench.run(engine, &translation, 0);
        let Outcome { fault, integers, nat_recoveries, alat_misses, .. } = &outcome;
        let result = integers.get(8);
        assert!(expect(&outcome), "{engine:?}: {fault:?} {result:?} {nat_recoveries} {alat_misses}\n{text}");
    }
}

/// Expects r8, and the numbers of NaT recoveries and ALAT misses.
fn expect(text: &str, result: Option<u64>, failures: [u64; 2]) {
    on_each_engine(&mut Bench::new(), text, |outcome| {
        outcome.integers.get(8) == Some(&result) && [outcome.nat_recoveries, outcome.alat_misses] == failures
    });
}

#[test]
fn a_deferred_fault_reaches_dependents_and_sends_the_check_to_recovery() {
    expect("ld8.s r2 = [r0]; adds r8 = 1, r2", None, [0, 0]);
    let checked = "adds r8 = 1, r2; chk.s r8, redo; br end; redo: mov r8 = 77; end:";
    expect(&format!("ld8.s r2 = [r0]; {checked}"), Some(77), [1, 0]);
    expect(&format!("st8 [r14] = 5; ld8.s r2 = [r14]; {checked}"), Some(6), [0, 0]);
}

#[test]
fn using_an_unchecked_nat_faults_at_its_line() {
    for user in ["st8 [r14] = r2", "ld8 r3 = [r2]", "br.same.64 r2, 0 -> end"] {
        let text = format!("ld8.s r2 = [r0]\n{user}\nend:");
        on_each_engine(&mut Bench::new(), &text, |outcome| outcome.fault == Some((libc::SIGILL, 3)));
    }
}

#[test]
fn a_compare_of_a_nat_clears_both_predicates() {
    expect("mov r8 = 0; ld8.s r2 = [r0]; cmp.eq p1, p2 = r2, r2; (p1) mov r8 = 1; (p2) mov r8 = 2", Some(0), [0, 0]);
}

#[test]
fn only_a_store_that_overlaps_removes_an_entry() {
    for (offset, bytes, overlaps) in
        [(4, 4, false), (5, 4, true), (7, 1, false), (8, 1, true), (11, 8, true), (12, 8, false)]
    {
        let start = format!("st8 [r14+8] = 0; ld4.a r8 = [r14+8]; st{bytes} [r14+{offset}] = -1");
        let reloaded =
            [(5, 0xff), (8, 0xff), (11, 0xff00_0000)].iter().find(|(at, _)| *at == offset).map_or(0, |it| it.1);
        expect(&format!("{start}; ld4.c.clr r8 = [r14+8]"), Some(reloaded), [0, overlaps.into()]);
        let recovered = format!("{start}; chk.a.nc r8, redo; br end; redo: mov r8 = 1; end:");
        expect(&recovered, Some(overlaps.into()), [0, overlaps.into()]);
    }
}

#[test]
fn one_check_covers_both_hazards_of_ld_sa() {
    expect("ld8.sa r8 = [r0]; chk.a r8, redo; br end; redo: mov r8 = 3; end:", Some(3), [0, 1]);
}

#[test]
fn the_alat_is_finite() {
    let each = |line: &str| (32..38).map(|number| line.replace('#', &number.to_string())).collect::<String>();
    let text = each("ld8.a r# = [r14];") + &each("ld8.c.nc r# = [r14];");
    let mut machine = Machine::named("itanium2").unwrap();
    machine.alat_entries = 4;
    on_each_engine(&mut Bench::with(machine, 0), &text, |outcome| outcome.alat_misses == 2);
}

#[test]
fn entries_dropped_at_random_change_no_result() {
    let text = ".auto; st8 [r14] = 2; mov r8 = 0; mov ar.lc = 499
        again: ld8.a r2 = [r14]; ld8.c.clr r2 = [r14]; add r8 = r8, r2; br.cloop again";
    let mut bench = Bench::with(Machine::named("itanium2").unwrap(), 7);
    let outcome = bench.run(EngineKind::Epic, &bench.assemble(text), 0);
    assert!(outcome.integers[8] == Some(1000) && (1..250).contains(&outcome.alat_misses), "{}", outcome.alat_misses);
}

#[test]
fn an_entry_and_a_nat_rotate_with_their_register() {
    let kernel = |load: &str| {
        format!("alloc r2 = ar.pfs, 0, 8, 0, 8; mov ar.lc = 0; mov ar.ec = 1; {load}; br.ctop next; next:")
    };
    expect(&(kernel("ld8.s r39 = [r0]") + "mov r8 = r32"), None, [0, 0]);
    expect(&(kernel("st8 [r14] = 9; ld8.a r32 = [r14]") + "ld8.c.nc r33 = [r14]; mov r8 = r33"), Some(9), [0, 0]);
}

#[test]
fn a_while_loop_drains_its_stages() {
    let text = "mov r8 = 0; mov r2 = 0; mov ar.ec = 3
        again: adds r8 = 1, r8; adds r2 = 1, r2; cmp.lt p6, p0 = r2, 5; (p6) br.wtop again";
    expect(text, Some(4 + 3), [0, 0]);
}

#[test]
fn a_nat_survives_being_spilled() {
    let text = "main: alloc r2 = ar.pfs, 0, 2, 0, 0; ld8.s loc1 = [r0]; br.call b0 = wide; mov r8 = loc1; br.ret b0
        wide: alloc r2 = ar.pfs, 0, 96, 0, 0; mov loc1 = 1; br.ret b0";
    on_each_engine(&mut Bench::new(), text, |outcome| outcome.integers[8].is_none() && outcome.spills == 2);
}

#[test]
fn endless_recursion_overflows_the_register_stack() {
    let text = "again: alloc r2 = ar.pfs, 0, 90, 0, 0\nbr.call b0 = again";
    on_each_engine(&mut Bench::new(), text, |outcome| outcome.fault == Some((libc::SIGILL, 2)));
}

#[test]
fn a_faulting_exchange_leaves_its_register_alone() {
    let mut bench = Bench::new();
    let translation = bench.assemble(".auto; mov r2 = 5; mov r3 = 7; mov r4 = 0; xadd.64.lock [r4], r2, c0 = [r4], r3");
    for engine in EngineKind::ALL {
        assert!(matches!(bench.enter(engine, &translation, 0), ExitReason::Fault(_)));
        assert_eq!(bench.cpu.regs.scalars[2], 5, "{engine:?}");
    }
}

#[test]
fn without_its_stop_an_operation_sees_the_old_value_on_the_epic_core() {
    let mut bench = Bench::new();
    let mut translation = bench.assemble("{ mov.64 r2 = 1 ;; } { mov.64 r2 = 2 ;; } { mov.64 r8 = r2 ;; }");
    assert_eq!(bench.run(EngineKind::Epic, &translation, 0).integers[8], Some(2));
    translation.bundles[1].stops = 0;
    let outcome = bench.run(EngineKind::Epic, &translation, 0);
    assert_eq!((outcome.integers[8], outcome.integers[2]), (Some(1), Some(2)));
}

#[test]
fn a_guest_instruction_that_keeps_failing_is_reported_where_state_is_whole() {
    let mut bench = Bench::new();
    for failing in ["ld8.s r32 = [r0]", "ld8.c.clr r32 = [r14]"] {
        let text = format!("mov r8 = 0 ;;\nagain:\n{failing} ;;\nadds r8 = 1, r8 ;; br.differs.64 r8, 9999 -> again");
        let mut translation = bench.assemble(&text);
        translation.code.sites.iter_mut().for_each(|site| site.length = 1);
        translation.code.traces[1].guest = Some(3);
        for engine in EngineKind::ALL {
            assert_eq!(bench.enter(engine, &translation, 0), ExitReason::SpeculationFailing { address: 3 });
            assert!(bench.cpu.regs.rip == 3 && (255..=256).contains(&bench.cpu.regs.scalars[8]), "{engine:?}");
        }
    }
}
