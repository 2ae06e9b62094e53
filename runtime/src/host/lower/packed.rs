//! Packed pairs. The host has ALUs to spare, so it does both halves at full width, and leaves replays to the EPIC core.

use plait_frontend::ir::{Address, Condition, Op, Opcode, Pair, Size};

use super::{Lowering, Unlowerable};

impl Lowering<'_> {
    pub(super) fn packed(&mut self, op: Op, pair: Pair) -> Result<(), Unlowerable> {
        let [bits_seen, last_source, first_result, second_result] = self.scratch;
        let [first, second] = pair.opcodes();
        self.emit(Op::new(Opcode::Lea, Size::B64).to(last_source).at(Address { bytes: 0, ..op.address }));
        self.emit(Op::new(first, op.size).to(first_result).a(op.a).b(op.b).flagless());
        self.emit(Op::new(second, op.size).to(second_result).a(op.c).b(last_source).flagless());
        self.copy(bits_seen, op.a);
        for value in [op.b, op.c, last_source.into(), first_result.into(), second_result.into()] {
            self.emit(Op::new(Opcode::Or, op.size).to(bits_seen).a(bits_seen).b(value).flagless());
        }
        let is_wide = Op::new(Opcode::Compare, op.size).a(bits_seen).b(1 << Pair::BITS);
        self.deoptimise_if(Condition::AboveOrEqual, is_wide, None)?;
        for (dst, result) in [(op.dst.reg(), first_result), (op.dst2, second_result)] {
            self.assign(dst, result.into())?;
        }
        Ok(())
    }
}
