//! Strings the blocks of a graph into traces, so that likely paths run straight.

use super::block::leave_before;
use super::grow::{Edge, Graph, Location, Node, Terminator};
use crate::ir::{Call, Exit, Op, Opcode, Region, Size, Target, Trace, TraceId};

/// The nodes in their final order, and the trace that each one starts, if it starts one.
struct Order {
    nodes: Vec<usize>,
    traces: Vec<Option<TraceId>>,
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
        let mut call_chains = CallChains::after(order.traces.iter().flatten().count());
        let mut exit_along = |Edge { to, weight }, stays: bool| match trace_at(to).filter(|_| stays) {
            Some(trace) => Exit { target: Target::Trace(trace), call: None, weight },
            None => call_chains.exit_to(to.address, self.frames_of(to).map(|frame| frame.returns_to.address), weight),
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
                    Target::Guest(address) => {
                        exit_along(Edge { to: Location { address, ..node.location }, weight: exit.weight }, false)
                    }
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
                    let (opcode, side, onward) = if invert {
                        (op.opcode.inverted().unwrap_or(op.opcode), otherwise, taken)
                    } else {
                        (op.opcode, taken, otherwise)
                    };
                    push(Op { opcode, ..op }, Some(exit_along(side, true)), region);
                    Some(onward)
                }
                Terminator::Leave { op, back } => {
                    let call = back.map(|back| call_back_to(back.to));
                    push(op, op.exit.map(|exit| Exit { call, weight: node.weight, ..self.lifted[exit] }), region);
                    None
                }
            };
            if let Some(edge) = onward.filter(|edge| Some(edge.to) != next || trace_at(edge.to).is_some()) {
                leave_before(edge.to.address, Op::new(Opcode::Jump, Size::B64), exit_along(edge, true), region);
            }
            let end = region.ops.len() as u32;
            if let Some(trace) = region.traces.last_mut() {
                trace.ops.end = end;
            }
        }
        call_chains.add_traces(region);
    }
}

/// Leaving an inlined callee makes the calls that were put off, so that their returns are predicted. An exit can make only
/// one, so each call but the outermost has a trace.
struct CallChains {
    first_trace: usize,
    /// The guest address that each trace stands for, and its exit.
    traces: Vec<(u64, Exit)>,
}

impl CallChains {
    fn after(traces: usize) -> CallChains {
        CallChains { first_trace: traces, traces: Vec::new() }
    }

    /// The innermost return address comes first.
    fn exit_to(&mut self, address: u64, return_addresses: impl Iterator<Item = u64>, weight: u32) -> Exit {
        let mut exit = Exit { target: Target::Guest(address), call: None, weight };
        for return_address in return_addresses {
            if exit.call.is_some() {
                self.traces.push((address, exit));
                exit.target = Target::Trace(TraceId((self.first_trace + self.traces.len() - 1) as u32));
            }
            exit.call = Some(Call { return_address, continuation: None });
        }
        exit
    }

    fn add_traces(self, region: &mut Region) {
        for (address, exit) in self.traces {
            let start = region.ops.len() as u32;
            leave_before(address, Op::new(Opcode::Jump, Size::B64), exit, region);
            region.add_trace(Trace {
                ops: start..start + 1,
                guest: Some(address),
                is_entry: false,
                weight: exit.weight,
            });
        }
    }
}
