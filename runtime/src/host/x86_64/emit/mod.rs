//! Compiles operations to host instructions, one at a time, in bundle order.
//!
//! An operation whose registers are pinned becomes one instruction. Anything else goes through scratch registers, and
//! borrows pinned ones if it must: the [`RegisterState`] follows each such step, so every marked instruction has exact state.
//! No glue here changes EFLAGS unless it has saved them.

mod arithmetic;
mod bits;
mod control;
mod flags;
mod frames;
mod fused;
mod instrumentation;
mod linkage;
mod loops;
mod mirror;
mod mmx;
mod moves;
mod operands;
mod packed;
mod path_plan;
mod speculation;
mod stack;
mod stretches;
mod syscalls;
mod system;
mod tracking;
mod vector;
mod x87;

use plait_frontend::features::Features;
use plait_frontend::ir::{Op, Opcode, Reg, Region, SiteId};

use super::assembler::Assembler;
use super::placement::Placement;
use super::state_map::{RegisterState, Snapshot, StateMap};
use crate::host::JitOptions;
pub use control::{Compiled, Plan};
pub use flags::{load_flags, store_flags};
pub use linkage::{IndirectStub, indirect_transfer};
pub use operands::move_vector;
pub use syscalls::DIRECT_SYSCALL_TABLE;

/// The state of compiling one region.
pub struct Emitter<'a> {
    asm: &'a mut Assembler,
    state_map: &'a mut StateMap,
    region: &'a Region,
    /// What the host can execute.
    host: Features,
    options: JitOptions,
    /// The layout at the start of every trace.
    home: RegisterState,
    /// Where general registers return after every operation: home, except within a long stretch.
    resting: Placement,
    state: RegisterState,
    /// Whether the flags register that is in EFLAGS is in its slot too.
    flags_saved: bool,
    /// The host general and vector registers that the current operation has taken, one bit each.
    taken: u16,
    taken_vectors: u16,
    /// A register that is to be found in R11 and not in its slot: the address of an indirect exit, or the mirror.
    carried: Option<Reg>,
    /// A register of which R11 holds a copy.
    mirror: Option<Reg>,
    speculation: speculation::Speculation,
    /// Present if the region counts by paths.
    path_plan: Option<path_plan::PathPlan<'a>>,
    /// A constant that RCX holds, and the one host address at which that is known.
    constant_in_rcx: Option<(u64, u64)>,
}

impl<'a> Emitter<'a> {
    pub fn new(
        asm: &'a mut Assembler,
        state_map: &'a mut StateMap,
        region: &'a Region,
        host: Features,
        home: RegisterState,
        options: JitOptions,
    ) -> Self {
        Emitter {
            asm,
            state_map,
            region,
            host,
            options,
            home,
            resting: home.integers,
            state: home,
            flags_saved: false,
            taken: 0,
            taken_vectors: 0,
            carried: None,
            mirror: None,
            speculation: Default::default(),
            path_plan: None,
            constant_in_rcx: None,
        }
    }

    /// Compiles an operation that is in no trace, and leaves everything at home.
    pub fn alone(&mut self, op: &Op) {
        self.operation(op);
        self.settle_x87_pointer(&[]);
        self.flags_home();
    }

    /// Compiles any operation that has no exit.
    fn operation(&mut self, op: &Op) {
        use Opcode::*;
        if self.defers_stack_adjustment(op) {
            return;
        }
        self.prepare_flags(op);
        match op.opcode {
            Move => self.copy(op),
            ZeroExtend(from) => self.extension(op, from, false),
            SignExtend(from) => self.extension(op, from, true),
            Lea => self.lea(op),
            SignFill => self.sign_fill(op),
            HighByte => self.high_byte(op),
            SetHighByte => self.set_high_byte(op),
            ByteSwap => self.byte_swap(op),
            Set(condition) => self.set(op, condition),
            Select(condition) => self.binary(op, 0x0f40 + condition as u32),
            Add | AddWithCarry | Sub | SubWithBorrow | And | Or | Xor | Compare => self.arithmetic(op),
            Test => self.test(op),
            Increment | Decrement | Negate | Not => self.unary(op),
            AddThroughCarry => self.binary(op, 0x660f_38f6),
            AddThroughOverflow => self.binary(op, 0xf30f_38f6),
            Multiply => self.multiply(op),
            MultiplyWide | MultiplyWideSigned | Divide | DivideSigned => self.double_width(op),
            ShiftLeft | ShiftRight | ShiftRightSigned | RotateLeft | RotateRight | RotateCarryLeft
            | RotateCarryRight => self.shift(op),
            DoubleShiftLeft => self.double_shift(op, 0x0fa4),
            DoubleShiftRight => self.double_shift(op, 0x0fac),
            ShiftXor(shift) => self.shift_xor(op, shift),
            LaneShiftXor(shift) => self.lane_shift_xor(op, shift),
            Packed(pair) => self.packed(op, pair),
            BitTest | BitSet | BitReset | BitComplement => self.bit(op),
            ScanForward => self.binary(op, 0x0fbc),
            ScanReverse => self.binary(op, 0x0fbd),
            TrailingZeros => self.binary(op, 0xf3_0fbc),
            LeadingZeros => self.binary(op, 0xf3_0fbd),
            PopulationCount => self.binary(op, 0xf3_0fb8),
            AndNot => self.three_address(op, 0x0f_38f2),
            ExtractField => self.three_address(op, 0x0f_38f7),
            ZeroHighBits => self.three_address(op, 0x0f_38f5),
            DepositBits => self.three_address(op, 0xf20f_38f5),
            ExtractBits => self.three_address(op, 0xf30f_38f5),
            ResetLowestBit => self.lowest_bit(op, 1),
            MaskToLowestBit => self.lowest_bit(op, 2),
            IsolateLowestBit => self.lowest_bit(op, 3),
            Crc32 => self.binary(op, 0xf20f_38f1 - u32::from(op.size.bytes() == 1)),
            ReadFlags => self.read_flags(op),
            WriteFlags => self.write_flags(op),
            Exchange => self.exchange(op, 0x87),
            ExchangeAdd => self.exchange(op, 0x0fc1),
            CompareExchange => self.compare_exchange(op),
            CompareExchangePair => self.compare_exchange_pair(op),
            String(repeat) => self.string(op, repeat),
            ClearCarry | SetCarry | ComplementCarry | Fence | LoadFence | StoreFence | Pause => self.bare(op),
            SafePoint => self.safe_point(op),
            Tally => self.count_block(op),
            Note | NoteIf(_) => self.append_record(op),
            Prefetch => self.prefetch(op),
            ReadClock | ReadClockAndProcessor => self.read_clock(op),
            Random => self.random(op, 6),
            RandomSeed => self.random(op, 7),
            TestNat => self.test_nat(op, &tracking::Facts::NONE),
            Allocate => self.allocate_frame(op),
            Vector(operation) => self.vector(op, operation),
            X87(operation) => self.x87(op, operation),
            _ => unreachable!("{op} has an exit"),
        }
        self.flags_written(op);
        self.give_back();
    }

    /// Says that guest state is exact before the next host instruction. Every one that can fault needs this.
    fn mark(&mut self, site: SiteId) {
        self.mark_as(self.region[site].address, site);
    }

    /// The same, for an instruction at `rip` that shares the site's pending writes.
    fn mark_as(&mut self, rip: u64, site: SiteId) {
        if let Some(faults) = &mut self.speculation.deferring {
            return faults.push((self.asm.here(), self.state));
        }
        let snapshot =
            Snapshot { rip, state: self.state, pending: self.region.pending_at(site), block: self.region[site].run };
        self.state_map.add(self.asm.here(), snapshot);
    }
}
