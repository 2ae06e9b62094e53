//! Takes zero extensions off the critical path. x86 code is full of them, since every 32-bit copy is one.

use plait_frontend::ir::{Bank, Effect, Op, Opcode, Operand, Reg, Size};

use crate::registers::RegMap;

/// What is known of the upper bits of a renamed trace's registers.
#[derive(Default)]
pub(super) struct Extensions {
    /// The size above which a register is surely zero.
    widths: RegMap<Option<Size>>,
    /// Extensions whose sources and results are both still intact.
    intact: Vec<Extension>,
}

struct Extension {
    result: Reg,
    source: Reg,
    /// How much of the source it keeps.
    kept: Size,
}

/// How much of `b` the operation keeps, if all that it does is to clear the rest.
fn kept_by(op: &Op) -> Option<Size> {
    match (op.opcode, op.size) {
        _ if op.guard.is_some() => None,
        (Opcode::ZeroExtend(from), Size::B32 | Size::B64) => Some(from),
        (Opcode::Move, Size::B32) => Some(Size::B32),
        _ => None,
    }
}

/// How much of `a` and `b` the operation looks at, where that is simple to say.
fn examined_by(op: &Op) -> Option<Size> {
    use Opcode::*;
    let keeps_upper_bits = op.size.merges() && op.dst.reg().is_some();
    match op.opcode {
        _ if keeps_upper_bits => None,
        ZeroExtend(from) | SignExtend(from) => Some(from),
        Move | Add | Sub | And | Or | Xor | Compare | Test | Negate | Not | Multiply | Select(_) => Some(op.size),
        ShiftLeft | ShiftRight | ShiftRightSigned if op.b.constant().is_some() => Some(op.size),
        _ => None,
    }
}

impl Extensions {
    /// Moves past an operation.
    pub fn advance(&mut self, op: &Op) {
        if op.effect() == Effect::Barrier {
            self.widths.clear();
            self.intact.clear();
        }
        for reg in op.writes() {
            *self.widths.at(reg) = None;
        }
        self.intact.retain(|known| op.writes().all(|reg| reg != known.result && reg != known.source));
        if op.guard.is_some() || examined_by(op).is_none() {
            return;
        }
        let Some(result) = op.dst.reg() else { return };
        *self.widths.at(result) = kept_by(op).or((op.size == Size::B32).then_some(Size::B32));
        if let (Some(source), Some(kept)) = (op.b.reg(), kept_by(op))
            && source != result
            && source.bank() == Bank::Integer
        {
            self.intact.push(Extension { result, source, kept });
        }
    }

    /// Whether `op` is an extension that would not change `source`.
    pub fn is_redundant(&self, op: &Op, source: Reg) -> bool {
        kept_by(op).zip(self.widths.get(source)).is_some_and(|(kept, width)| width <= kept)
    }

    /// `op`, reading the sources of extensions where it would not see the difference.
    pub fn bypass(&self, op: Op) -> Op {
        let Some(examined) = examined_by(&op) else { return op };
        let [a, b] = [op.a, op.b].map(|operand| {
            let extension = self.intact.iter().find(|known| operand == known.result.into() && examined <= known.kept);
            extension.map_or(operand, |known| Operand::Reg(known.source))
        });
        Op { a, b, ..op }
    }
}
