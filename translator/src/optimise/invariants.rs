//! Takes invariant code out of loops by peeling their first iteration, as LuaJIT does.
//!
//! Hoisting an operation would move its fault. A peeled copy runs everything in its place, and the loop proper then finds
//! the invariant results, the loaded values and the checks already there.

use super::cfg::{Graph, MAX_NODES, Node, NodeId, NodeSet, needs_whole_state};

/// In the body of a loop that is peeled.
const MAX_OPS: usize = 1500;

/// Gives the number of loops.
pub fn peel_inner_loops(graph: &mut Graph) -> u64 {
    let order = graph.reverse_postorder();
    let mut position = vec![usize::MAX; graph.nodes.len()];
    let mut predecessors = vec![Vec::new(); graph.nodes.len()];
    for (index, &node) in order.iter().enumerate() {
        position[node] = index;
        for successor in graph.nodes[node].successors() {
            predecessors[successor].push(node);
        }
    }
    let latches = |header: NodeId| -> Vec<NodeId> {
        predecessors[header].iter().copied().filter(|&node| position[node] >= position[header]).collect()
    };
    let mut peeled = 0;
    for &header in order.iter().filter(|&&node| !latches(node).is_empty()) {
        let body = natural_loop(header, latches(header), &predecessors);
        let is_inner = body[1..].iter().all(|&node| latches(node).is_empty());
        if is_inner && suits(graph, &body) {
            peel(graph, &body);
            peeled += 1;
        }
    }
    peeled
}

/// The header, and then the nodes that reach a latch without passing it.
fn natural_loop(header: NodeId, mut waiting: Vec<NodeId>, predecessors: &[Vec<NodeId>]) -> Vec<NodeId> {
    let mut body = vec![header];
    let mut seen = NodeSet::default();
    seen.insert(header);
    while let Some(node) = waiting.pop() {
        if !seen.contains(node) {
            seen.insert(node);
            body.push(node);
            waiting.extend(&predecessors[node]);
        }
    }
    body
}

/// Nothing is known after a call or a barrier, so a loop with one has nothing to reuse.
fn suits(graph: &Graph, body: &[NodeId]) -> bool {
    let mut ops = body.iter().flat_map(|&node| &graph.region.ops[graph.nodes[node].ops.clone()]);
    graph.nodes.len() + body.len() <= MAX_NODES
        && body.iter().all(|&node| !graph.nodes[node].is_root)
        && ops.clone().count() <= MAX_OPS
        && !ops.any(|op| needs_whole_state(op, graph.region))
}

fn peel(graph: &mut Graph, body: &[NodeId]) {
    let (header, first_copy) = (body[0], graph.nodes.len());
    for (_, node) in graph.nodes.iter_mut().enumerate().filter(|(node, _)| !body.contains(node)) {
        for edge in [&mut node.taken, &mut node.next].into_iter().filter(|edge| **edge == Some(header)) {
            *edge = Some(first_copy);
        }
    }
    let copy_of =
        |node: NodeId| body.iter().skip(1).position(|&it| it == node).map_or(node, |index| first_copy + 1 + index);
    for &node in body {
        let original = graph.nodes[node].clone();
        graph.nodes.push(Node {
            taken: original.taken.map(copy_of),
            next: original.next.map(copy_of),
            is_peeled: true,
            ..original
        });
    }
}
