//! Every operation, in every form that the assembler accepts, gives on the interpreters what the host gives on the JIT.

use fastrand::Rng;
use plait_frontend::ir::flag::{ADJUST, CARRY, OVERFLOW, PARITY, SIGN, STATUS, ZERO};
use plait_frontend::ir::speculation::needs_interpreter;
use plait_frontend::ir::{Effect, FlagUse, Guard, Op, Opcode, Shape, Size, VectorOp};
use plait_runtime::assists::Level;
use plait_runtime::dispatcher::EngineKind;
use plait_translator::machine::Machine;
use plait_translator::text;

use crate::bench::{Bench, awkward_number, differences};

/// The flags that x86 leaves undefined, at least for some operands.
fn undefined_flags(op: &Op) -> u64 {
    use Opcode::*;
    let overflow_unless_once = if op.b.constant() == Some(1) { 0 } else { OVERFLOW };
    match op.opcode {
        And | Or | Xor | Test | ShiftXor(_) => ADJUST,
        ShiftLeft | ShiftRight if op.size.merges() => ADJUST | overflow_unless_once | CARRY,
        ShiftLeft | ShiftRight | ShiftRightSigned => ADJUST | overflow_unless_once,
        RotateLeft | RotateRight | RotateCarryLeft | RotateCarryRight => overflow_unless_once,
        DoubleShiftLeft | DoubleShiftRight => ADJUST | OVERFLOW,
        Multiply | MultiplyWide | MultiplyWideSigned => SIGN | ZERO | ADJUST | PARITY,
        Divide | DivideSigned => STATUS,
        BitTest | BitSet | BitReset | BitComplement | TrailingZeros | LeadingZeros => STATUS & !(CARRY | ZERO),
        ScanForward | ScanReverse => STATUS & !ZERO,
        ExtractField => SIGN | ADJUST | PARITY,
        AndNot | ZeroHighBits | IsolateLowestBit | MaskToLowestBit | ResetLowestBit => ADJUST | PARITY,
        _ => 0,
    }
}

/// A bit's position may not lead outside a memory operand.
fn may_stray(op: &Op) -> bool {
    let is_bit = matches!(op.opcode, Opcode::BitTest | Opcode::BitSet | Opcode::BitReset | Opcode::BitComplement);
    is_bit && op.loads() && op.b.reg().is_some()
}

fn operand(random: &mut Rng, is_vector: bool, address: &str) -> String {
    match random.u8(..8) {
        0 => address.into(),
        1 => (awkward_number(random) as i64).to_string(),
        2 if is_vector => format!("k{}", random.u8(..4)),
        3..7 if is_vector => format!("v{}", [0, 1, 15, 17, 33, 34][random.usize(..6)]),
        _ => format!("r{}", [0, 1, 2, 3, 4, 9, 10, 24, 25][random.usize(..9)]),
    }
}

/// Something that may be a form of the opcode.
fn candidate(opcode: Opcode, random: &mut Rng) -> String {
    let is_vector = matches!(opcode, Opcode::Vector(_) | Opcode::LaneShiftXor(_));
    let is_on_masks = matches!(opcode, Opcode::Vector(operation) if operation.is_mask_operation());
    let size = Size::ALL[if is_vector && !is_on_masks { random.usize(4..8) } else { random.usize(..4) }];
    let address = format!("[r{}+{}]", [14, 31][random.usize(..2)], 32 * random.u8(..4));
    let (results, sources) = match opcode {
        Opcode::Exchange | Opcode::ExchangeAdd => (1..=2, 2..=2),
        Opcode::CompareExchange => (1..=2, 3..=3),
        Opcode::Packed(_) => (2..=2, 3..=3),
        Opcode::Vector(VectorOp::Vp2intersectd | VectorOp::Vp2intersectq) => (2..=2, 2..=2),
        _ if is_vector => (0..=1, 0..=3),
        _ => (0..=2, 0..=3),
    };
    let [mut results, mut sources] = [results, sources]
        .map(|count| (0..random.usize(count)).map(|_| operand(random, is_vector, &address)).collect::<Vec<_>>());
    if let ([result, ..], [source, ..], true) = (&results[..], &mut sources[..], random.bool()) {
        source.clone_from(result);
    }
    sources.extend(matches!(opcode, Opcode::Packed(_)).then(|| format!("[r{}]", random.u8(..4))));
    if let Opcode::Vector(operation) = opcode {
        // Without this help, few draws would be valid.
        let form = operation.form();
        let masks = match form.shape {
            _ if is_on_masks && operation != VectorOp::Kmov => results.iter_mut().chain(&mut sources).collect(),
            Shape::ToMask | Shape::Classify => results.iter_mut().collect(),
            _ => Vec::new(),
        };
        masks.into_iter().for_each(|operand| *operand = format!("k{}", random.u8(..4)));
        sources.extend(form.has_immediate.then(|| random.u8(..).to_string()));
        let (mask, bits) = (random.u8(1..4), 8 << random.u8(..4));
        let extras = [
            format!("merge(k{mask}.{bits})"),
            format!("zero(k{mask}.{bits})"),
            format!("broadcast({bits})"),
            "round(up)".into(),
        ];
        sources.extend(extras.into_iter().filter(|_| random.u8(..5) == 0));
    }
    let flags = opcode.properties().flags;
    let writes = matches!(flags, FlagUse::Writes | FlagUse::Updates) && random.u8(..4) > 0;
    results.extend(writes.then(|| format!("c{}", random.u8(..3))));
    sources.extend(matches!(flags, FlagUse::Reads | FlagUse::Updates).then(|| format!("c{}", random.u8(..3))));
    let (results, sources) = (results.join(", "), sources.join(", "));
    let lock = if random.u8(..8) == 0 { ".lock" } else { "" };
    format!("{opcode}.{}{lock} {results} = {sources}", size.name())
}

/// Gives the opcodes of which no form could be run, as happens if the host lacks an extension.
fn agree(level: Level, opcodes: impl Iterator<Item = Opcode>, forms: u64) -> Vec<Opcode> {
    let (mut bench, mut random) = (Bench::for_level(level, Machine::named("itanium2").unwrap(), 0), Rng::with_seed(1));
    let (mut failures, mut untried) = (Vec::new(), Vec::new());
    for opcode in opcodes.filter(|opcode| !matches!(opcode.properties().effect, Effect::Control | Effect::Barrier)) {
        let machine = bench.machine.clone();
        let candidates = std::iter::repeat_with(|| candidate(opcode, &mut random)).take(2000 * forms as usize);
        let accepted = candidates.filter_map(|line| Some((text::assemble(&line, &machine).ok()?, line)));
        let can_run = |op: &Op| {
            !may_stray(op) && !needs_interpreter(op) && Guard::of(op).is_none() && !bench.engines[0].host_lacks(op)
        };
        let accepted = accepted.filter(|(assembly, _)| can_run(&assembly.translation.code.ops[0]));
        let accepted: Vec<_> = accepted.take(forms as usize).collect();
        untried.extend(accepted.is_empty().then_some(opcode));
        let failure = accepted.iter().enumerate().find_map(|(form, (assembly, line))| {
            let (op, translation) = (assembly.translation.code.ops[0], assembly.runnable(&machine));
            (0..4).find_map(|run| {
                let [host, interpreted] = [EngineKind::Jit, EngineKind::Epic].map(|engine| {
                    let mut outcome = bench.run(engine, &translation, 4 * form as u64 + run);
                    let written = op.flags_out.and_then(|flags| outcome.flags.get_mut(flags.number()));
                    written.into_iter().for_each(|flags| *flags &= !undefined_flags(&op));
                    outcome
                });
                (host != interpreted).then(|| format!("{line}\n{}", differences(&host, &interpreted)))
            })
        });
        failures.extend(failure);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    untried
}

#[test]
fn the_evaluator_computes_what_the_host_does() {
    let is_scalar = |opcode: &Opcode| match opcode {
        Opcode::ZeroExtend(from) | Opcode::SignExtend(from) => *from <= Size::B64,
        Opcode::Tally | Opcode::Note | Opcode::NoteIf(_) => false,
        _ => !matches!(opcode, Opcode::Vector(_) | Opcode::LaneShiftXor(_) | Opcode::X87(_) | Opcode::Allocate),
    };
    let untried = agree(Level::default(), Opcode::all().into_iter().filter(is_scalar), crate::cases(40).end);
    assert!(untried.is_empty(), "{untried:?}");
}

#[test]
fn the_portable_meaning_computes_what_pinned_registers_do() {
    let is_vector = |opcode: &Opcode| matches!(opcode, Opcode::Vector(_) | Opcode::LaneShiftXor(_));
    // At the first level the JIT splits what is wider than 256 bits, even if the host has AVX-512.
    for level in [Level::default(), Level::Max] {
        let untried = agree(level, Opcode::all().into_iter().filter(is_vector), crate::cases(40).end / 10);
        assert!(untried.len() < 8, "{untried:?}");
    }
}
