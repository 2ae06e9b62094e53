//! What is known of the guest at one point of a region.

use std::ops::Range;

use plait_frontend::ir::scalar::{Inputs, evaluate};
use plait_frontend::ir::{Opcode, Size};

use super::cfg::NodeSet;
use super::ssa::{GUEST_REGISTERS, Term, Value};

/// How far below the first stack pointer slots are followed. With that of any access, it is within one guard's reach.
pub const MAX_FRAME_BYTES: i64 = 2048;

#[derive(Clone, Copy, PartialEq)]
pub enum Flags {
    /// They are in their register.
    Value(Value),
    /// Those that this operation would make. Unless both operands are constants, it is a 64-bit sum or difference.
    Recipe { opcode: Opcode, size: Size, a: Term, b: i64 },
}

impl Flags {
    pub fn as_constant(self) -> Option<u64> {
        let Flags::Recipe { opcode, size, a, b } = self else { return None };
        let inputs = Inputs { a: a.as_constant()? as u64, b: b as u64, c: 0, flags: 0 };
        evaluate(opcode, size, inputs).map(|outputs| outputs.flags)
    }
}

/// An address, less its constant part.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pointer {
    pub base: Option<Value>,
    pub index: Option<Value>,
    pub shift: u8,
}

/// Some bytes of memory. Those with one pointer can be compared, and those with different pointers may be the same.
#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub pointer: Pointer,
    pub offset: i64,
    pub bytes: u8,
}

impl Place {
    pub fn end(&self) -> i64 {
        self.offset.saturating_add(self.bytes.into())
    }

    pub fn overlaps(&self, other: &Place) -> bool {
        self.pointer == other.pointer && self.offset < other.end() && other.offset < self.end()
    }

    pub fn covers(&self, other: &Place) -> bool {
        self.pointer == other.pointer && self.offset <= other.offset && other.end() <= self.end()
    }
}

/// How a slot stands to the frames that the region has pushed.
#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    Frame,
    /// Known to be apart from them.
    Elsewhere,
    Unknown,
}

/// Memory whose contents are known.
#[derive(Clone, Copy, PartialEq)]
pub struct Slot {
    pub place: Place,
    /// Its low bytes are the contents.
    pub value: Term,
    pub area: Area,
    /// It has been stored to, so another store could not fault.
    pub is_written: bool,
    /// Memory does not have the value yet.
    pub is_sunk: bool,
}

#[derive(Clone)]
pub struct State {
    pub registers: [Term; GUEST_REGISTERS],
    pub flags: Flags,
    pub slots: Vec<Slot>,
    /// The stack pointer when guest state was last whole. Frames are at offsets below it.
    pub stack: Value,
    /// No other thread can see the frames below this offset.
    pub private_below: i64,
    /// Real stores have reached both ends of these offsets, so none between can fault.
    pub touched: Range<i64>,
    /// The nodes that every path has passed.
    pub dominators: NodeSet,
    /// Whether every path from the latest loop header has had a snapshot.
    pub has_passed_snapshot: bool,
}

impl State {
    pub fn stack_pointer(&self) -> Pointer {
        Pointer { base: Some(self.stack), index: None, shift: 0 }
    }

    pub fn is_in_frame(&self, place: &Place) -> bool {
        place.pointer == self.stack_pointer() && -MAX_FRAME_BYTES <= place.offset && place.end() <= self.private_below
    }

    pub fn slot_at(&self, place: &Place) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.place == *place)
    }
}
