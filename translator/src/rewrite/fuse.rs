//! Fuses a shift by a constant with the XOR that uses it, as in rolling hashes.
//!
//! The shift itself is emitted as usual, because a fault or an exit may need its result. If none does, it is
//! [dead code](super::dead_code).

use plait_frontend::ir::{Address, Op, Opcode, Operand, Reg, Size, VectorOp};

/// The operation as a shift, if it is one that can be fused. Compilers write short left shifts as sums.
fn as_shift(op: &Op) -> Option<Op> {
    let left = |source: Operand, count: u8| Op { opcode: Opcode::ShiftLeft, ..op.a(source).b(i64::from(count)) };
    let shift = match (op.opcode, op.address) {
        (Opcode::Add, _) if op.a == op.b => left(op.a, 1),
        (Opcode::Lea, Address { base, index: Some(index), shift, displacement: 0, .. }) => match base {
            None => left(index.into(), shift),
            Some(base) if base == index && shift == 0 => left(index.into(), 1),
            Some(_) => return None,
        },
        _ => *op,
    };
    let count = shift.b.constant()?;
    let is_between_registers = shift.guard.is_none() && shift.a.reg().is_some() && shift.dst.reg().is_some();
    let is_scalar = matches!(shift.size, Size::B32 | Size::B64) && (1..shift.size.bits().into()).contains(&count);
    let has_size = is_scalar || matches!(shift.opcode, Opcode::Vector(_)) && !shift.needs_avx512();
    (is_between_registers && has_size && shift.opcode.fused_with_xor().is_some()).then_some(shift)
}

/// The XOR's other operand, if it can take in `shift`.
fn other_operand(xor: &Op, shift: &Op) -> Option<Operand> {
    let is_xor = matches!(xor.opcode, Opcode::Xor | Opcode::Vector(VectorOp::Pxor | VectorOp::Xorps));
    match (xor.a == shift.dst, xor.b == shift.dst) {
        _ if !is_xor || xor.size != shift.size || xor.stores() || xor.needs_avx512() => None,
        (true, false) => Some(xor.b),
        // The upper half has to come from `a`.
        (false, true) if !xor.size.merges() => Some(xor.a),
        _ => None,
    }
}

/// Whether the first of `ops` is a shift whose register is next used by an XOR that overwrites it.
pub(super) fn will_be_fused(ops: &[Op]) -> bool {
    let Some(shift) = ops.first().and_then(as_shift) else { return false };
    let next_use =
        ops[1..].iter().find(|op| op.exit.is_some() || op.stores() || op.reads().any(|reg| shift.dst == reg.into()));
    next_use.is_some_and(|xor| xor.dst == shift.dst && other_operand(xor, &shift).is_some())
}

/// The shifts of a renamed trace whose sources and results are both still intact.
#[derive(Default)]
pub(super) struct Shifts(Vec<Op>);

impl Shifts {
    /// Moves past an operation.
    pub fn advance(&mut self, op: &Op) {
        let overwrites = |reg: Operand| op.writes().any(|written: Reg| reg == written.into());
        self.0.retain(|shift| !overwrites(shift.a) && !overwrites(shift.dst));
        if let Some(shift) = as_shift(op)
            && shift.a != shift.dst
        {
            self.0.push(shift);
        }
    }

    pub fn forget(&mut self) {
        self.0.clear();
    }

    /// `op`, fused if it can be.
    pub fn fuse(&self, op: Op) -> Op {
        let fused = self.0.iter().find_map(|shift| {
            let b = other_operand(&op, shift).filter(|other| other.reg().is_some())?;
            Some(Op { opcode: shift.opcode.fused_with_xor()?, a: shift.a, b, c: shift.b, ..op })
        });
        fused.unwrap_or(op)
    }
}
