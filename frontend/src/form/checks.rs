//! Makes the translation of code that may change check its own bytes, or its page's gate.
//!
//! One check of bytes serves consecutive instructions up to the first that writes memory, since that one may change the next.

use super::block::leave_before;
use crate::ir::{Address, Effect, Event, Exit, Op, Opcode, Operand, Region, Size, Target};

/// Appends an exit before the instruction at `address`, which is taken unless the word at `gate` is 0.
pub fn check_gate(address: u64, gate: u64, region: &mut Region) {
    leave_unless(address, gate, Size::B32, 0, region);
}

fn leave_unless(address: u64, checked: u64, size: Size, expected: i64, region: &mut Region) {
    let check = Op::new(Opcode::BranchIfDifferent, size).a(Operand::Memory).b(expected);
    let check = check.at(Address::absolute(checked, size.bytes()));
    leave_before(address, check, Exit::to(Target::Event(Event::Stale)), region);
}

/// Instructions that have been lifted, and not yet checked.
#[derive(Default)]
pub struct Unchecked {
    address: u64,
    first_op: usize,
    bytes: Vec<u8>,
}

impl Unchecked {
    /// Notes the instruction whose operations are those of `region` from `first_op` on.
    pub fn add(&mut self, address: u64, bytes: &[u8], first_op: usize, region: &mut Region) {
        if self.bytes.is_empty() {
            (self.address, self.first_op) = (address, first_op);
        }
        self.bytes.extend(bytes);
        if region.ops[first_op..].iter().any(|op| op.stores() || op.effect() == Effect::Barrier) {
            self.check(region);
        }
    }

    /// Puts exits before the instructions, which are taken unless memory still holds their bytes.
    pub fn check(&mut self, region: &mut Region) {
        let bytes = &self.bytes;
        let sizes = [Size::B64, Size::B32, Size::B16, Size::B8];
        let Some(size) = sizes.into_iter().find(|size| usize::from(size.bytes()) <= bytes.len()) else { return };
        let width = usize::from(size.bytes());
        let pieces = bytes.len().div_ceil(width);
        // The last piece overlaps the one before, so as not to take in data that follows the code.
        for offset in (0..pieces).map(|piece| (piece * width).min(bytes.len() - width)) {
            let expected =
                bytes[offset..offset + width].iter().rev().fold(0, |value, &byte| value << 8 | i64::from(byte));
            leave_unless(self.address, self.address + offset as u64, size, expected, region);
        }
        region.ops[self.first_op..].rotate_right(pieces);
        self.bytes.clear();
    }
}
