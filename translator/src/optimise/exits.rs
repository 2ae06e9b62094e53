//! Branches, and the code that makes guest state whole on the way out of a region.

use plait_frontend::ir::{Exit, Op, Opcode, Operand, Size, Target};

use super::build::{Builder, Resolved};
use super::cfg::NodeId;
use super::ssa::{EdgeId, End, GuestPoint, Instruction, Naming, Term, Value};
use crate::Pass;

/// How many times more often a loop is taken to run than its peeled iteration.
const ASSUMED_ITERATIONS: u32 = 16;

impl Builder<'_> {
    /// Deals with an operation that has an exit, and says whether control can get past it.
    pub fn control(&mut self, mut resolved: Resolved, starts_instruction: bool) -> Option<bool> {
        let exit = self.region[resolved.op.exit?];
        if resolved.op.loads() {
            self.load_operand(&mut resolved);
        }
        let op = resolved.op;
        let decided = if op.opcode == Opcode::Jump { Some(true) } else { self.decide(&resolved) };
        match decided {
            Some(false) => Some(true),
            Some(true) => {
                let edge = self.take_exit(&resolved, exit, self.weight)?;
                self.current().end = End::Edge(edge);
                Some(false)
            }
            None => {
                let test = self.instruction(&resolved);
                let weight = self.scaled(exit.weight).min(self.weight);
                let is_rare = exit.weight == 0 && starts_instruction && self.target_node(exit).is_none();
                let taken = if is_rare && self.runs(Pass::RareExits) && !self.has_failed() {
                    self.stop_here()
                } else {
                    self.take_exit(&resolved, exit, weight)?
                };
                self.weight -= weight;
                let otherwise = self.new_edge();
                self.current().end = End::Branch { test, taken, otherwise };
                self.function.edges[otherwise] = self.new_block(self.weight);
                Some(true)
            }
        }
    }

    pub fn scaled(&self, weight: u32) -> u32 {
        if self.graph.nodes[self.node].is_peeled { weight.div_ceil(ASSUMED_ITERATIONS) } else { weight }
    }

    /// Gives an exit its memory operand as a value, which may be known.
    fn load_operand(&mut self, resolved: &mut Resolved) {
        let op = &mut resolved.op;
        let load =
            Op { site: op.site, ..Op::new(Opcode::Move, op.size).to(Builder::SPARE_TEMPORARY).b(Operand::Memory) };
        self.operation(Resolved { op: load, sources: [None; 3], place: resolved.place.take() });
        let (operand, position) = if op.a == Operand::Memory { (&mut op.a, 0) } else { (&mut op.b, 1) };
        *operand = Builder::SPARE_TEMPORARY.into();
        resolved.sources[position] = Some(self.spare_temporary());
    }

    fn target_node(&self, exit: Exit) -> Option<NodeId> {
        self.graph.nodes[self.node].taken.filter(|_| matches!(exit.target, Target::Trace(_)) && exit.call.is_none())
    }

    pub fn new_edge(&mut self) -> EdgeId {
        self.function.edges.push(usize::MAX);
        self.function.edges.len() - 1
    }

    /// Builds a block for an edge, on a copy of the state.
    pub fn along_edge(&mut self, edge: EdgeId, weight: u32, build: impl FnOnce(&mut Self)) {
        let (state, block) = (self.state.clone(), self.block);
        self.function.edges[edge] = self.new_block(weight);
        build(self);
        self.state = state;
        self.block = block;
    }

    fn take_exit(&mut self, resolved: &Resolved, exit: Exit, weight: u32) -> Option<EdgeId> {
        if let Some(node) = self.target_node(exit) {
            return self.go_to(node, weight);
        }
        let callee = if let Target::Trace(trace) = exit.target { Some(trace) } else { None };
        for trace in callee.into_iter().chain(exit.call.and_then(|call| call.continuation)) {
            self.joins.want_root(self.graph.roots[trace.0 as usize]?)?;
        }
        let point = match exit.target {
            Target::Guest(address) => GuestPoint::Address(address),
            Target::Trace(trace) => GuestPoint::Address(self.region[trace].guest?),
            _ => GuestPoint::Site(self.site),
        };
        let edge = self.new_edge();
        self.along_edge(edge, weight, |builder| {
            builder.make_whole(point);
            let mut jump = Op { site: resolved.op.site, exit: resolved.op.exit, ..Op::new(Opcode::Jump, Size::B64) };
            if matches!(exit.target, Target::Indirect | Target::Return) {
                let target = builder.target_of(resolved);
                builder.current().moves.push((Value::TARGET_AT_EXIT, target));
                jump = jump.b(super::names::TARGET);
            }
            builder.current().end = End::Leave(jump);
        });
        Some(edge)
    }

    fn target_of(&mut self, jump: &Resolved) -> Term {
        let copy = Instruction::new(Op::new(Opcode::Move, Size::B64).b(jump.op.b));
        jump.term(1).unwrap_or_else(|| self.emit_value(copy, Naming::Free).into())
    }

    /// An exit that has never been taken gets no code. The thread stops before the branch, which then runs cold.
    fn stop_here(&mut self) -> EdgeId {
        let (edge, block, has_passed_snapshot) = (self.new_edge(), self.block, self.state.has_passed_snapshot);
        self.function.edges[edge] = self.new_block(0);
        let mut stop = Instruction::new(Op::new(Opcode::SafePoint, Size::B64).c(0));
        stop.snapshot = Some(self.snapshot(GuestPoint::Site(self.site)));
        self.emit(stop);
        self.block = block;
        self.state.has_passed_snapshot = has_passed_snapshot;
        self.counts[Pass::RareExits] += 1;
        edge
    }

    /// Ends the current block with everything where the guest has it.
    pub fn make_whole(&mut self, point: GuestPoint) {
        self.store_all_sunk(point);
        let flags = self.flags_in_register();
        let registers = (0..).map(Value).zip(self.state.registers);
        self.current().moves = registers.chain([(Value::FLAGS_AT_EXIT, flags.into())]).collect();
    }

    pub fn fall_through(&mut self) -> Option<()> {
        let edge = self.go_to(self.graph.nodes[self.node].next?, self.weight)?;
        self.current().end = End::Edge(edge);
        Some(())
    }
}
