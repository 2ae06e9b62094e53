//! Drives the clock of a region whose operations are observed, by following its instruction map wherever the executed
//! branches say.
//!
//! However a region is scheduled, the guest's branches are decided in order. So the count depends on neither the machine
//! nor the techniques, and the code that is observed has no operations that only count.

use plait_frontend::form::{InstructionMap, MapEntry};
use plait_frontend::ir::{Op, Opcode, Region, Target, TraceId};

use super::{IssueOutcome, OperationSink};

/// The position of a thread that has left the region.
const OUTSIDE: usize = usize::MAX;

/// An entry of the instruction map. `to` is the position of another.
#[derive(Clone, Copy)]
enum Node {
    Instruction { address: u64, index: u32 },
    Branch { address: u64, opcode: Opcode, to: usize },
    Jump { to: usize },
}

/// What an operation of the translation shows of the guest's path.
#[derive(Clone, Copy)]
struct PathEvidence {
    /// It is the first of a trace that has no branch to show each round of a loop.
    head: Option<u32>,
    /// It decides the guest's branch at this address, as this opcode.
    decides: Option<(u64, Opcode)>,
    /// Its exit leaves the region.
    leaves: bool,
}

pub(super) struct RetirementMap {
    nodes: Vec<Node>,
    /// The position of each trace.
    heads: Vec<usize>,
    /// One for each operation.
    evidence: Vec<PathEvidence>,
    /// Whether a tool has given the code operations that advance the clock after all.
    pub is_clocked_inline: bool,
}

impl RetirementMap {
    /// `code` is what the translator made of the region that `map` describes.
    pub fn new(map: &InstructionMap, code: &Region) -> RetirementMap {
        let heads: Vec<usize> =
            map.iter().scan(0, |next, trace| Some(std::mem::replace(next, *next + trace.len()))).collect();
        let position =
            |target| if let Target::Trace(TraceId(trace)) = target { heads[trace as usize] } else { OUTSIDE };
        let mut instructions = 0;
        let node = |&entry: &MapEntry| match entry {
            MapEntry::Instruction(address) => {
                instructions += 1;
                Node::Instruction { address, index: instructions - 1 }
            }
            MapEntry::Exit { opcode: Opcode::Jump, target, .. } => Node::Jump { to: position(target) },
            MapEntry::Exit { address, opcode, target } => Node::Branch { address, opcode, to: position(target) },
        };
        let nodes: Vec<Node> = map.iter().flatten().map(node).collect();

        let is_branch_at =
            |site| nodes.iter().any(|node| matches!(node, Node::Branch { address, .. } if *address == site));
        let evidence_of = |op: &Op| PathEvidence {
            head: None,
            decides: Some((code[op.site].address, op.opcode)).filter(|&(site, _)| decides(op) && is_branch_at(site)),
            leaves: op.exit.is_some_and(|exit| !matches!(code[exit].target, Target::Trace(_))),
        };
        let mut evidence: Vec<PathEvidence> = code.ops.iter().map(evidence_of).collect();
        for ((trace, entries), &head) in code.traces.iter().zip(map).zip(&heads) {
            let has_branch = nodes[head..][..entries.len()].iter().any(|node| matches!(node, Node::Branch { .. }));
            if !has_branch && !trace.ops.is_empty() {
                evidence[trace.ops.start as usize].head = Some(head as u32);
            }
        }
        let is_clocked_inline = code.ops.iter().any(|op| op.opcode == Opcode::Tally && op.b.constant().is_some());
        RetirementMap { nodes, heads, evidence, is_clocked_inline }
    }
}

fn decides(op: &Op) -> bool {
    match op.opcode {
        Opcode::Branch(_) | Opcode::BranchIfEqual | Opcode::BranchIfDifferent | Opcode::CountDown => true,
        Opcode::SafePoint => op.address.base.is_some(),
        _ => false,
    }
}

/// Stands before a sink for one run through a region, and tells it of each instruction that is passed.
pub(super) struct Retiring<'a, Sink> {
    map: &'a RetirementMap,
    sink: &'a mut Sink,
    position: usize,
    /// Whether it stands at a head that no operation has shown yet.
    is_early: bool,
    retired: u64,
}

impl<'a, Sink: OperationSink> Retiring<'a, Sink> {
    pub fn new(map: &'a RetirementMap, entry: TraceId, sink: &'a mut Sink) -> Self {
        Retiring { map, sink, position: map.heads[entry.0 as usize], is_early: true, retired: 0 }
    }

    /// Ends the run before the instruction at `rip`, unless it has left the region. Says how many it has retired.
    pub fn stop_at(mut self, rip: u64) -> u64 {
        self.advance(|address| address == rip, OUTSIDE);
        self.retired
    }

    #[inline(never)]
    fn follow(&mut self, evidence: &PathEvidence, outcome: IssueOutcome) {
        if let Some(head) = evidence.head.map(|head| head as usize) {
            if !(self.is_early && self.position == head) {
                self.advance(|_| false, head);
            }
            self.is_early = false;
        }
        if let Some((address, opcode)) = evidence.decides {
            self.decide(address, opcode, outcome);
        }
        if evidence.leaves && outcome == IssueOutcome::Taken {
            while self.advance(|_| false, OUTSIDE).is_some() {
                self.position += 1;
            }
        }
    }

    #[inline]
    fn decide(&mut self, site: u64, opcode: Opcode, outcome: IssueOutcome) {
        if !matches!(outcome, IssueOutcome::Done { .. } | IssueOutcome::Taken) {
            return;
        }
        while let Some((address, original, to)) = self.advance(|_| false, OUTSIDE) {
            // A branch that no operation decides has been proved never to be taken.
            self.position += 1;
            if address == site {
                let is_taken = match (opcode, original, outcome) {
                    (Opcode::SafePoint, Opcode::Branch(condition), IssueOutcome::Done { address }) => {
                        condition.holds(address)
                    }
                    _ => (outcome == IssueOutcome::Taken) == (opcode == original),
                };
                if is_taken {
                    self.position = to;
                }
                self.is_early = is_taken;
                return;
            }
        }
    }

    /// Goes on to the next branch, and gives it. It gives up at an instruction that `is_goal`, or after a jump to `head`.
    #[inline]
    fn advance(&mut self, is_goal: impl Fn(u64) -> bool, head: usize) -> Option<(u64, Opcode, usize)> {
        // No path between branches is longer than this, but an endless loop has no branch to find.
        for _ in 0..self.map.nodes.len() {
            match *self.map.nodes.get(self.position)? {
                Node::Instruction { address, .. } if is_goal(address) => break,
                Node::Instruction { index, .. } => {
                    self.sink.retired(index);
                    self.retired += 1;
                    self.position += 1;
                }
                Node::Branch { address, opcode, to } => return Some((address, opcode, to)),
                Node::Jump { to } => {
                    self.position = to;
                    if to == head {
                        break;
                    }
                }
            }
        }
        None
    }
}

impl<Sink: OperationSink> OperationSink for Retiring<'_, Sink> {
    #[inline(always)]
    fn issued(&mut self, op: usize, outcome: IssueOutcome) {
        self.sink.issued(op, outcome);
        let evidence = &self.map.evidence[op];
        if evidence.head.is_some() || evidence.decides.is_some() || evidence.leaves {
            self.follow(evidence, outcome);
        }
    }

    fn repeated(&mut self, op: usize, before: [u64; 2], after: [u64; 2]) {
        self.sink.repeated(op, before, after);
    }

    fn replayed(&mut self, op: usize) {
        self.sink.replayed(op);
    }
}
