//! The control-flow graph of a formed region.

use std::ops::Range;

use plait_frontend::ir::{Access, Effect, Event, Op, Opcode, Reg, Region, Target, TraceId};

pub type NodeId = usize;

/// So that a set of nodes is a few words.
pub const MAX_NODES: usize = 512;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct NodeSet([u64; MAX_NODES / 64]);

impl NodeSet {
    pub fn contains(&self, node: NodeId) -> bool {
        self.0[node / 64] >> (node % 64) & 1 == 1
    }

    pub fn insert(&mut self, node: NodeId) {
        self.0[node / 64] |= 1 << (node % 64);
    }

    pub fn intersection(self, other: &NodeSet) -> NodeSet {
        NodeSet(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }
}

/// A run of operations of which only the last can go to another node. Any of them may leave the region.
#[derive(Clone, Default)]
pub struct Node {
    pub ops: Range<usize>,
    /// The trace that it starts, or that a root leads to.
    pub trace: Option<TraceId>,
    /// A root has no operations. Control comes to it from outside, or from a call, with guest state whole.
    pub is_root: bool,
    /// Where its last operation goes, and where it falls through to.
    pub taken: Option<NodeId>,
    pub next: Option<NodeId>,
    /// The roots that its calls lead to or come back to.
    pub called: Vec<NodeId>,
    pub weight: u32,
    /// It is a copy that runs once for many runs of the original.
    pub is_peeled: bool,
}

impl Node {
    pub fn successors(&self) -> impl DoubleEndedIterator<Item = NodeId> {
        self.taken.into_iter().chain(self.next).chain(self.called.iter().copied())
    }
}

pub struct Graph<'a> {
    pub region: &'a Region,
    /// The first is the root of the region's head.
    pub nodes: Vec<Node>,
    /// The root of each trace that has one.
    pub roots: Vec<Option<NodeId>>,
}

/// Whether an operation needs guest state whole, in its own registers, together with the rest of its instruction.
pub fn needs_whole_state(op: &Op, region: &Region) -> bool {
    op.effect() == Effect::Barrier
        || op.address.index.is_some_and(Reg::is_vector)
        || op.exit.is_some_and(|exit| region[exit].target == Target::Event(Event::FlagsLoaded))
}

/// Code that checks its own bytes has an exit at nearly every instruction.
fn is_supported(op: &Op, region: &Region) -> bool {
    op.guard.is_none()
        && matches!(op.access, Access::Plain | Access::Locked)
        && op.exit.is_none_or(|exit| region[exit].target != Target::Event(Event::Stale))
}

impl<'a> Graph<'a> {
    pub fn of(region: &'a Region) -> Option<Graph<'a>> {
        let ends_in_jump = |ops: &[Op]| ops.last().is_some_and(|last| last.opcode == Opcode::Jump);
        let is_formed = region.traces.iter().all(|trace| trace.guest.is_some() && ends_in_jump(region.ops_of(trace)));
        if !is_formed || !region.pending.is_empty() || !region.ops.iter().all(|op| is_supported(op, region)) {
            return None;
        }
        // The node after the head's root starts the first trace, and so on.
        let mut graph = Graph {
            region,
            nodes: vec![Node::default(); region.traces.len() + 1],
            roots: vec![None; region.traces.len()],
        };
        graph.nodes[0] = graph.new_root(TraceId(0));
        graph.roots[0] = Some(0);
        for trace in 0..region.traces.len() {
            graph.add_trace(TraceId(trace as u32));
        }
        (graph.nodes.len() <= MAX_NODES).then_some(graph)
    }

    fn new_root(&self, trace: TraceId) -> Node {
        Node {
            trace: Some(trace),
            is_root: true,
            next: Some(first_node(trace)),
            weight: self.region[trace].weight,
            ..Node::default()
        }
    }

    fn root_of(&mut self, trace: TraceId) -> NodeId {
        if self.roots[trace.0 as usize].is_none() {
            self.roots[trace.0 as usize] = Some(self.nodes.len());
            self.nodes.push(self.new_root(trace));
        }
        self.roots[trace.0 as usize].unwrap_or_default()
    }

    fn add_trace(&mut self, id: TraceId) {
        let region = self.region;
        let (mut node, mut weight) = (first_node(id), region[id].weight);
        let ops = region[id].ops.start as usize..region[id].ops.end as usize;
        self.nodes[node] = Node { ops: ops.clone(), trace: Some(id), weight, ..Node::default() };
        for index in ops.clone() {
            let Some(exit) = region.ops[index].exit.map(|exit| region[exit]) else { continue };
            weight = weight.saturating_sub(exit.weight);
            let target = if let Target::Trace(trace) = exit.target { Some(trace) } else { None };
            if let Some(call) = exit.call {
                for trace in target.into_iter().chain(call.continuation) {
                    let root = self.root_of(trace);
                    self.nodes[node].called.push(root);
                }
            } else if let Some(target) = target {
                self.nodes[node].taken = Some(first_node(target));
                if index + 1 < ops.end {
                    self.nodes[node].ops.end = index + 1;
                    self.nodes[node].next = Some(self.nodes.len());
                    node = self.nodes.len();
                    self.nodes.push(Node { ops: index + 1..ops.end, weight, ..Node::default() });
                }
            }
        }
    }

    /// Where the guest is as a node starts.
    pub fn address_of(&self, node: NodeId) -> Option<u64> {
        let (region, node) = (self.region, &self.nodes[node]);
        if let Some(trace) = node.trace {
            return region[trace].guest;
        }
        let (branch, first) = (&region.ops[node.ops.start - 1], &region.ops[node.ops.start]);
        match first.exit.filter(|_| first.opcode == Opcode::Jump).map(|exit| region[exit].target) {
            Some(Target::Guest(address)) => Some(address),
            Some(Target::Trace(trace)) => region[trace].guest,
            _ => (first.site != branch.site).then(|| region[first.site].address),
        }
    }

    /// The nodes that can be reached, each before its successors except along back edges.
    pub fn reverse_postorder(&self) -> Vec<NodeId> {
        let mut order = Vec::with_capacity(self.nodes.len());
        let mut seen = NodeSet::default();
        let mut stack = vec![(0, self.nodes[0].successors())];
        seen.insert(0);
        while let Some((node, successors)) = stack.last_mut() {
            match successors.rfind(|&successor| !seen.contains(successor)) {
                Some(successor) => {
                    seen.insert(successor);
                    stack.push((successor, self.nodes[successor].successors()));
                }
                None => {
                    order.push(*node);
                    stack.pop();
                }
            }
        }
        order.reverse();
        order
    }
}

fn first_node(trace: TraceId) -> NodeId {
    trace.0 as usize + 1
}
