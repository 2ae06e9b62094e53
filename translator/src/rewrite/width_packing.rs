//! `width-packing`: two operations whose sources have always been narrow share one ALU, where ALUs are scarce.

use plait_frontend::ir::{Address, Class, Op, Opcode, Operand, Pair};

use crate::Samples;
use crate::dependence::{Context, Graph};
use crate::samples::as_alu_slice;

/// Each pair takes the place of its first operation.
pub(super) fn pack(body: &mut Vec<Op>, context: Context, samples: &Samples) {
    let is_narrow = |op: &Op| {
        op.flags_out.is_none() && as_alu_slice(op).is_some() && samples.is_narrow(context.region[op.site].address)
    };
    let mut unpaired: Vec<usize> = (0..body.len()).filter(|&index| is_narrow(&body[index])).collect();
    if unpaired.len() < 2 {
        return;
    }
    let mut graph = Graph::default();
    graph.build(context, body);
    let mut earliest: Vec<u32> = Vec::new();
    for index in 0..body.len() {
        let arrivals = graph.edges_to(index).iter().map(|edge| earliest[edge.from as usize] + edge.latency);
        earliest.push(arrivals.fold(0, u32::max));
    }

    let machine = context.machine;
    let alus = machine.issue_width.min(machine.units_for(Class::Alu).count_ones() as usize);
    let mut absorbed: Vec<usize> = Vec::new();
    while let Some(second) = unpaired.pop() {
        let simultaneous =
            (0..body.len()).filter(|other| earliest[*other] == earliest[second] && !absorbed.contains(other));
        let is_crowded = simultaneous.count() > alus;
        let can_join = |&first: &usize| {
            let is_free = graph.edges_to(second).iter().all(|edge| (edge.from as usize) < first);
            is_crowded && is_free && earliest[first] == earliest[second] && body[first].size == body[second].size
        };
        let Some(position) = unpaired.iter().rposition(can_join) else { continue };
        let first = unpaired.remove(position);
        if let Some(pair) = join(&body[first], &body[second]) {
            body[first] = pair;
            absorbed.push(second);
        }
    }
    for second in absorbed {
        body.remove(second);
    }
}

fn join(first: &Op, second: &Op) -> Option<Op> {
    let ((one, [a, b]), (other, [c, last])) = (as_alu_slice(first)?, as_alu_slice(second)?);
    let last = match last {
        Operand::Reg(reg) => Address::new(reg, 0, 0),
        _ => Address::absolute(last.constant()? as u64, 0),
    };
    let pair = Op::new(Opcode::Packed(Pair::new([one, other])?), first.size).a(a).b(b).c(c).at(last);
    Some(Op { site: first.site, ..pair.to(first.dst).and_to(second.dst.reg()?) })
}
