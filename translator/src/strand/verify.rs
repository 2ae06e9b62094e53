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

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::{Bank, Op, Reg};

use super::progress::{Progress, Timeline};
use super::{MAX_STRANDS, Token};
use crate::Translation;
use crate::dependence::{Context, Dependence, Graph, Liveness, Rules};
use crate::machine::Machine;
use crate::registers::RegMap;

/// What is wrong with one operation. Operations are named by their indices in the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub op: usize,
    pub kind: FlawKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlawKind {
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

impl Display for Flaw {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "operation {} ", self.op)?;
        match self.kind {
            FlawKind::Race { earlier, dependence } => write!(out, "races with operation {earlier} ({dependence:?})"),
            FlawKind::FreesTooSoon { reader, reg } => write!(out, "may free {reg} before operation {reader} reads it"),
            FlawKind::FreesAndClaims(reg) => write!(out, "has sync bits on {reg} as both source and destination"),
            FlawKind::Deadlock(reg) => write!(out, "waits for ever for {reg}"),
            FlawKind::BadToken(token) => write!(out, "uses {token}, which is not written exactly once, beforehand"),
            FlawKind::BadAccumulator(reg) => write!(out, "misuses the accumulator {reg}"),
            FlawKind::NoSuchStrand => write!(out, "is in a strand that its trace does not have"),
        }
    }
}

/// Every flaw in the translation's strands.
pub fn verify(translation: &Translation, machine: &Machine, memory_is_shared: bool) -> Vec<Flaw> {
    let mut liveness = Liveness::default();
    liveness.compute(&translation.code);
    let rules = Rules { memory_is_shared, stays_in_blocks: false };
    let context = Context { region: &translation.code, liveness: &liveness, machine, rules };
    let (mut graph, mut verifier) = (Graph::default(), Verifier::default());
    for (index, trace) in translation.code.traces.iter().enumerate() {
        graph.build(context, translation.code.ops_of(trace));
        verifier.trace(translation, index, &graph);
    }
    verifier.flaws
}

/// A register's current value, if operations issue in the order that the region lists them.
#[derive(Clone, Copy, Default)]
struct Value {
    writer: Option<u32>,
    /// Whether the register is unavailable from the entrance until the writer writes it.
    is_awaited: bool,
    /// The operation that freed the value before.
    made_room: Option<u32>,
    freer: Option<u32>,
    /// The latest reader in each strand.
    readers: [Option<u32>; MAX_STRANDS],
}

impl Value {
    fn is_available(&self) -> bool {
        self.freer.is_none() && (self.writer.is_some() || !self.is_awaited)
    }
}

#[derive(Default)]
struct Verifier {
    timeline: Timeline,
    values: RegMap<Value>,
    token_writers: Vec<Option<u32>>,
    /// The region's indices for the trace's first operation, and for the one in hand.
    first: usize,
    current: usize,
    flaws: Vec<Flaw>,
}

impl Verifier {
    fn flag(&mut self, kind: FlawKind) {
        self.flaws.push(Flaw { op: self.current, kind });
    }

    fn trace(&mut self, translation: &Translation, trace: usize, graph: &Graph) {
        let Translation { code, strands, .. } = translation;
        self.timeline.clear();
        self.values.clear();
        self.token_writers = vec![None; strands.trace(trace).tokens.into()];
        strands.awaited_in(trace).iter().for_each(|&reg| self.values.at(reg).is_awaited = true);
        self.first = code.traces[trace].ops.start as usize;
        for (index, op) in (0..).zip(code.ops_of(&code.traces[trace])) {
            self.current = self.first + index as usize;
            let place = strands.op(self.current);
            if place.strand >= strands.trace(trace).count.min(MAX_STRANDS as u8) {
                return self.flag(FlawKind::NoSuchStrand);
            }
            let (freed, claimed): (Vec<Reg>, Vec<Reg>) = (place.freed(op).collect(), place.claimed(op).collect());
            self.check_operands(op, place.strand, &freed, &claimed);
            let mut known = self.timeline.start(place.strand);
            self.read_tokens(strands.waits_of(self.current), &mut known);
            self.consult_scoreboard(op, &claimed, &mut known);
            for edge in graph.edges_to(index as usize) {
                if !self.timeline.has_issued(&known, edge.from) {
                    self.flag(FlawKind::Race { earlier: self.first + edge.from as usize, dependence: edge.kind });
                }
            }
            freed.iter().for_each(|&reg| self.free(reg, index, &known));
            self.issue(op, index, place.strand, place.signal, known);
        }
    }

    fn check_operands(&mut self, op: &Op, strand: u8, freed: &[Reg], claimed: &[Reg]) {
        for reg in op.reads().chain(op.writes()).filter(|reg| reg.bank() == Bank::Accumulator) {
            if reg.number() != usize::from(strand) || freed.contains(&reg) || claimed.contains(&reg) {
                self.flag(FlawKind::BadAccumulator(reg));
            }
        }
        for &reg in claimed {
            if freed.contains(&reg) {
                self.flag(FlawKind::FreesAndClaims(reg));
            } else if self.values.get(reg).is_available() {
                self.flag(FlawKind::Deadlock(reg));
            }
        }
        for reg in op.reads() {
            if !self.values.get(reg).is_available() {
                self.flag(FlawKind::Deadlock(reg));
            }
        }
    }

    fn read_tokens(&mut self, tokens: &[Token], known: &mut Progress) {
        for &token in tokens {
            match self.token_writers.get(usize::from(token.0)) {
                Some(&Some(writer)) => self.timeline.learn(known, writer),
                _ => self.flag(FlawKind::BadToken(token)),
            }
        }
    }

    /// Adds what must have happened for the operation's registers to be ready, given what is known already.
    fn consult_scoreboard(&self, op: &Op, claimed: &[Reg], known: &mut Progress) {
        loop {
            let before = *known;
            let has_issued = |op: u32| self.timeline.has_issued(&before, op);
            for value in op.reads().map(|reg| self.values.get(reg)) {
                let cannot_be_stale = value.is_awaited || value.made_room.is_some_and(has_issued);
                value.writer.filter(|_| cannot_be_stale).inspect(|&writer| self.timeline.learn(known, writer));
            }
            for value in claimed.iter().map(|&reg| self.values.get(reg)) {
                let has_arrived = value.writer.is_none_or(has_issued);
                value.freer.filter(|_| has_arrived).inspect(|&freer| self.timeline.learn(known, freer));
            }
            if *known == before {
                return;
            }
        }
    }

    fn free(&mut self, reg: Reg, index: u32, known: &Progress) {
        for reader in self.values.get(reg).readers.into_iter().flatten() {
            if !self.timeline.has_issued(known, reader) {
                self.flag(FlawKind::FreesTooSoon { reader: self.first + reader as usize, reg });
            }
        }
        self.values.at(reg).freer = Some(index);
    }

    fn issue(&mut self, op: &Op, index: u32, strand: u8, signal: Option<Token>, known: Progress) {
        op.reads().for_each(|reg| self.values.at(reg).readers[usize::from(strand)] = Some(index));
        for reg in op.writes() {
            let old = self.values.get(reg);
            let is_awaited = old.is_awaited && old.writer.is_none();
            // An operation that frees and rewrites a register leaves no moment at which it is unavailable.
            let made_room = old.freer.filter(|&freer| freer != index);
            *self.values.at(reg) = Value { writer: Some(index), is_awaited, made_room, ..Value::default() };
        }
        if let Some(token) = signal {
            match self.token_writers.get_mut(usize::from(token.0)) {
                Some(writer @ None) => *writer = Some(index),
                _ => self.flag(FlawKind::BadToken(token)),
            }
        }
        self.timeline.push(strand, known);
    }
}
