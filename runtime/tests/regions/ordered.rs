//! The same, for a machine that retires in program order.

use plait_translator::strand::Execution;

use super::*;

fn strands() -> Machine {
    Machine::named("strands").unwrap()
}

fn fails_verifier(translation: &Translation) -> bool {
    !strand::verify(translation, &strands(), false).is_empty()
}

#[test]
fn every_technique_keeps_the_meaning() {
    let mut machine = strands();
    machine.registers.rotating = true;
    let (counts, events) = agree(&machine, seeds(150), |_| Techniques::ALL);
    let Events { faults, nat_recoveries, alat_misses, .. } = events[EngineKind::Strand as usize];
    assert!(![counts.sync_bits, counts.pipelined_loops, faults, nat_recoveries, alat_misses].contains(&0));
}

#[test]
fn the_smallest_machine_keeps_the_meaning() {
    for key in ["strands.heads", "strands.traces", "window.size", "window.loads", "window.stores"] {
        let mut machine = strands();
        machine.set(key, "1").unwrap();
        machine.registers.accumulator = 8;
        machine.retirement.as_mut().unwrap().common_registers = 1;
        agree(&machine, seeds(20), |_| Techniques::default_for(&machine).unwrap());
    }
}

#[test]
fn only_barriers_have_tokens() {
    let mut translator = Translator::new(strands(), Techniques::default_for(&strands()).unwrap());
    let mut tokens = 0;
    for seed in seeds(300) {
        let (_, Translation { code, strands, .. }) = translate(&mut translator, seed, &hints(seed));
        for (op, _) in code.ops.iter().zip(&strands.ops).filter(|(_, strand_op)| strand_op.signal.is_some()) {
            assert_eq!(Execution::of(op), Execution::Barrier, "seed {seed}: {op}");
            tokens += 1;
        }
    }
    assert!(tokens > 0);
}

#[test]
fn a_missing_source_bit_deadlocks_and_fails_the_verifier() {
    let damage = |translation: &mut Translation, op: usize| std::mem::take(&mut translation.strands.ops[op].frees) != 0;
    let catches = catches(&strands(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.rejected == catches.damaged && catches.misbehaved > catches.damaged / 2, "{catches:?}");
}

#[test]
fn a_missing_token_is_caught() {
    let damage =
        |translation: &mut Translation, op: usize| !std::mem::take(&mut translation.strands.ops[op].waits).is_empty();
    let catches = catches(&strands(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.rejected == catches.damaged && catches.rejected > 0, "{catches:?}");
}

#[test]
fn a_result_that_is_not_renamed_is_caught() {
    let damage = |translation: &mut Translation, op: usize| {
        let Some(result) = translation.code.ops[op].dst.reg().filter(|reg| reg.is_guest()) else { return false };
        let strands = &mut translation.strands;
        let common = [strands.awaited_in(0), &[result]].concat();
        let start = strands.awaited.len() as u32;
        strands.awaited.extend(common);
        strands.traces[0].awaited = start..strands.awaited.len() as u32;
        true
    };
    let catches = catches(&strands(), EngineKind::Strand, damage, fails_verifier);
    assert!(catches.rejected == catches.damaged && catches.misbehaved > 0, "{catches:?}");
}
