//! The strand verifier. From the sync bits and tokens alone, it proves of each trace that
//!
//! 1. operations in different strands never race to write a register;
//! 2. they never race to read one, where a read has a sync bit;
//! 3. no operation has sync bits on one register as both a source and a destination;
//! 4. every other dependence is enforced too, so that each run which the scoreboard permits has the sequential result;
//! 5. no run deadlocks.
//!
//! The last follows from the rest once each operation is shown to be ready when all before it have written back: the
//! earliest that has not issued can then always go.
//!
//! On a machine that retires in order, the dependences are those that retirement and renaming leave. It also proves that
//! no other trace needs a value from a common register or an accumulator.

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::{Bank, Op, Reg, TraceId};

use super::vector_clock::{VectorClock, VectorClocks};
use super::{MAX_STRANDS, Token};
use crate::Translation;
use crate::dependence::{Context, Dependence, Graph, Liveness, OrderingRules, ends_trace};
use crate::machine::Machine;
use crate::registers::RegMap;

/// What is wrong with one operation. Operations are named by their indices in the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    pub op: usize,
    pub kind: ViolationKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ViolationKind {
    /// It may issue before an operation that it depends on. With [`Dependence::Output`], this breaks the first rule.
    Race {
        earlier: usize,
        dependence: Dependence,
    },
    /// It may free a value before another operation has read it, which breaks the second.
    FreesTooSoon {
        reader: usize,
        reg: Reg,
    },
    /// The third.
    FreesAndClaims(Reg),
    /// It waits for a state that the register never reaches.
    Deadlock(Reg),
    /// It waits for a token that no earlier operation writes, or writes one that another does.
    BadToken(Token),
    /// It names another strand's accumulator, or gives an accumulator a sync bit.
    BadAccumulator(Reg),
    NoSuchStrand,
}

impl Display for Violation {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "operation {} ", self.op)?;
        match self.kind {
            ViolationKind::Race { earlier, dependence } => {
                write!(out, "races with operation {earlier} ({dependence:?})")
            }
            ViolationKind::FreesTooSoon { reader, reg } => {
                write!(out, "may free {reg} before operation {reader} reads it")
            }
            ViolationKind::FreesAndClaims(reg) => write!(out, "has sync bits on {reg} as both source and destination"),
            ViolationKind::Deadlock(reg) => write!(out, "waits for ever for {reg}"),
            ViolationKind::BadToken(token) => {
                write!(out, "uses {token}, which is not written exactly once, beforehand")
            }
            ViolationKind::BadAccumulator(reg) => write!(out, "misuses the accumulator {reg}"),
            ViolationKind::NoSuchStrand => write!(out, "is in a strand that its trace does not have"),
        }
    }
}

/// Every violation in the translation's strands.
pub fn verify(translation: &Translation, machine: &Machine, memory_is_shared: bool) -> Vec<Violation> {
    let mut liveness = Liveness::default();
    liveness.compute(&translation.code);
    let rules = OrderingRules { memory_is_shared, stays_in_blocks: false };
    let context = Context { region: &translation.code, liveness: &liveness, machine, rules };
    let mut graph = Graph::default();
    let mut verifier = Verifier::default();
    for (index, trace) in translation.code.traces.iter().enumerate() {
        let ops = translation.code.ops_of(trace);
        if machine.retires_in_order() && index < translation.strands.traces.len() {
            graph.build_ordered(machine, ops, translation.strands.awaited_in(index));
            verifier.check_exits(translation, index, &liveness, &graph);
        } else {
            graph.build(context, ops);
        }
        verifier.trace(translation, index, &graph);
    }
    verifier.violations
}

/// A register's current value, if operations issue in the order that the region lists them.
#[derive(Clone, Copy, Default)]
struct RegisterValue {
    writer: Option<u32>,
    /// Whether the register is unavailable from the entrance until the writer writes it.
    is_awaited: bool,
    /// The operation that freed the value before.
    previous_freer: Option<u32>,
    freer: Option<u32>,
    /// The latest reader in each strand.
    readers: [Option<u32>; MAX_STRANDS],
}

impl RegisterValue {
    fn is_available(&self) -> bool {
        self.freer.is_none() && (self.writer.is_some() || !self.is_awaited)
    }
}

#[derive(Default)]
struct Verifier {
    clocks: VectorClocks,
    values: RegMap<RegisterValue>,
    token_writers: Vec<Option<u32>>,
    /// The region's indices for the trace's first operation, and for the current one.
    first: usize,
    current: usize,
    violations: Vec<Violation>,
}

impl Verifier {
    fn report(&mut self, kind: ViolationKind) {
        self.violations.push(Violation { op: self.current, kind });
    }

    fn trace(&mut self, translation: &Translation, trace: usize, graph: &Graph) {
        let Translation { code, strands, .. } = translation;
        self.clocks.clear();
        self.values.clear();
        self.token_writers = vec![None; strands.trace(trace).tokens.into()];
        for &reg in strands.awaited_in(trace) {
            self.values.at(reg).is_awaited = true;
        }
        self.first = code.traces[trace].ops.start as usize;
        for (index, op) in (0..).zip(code.ops_of(&code.traces[trace])) {
            self.current = self.first + index as usize;
            let strand_op = strands.op(self.current);
            if strand_op.strand >= strands.trace(trace).count.min(MAX_STRANDS as u8) {
                return self.report(ViolationKind::NoSuchStrand);
            }
            let (freed, claimed): (Vec<Reg>, Vec<Reg>) =
                (strand_op.freed(op).collect(), strand_op.claimed(op).collect());
            self.check_operands(op, strand_op.strand, &freed, &claimed);
            let mut known = self.clocks.start(strand_op.strand);
            self.read_tokens(strands.waits_of(self.current), &mut known);
            for edge in graph.edges_to(index as usize) {
                if matches!(edge.kind, Dependence::Flow(reg) if graph.is_renamed(reg)) {
                    self.clocks.join(&mut known, edge.from);
                }
            }
            self.consult_scoreboard(op, &claimed, &mut known);
            for edge in graph.edges_to(index as usize) {
                if !self.clocks.has_issued(&known, edge.from) {
                    self.report(ViolationKind::Race {
                        earlier: self.first + edge.from as usize,
                        dependence: edge.kind,
                    });
                }
            }
            for &reg in &freed {
                self.free(reg, index, &known);
            }
            self.issue(op, index, strand_op.strand, strand_op.signal, known);
        }
    }

    /// A later trace may be launched at any time, and waits only for values that are renamed.
    fn check_exits(&mut self, translation: &Translation, trace: usize, liveness: &Liveness, graph: &Graph) {
        let code = &translation.code;
        let ops = &code.traces[trace].ops;
        let mut writers: Vec<(Reg, usize)> = Vec::new();
        for index in ops.start as usize..ops.end as usize {
            self.current = index;
            let op = &code.ops[index];
            writers.retain(|&(reg, _)| op.writes().all(|written| written != reg));
            writers.extend(op.writes().filter(|&reg| !graph.is_renamed(reg)).map(|reg| (reg, index)));
            let falls_through = index + 1 == ops.end as usize && !ends_trace(op);
            let next = falls_through.then(|| liveness.at_head(TraceId(trace as u32 + 1)));
            for &(reg, earlier) in &writers {
                let is_live = liveness.at_exit(code, op).into_iter().chain(next).any(|live| live.contains(reg));
                if is_live || reg.is_guest() {
                    self.report(ViolationKind::Race { earlier, dependence: Dependence::Flow(reg) });
                }
            }
        }
    }

    fn check_operands(&mut self, op: &Op, strand: u8, freed: &[Reg], claimed: &[Reg]) {
        for reg in op.reads().chain(op.writes()).filter(|reg| reg.bank() == Bank::Accumulator) {
            if reg.number() != usize::from(strand) || freed.contains(&reg) || claimed.contains(&reg) {
                self.report(ViolationKind::BadAccumulator(reg));
            }
        }
        for &reg in claimed {
            if freed.contains(&reg) {
                self.report(ViolationKind::FreesAndClaims(reg));
            } else if self.values.get(reg).is_available() {
                self.report(ViolationKind::Deadlock(reg));
            }
        }
        for reg in op.reads() {
            if !self.values.get(reg).is_available() {
                self.report(ViolationKind::Deadlock(reg));
            }
        }
    }

    fn read_tokens(&mut self, tokens: &[Token], known: &mut VectorClock) {
        for &token in tokens {
            match self.token_writers.get(usize::from(token.0)) {
                Some(&Some(writer)) => self.clocks.join(known, writer),
                _ => self.report(ViolationKind::BadToken(token)),
            }
        }
    }

    /// Adds what must have happened for the operation's registers to be ready, given what is known already.
    fn consult_scoreboard(&self, op: &Op, claimed: &[Reg], known: &mut VectorClock) {
        loop {
            let before = *known;
            let has_issued = |op: u32| self.clocks.has_issued(&before, op);
            for value in op.reads().map(|reg| self.values.get(reg)) {
                let cannot_be_stale = value.is_awaited || value.previous_freer.is_some_and(has_issued);
                if cannot_be_stale && let Some(writer) = value.writer {
                    self.clocks.join(known, writer);
                }
            }
            for value in claimed.iter().map(|&reg| self.values.get(reg)) {
                let has_arrived = value.writer.is_none_or(has_issued);
                if has_arrived && let Some(freer) = value.freer {
                    self.clocks.join(known, freer);
                }
            }
            if *known == before {
                return;
            }
        }
    }

    fn free(&mut self, reg: Reg, index: u32, known: &VectorClock) {
        for reader in self.values.get(reg).readers.into_iter().flatten() {
            if !self.clocks.has_issued(known, reader) {
                self.report(ViolationKind::FreesTooSoon { reader: self.first + reader as usize, reg });
            }
        }
        self.values.at(reg).freer = Some(index);
    }

    fn issue(&mut self, op: &Op, index: u32, strand: u8, signal: Option<Token>, known: VectorClock) {
        for reg in op.reads() {
            self.values.at(reg).readers[usize::from(strand)] = Some(index);
        }
        for reg in op.writes() {
            let old = self.values.get(reg);
            let is_awaited = old.is_awaited && old.writer.is_none();
            // An operation that frees and rewrites a register leaves no moment at which it is unavailable.
            let previous_freer = old.freer.filter(|&freer| freer != index);
            *self.values.at(reg) =
                RegisterValue { writer: Some(index), is_awaited, previous_freer, ..RegisterValue::default() };
        }
        if let Some(token) = signal {
            match self.token_writers.get_mut(usize::from(token.0)) {
                Some(writer @ None) => *writer = Some(index),
                _ => self.report(ViolationKind::BadToken(token)),
            }
        }
        self.clocks.push(strand, known);
    }
}
