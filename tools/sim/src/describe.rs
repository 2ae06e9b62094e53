//! Turns a translation into [`Step`]s: each operation's operands and timing.

use plait_frontend::ir::{
    Access, Bank, Class, Effect, Op, Opcode, Reg, Region, Repeat, Rotation, Size, Target, VectorOp,
};
use plait_translator::bundle::is_forwarded;
use plait_translator::label::label;
use plait_translator::machine::{CLASSES, Demand, Machine};
use plait_translator::strand::{Execution, OrderedOp, StrandOp, UpperHalf, ordered_ops, sources};
use plait_translator::{StackEffect, Techniques, Translation, is_float, is_read_late, load_latency, result_latency};

use crate::dispersal::Dispersal;
use crate::marks::Marks;
use crate::stream::{Branch, BranchKind, Carry, Detail, InWindow, Operand, Renaming, Role, Start, Step, UpperHalfUse};

/// How many bytes of a repeated string operation one access stands for.
pub const PIECE_BYTES: u8 = 32;
/// A branch is rare if it is taken less than once in this many times.
const RARE: u32 = 16;

pub struct Describer {
    machine: Machine,
    techniques: Techniques,
    dispersal: Dispersal,
    /// The units that a sequence may hold.
    held_units: u32,
    pub gives_text: bool,
}

impl Describer {
    pub fn new(machine: Machine, techniques: Techniques) -> Describer {
        let sequences = CLASSES.iter().filter(|&&(class, _)| machine.slots(class) > 1);
        let held_units = sequences.fold(0, |units, &(class, _)| units | machine.units_for(class));
        Describer { machine, techniques, dispersal: Dispersal::default(), held_units, gives_text: false }
    }

    /// One step for each operation. `centre_of` says where a guest address is charged.
    pub fn describe(&mut self, translation: &Translation, mut centre_of: impl FnMut(u64) -> u32) -> Vec<Step> {
        let Translation { code, strands, .. } = translation;
        let labels = label(translation, &self.machine, self.techniques);
        let mut steps = Vec::with_capacity(code.ops.len());
        let ordered = ordered_ops(translation);
        for (number, trace) in code.traces.iter().enumerate() {
            let mut signallers = Vec::new();
            let mut arriving = trace.weight;
            for (position, op) in (0..).zip(code.ops_of(trace)) {
                let index = steps.len();
                let strand_op = strands.op(steps.len());
                let waits = signallers.iter().filter(|(token, _)| strands.waits_of(index).contains(token));
                let stream = translation.stream_of(index);
                let demand = if stream.is_some() { Demand::of(op).for_stream() } else { Demand::of(op) };
                let mut step = self.step(op, demand, strand_op);
                step.detail.is_rare = op.exit.is_some_and(|exit| code[exit].weight < arriving / RARE);
                step.detail.is_head = position == 0 && trace.guest.is_some() && !translation.issue_cycles.is_empty();
                let is_predicate_logic =
                    demand == Demand::PredicateLogic && step.units != self.machine.units_for(Class::Alu);
                step.detail.marks = Marks::of(op, is_predicate_logic, translation.schedules[number].pipeline.is_some());
                step.detail.guest = code[op.site].address;
                steps.push(Step {
                    centre: centre_of(code[op.site].address),
                    position,
                    waits: waits.map(|&(_, position)| position).collect(),
                    label: labels[index],
                    stream,
                    branch: branch(code, op, arriving),
                    in_window: in_window(op, &ordered[index], strands.awaited_in(number)),
                    ..step
                });
                if let Some(token) = strand_op.signal {
                    signallers.push((token, position));
                }
                arriving = arriving.saturating_sub(op.exit.map_or(0, |exit| code[exit].weight));
            }
        }
        for trace in 0..code.traces.len() {
            self.dispersal.disperse(&self.machine, translation, trace, &mut steps);
        }
        steps
    }

    fn step(&self, op: &Op, demand: Demand, strand_op: &StrandOp) -> Step {
        let machine = &self.machine;
        let class = op.class();
        let source = |(position, reg): (usize, Reg)| {
            Operand::new(reg).with_sync_bit(strand_op.frees >> position & 1 == 1).with_forwarding(is_forwarded(reg, op))
        };
        let destination =
            |(position, reg): (usize, Reg)| Operand::new(reg).with_sync_bit(strand_op.claims >> position & 1 == 1);
        let needs = |&(_, reg): &(usize, Reg)| match op.opcode {
            // It looks in the ALAT, and not at the value.
            Opcode::CheckAlat => Some(reg) == op.guard,
            _ => !(machine.retires_in_order() || machine.out_of_order) || sources(op).any(|source| source == reg),
        };
        // A source with a sync bit is freed as the operation issues.
        let is_late = |&(position, reg): &(usize, Reg)| is_read_late(reg, op) && strand_op.frees >> position & 1 == 0;
        let (late, early): (Vec<_>, Vec<_>) = op.reads().enumerate().filter(needs).partition(is_late);
        let runs = Rotation::of(op).into_iter().flat_map(Rotation::runs);
        let units = self.with_units(demand, strand_op.cluster);
        Step {
            detail: Detail {
                late_sources: late.into_iter().map(source).collect(),
                is_float: op.loads() && is_float(op),
                slots: if units.units & self.held_units == 0 { 0 } else { machine.slots(class) as u8 },
                stack: StackEffect::of(op),
                renaming: renaming(op),
                carry: carry(op).unwrap_or_default(),
                text: if self.gives_text { op.to_string().into() } else { Box::default() },
                ..Detail::default()
            },
            sources: early.into_iter().map(source).collect(),
            destinations: op.writes().enumerate().map(destination).collect(),
            guard: op.guard.map(|guard| Operand::new(guard).with_forwarding(is_forwarded(guard, op))),
            base: op.address.base.map(Operand::new),
            latency: (result_latency(machine, op, class) - load_latency(machine, op, class)) as u16,
            loads: op.loads() || op.opcode == Opcode::Prefetch,
            stores: op.stores(),
            role: role(op),
            strand: strand_op.strand,
            cluster: strand_op.cluster,
            rotates: runs.map(|run| run.start as u16..run.end as u16).collect(),
            ..units
        }
    }

    /// A step with nothing but its units.
    fn with_units(&self, demand: Demand, cluster: u8) -> Step {
        let units = self.machine.units_meeting(demand);
        let local = self.machine.units_on(cluster.into()) & units;
        Step { units, local_units: if local == 0 { units } else { local }, ..Step::default() }
    }

    /// The accesses that a repeated string operation makes through RSI and through RDI, for each piece of its length.
    pub fn pieces(&self, repeat: Repeat, whole: &Step) -> [Step; 2] {
        let writes = matches!(repeat, Repeat::Copy | Repeat::Fill);
        // With a window, neither stream waits for the other's turn.
        let strand = |offset| whole.strand ^ u8::from(offset == 2 && self.machine.retires_in_order());
        [(Reg::RSI, false, 1), (Reg::RDI, writes, 2)].map(|(pointer, stores, offset)| Step {
            address: whole.address + offset,
            centre: whole.centre,
            sources: [Operand::new(pointer)].into_iter().collect(),
            loads: !stores,
            stores,
            starts_cycle: pointer == Reg::RDI,
            position: Step::PIECE,
            in_window: InWindow { bytes: PIECE_BYTES, starts: Start::AtRetirement, ..InWindow::default() },
            strand: strand(offset),
            cluster: whole.cluster,
            detail: Detail { guest: whole.detail.guest, text: whole.detail.text.clone(), ..Detail::default() },
            ..self.with_units(Demand::Class(if stores { Class::Store } else { Class::Load }), whole.cluster)
        })
    }
}

fn renaming(op: &Op) -> Renaming {
    use Opcode::*;
    let is_whole_copy = op.b.reg().is_some() && op.dst.reg().is_some() && !op.size.merges();
    let is_in_address = |reg| [op.address.base, op.address.index].contains(&Some(reg));
    let kept = op.flags_in.map_or(Renaming::Nothing, |flags| Renaming::KeptFlags(Operand::new(flags)));
    match op.opcode {
        _ if op.guard.is_some() || op.mask.is_some() => Renaming::Nothing,
        _ if let Some(value) = op.b.reg().filter(|&value| op.stores() && !is_in_address(value)) => {
            Renaming::StoredValue(Operand::new(value))
        }
        Move if is_whole_copy => Renaming::Copy,
        // A legacy SSE copy keeps an upper half, which costs nothing while that is zero.
        Vector(VectorOp::Move | VectorOp::MoveAligned) if op.b.reg().is_some() && !op.stores() => Renaming::Copy,
        Increment | Decrement | BitTest | BitSet | BitReset | BitComplement => kept,
        RotateLeft | RotateRight if op.b.constant().is_some() => kept,
        _ => Renaming::Nothing,
    }
}

fn carry(op: &Op) -> Option<Carry> {
    let sum = |source: Reg, addend: i64| Some(Carry::Sum(Operand::new(source), addend.try_into().ok()?));
    match op.opcode {
        _ if !matches!(op.size, Size::B32 | Size::B64) => None,
        Opcode::Move if op.loads() => Some(Carry::Load),
        Opcode::Move if op.stores() => Some(Carry::Store(Operand::new(op.b.reg()?))),
        _ if op.dst.reg().is_none() => None,
        Opcode::Move => sum(op.b.reg()?, 0),
        Opcode::Lea if op.address.index.is_none() => sum(op.address.base?, op.address.displacement),
        Opcode::Add => sum(op.a.reg()?, op.b.constant()?),
        Opcode::Sub => sum(op.a.reg()?, op.b.constant()?.wrapping_neg()),
        Opcode::Increment => sum(op.a.reg()?, 1),
        Opcode::Decrement => sum(op.a.reg()?, -1),
        _ => None,
    }
}

fn in_window(op: &Op, ordered: &OrderedOp, common: &[Reg]) -> InWindow {
    let is_common = |reg: &Reg| common.contains(reg);
    let is_private = |reg: &Reg| reg.bank() == Bank::Accumulator || is_common(reg);
    InWindow {
        bytes: op.address.bytes,
        starts: match ordered.execution {
            Execution::AtIssue => Start::AtIssue,
            Execution::AtRetirement => Start::AtRetirement,
            _ => Start::AsBarrier,
        },
        upper_half: match UpperHalf::of(op) {
            UpperHalf::Kept(_) => UpperHalfUse::Kept,
            UpperHalf::Copied(_) => UpperHalfUse::Copied,
            UpperHalf::Needed => UpperHalfUse::Needed,
            _ => UpperHalfUse::Unused,
        },
        renames: (ordered.live_ins.count_ones() + ordered.results.count_ones()) as u8,
        private_destinations: op.writes().filter(is_private).count() as u8,
        is_broadcast: ordered.results != 0 || op.writes().any(|reg| is_common(&reg)),
    }
}

fn role(op: &Op) -> Role {
    match (op.opcode, op.access) {
        (Opcode::CheckNat, _) => Role::CheckNat,
        (Opcode::CheckAlat, _) => Role::CheckAlat,
        (Opcode::CheckValue, _) => Role::CheckValue,
        (Opcode::Prefetch, _) => Role::Prefetch,
        (_, Access::Locked) => Role::Barrier,
        (_, Access::Check) if op.loads() => Role::Reload,
        (_, Access::Speculative) if op.stores() => Role::SpeculativeStore,
        (_, Access::Plain) if op.effect() == Effect::Barrier => Role::Barrier,
        (_, Access::Plain) => Role::Plain,
        _ if !op.loads() => Role::Plain,
        (_, access) => {
            Role::Hoisted { is_speculative: access != Access::Advanced, is_advanced: access != Access::Speculative }
        }
    }
}

/// `arriving` is how often the profile saw control reach the operation.
fn branch(code: &Region, op: &Op, arriving: u32) -> Option<Branch> {
    let exit = code[op.exit?];
    if op.class() == Class::Check {
        return None;
    }
    let kind = match exit.target {
        Target::Event(_) => BranchKind::Trap,
        Target::Indirect => BranchKind::Indirect,
        Target::Return => BranchKind::Return,
        _ if op.opcode == Opcode::Jump && op.guard.is_none() => BranchKind::Jump,
        _ => BranchKind::Conditional,
    };
    Some(Branch { kind, is_likely: exit.weight > arriving / 2, returns_to: exit.call.map(|call| call.return_address) })
}
