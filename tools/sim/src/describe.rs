//! Turns a translation into [`Step`]s: its place in memory, its dispersal, and each operation's operands and timing.

use plait_frontend::ir::{Access, Bank, Class, Effect, Op, Opcode, Reg, Region, Repeat, Rotation, Target};
use plait_translator::bundle::is_forwarded;
use plait_translator::label::label;
use plait_translator::machine::Machine;
use plait_translator::strand::{Execution, OrderedOp, StrandOp, UpperHalf, ordered_ops, sources};
use plait_translator::{Techniques, Translation, result_latency};

use crate::stream::{Branch, BranchKind, InWindow, Operand, Role, Start, Step, UpperHalfUse};

/// The size of a slot and of a bundle's header. Three slots make Itanium's 16 bytes.
const SYLLABLE: u64 = 4;
/// How many bytes of a repeated string operation one access stands for.
pub const PIECE_BYTES: u8 = 32;
/// Translated code lies where no guest data can.
const CODE_START: u64 = 1 << 60;

pub struct Describer {
    machine: Machine,
    techniques: Techniques,
    next_address: u64,
}

impl Describer {
    pub fn new(machine: Machine, techniques: Techniques) -> Describer {
        Describer { machine, techniques, next_address: CODE_START }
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
                steps.push(Step {
                    centre: centre_of(code[op.site].address),
                    position,
                    waits: waits.map(|&(_, position)| position).collect(),
                    label: labels[index],
                    stream: translation.stream_of(index),
                    branch: branch(code, op, arriving),
                    in_window: in_window(op, &ordered[index], strands.awaited_in(number)),
                    ..self.step(op, strand_op)
                });
                if let Some(token) = strand_op.signal {
                    signallers.push((token, position));
                }
                arriving = arriving.saturating_sub(op.exit.map_or(0, |exit| code[exit].weight));
            }
        }
        for trace in 0..code.traces.len() {
            self.disperse(translation, trace, &mut steps);
        }
        steps
    }

    fn step(&self, op: &Op, strand_op: &StrandOp) -> Step {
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
            _ => !machine.retires_in_order() || sources(op).any(|source| source == reg),
        };
        let fetches = op.loads() && matches!(class, Class::Load | Class::Store);
        let runs = Rotation::of(op).into_iter().flat_map(Rotation::runs);
        Step {
            sources: op.reads().enumerate().filter(needs).map(source).collect(),
            destinations: op.writes().enumerate().map(destination).collect(),
            guard: op.guard.map(|guard| Operand::new(guard).with_forwarding(is_forwarded(guard, op))),
            base: op.address.base.map(Operand::new),
            latency: (result_latency(machine, op, class) - if fetches { machine.latency(Class::Load) } else { 0 })
                as u16,
            loads: op.loads() || op.opcode == Opcode::Prefetch,
            stores: op.stores(),
            role: role(op),
            strand: strand_op.strand,
            cluster: strand_op.cluster,
            rotates: runs.map(|run| run.start as u16..run.end as u16).collect(),
            ..self.with_units(class, strand_op.cluster)
        }
    }

    /// A step with nothing but its units.
    fn with_units(&self, class: Class, cluster: u8) -> Step {
        let units = self.machine.units_for(class);
        let local = self.machine.units_on(cluster.into()) & units;
        Step { units, local_units: if local == 0 { units } else { local }, ..Step::default() }
    }

    /// Gives a trace's steps their addresses and ports, and splits the groups that do not fit in a cycle.
    fn disperse(&mut self, translation: &Translation, trace: usize, steps: &mut [Step]) {
        let mut group = Vec::new();
        let mut bundles = 0;
        for bundle in translation.bundles_of(trace) {
            bundles += 1;
            for (number, slot) in (0..).zip(bundle.slots()) {
                if let Some(op) = slot.op {
                    let has_room = group.len() < self.machine.issue_width && bundles <= self.machine.bundles_per_cycle;
                    if group.is_empty() || !has_room || !assign_port(op, &group, steps, &mut 0) {
                        group = Vec::new();
                        bundles = 1;
                        steps[op].starts_cycle = assign_port(op, &group, steps, &mut 0);
                    }
                    group.push(op);
                    steps[op].address = self.next_address + number * SYLLABLE;
                    steps[op].starts_bundle = op == bundle.first as usize;
                }
                if slot.has_stop {
                    group.clear();
                }
            }
            let slots = self.machine.templates.first().map_or(bundle.ops().len(), |template| template.slots.len());
            self.next_address += ((slots as u64 + 1) * SYLLABLE).next_multiple_of(2 * SYLLABLE);
        }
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
            ..self.with_units(if stores { Class::Store } else { Class::Load }, whole.cluster)
        })
    }
}

/// One step of bipartite matching: finds `op` a port along an augmenting path, which moves others of its group.
fn assign_port(op: usize, group: &[usize], steps: &mut [Step], tried: &mut u32) -> bool {
    while steps[op].units & !*tried != 0 {
        let untried = steps[op].units & !*tried;
        let local = untried & steps[op].local_units;
        let candidates = if local != 0 { local } else { untried };
        let port = 1 << candidates.trailing_zeros();
        *tried |= port;
        let occupant = group.iter().find(|&&other| steps[other].port == port);
        if occupant.is_none_or(|&other| assign_port(other, group, steps, tried)) {
            steps[op].port = port;
            return true;
        }
    }
    false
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
        (_, Access::Check) => Role::Reload,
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
