//! Makes a region of named SSA: lays its blocks out as traces, with the likely paths straight.

use plait_frontend::ir::{
    Address, Call, Exit, Op, Opcode, Operand, Pending, Reg, Region, Site, SiteId, Size, Target, Trace, TraceId,
};

use super::names::SWAP;
use super::ssa::{BlockId, End, Function, GuestPoint, Instruction, Snapshot, Term, Value, with_register};

struct Lowering<'a> {
    function: &'a Function,
    names: &'a [Option<Reg>],
    formed: &'a Region,
    /// Until the end, its exits name blocks where they should name traces.
    region: Region,
    /// The site of the latest snapshot, which several stores may share.
    latest: Option<(u32, SiteId)>,
}

pub fn lower(function: &Function, names: &[Option<Reg>], formed: &Region) -> Option<Region> {
    let region = Region { sites: formed.sites.clone(), ..Region::default() };
    let mut lowering = Lowering { function, names, formed, region, latest: None };
    let (order, predecessors) = lowering.order()?;
    let mut traces = vec![None; function.blocks.len()];
    for (position, &id) in order.iter().enumerate() {
        let block = &function.blocks[id];
        let follows_on = lowering.region.ops.last().is_some_and(|last| last.opcode != Opcode::Jump);
        if !follows_on || predecessors[id] > 1 || block.whole.is_some() {
            let start = lowering.region.ops.len() as u32;
            traces[id] = Some(lowering.region.add_trace(Trace {
                ops: start..start,
                guest: block.whole.and_then(|(trace, _)| formed[trace].guest),
                is_entry: block.whole.is_some_and(|(_, is_entry)| is_entry),
                weight: block.weight,
            }));
        }
        let next = order.get(position + 1).copied();
        let falls_into = next.filter(|&next| predecessors[next] == 1 && function.blocks[next].whole.is_none());
        lowering.block(id, next, falls_into)?;
        lowering.region.traces.last_mut()?.ops.end = lowering.region.ops.len() as u32;
    }
    for exit in &mut lowering.region.exits {
        let target = if let Target::Trace(block) = &mut exit.target { Some(block) } else { None };
        for block in target.into_iter().chain(exit.call.as_mut().and_then(|call| call.continuation.as_mut())) {
            *block = traces[block.0 as usize]?;
        }
    }
    Some(lowering.region)
}

fn is_copy_to_itself(dst: Reg, source: Option<Reg>, offset: i64) -> bool {
    source == Some(dst) && offset == 0
}

impl Lowering<'_> {
    fn name(&self, value: Value) -> Option<Reg> {
        self.names[value.index()]
    }

    fn has_no_code(&self, id: BlockId) -> bool {
        let block = &self.function.blocks[id];
        let is_idle = |&(dst, term): &(Value, Term)| {
            self.name(dst)
                .is_some_and(|dst| is_copy_to_itself(dst, term.base.and_then(|base| self.name(base)), term.offset))
        };
        block.instructions.is_empty() && block.moves.iter().all(is_idle) && block.whole.is_none()
    }

    /// Where control comes to from the start of `id`, passing over blocks that only jump.
    fn destination(&self, mut id: BlockId) -> BlockId {
        while let (End::Jump(_) | End::Edge(_), true) = (&self.function.blocks[id].end, self.has_no_code(id)) {
            id = self.function.successors(&self.function.blocks[id]).next().unwrap_or(id);
        }
        id
    }

    /// The exit of a block that does nothing else, which a branch can take for it.
    fn bare_exit(&self, id: BlockId) -> Option<Exit> {
        let End::Leave(op) = &self.function.blocks[id].end else { return None };
        let exit = self.formed[op.exit?];
        (self.has_no_code(id) && matches!(exit.target, Target::Guest(_))).then_some(exit)
    }

    /// The blocks that a block's code refers to, each with how often it goes there. The likelier comes first.
    fn successors(&self, id: BlockId) -> Vec<(BlockId, u32)> {
        let (function, block) = (self.function, &self.function.blocks[id]);
        let mut successors: Vec<_> =
            function.successors(block).map(|it| (self.destination(it), function.blocks[it].weight)).collect();
        if let [(_, taken), (_, otherwise)] = successors[..]
            && otherwise >= taken
        {
            successors.reverse();
        }
        if let End::Leave(Op { exit: Some(exit), .. }) = block.end {
            successors.extend(self.roots_of(self.formed[exit]).map(|root| (root, block.weight)));
        }
        successors
    }

    fn roots_of(&self, exit: Exit) -> impl Iterator<Item = BlockId> {
        let callee = if let Target::Trace(trace) = exit.target { Some(trace) } else { None };
        let traces = exit.call.and_then(|call| call.continuation).into_iter().chain(callee);
        traces.filter_map(|trace| self.function.roots[trace.0 as usize])
    }

    /// The blocks that need code, and how many references each has.
    fn order(&self) -> Option<(Vec<BlockId>, Vec<u32>)> {
        let blocks = &self.function.blocks;
        let mut predecessors = vec![0; blocks.len()];
        let mut is_placed = vec![false; blocks.len()];
        let mut order = Vec::new();
        let mut waiting = std::collections::BinaryHeap::from([(0, std::cmp::Reverse(0))]);
        while let Some((_, std::cmp::Reverse(first))) = waiting.pop() {
            let mut next = Some(first).filter(|&id| !is_placed[id]);
            while let Some(id) = next.take() {
                is_placed[id] = true;
                order.push(id);
                let successors = self.successors(id);
                let likeliest = successors.first().map_or(0, |&(_, weight)| weight);
                let branches = matches!(blocks[id].end, End::Branch { .. });
                for (position, &(successor, weight)) in successors.iter().enumerate() {
                    let is_straight =
                        next.is_none() && !is_placed[successor] && (position == 0 || weight >= likeliest / 4);
                    if branches && !is_straight && self.bare_exit(successor).is_some_and(|exit| exit.call.is_none()) {
                        continue;
                    }
                    predecessors[successor] += 1;
                    if is_straight {
                        next = Some(successor);
                    } else {
                        waiting.push((weight, std::cmp::Reverse(successor)));
                    }
                }
            }
        }
        Some((order, predecessors))
    }

    /// `next` is the block after it, and `falls_into` is the same if that goes on in the same trace.
    fn block(&mut self, id: BlockId, next: Option<BlockId>, falls_into: Option<BlockId>) -> Option<()> {
        let block = &self.function.blocks[id];
        for instruction in &block.instructions {
            let op = self.op_of(instruction)?;
            self.region.ops.push(op);
        }
        self.moves(&block.moves)?;
        let mut successors = self.successors(id);
        let jump = Op::new(Opcode::Jump, Size::B64);
        match &block.end {
            // The guard has stopped the thread, but a trace must end.
            End::None => {
                self.push_exit(jump, Exit::to(Target::Guest(self.region[self.region.ops.last()?.site].address)))
            }
            End::Leave(op) => {
                let exit = self.formed[op.exit?];
                let root = |trace: TraceId| self.function.roots[trace.0 as usize].map(|block| TraceId(block as u32));
                let target =
                    if let Target::Trace(trace) = exit.target { Target::Trace(root(trace)?) } else { exit.target };
                let call = exit.call.map(|call| Call { continuation: call.continuation.and_then(root), ..call });
                self.push_exit(*op, Exit { target, call, weight: block.weight });
            }
            End::Branch { test, taken, .. } => {
                // The side that is laid out next is reached by not branching, and failing that the likelier by a branch.
                let (side, weight) = successors.remove(usize::from(Some(successors[0].0) == next));
                let mut op = self.op_of(test)?;
                if side != self.destination(self.function.edges[*taken]) {
                    op.opcode = op.opcode.inverted()?;
                }
                self.push_exit(op, self.exit_to(side, weight));
            }
            End::Jump(_) | End::Edge(_) => {}
        }
        if let (End::Branch { .. } | End::Jump(_) | End::Edge(_), Some(&(onward, weight))) =
            (&block.end, successors.first())
            && Some(onward) != falls_into
        {
            let is_branch = matches!(block.end, End::Branch { .. });
            let exit = if is_branch && Some(onward) != next {
                self.exit_to(onward, weight)
            } else {
                exit_to_block(onward, weight)
            };
            self.push_exit(jump, exit);
        }
        Some(())
    }

    fn exit_to(&self, id: BlockId, weight: u32) -> Exit {
        self.bare_exit(id)
            .filter(|exit| exit.call.is_none())
            .map_or(exit_to_block(id, weight), |exit| Exit { weight, ..exit })
    }

    fn push_exit(&mut self, op: Op, exit: Exit) {
        let exit = Some(self.region.add_exit(exit));
        self.region.ops.push(Op { exit, ..op });
    }

    fn op_of(&mut self, instruction: &Instruction) -> Option<Op> {
        let mut op = instruction.op;
        for (position, value) in instruction.reads.into_iter().enumerate() {
            if let Some(value) = value {
                op = with_register(op, position, self.name(value)?);
            }
        }
        if let Some(value) = instruction.writes[0] {
            op.dst = Operand::Reg(self.name(value)?);
        }
        if let Some(value) = instruction.writes[1] {
            op.dst2 = Some(self.name(value)?);
        }
        if let Some(snapshot) = &instruction.snapshot {
            op.site = self.site_of(snapshot)?;
        }
        // An operation that is kept as it was may have an exit to the runtime.
        if let Some(exit) = op.exit.map(|exit| self.formed[exit]).filter(|exit| matches!(exit.target, Target::Event(_)))
        {
            op.exit = Some(self.region.add_exit(exit));
        }
        Some(op)
    }

    fn site_of(&mut self, snapshot: &Snapshot) -> Option<SiteId> {
        if let Some((_, site)) = self.latest.filter(|&(start, _)| start == snapshot.writes.start) {
            return Some(site);
        }
        let site = match snapshot.place {
            GuestPoint::Site(site) => self.formed[site].clone(),
            GuestPoint::Address(address) => Site::new(address, 0),
        };
        let start = self.region.pending.len() as u32;
        for &(guest, Term { base, offset }) in self.function.writes_of(snapshot) {
            let (source, addend) = match (base, i32::try_from(offset)) {
                (Some(value), addend) => (self.name(value)?, addend),
                (None, Ok(addend)) => (Reg::ZERO, Ok(addend)),
                (None, Err(_)) => (Reg::SITE_ADDRESS, i32::try_from(offset.wrapping_sub(site.address as i64))),
            };
            if !is_copy_to_itself(guest, Some(source), offset) {
                self.region.pending.push(Pending { guest, source, addend: addend.ok()? });
            }
        }
        let site = self.region.add_site(Site { pending: start..self.region.pending.len() as u32, ..site });
        self.latest = Some((snapshot.writes.start, site));
        Some(site)
    }

    /// Orders moves that happen at once, so that none overwrites what a later one reads.
    fn moves(&mut self, moves: &[(Value, Term)]) -> Option<()> {
        let mut left = Vec::new();
        for &(dst, term) in moves {
            let source = if let Some(value) = term.base { Some(self.name(value)?) } else { None };
            left.push((self.name(dst)?, source, term.offset));
        }
        left.retain(|&(dst, source, offset)| !is_copy_to_itself(dst, source, offset));
        while let Some(&(first, ..)) = left.first() {
            let is_read_by_another =
                |dst: Reg| left.iter().any(|&(other, source, _)| other != dst && source == Some(dst));
            let Some(ready) = left.iter().position(|&(dst, ..)| !is_read_by_another(dst)) else {
                self.copy(SWAP, Some(first), 0);
                for (_, source, _) in left.iter_mut().filter(|(_, source, _)| *source == Some(first)) {
                    *source = Some(SWAP);
                }
                continue;
            };
            let (dst, source, offset) = left.remove(ready);
            self.copy(dst, source, offset);
        }
        Some(())
    }

    fn copy(&mut self, dst: Reg, source: Option<Reg>, offset: i64) {
        let copy = Op::new(Opcode::Move, Size::B64).to(dst);
        self.region.ops.push(match source {
            None => copy.b(offset),
            Some(source) if offset == 0 => copy.b(source),
            Some(source) => Op::new(Opcode::Lea, Size::B64).to(dst).at(Address::new(source, offset, 0)),
        });
    }
}

fn exit_to_block(id: BlockId, weight: u32) -> Exit {
    Exit { target: Target::Trace(TraceId(id as u32)), call: None, weight }
}
