//! Finds the likely targets of indirect jumps and calls, for hot regions to guard.
//!
//! A jump through a fixed address, as in a PLT stub, is likely to go where that points now. For any other, cold code keeps
//! the last three targets among the counters, and it is likely to go on as it has if they are the same.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::ir::{Address, Bank, Op, Opcode, Operand, Reg, Region, Size, Target};

/// A history has the latest target in two words, and then the low halves of the last three, the latest first.
pub const HISTORY_WORDS: usize = 5;
const LOW_HALVES: u64 = 8;
/// No lifted instruction needs so many temporaries.
const TEMPORARIES: [Reg; 2] = [Bank::Integer.reg(62), Bank::Integer.reg(63)];

/// The jump that ends a cold block, if it is one that should keep a history.
pub fn unknown_jump(block: &Region) -> Option<&Op> {
    let jump = block.ops.last().filter(|last| last.exit.is_some_and(|exit| block[exit].target == Target::Indirect))?;
    plait_frontend::form::fixed_slot(&block.ops).is_none().then_some(jump)
}

/// Makes that jump keep its history at a host address.
pub fn keep_history(block: &mut Region, history: u64) {
    let Some(mut jump) = block.ops.pop() else { return };
    let [target, older] = TEMPORARIES;
    let site = jump.site;
    let copy = |size: Size| Op { site, ..Op::new(Opcode::Move, size) };
    let store = |size: Size, address| copy(size).to(Operand::Memory).at(Address::absolute(address, size.bytes()));
    if jump.b == Operand::Memory {
        block.ops.push(copy(Size::B64).to(target).b(Operand::Memory).at(jump.address));
        jump = jump.b(target).at(Address::default());
    }
    let halves = history + LOW_HALVES;
    let updates = [
        copy(Size::B64).to(older).b(Operand::Memory).at(Address::absolute(halves, 8)),
        store(Size::B64, halves + 4).b(older),
        store(Size::B32, halves).b(jump.b),
        store(Size::B64, history).b(jump.b),
    ];
    // A signal may stop the thread at any of these, so they come before a call has pushed anything.
    let first = block.ops.iter().rposition(|op| op.site != site || op.dst == jump.b).map_or(0, |index| index + 1);
    block.ops.splice(first..first, updates);
    block.ops.push(jump);
    if let Some(trace) = block.traces.last_mut() {
        trace.ops.end = block.ops.len() as u32;
    }
}

/// Threads may mix their targets, which only makes for a worse guess.
pub fn likely_target(history: &[AtomicU32]) -> Option<u64> {
    let [low, high, halves @ ..]: [u32; HISTORY_WORDS] = std::array::from_fn(|word| history[word].load(Relaxed));
    let target = u64::from(high) << u32::BITS | u64::from(low);
    (target != 0 && halves.iter().all(|&half| half == low || half == 0)).then_some(target)
}
