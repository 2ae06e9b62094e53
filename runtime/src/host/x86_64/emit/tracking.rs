//! Finds where a region's code must keep NaT bits and ALAT entries, so that everywhere else it need not.
//!
//! A register's bit or entry in the `Cpu` is right wherever it is *needed*: some path leads from there to an operation
//! that looks at it. An operation looks only at what is *possible*: some path leads to it from a speculative load.
//! Both are found by iterative dataflow analysis: what is possible forward, and what is needed backward, as liveness.

use plait_frontend::ir::{Access, Effect, Op, Opcode, Reg, Region, Rotation, Target};

use crate::cpu::{NatUse, STACKED, nat_use};

#[derive(Clone, Copy, Default, PartialEq)]
pub struct RegSet([u64; Reg::COUNT / 64]);

impl RegSet {
    pub fn contains(&self, reg: Reg) -> bool {
        self.0[reg.index() / 64] >> (reg.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, reg: Reg) {
        self.0[reg.index() / 64] |= 1 << (reg.index() % 64);
    }

    fn remove(&mut self, reg: Reg) {
        self.0[reg.index() / 64] &= !(1 << (reg.index() % 64));
    }

    /// An operation's registers come from flattened iterators, over which `for_each` is quicker than `for`.
    pub fn extend(&mut self, regs: impl IntoIterator<Item = Reg>) {
        regs.into_iter().for_each(|reg| self.insert(reg));
    }

    pub fn remove_all(&mut self, regs: impl Iterator<Item = Reg>) {
        regs.for_each(|reg| self.remove(reg));
    }

    pub fn union_with(&mut self, other: &RegSet) {
        for (word, more) in self.0.iter_mut().zip(&other.0) {
            *word |= more;
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Reg> {
        let words = self.0.into_iter().enumerate().filter(|&(_, word)| word != 0);
        words
            .flat_map(|(at, word)| (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 64 + bit))
            .map(Reg::from_index)
    }
}

/// Some registers for their NaT bits, and some for their ALAT entries.
#[derive(Clone, Copy, PartialEq)]
pub struct TrackedRegs {
    pub nats: RegSet,
    pub entries: RegSet,
}

impl TrackedRegs {
    const EMPTY: TrackedRegs =
        TrackedRegs { nats: RegSet([0; Reg::COUNT / 64]), entries: RegSet([0; Reg::COUNT / 64]) };

    /// Returns whether it grew.
    fn union_with(&mut self, other: &TrackedRegs) -> bool {
        let before = *self;
        self.nats.union_with(&other.nats);
        self.entries.union_with(&other.entries);
        *self != before
    }

    /// Adds the second of each pair whose first is a member.
    fn propagate(&mut self, pairs: impl Iterator<Item = (Reg, Reg)>) {
        let before = *self;
        for (from, to) in pairs {
            if before.nats.contains(from) {
                self.nats.insert(to);
            }
            if before.entries.contains(from) {
                self.entries.insert(to);
            }
        }
    }
}

/// The dataflow facts at one operation.
#[derive(Clone, Copy)]
pub struct Facts {
    pub possible_before: TrackedRegs,
    pub needed_after: TrackedRegs,
}

impl Facts {
    pub const NONE: Facts = Facts { possible_before: TrackedRegs::EMPTY, needed_after: TrackedRegs::EMPTY };

    /// The sources of `op` whose NaT bits it must pass or refuse.
    pub fn possible_nat_sources(&self, op: &Op) -> RegSet {
        let mut sources = RegSet::default();
        sources.extend(nat_use(op).sources(op).filter(|&reg| self.possible_before.nats.contains(reg)));
        sources
    }

    /// The entries that a store here could wrongly leave alive.
    pub fn live_entries(&self) -> impl Iterator<Item = Reg> {
        self.possible_before.entries.iter().filter(|&reg| self.needed_after.entries.contains(reg))
    }
}

pub struct Tracking {
    /// One for each operation.
    pub facts: Vec<Facts>,
    /// What is needed at the head of each trace.
    pub needed: Vec<TrackedRegs>,
    /// For each register, the most bytes that its entry may cover.
    pub entry_bytes: [u8; Reg::COUNT],
}

pub fn is_advanced(op: &Op) -> bool {
    matches!(op.access, Access::Advanced | Access::SpeculativeAdvanced)
}

/// The register to which an advanced load gives an ALAT entry.
pub fn advanced_dst(op: &Op) -> Option<Reg> {
    if is_advanced(op) { op.dst.reg() } else { None }
}

pub fn defers(op: &Op) -> bool {
    matches!(op.access, Access::Speculative | Access::SpeculativeAdvanced)
}

/// Whether no ALAT entry survives `op`.
pub fn empties_alat(op: &Op) -> bool {
    op.effect() == Effect::Barrier || changes_frame(op)
}

fn changes_frame(op: &Op) -> bool {
    matches!(op.opcode, Opcode::CallFrame | Opcode::ReturnFrame)
}

/// The traces that `br.ret` may go on at.
pub fn continuations(region: &Region) -> impl Iterator<Item = usize> {
    let calls = |ops: &[Op]| ops.iter().any(|op| op.opcode == Opcode::CallFrame);
    (1..region.traces.len()).filter(move |&next| calls(region.ops_of(&region.traces[next - 1])))
}

fn targets(region: &Region, op: &Op) -> Vec<usize> {
    match op.exit.map(|exit| region[exit].target) {
        Some(Target::Trace(trace)) if op.opcode != Opcode::ReturnFrame => vec![trace.0 as usize],
        Some(Target::Trace(trace)) => continuations(region).chain([trace.0 as usize]).collect(),
        _ if op.opcode == Opcode::ReturnFrame => continuations(region).collect(),
        _ => Vec::new(),
    }
}

fn falls_through(op: &Op) -> bool {
    op.guard.is_some() || !matches!(op.opcode, Opcode::Jump | Opcode::CallFrame | Opcode::ReturnFrame)
}

fn always_writes(op: &Op) -> bool {
    op.guard.is_none() && op.access != Access::Check
}

fn stacked() -> impl Iterator<Item = Reg> {
    STACKED.map(Reg::from_index)
}

impl Tracking {
    /// `None` if the region has no speculative load.
    pub fn of(region: &Region) -> Option<Box<Tracking>> {
        if region.ops.iter().all(|op| matches!(op.access, Access::Plain | Access::Locked)) {
            return None;
        }
        let mut tracking = Box::new(Tracking {
            facts: vec![Facts::NONE; region.ops.len()],
            needed: vec![TrackedRegs::EMPTY; region.traces.len() + 1],
            entry_bytes: entry_bytes(region),
        });
        let mut possible = tracking.needed.clone();
        while tracking.find_possible(region, &mut possible) {}
        while tracking.find_needed(region) {}
        Some(tracking)
    }

    /// One pass forward. Returns whether it changed the head of a trace that it had been through.
    fn find_possible(&mut self, region: &Region, heads: &mut [TrackedRegs]) -> bool {
        let mut changed = false;
        for (at, trace) in region.traces.iter().enumerate() {
            let mut possible = if trace.guest.is_some() { TrackedRegs::EMPTY } else { heads[at] };
            for (op, facts) in region.ops_of(trace).iter().zip(&mut self.facts[trace.ops.start as usize..]) {
                facts.possible_before = possible;
                step_forward(op, facts, &mut possible);
                for target in targets(region, op) {
                    changed |= heads[target].union_with(&possible) && target <= at;
                }
                if !falls_through(op) {
                    possible = TrackedRegs::EMPTY;
                } else if let (Opcode::CheckNat, None, Some(checked)) = (op.opcode, op.guard, op.a.reg()) {
                    possible.nats.remove(checked);
                }
            }
            heads[at + 1].union_with(&possible);
        }
        changed
    }

    /// One pass backward. Returns whether it changed the head of any trace.
    fn find_needed(&mut self, region: &Region) -> bool {
        let mut changed = false;
        for (at, trace) in region.traces.iter().enumerate().rev() {
            // A trace with whole guest state clears what it needs, and so asks nothing of those before it.
            let asked_by = |target: usize| match region.traces.get(target) {
                Some(trace) if trace.guest.is_none() => self.needed[target],
                _ => TrackedRegs::EMPTY,
            };
            let mut needed = asked_by(at + 1);
            for index in trace.ops.clone().rev().map(|index| index as usize) {
                let op = &region.ops[index];
                if !falls_through(op) {
                    needed = TrackedRegs::EMPTY;
                }
                for target in targets(region, op) {
                    needed.union_with(&asked_by(target));
                }
                self.facts[index].needed_after = needed;
                step_backward(op, &self.facts[index], &mut needed);
            }
            changed |= self.needed[at].union_with(&needed);
        }
        changed
    }
}

fn step_forward(op: &Op, facts: &Facts, possible: &mut TrackedRegs) {
    let passes_nat = nat_use(op) == NatUse::Passes && facts.possible_nat_sources(op) != RegSet::default();
    if defers(op) || passes_nat {
        possible.nats.extend(op.writes());
    } else if always_writes(op) {
        possible.nats.remove_all(op.writes());
    }
    if let Some(dst) = advanced_dst(op) {
        possible.entries.insert(dst);
    }
    if changes_frame(op) {
        possible.nats.extend(stacked());
    }
    if let Some(rotation) = Rotation::of(op) {
        possible.propagate(rotation.moves().map(|(to, from)| (from, to)));
    }
}

fn step_backward(op: &Op, facts: &Facts, needed: &mut TrackedRegs) {
    if let Some(rotation) = Rotation::of(op) {
        needed.propagate(rotation.moves());
    }
    let is_passed_on = op.writes().any(|reg| needed.nats.contains(reg));
    if always_writes(op) {
        needed.nats.remove_all(op.writes());
        if let Some(dst) = advanced_dst(op) {
            needed.entries.remove(dst);
        }
    }
    if is_passed_on || is_advanced(op) || nat_use(op) != NatUse::Passes {
        needed.nats.extend(facts.possible_nat_sources(op).iter());
    }
    let TrackedRegs { nats, entries } = facts.possible_before;
    needed.nats.extend(op.guard.filter(|&guard| nats.contains(guard)));
    match op.opcode {
        Opcode::CheckNat | Opcode::TestNat => needed.nats.extend(op.a.reg().filter(|&reg| nats.contains(reg))),
        Opcode::CheckAlat => needed.entries.extend(op.a.reg().filter(|&reg| entries.contains(reg))),
        _ if op.access == Access::Check => needed.entries.extend(op.dst.reg().filter(|&reg| entries.contains(reg))),
        _ if changes_frame(op) => needed.nats.extend(stacked()),
        _ => {}
    }
}

fn entry_bytes(region: &Region) -> [u8; Reg::COUNT] {
    let mut bytes = [0; Reg::COUNT];
    for op in &region.ops {
        if let Some(dst) = advanced_dst(op) {
            bytes[dst.index()] = op.address.bytes.max(bytes[dst.index()]);
        }
    }
    let runs = || region.ops.iter().filter_map(Rotation::of).flat_map(Rotation::runs);
    let most = runs().flat_map(|run| &bytes[run]).copied().max().unwrap_or(0);
    for run in runs() {
        bytes[run].fill(most);
    }
    bytes
}
