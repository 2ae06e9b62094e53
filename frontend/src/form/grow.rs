//! Grows a graph of hot blocks outwards from the one whose counter ran out.
//!
//! Small callees are drawn in, as copies that belong to their call, and so may theirs be. Their returns become checks
//! that the return address is still that call's.

use std::collections::BinaryHeap;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::block::{Block, MAX_BLOCK_INSTRUCTIONS, leave_before};
use super::indirect::{fixed_slot, guard_target};
use super::{BlockCounts, GuestCode};
use crate::ir::{Address, Event, Exit, Op, Opcode, Operand, Reg, Region, Size, Target};
use crate::lift::LiftOptions;

const MAX_IN_REGION: u32 = 500;
/// The most hot instructions that an inlined callee may have.
const MAX_INLINED: u32 = 32;
/// With [`Inlining::Deep`], stack traffic counts towards neither of those, but only towards this.
const MAX_WITH_STACK_TRAFFIC: usize = 4000;
const MAX_DEPTH: usize = 12;
/// Code looks unoptimised if one operation in so many uses a variable in a frame.
const OPS_PER_VARIABLE_USE: usize = 10;
/// A path is left out if the head runs this many times more often.
const COLD_RATIO: u32 = 32;

/// Which callees are drawn into a region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inlining {
    /// Small ones that call nothing.
    #[default]
    Leaves,
    /// Also those whose calls can all be inlined, and those that will be small once they are optimised.
    Deep,
}

/// An index into [`Graph::frames`].
pub type FrameId = u32;

/// A guest address, and the inlined call that it runs in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location {
    pub address: u64,
    pub frame: Option<FrameId>,
}

/// An inlined call.
#[derive(Clone, Copy)]
pub struct Frame {
    callee: u64,
    pub returns_to: Location,
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub to: Location,
    pub weight: u32,
}

/// How a block ends. The operation that ends it is kept apart from the rest, to be aimed when the graph is laid out.
#[derive(Clone, Copy)]
pub enum Terminator {
    Goto(Edge),
    Branch {
        op: Op,
        taken: Edge,
        otherwise: Edge,
    },
    /// An exit that stays one, and where a call through it comes back to.
    Leave {
        op: Op,
        back: Option<Edge>,
    },
}

impl Terminator {
    pub fn edges(self) -> impl Iterator<Item = Edge> {
        let edges = match self {
            Terminator::Goto(edge) => [Some(edge), None],
            Terminator::Branch { taken, otherwise, .. } => [Some(taken), Some(otherwise)],
            Terminator::Leave { back, .. } => [back, None],
        };
        edges.into_iter().flatten()
    }
}

pub struct Node {
    pub location: Location,
    pub weight: u32,
    pub ops: Range<usize>,
    pub terminator: Terminator,
    pub instructions: u32,
    /// Whether it ends in an indirect jump that has been made direct.
    pub guards_target: bool,
    /// What it takes from the budget.
    size: u32,
    /// In it and all earlier nodes.
    variable_uses: usize,
}

#[derive(Default)]
pub struct Graph {
    /// The operations of all the nodes, in no useful order.
    pub lifted: Region,
    /// The head comes first.
    pub nodes: Vec<Node>,
    pub index: FxHashMap<Location, usize>,
    pub frames: Vec<Frame>,
    pub inlining: Inlining,
    /// Callees that have proved unfit to inline. This outlasts the region, so that they are not lifted again in vain.
    not_inlined: FxHashSet<u64>,
}

struct Grower<'a, C, H> {
    graph: &'a mut Graph,
    code: &'a mut C,
    counts: &'a H,
    options: &'a LiftOptions,
    least_weight: u32,
}

impl Inlining {
    /// Optimised code has had its callees inlined already, so it is not worth lifting more of them.
    fn goes_deep(self, variable_uses: usize, lifted: &Region) -> bool {
        self == Inlining::Deep && variable_uses * OPS_PER_VARIABLE_USE >= lifted.ops.len()
    }
}

impl Graph {
    pub fn grow(&mut self, code: &mut impl GuestCode, counts: &impl BlockCounts, address: u64, options: &LiftOptions) {
        self.lifted.clear();
        self.nodes.clear();
        self.index.clear();
        self.frames.clear();
        let weight = counts.count(address).max(1);
        let mut grower = Grower { graph: self, code, counts, options, least_weight: (weight / COLD_RATIO).max(1) };
        grower.explore(Edge { to: Location { address, frame: None }, weight }, MAX_IN_REGION);
    }

    /// The inlined calls that `location` runs in, the innermost first.
    pub fn frames_of(&self, location: Location) -> impl Iterator<Item = Frame> {
        let frame_of = |location: Location| location.frame.map(|frame| self.frames[frame as usize]);
        std::iter::successors(frame_of(location), move |frame| frame_of(frame.returns_to))
    }
}

impl<C: GuestCode, H: BlockCounts> Grower<'_, C, H> {
    /// Adds the blocks of one frame, hottest first, and says whether all of them fitted in `budget` instructions.
    fn explore(&mut self, first: Edge, budget: u32) -> bool {
        let mut waiting = BinaryHeap::from([(first.weight, first.to)]);
        let mut used = 0;
        let mut seen = self.graph.nodes.len();
        while let Some((weight, location)) = waiting.pop() {
            let elsewhere =
                location.frame.is_none() && location != first.to && self.counts.is_optimised(location.address);
            let is_head_only = !self.graph.nodes.is_empty() && self.code.is_head_only(location.address);
            if elsewhere || is_head_only || self.graph.index.contains_key(&location) {
                continue;
            }
            if used >= budget || self.graph.lifted.ops.len() >= MAX_WITH_STACK_TRAFFIC {
                return false;
            }
            self.add(location, weight);
            for node in &self.graph.nodes[seen..] {
                used += node.size;
                let hot = node
                    .terminator
                    .edges()
                    .filter(|edge| edge.to.frame == first.to.frame && edge.weight >= self.least_weight);
                waiting.extend(hot.map(|edge| (edge.weight, edge.to)));
            }
            seen = self.graph.nodes.len();
        }
        used <= budget
    }

    fn add(&mut self, location: Location, inflow: u32) {
        let counts = self.counts;
        let least = self.least_weight;
        let weight = if location.frame.is_some() { inflow } else { inflow.max(counts.count(location.address)) };
        let lifted = &mut self.graph.lifted;
        let start = lifted.ops.len();
        let at_hot_label = |count, next| count == MAX_BLOCK_INSTRUCTIONS || counts.count(next) >= least;
        let Block { instructions, falls_to } =
            Block::lift(self.code, location.address, self.options, at_hot_label, lifted);
        // A failed guard goes to the jump's own address, so a block that can be entered there must have none.
        let may_guard = (instructions > 1 || location.frame.is_some()) && self.code.instrumenter().is_none();
        let target = if may_guard { likely_target(&lifted.ops[start..], lifted, counts, weight) } else { None };
        target.into_iter().for_each(|target| guard_target(target, lifted));
        let guards_target = target.is_some();

        let ops = &lifted.ops[start..];
        let earlier_uses = self.graph.nodes.last().map_or(0, |node| node.variable_uses);
        let variable_uses = earlier_uses + ops.iter().filter(|op| op.uses_variable()).count();
        let free = if self.graph.inlining.goes_deep(variable_uses, lifted) { free_instructions(ops) } else { 0 };
        let size = instructions.saturating_sub(free);
        let returns_to = location.frame.map(|frame| self.graph.frames[frame as usize].returns_to);
        let edge = |address, weight| Edge { to: Location { address, ..location }, weight };
        let last = lifted.ops[start..].last().and_then(|last| Some((*last, lifted[last.exit?])));
        let terminator = match (last, falls_to) {
            (Some((op, Exit { target: Target::Guest(target), .. })), Some(next)) => {
                let in_all_frames = weight.max(counts.count(location.address));
                let taken = share(in_all_frames, counts.count(target), counts.count(next));
                let taken = (u64::from(taken) * u64::from(weight) / u64::from(in_all_frames)) as u32;
                lifted.ops.pop();
                Terminator::Branch { op, taken: edge(target, taken), otherwise: edge(next, weight - taken) }
            }
            (_, Some(next)) => Terminator::Goto(edge(next, weight)),
            (Some((op, exit)), None) => {
                lifted.ops.pop();
                match (exit.target, exit.call, returns_to) {
                    // A tail call, as from a PLT stub, returns to the inlined call.
                    (target, None, Some(to)) if target == Target::Indirect || guards_target => {
                        Terminator::Leave { op, back: Some(Edge { to, weight }) }
                    }
                    (Target::Guest(target), None, _) => Terminator::Goto(edge(target, weight)),
                    (_, Some(call), _) => {
                        let returns = if counts.count(call.return_address) > 0 { weight } else { 0 };
                        Terminator::Leave { op, back: Some(edge(call.return_address, returns)) }
                    }
                    (Target::Return, None, Some(to)) => self.inlined_return(op, Edge { to, weight }),
                    _ => Terminator::Leave { op, back: None },
                }
            }
            (None, None) => unreachable!("a block that does not fall through ends in a jump"),
        };
        let number = self.graph.nodes.len();
        self.graph.index.insert(location, number);
        self.graph.nodes.push(Node {
            location,
            weight,
            ops: start..self.graph.lifted.ops.len(),
            terminator,
            instructions,
            guards_target,
            size,
            variable_uses,
        });

        if let Terminator::Leave { op, back: Some(back) } = terminator
            && let Some(Target::Guest(address)) = op.exit.map(|exit| self.graph.lifted[exit].target)
            && back.weight > 0
            && !self.code.is_head_only(address)
            && self.code.instrumenter().is_none_or(|instrumenter| instrumenter.may_inline(address))
            && self.may_inline(address, back.to)
        {
            let callee = Edge { to: Location { address, frame: Some(self.graph.frames.len() as FrameId) }, weight };
            self.graph.frames.push(Frame { callee: address, returns_to: back.to });
            if self.inline(callee) {
                self.graph.nodes[number].terminator = Terminator::Goto(callee);
            }
        }
    }

    fn may_inline(&self, callee: u64, from: Location) -> bool {
        let Graph { inlining, nodes, lifted, .. } = &*self.graph;
        let variable_uses = nodes.last().map_or(0, |node| node.variable_uses);
        let most_frames = if inlining.goes_deep(variable_uses, lifted) { MAX_DEPTH } else { 1 };
        !self.graph.not_inlined.contains(&callee)
            && self.graph.frames_of(from).count() < most_frames
            && self.graph.frames_of(from).all(|frame| frame.callee != callee)
    }

    /// Draws in a callee, if its hot part is small, has no calls left and does not need the runtime.
    fn inline(&mut self, callee: Edge) -> bool {
        let first = self.graph.nodes.len();
        let (ops, sites) = (self.graph.lifted.ops.len(), self.graph.lifted.sites.len());
        let fits = self.explore(callee, MAX_INLINED);
        let Graph { lifted, nodes, index, frames, not_inlined, .. } = &mut *self.graph;
        let was_cut_short = lifted.ops.len() >= MAX_WITH_STACK_TRAFFIC;
        let is_stub = nodes.len() == first + 1
            && callee.to.frame.is_some_and(|it| frames[it as usize].returns_to.frame.is_none());
        let is_plain = |node: &Node| match node.terminator {
            Terminator::Leave { op, .. } => {
                let is_tail_call =
                    |exit: Exit| exit.call.is_none() && (exit.target == Target::Indirect || node.guards_target);
                op.exit.is_some_and(|exit| is_tail_call(lifted[exit])) && is_stub
            }
            _ => true,
        };
        let keep = fits && nodes[first..].iter().all(is_plain);
        if !keep {
            lifted.ops.truncate(ops);
            lifted.sites.truncate(sites);
            not_inlined.extend((!was_cut_short).then_some(callee.to.address));
            frames.truncate(callee.to.frame.unwrap_or(0) as usize);
            for node in nodes.drain(first..) {
                index.remove(&node.location);
            }
        }
        keep
    }

    /// Turns the `ret` at the end of the lifted operations into a check of its address.
    fn inlined_return(&mut self, jump: Op, back: Edge) -> Terminator {
        let lifted = &mut self.graph.lifted;
        let pop = lifted.ops.pop().expect("`ret` loads and then pops");
        // The load stays if a record has its value.
        lifted.ops.pop_if(|load| load.dst == jump.b);
        let top = Address::new(Reg::RSP, 0, Size::B64.bytes());
        let check = Op::new(Opcode::BranchIfDifferent, Size::B64).a(Operand::Memory).b(back.to.address as i64).at(top);
        let (address, block) = (lifted[jump.site].address, lifted[jump.site].run);
        // Otherwise the `ret` runs by itself. If it has been counted already, the runtime must first take that back.
        let otherwise = if block == 0 { Target::Guest(address) } else { Target::Event(Event::Hot) };
        leave_before(address, check, Exit::to(otherwise), lifted);
        if let Some(site) = lifted.sites.last_mut() {
            site.run = block;
        }
        lifted.ops.push(pop);
        Terminator::Goto(back)
    }
}

/// That of the indirect jump which ends a block's operations, if the target has run often enough to be so.
fn likely_target(ops: &[Op], lifted: &Region, counts: &impl BlockCounts, weight: u32) -> Option<u64> {
    let jump = ops.last().filter(|last| last.exit.is_some_and(|exit| lifted[exit].target == Target::Indirect))?;
    let target = counts.likely_target(lifted[jump.site].address, fixed_slot(ops))?;
    (counts.count(target) >= weight.div_ceil(2) || counts.is_optimised(target)).then_some(target)
}

/// How many instructions are only stack traffic or jumps, which the optimiser is likely to remove.
fn free_instructions(ops: &[Op]) -> u32 {
    let is_free = |instruction: &&[Op]| instruction.iter().all(|op| op.is_stack_traffic() || op.opcode == Opcode::Jump);
    ops.chunk_by(|one, next| one.site == next.site).filter(is_free).count() as u32
}

/// How many of a branch's `total` executions go to a block that was entered `mine` times, and not to one that was
/// entered `other` times. The smaller count is the better guide, since the larger is more likely to include other paths.
fn share(total: u32, mine: u32, other: u32) -> u32 {
    match mine.min(other) {
        least if least >= total => {
            (u64::from(total) * u64::from(mine) / (u64::from(mine) + u64::from(other)).max(1)) as u32
        }
        least if least == mine => least.min(total / 2),
        least => total - least.min(total / 2),
    }
}
