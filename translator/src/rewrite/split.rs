//! Takes memory operands out of the operations that have them, as loads and stores of their own.

use plait_frontend::ir::{Access, Address, Effect, Op, Opcode, Operand, Reg, Size, VectorOp};

use crate::timing::is_move;

/// A load, with no destination yet, that can stand in for the operation's memory source.
pub(super) fn separate_load(op: &Op) -> Option<Op> {
    let is_atomic = matches!(op.opcode, Opcode::Exchange | Opcode::ExchangeAdd | Opcode::CompareExchange);
    if !op.loads() || op.access != Access::Plain || op.effect() == Effect::Barrier || is_atomic {
        return None;
    }
    let load = match (op.opcode, op.address.bytes) {
        (Opcode::Vector(_), _) => return VectorOp::separate_load(op),
        (Opcode::X87(_), _) => return None,
        _ if is_move(op) && !op.size.merges() => return None,
        (_, 1) => Op::new(Opcode::ZeroExtend(Size::B8), Size::B32),
        (_, 2) => Op::new(Opcode::ZeroExtend(Size::B16), Size::B32),
        (_, 4) => Op::new(Opcode::Move, Size::B32),
        (_, 8) => Op::new(Opcode::Move, Size::B64),
        _ => return None,
    };
    Some(Op { site: op.site, guard: op.guard, ..load.b(Operand::Memory).at(op.address) })
}

/// `op`, taking `loaded` where it took memory.
pub(super) fn with_loaded(op: Op, loaded: Operand) -> Op {
    let [a, b, c] = [op.a, op.b, op.c].map(|source| if source == Operand::Memory { loaded } else { source });
    Op { a, b, c, address: Address::default(), ..op }
}

/// The store that ends a read-modify-write.
pub(super) fn store_back(op: &Op, address: Address, result: Reg) -> Op {
    Op { site: op.site, ..Op::new(Opcode::Move, op.size).to(Operand::Memory).b(result).at(address) }
}
