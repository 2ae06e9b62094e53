//! Resolves the x87's stack at translation time.
//!
//! An `fxch` moves no data: it only changes which register a stack position stands for. So it is folded into a
//! neighbour, and a [`StackMap`] follows the positions through a trace, so that an operation waits only for the
//! operations that made its own operands. Nothing is assumed of the stack on entry, so nothing has to be guarded.

use plait_frontend::ir::X87Op::{self, *};
use plait_frontend::ir::renamed_x87::RenamedX87;
use plait_frontend::ir::{Exchanges, Op, Opcode, Operand, Region, Side};
use serde::{Deserialize, Serialize};

use crate::registers::ones;

const DEPTH: usize = 8;
/// The set of all positions.
const WHOLE_STACK: u8 = u8::MAX;

/// Takes out each `fxch` that has an x87 instruction next to it.
pub(crate) fn fold_exchanges(region: &mut Region) {
    if region.ops.iter().all(|op| op.opcode != Opcode::X87(Fxch)) {
        return;
    }
    let mut folded: Vec<Op> = Vec::with_capacity(region.ops.len());
    for trace in 0..region.traces.len() {
        let start = folded.len();
        for op in region.ops_of(&region.traces[trace]) {
            match folded[start..].last_mut().and_then(|last| Some((joined(region, last, op)?, last))) {
                Some((both, last)) => *last = both,
                None => folded.push(*op),
            }
        }
        region.traces[trace].ops = start as u32..folded.len() as u32;
    }
    region.ops = folded;
}

/// One operation for two, if either is an `fxch`. `second` has no exchanges yet.
fn joined(region: &Region, first: &Op, second: &Op) -> Option<Op> {
    let is_plain = |op: &Op| Exchanges::suit(op.opcode) && op.guard.is_none() && region.pending_at(op.site).is_empty();
    let is_exchange =
        |op: &Op| op.opcode == Opcode::X87(Fxch) && region[op.site].length == Exchanges::INSTRUCTION_BYTES;
    let exchanges = Exchanges::of(first).unwrap_or_default();
    let site = &region[first.site];
    let length = site.length + Exchanges::INSTRUCTION_BYTES * exchanges.on(Side::After).count() as u8;
    if !is_plain(first) || !is_plain(second) || site.address + u64::from(length) != region[second.site].address {
        return None;
    }
    if is_exchange(first) {
        let mut all = exchanges.on(Side::Before).chain([position(first.b)?]).chain(exchanges.on(Side::After));
        if let Some(before) = all.try_fold(Exchanges::default(), |before, other| before.with(Side::Before, other)) {
            return Some(second.c(before));
        }
    }
    if !is_exchange(second) || first.writes().next().is_some() {
        return None;
    }
    Some(first.c(exchanges.with(Side::After, position(second.b)?)?))
}

/// What the operation does, if it is the x87's and its stack has not been renamed.
pub(crate) fn stack_operation(op: &Op) -> Option<X87Op> {
    let Opcode::X87(operation) = op.opcode else { return None };
    RenamedX87::of(op).is_none().then_some(operation)
}

fn position(operand: Operand) -> Option<u8> {
    operand.constant().map(|position| position as u8 % DEPTH as u8)
}

/// What an operation does to the stack. Sets of positions have a bit for each.
struct StackUse {
    reads: u8,
    /// Before anything is pushed or popped.
    writes: u8,
    /// Negative for pops. What is pushed is a result.
    pushes: i8,
}

fn stack_use(op: &Op, operation: X87Op) -> StackUse {
    const TOP: u8 = 1;
    const NEXT: u8 = 2;
    let [a, b] = [op.a, op.b].map(|operand| position(operand).map(|position| 1 << position));
    let result = a.unwrap_or(TOP);
    let source = b.unwrap_or(0);
    let (reads, writes, pushes) = match operation {
        Fld | FldExtended | Fild | Fbld | Fld1 | Fldz | Fldpi | Fldl2e | Fldl2t | Fldlg2 | Fldln2 => (source, 0, 1),
        Fst | Fist => (TOP, source, 0),
        Fstp | Fstpnce | FstpExtended | Fistp | Fisttp | Fbstp => (TOP, source, -1),
        Fadd | Fiadd | Fsub | Fisub | Fsubr | Fisubr | Fmul | Fimul | Fdiv | Fidiv | Fdivr | Fidivr | Fchs | Fabs
        | Frndint | Fsqrt | Fsin | Fcos | F2xm1 | Fcmovb | Fcmove | Fcmovbe | Fcmovu | Fcmovnb | Fcmovne | Fcmovnbe
        | Fcmovnu => (result | source, result, 0),
        Faddp | Fsubp | Fsubrp | Fmulp | Fdivp | Fdivrp => (result | source, result, -1),
        Fcom | Ficom | Fucom | Fcomi | Fucomi | Ftst | Fxam => (TOP | source, 0, 0),
        Fcomp | Ficomp | Fucomp | Fcomip | Fucomip => (TOP | source, 0, -1),
        Fcompp | Fucompp => (TOP | NEXT, 0, -2),
        Fscale | Fprem | Fprem1 => (TOP | NEXT, TOP, 0),
        Fpatan | Fyl2x | Fyl2xp1 => (TOP | NEXT, NEXT, -1),
        Fxtract | Fsincos | Fptan => (TOP, TOP, 1),
        Fxch | Ffree | Fnop => (0, 0, 0),
        Ffreep => (0, 0, -1),
        // MMX, and whatever works on the whole unit.
        _ => (WHOLE_STACK, WHOLE_STACK, 0),
    };
    StackUse { reads, writes, pushes }
}

/// For each stack position, the operation of the trace whose result is there.
#[derive(Clone, Copy, Default)]
pub(crate) struct StackMap {
    producers: [Option<u32>; DEPTH],
    /// The latest comparison or store, which only the status word shows.
    status_writer: Option<u32>,
}

impl StackMap {
    /// Moves past the operation with that index, and gives those whose results it needs.
    pub fn advance(&mut self, index: u32, op: &Op, operation: X87Op) -> Vec<u32> {
        let exchanges = Exchanges::of(op).unwrap_or_default();
        let own = if operation == Fxch { position(op.b) } else { None };
        for other in exchanges.on(Side::Before).chain(own) {
            self.producers.swap(0, other.into());
        }

        let StackUse { reads, writes, pushes } = stack_use(op, operation);
        let within = |set: u8| (0..DEPTH).filter(move |position| set >> position & 1 == 1);
        let mut needed: Vec<u32> = within(reads).filter_map(|position| self.producers[position]).collect();
        if reads == WHOLE_STACK {
            needed.extend(self.status_writer);
        }
        needed.sort_unstable();
        needed.dedup();

        for position in within(writes) {
            self.producers[position] = Some(index);
        }
        self.producers.rotate_right(pushes.rem_euclid(DEPTH as i8) as usize);
        if pushes > 0 {
            self.producers[0] = Some(index);
        } else if writes == 0 {
            self.status_writer = Some(index);
        }
        for other in exchanges.on(Side::After) {
            self.producers.swap(0, other.into());
        }
        needed
    }
}

/// What an operation, with its exchanges, does to the positions of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StackEffect {
    reads: u8,
    /// For each position afterwards, the one that had its value before. The operation's own result has none.
    origins: [Option<u8>; DEPTH],
}

impl StackEffect {
    pub fn of(op: &Op) -> Option<StackEffect> {
        let operation = stack_operation(op)?;
        let mut map =
            StackMap { producers: std::array::from_fn(|position| Some(position as u32)), status_writer: None };
        let reads = map.advance(DEPTH as u32, op, operation).iter().map(|position| 1 << position).sum();
        let origins = map.producers.map(|producer| producer.map(|it| it as u8).filter(|&it| usize::from(it) < DEPTH));
        Some(StackEffect { reads, origins })
    }

    /// The entries of `stack` that it reads.
    pub fn sources<T: Copy>(self, stack: [T; DEPTH]) -> impl Iterator<Item = T> {
        ones(self.reads.into()).map(move |position| stack[position])
    }

    /// What becomes of `stack`.
    pub fn apply<T: Copy>(self, stack: [T; DEPTH], result: T) -> [T; DEPTH] {
        self.origins.map(|origin| origin.map_or(result, |position| stack[usize::from(position) % DEPTH]))
    }
}

#[cfg(test)]
mod tests {
    use plait_frontend::features::Features;
    use plait_frontend::form::RegionBuilder;
    use plait_frontend::lift::LiftOptions;

    use crate::bundle::Listing;
    use crate::machine::{BUILT_IN, Machine};
    use crate::{Hints, Techniques, Translation, Translator, text};

    const FXCH_1: [u8; 2] = [0xd9, 0xc9];
    const FXCH_2: [u8; 2] = [0xd9, 0xca];
    const FSQRT: [u8; 2] = [0xd9, 0xfa];
    const FCOMI: [u8; 2] = [0xdb, 0xf1];
    const UD2: [u8; 2] = [0x0f, 0x0b];

    fn optimised(machine: &Machine, instructions: &[[u8; 2]]) -> Translation {
        let mut translation = Translation::default();
        let bytes = [instructions, &[UD2]].concat();
        let builder = RegionBuilder::new(LiftOptions { features: Features::V3 });
        builder.block(&mut (0x1000, bytes.as_flattened()), 0x1000, None, &mut translation.code);
        Translator::new(machine.clone(), Techniques::NONE).optimise(&mut translation, &Hints::default());
        translation
    }

    #[test]
    fn an_exchange_takes_no_slot_and_no_cycle() {
        for machine in BUILT_IN.iter().filter_map(|(name, _)| Machine::named(name)) {
            let cost = |instructions: &[[u8; 2]]| {
                let translation = optimised(&machine, instructions);
                (translation.code.ops.len(), translation.schedules[0].cycles)
            };
            assert_eq!(cost(&[FXCH_1, FSQRT, FXCH_2, FXCH_2, FSQRT, FXCH_1]), cost(&[FSQRT, FSQRT]));
        }
    }

    #[test]
    fn an_operation_waits_only_for_its_own_operands() {
        let machine = Machine::named("itanium2").unwrap();
        let cycles = |instructions: &[[u8; 2]]| optimised(&machine, instructions).schedules[0].cycles;
        assert!(cycles(&[FSQRT, FXCH_1, FSQRT, FXCH_2, FSQRT]) < cycles(&[FSQRT, FSQRT]));
    }

    #[test]
    fn exchanges_are_printed_and_read_back() {
        let machine = Machine::named("itanium2").unwrap();
        let translation = optimised(&machine, &[FXCH_1, FXCH_2, FCOMI, FXCH_1, FSQRT, FXCH_2]);
        let listing = Listing { translation: &translation, machine: &machine }.to_string();
        assert!(listing.contains("swap(1 2 _)") && listing.contains("swap(1 _ 2)"), "{listing}");
        let read = text::assemble(&listing, &machine).unwrap().translation.code.ops;
        assert!(read.iter().map(|op| op.c).eq(translation.code.ops.iter().map(|op| op.c)));
        assert!(text::assemble("fsqrt.64 swap(8 _)", &machine).is_err());
    }
}
