//! Merges the adjustments that a run of pushes or pops makes to the stack pointer. Meanwhile they are pending writes.

use plait_frontend::ir::{Access, Address, Effect, Op, Opcode, Pending, Reg, Region, Site, Size};

/// So that displacements which allow for the adjustments still fit in 32 bits.
const LARGEST_DISPLACEMENT: u64 = 1 << 30;
const LARGEST_ADJUSTMENT: u64 = 1 << 12;

/// What the operation adds to the stack pointer, if that is all that it does.
fn adjustment(op: &Op) -> Option<i32> {
    let Address { base, index, displacement, .. } = op.address;
    let is_sum = (op.opcode, op.size, op.guard, base, index) == (Opcode::Lea, Size::B64, None, Some(Reg::RSP), None);
    (is_sum && op.dst == Reg::RSP.into() && displacement.unsigned_abs() <= LARGEST_ADJUSTMENT)
        .then_some(displacement as i32)
}

/// Whether the operation can come before the adjustments, given a displacement that allows for them.
fn can_precede(op: &Op) -> bool {
    let Address { base, index, displacement, .. } = op.address;
    let names_rsp = [op.dst, op.a, op.b, op.c].contains(&Reg::RSP.into()) || [op.dst2, index].contains(&Some(Reg::RSP));
    let is_simple = op.effect() == Effect::Pure && op.access == Access::Plain && !index.is_some_and(Reg::is_vector);
    is_simple && !names_rsp && (base != Some(Reg::RSP) || displacement.unsigned_abs() < LARGEST_DISPLACEMENT)
}

/// Whether a host may fuse the operation with a branch that follows it.
fn precedes_branch(op: &Op, next: Option<&Op>) -> bool {
    op.flags_out.is_some() && next.is_some_and(|next| matches!(next.opcode, Opcode::Branch(_)))
}

/// Fills `merged`, unless the region has no adjustments, or has pending writes and so has had them merged already.
pub fn merge(region: &Region, merged: &mut Region) -> bool {
    if !region.pending.is_empty() || !region.ops.iter().any(|op| adjustment(op).is_some()) {
        return false;
    }
    merged.clone_from(region);
    merged.ops.clear();
    for (index, trace) in region.traces.iter().enumerate() {
        let (start, ops) = (merged.ops.len() as u32, region.ops_of(trace));
        let mut lag = 0;
        for (position, op) in ops.iter().enumerate() {
            if let Some(more) = adjustment(op) {
                lag += more;
            } else if lag != 0 && can_precede(op) && !precedes_branch(op, ops.get(position + 1)) {
                let op = before_adjustments(*op, lag, merged);
                merged.ops.push(op);
            } else {
                adjust(std::mem::take(&mut lag), op, merged);
                merged.ops.push(*op);
            }
        }
        ops.last().into_iter().for_each(|last| adjust(lag, last, merged));
        merged.traces[index].ops = start..merged.ops.len() as u32;
    }
    true
}

fn adjust(lag: i32, neighbour: &Op, region: &mut Region) {
    let sum = Op::new(Opcode::Lea, Size::B64).to(Reg::RSP).at(Address::new(Reg::RSP, lag.into(), 0));
    region.ops.extend((lag != 0).then_some(Op { site: neighbour.site, ..sum }));
}

fn before_adjustments(mut op: Op, lag: i32, region: &mut Region) -> Op {
    if op.address.base == Some(Reg::RSP) {
        op.address.displacement += i64::from(lag);
    }
    if op.may_fault() {
        let first = region.pending.len() as u32;
        region.pending.push(Pending { guest: Reg::RSP, source: Reg::RSP, addend: lag });
        op.site = region.add_site(Site { pending: first..first + 1, ..region[op.site] });
    }
    op
}
