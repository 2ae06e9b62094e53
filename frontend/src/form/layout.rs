//! Strings the blocks of a graph into traces, so that likely paths run straight.

use super::block::leave_before;
use super::grow::{Edge, Graph, Location, Node, Terminator};
use crate::ir::{Call, Exit, Op, Opcode, Region, Size, Target, Trace, TraceId};

/// The nodes in their final order, and the trace that each one starts, if it starts one.
struct Order {
    nodes: Vec<usize>,
    traces: Vec<Option<TraceId>>,
}

fn inverted(opcode: Opcode) -> Opcode {
    match opcode {
        Opcode::Branch(condition) => Opcode::Branch(condition.opposite()),
        Opcode::BranchIfEqual => Opcode::BranchIfDifferent,
        _ => Opcode::BranchIfEqual,
    }
}

impl Graph {
    fn node_at(&self, location: Location) -> Option<usize> {
        self.index.get(&location).copied()
    }

    fn order(&self) -> Order {
        let mut arrivals = vec![0; self.nodes.len()];
        for edge in self.nodes.iter().flat_map(|node| node.terminator.edges()) {
            if let Some(node) = self.node_at(edge.to) {
                arrivals[node] += 1;
            }
        }
        let mut order = Order { nodes: Vec::with_capacity(self.nodes.len()), traces: vec![None; self.nodes.len()] };
        let mut placed = vec![false; self.nodes.len()];
        let mut traces = 0;
        // Nodes were found hottest first.
        for seed in 0..self.nodes.len() {
            if placed[seed] {
                continue;
            }
            let mut next = Some((seed, true));
            while let Some((node, starts_trace)) = next {
                placed[node] = true;
                order.nodes.push(node);
                if starts_trace {
                    order.traces[node] = Some(TraceId(traces));
                    traces += 1;
                }
                let terminator = self.nodes[node].terminator;
                let likeliest = terminator.edges().map(|edge| edge.weight).max().unwrap_or(0);
                let candidates = terminator.edges().filter(|edge| edge.weight >= likeliest / 4);
                let free =
                    candidates.filter_map(|edge| Some((edge.weight, self.node_at(edge.to).filter(|&to| !placed[to])?)));
                next = free
                    .max_by_key(|&(weight, _)| weight)
                    .map(|(_, to)| (to, arrivals[to] > 1 || matches!(terminator, Terminator::Leave { .. })));
            }
        }
        order
    }

    /// The nodes as they are laid out, each with the index of its trace.
    pub fn nodes_in_order(&self) -> impl Iterator<Item = (usize, &Node)> {
        let Order { nodes, traces } = self.order();
        nodes.into_iter().scan(TraceId(0), move |trace, node| {
            *trace = traces[node].unwrap_or(*trace);
            Some((trace.0 as usize, &self.nodes[node]))
        })
    }

    pub fn lay_out(&self, region: &mut Region) {
        let order = self.order();
        let trace_at = |location: Location| order.traces[self.node_at(location)?];
        let call_back_to = |to: Location| Call { return_address: to.address, continuation: trace_at(to) };
        // Leaving an inlined callee makes the call that was put off, so that its return is predicted.
        let outside = |frame: Option<u64>| frame.map(|address| call_back_to(Location { address, frame: None }));
        let exit_along = |Edge { to, weight }| match trace_at(to) {
            Some(trace) => Exit { target: Target::Trace(trace), call: None, weight },
            None => Exit { target: Target::Guest(to.address), call: outside(to.frame), weight },
        };
        region.sites.clone_from(&self.lifted.sites);

        for (position, &number) in order.nodes.iter().enumerate() {
            let node = &self.nodes[number];
            if order.traces[number].is_some() {
                let start = region.ops.len() as u32;
                let is_entry = node.location.frame.is_none();
                region.add_trace(Trace {
                    ops: start..start,
                    guest: Some(node.location.address),
                    is_entry,
                    weight: node.weight,
                });
            }
            let push = |op: Op, exit: Option<Exit>, region: &mut Region| {
                let exit = exit.map(|exit| region.add_exit(exit));
                region.ops.push(Op { exit, ..op });
            };
            for op in &self.lifted.ops[node.ops.clone()] {
                let exit = op.exit.map(|exit| self.lifted[exit]).map(|exit| match exit.target {
                    Target::Guest(_) => Exit { call: outside(node.location.frame), ..exit },
                    _ => exit,
                });
                push(*op, exit, region);
            }

            let next = order.nodes.get(position + 1).map(|&next| self.nodes[next].location);
            let onward = match node.terminator {
                Terminator::Goto(edge) => Some(edge),
                Terminator::Branch { op, taken, otherwise } => {
                    let invert =
                        Some(otherwise.to) != next && (Some(taken.to) == next || otherwise.weight > taken.weight);
                    let (opcode, side, onward) =
                        if invert { (inverted(op.opcode), otherwise, taken) } else { (op.opcode, taken, otherwise) };
                    push(Op { opcode, ..op }, Some(exit_along(side)), region);
                    Some(onward)
                }
                Terminator::Leave { op, back } => {
                    let call = back.map(|back| call_back_to(back.to));
                    push(op, op.exit.map(|exit| Exit { call, weight: node.weight, ..self.lifted[exit] }), region);
                    None
                }
            };
            if let Some(edge) = onward.filter(|edge| Some(edge.to) != next || trace_at(edge.to).is_some()) {
                leave_before(edge.to.address, Op::new(Opcode::Jump, Size::B64), exit_along(edge), region);
            }
            let end = region.ops.len() as u32;
            if let Some(trace) = region.traces.last_mut() {
                trace.ops.end = end;
            }
        }
    }
}
