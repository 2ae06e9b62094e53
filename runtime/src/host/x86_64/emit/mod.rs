//! Compiles operations to host instructions, one at a time, in bundle order.
//!
//! An operation whose registers are pinned becomes one instruction. Anything else goes through scratch registers, and
//! borrows pinned ones if it must: the [`RegisterState`] follows each such move, so every marked instruction has exact
//! state. No glue here changes EFLAGS unless it has saved them.

mod allocator;
mod arithmetic;
mod bits;
mod branches;
mod exits;
mod flags;
mod frames;
mod fused;
mod guards;
mod instrumentation;
mod legalise;
mod linkage;
mod mmx;
mod moves;
mod operands;
mod path_plan;
mod records;
mod speculation;
mod syscalls;
mod system;
mod traces;
mod vector;
mod x87;

use plait_frontend::features::Features;
use plait_frontend::ir::{Op, Opcode, Region, Site, SiteId, Size};

use super::assembler::Assembler;
use super::encodings::{
    ADCX, ADOX, ANDN, BEXTR, BLSI, BLSMSK, BLSR, BSF, BSR, BZHI, CRC32_R_RM, CRC32_R_RM8, LZCNT, PDEP, PEXT, POPCNT,
    RDRAND, RDSEED, SHLD_CL, SHLD_IMM8, SHRD_CL, SHRD_IMM8, TZCNT, XADD, XCHG, cmovcc,
};
use super::placement::{Placement, VectorPlacement};
use super::state_map::{RegisterState, Snapshot, StateMap};
use crate::host::reg_set::RegSet;
use crate::host::{Deoptimisations, JitOptions};
pub use allocator::choose_home;
pub use flags::{load_flags, store_flags};
pub use legalise::{CONSTANTS, diverted, holds_vectors_of, vector_bytes};
pub use linkage::{IndirectStub, indirect_branch};
use moves::Fill;
pub use traces::{RegionEnv, RegionOutput};

/// The state of compiling one region.
pub struct Emitter<'a> {
    asm: &'a mut Assembler,
    state_map: &'a mut StateMap,
    region: &'a Region,
    /// What the host can execute.
    host: Features,
    options: JitOptions,
    /// The register state at the start of every trace.
    home: RegisterState,
    /// Where registers return after the current operation.
    resting: Placement,
    resting_vectors: VectorPlacement,
    state: RegisterState,
    /// Whether the flags register that is in EFLAGS is in its slot too.
    flags_saved: bool,
    /// The host general and vector registers that the current operation has taken, one bit each.
    taken: u16,
    /// Those that hold the allocated operation's own registers. A part of it that is encoded alone must spare them too.
    allocated: u16,
    taken_vectors: u16,
    /// Present for hot code.
    allocator: Option<allocator::Allocator>,
    /// Registers that are known to be the same in their slots, if they are also in host registers.
    saved: RegSet,
    /// The sites whose snapshots are not of guest state.
    deoptimisations: Option<&'a Deoptimisations>,
    /// The code, shared by every `br.ret`, that finds the trace to go on at.
    returning: Option<u64>,
    /// Present if the region counts by paths.
    path_plan: Option<path_plan::PathPlan<'a>>,
    /// The operations of the trace that come after the current one.
    upcoming: &'a [Op],
    pieces: legalise::PieceCache,
    fallbacks: Vec<legalise::Fallback>,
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
            resting_vectors: home.vectors,
            state: home,
            flags_saved: false,
            taken: 0,
            allocated: 0,
            taken_vectors: 0,
            allocator: None,
            saved: Default::default(),
            deoptimisations: None,
            returning: None,
            path_plan: None,
            upcoming: &[],
            pieces: Default::default(),
            fallbacks: Vec::new(),
        }
    }

    /// Compiles an operation that is in no trace, and leaves everything at home.
    pub fn single_operation(&mut self, op: &Op) {
        self.operation(op);
        self.settle_x87_pointer(&[]);
        self.restore_home_flags();
    }

    /// Compiles an operation that has no exit, and for which the host has an instruction.
    fn hosted(&mut self, op: &Op) {
        use Opcode::*;
        self.prepare_flags(op);
        match op.opcode {
            Move => self.copy(op),
            ZeroExtend(from) => self.widen(op, from, Fill::Zero),
            SignExtend(from) => self.widen(op, from, Fill::Sign),
            Lea => self.lea(op),
            SignFill => self.sign_fill(op),
            HighByte => self.high_byte(op),
            SetHighByte => self.set_high_byte(op),
            ByteSwap => self.byte_swap(op),
            Set(condition) => self.set(op, condition),
            Select(condition) => self.binary(op, cmovcc(condition)),
            Add | AddWithCarry | Sub | SubWithBorrow | And | Or | Xor | Compare => self.arithmetic(op),
            Test => self.test(op),
            Increment | Decrement | Negate | Not => self.unary(op),
            AddThroughCarry => self.binary(op, ADCX),
            AddThroughOverflow => self.binary(op, ADOX),
            Multiply => self.multiply(op),
            MultiplyWide | MultiplyWideSigned | Divide | DivideSigned => self.double_width(op),
            ShiftLeft | ShiftRight | ShiftRightSigned | RotateLeft | RotateRight | RotateCarryLeft
            | RotateCarryRight => self.shift(op),
            DoubleShiftLeft => self.double_shift(op, SHLD_IMM8, SHLD_CL),
            DoubleShiftRight => self.double_shift(op, SHRD_IMM8, SHRD_CL),
            ShiftXor(shift) => self.shift_xor(op, shift),
            LaneShiftXor(shift) => self.lane_shift_xor(op, shift),
            BitTest | BitSet | BitReset | BitComplement => self.bit(op),
            ScanForward => self.binary(op, BSF),
            ScanReverse => self.binary(op, BSR),
            TrailingZeros => self.binary(op, TZCNT),
            LeadingZeros => self.binary(op, LZCNT),
            PopulationCount => self.binary(op, POPCNT),
            AndNot => self.three_address(op, ANDN),
            ExtractField => self.three_address(op, BEXTR),
            ZeroHighBits => self.three_address(op, BZHI),
            DepositBits => self.three_address(op, PDEP),
            ExtractBits => self.three_address(op, PEXT),
            ResetLowestBit => self.lowest_bit(op, BLSR),
            MaskToLowestBit => self.lowest_bit(op, BLSMSK),
            IsolateLowestBit => self.lowest_bit(op, BLSI),
            Crc32 if op.size == Size::B8 => self.binary(op, CRC32_R_RM8),
            Crc32 => self.binary(op, CRC32_R_RM),
            ReadFlags => self.read_flags(op),
            WriteFlags => self.write_flags(op),
            Exchange => self.exchange(op, XCHG),
            ExchangeAdd => self.exchange(op, XADD),
            CompareExchange => self.compare_exchange(op),
            CompareExchangePair => self.compare_exchange_pair(op),
            String(repeat) => self.string(op, repeat),
            ClearCarry | SetCarry | ComplementCarry | Fence | LoadFence | StoreFence | Pause => self.no_operands(op),
            SafePoint => self.safe_point(op),
            Tally => self.count_block(op),
            Note | NoteIf(_) => self.note(op),
            Prefetch => self.prefetch(op),
            ReadClock | ReadClockAndProcessor => self.read_clock(op),
            Random => self.random(op, RDRAND),
            RandomSeed => self.random(op, RDSEED),
            Allocate => self.allocate_frame(op),
            Vector(operation) => self.vector(op, operation),
            X87(operation) => self.x87(op, operation),
            _ => unreachable!("{op} has an exit, or has not been lowered"),
        }
        self.flags_written(op);
        self.release_scratch();
    }

    /// Says that guest state is exact before the next host instruction. Every one that can fault needs this.
    fn mark(&mut self, site: SiteId) {
        self.mark_as(self.region[site].address, site);
    }

    /// The same, for an instruction at `rip` that shares the site's pending writes.
    fn mark_as(&mut self, rip: u64, site: SiteId) {
        self.state_map.add(self.asm.here(), Snapshot { rip, ..self.snapshot(site) });
    }

    #[inline]
    fn snapshot(&self, site: SiteId) -> Snapshot<'a> {
        let Site { address, run, .. } = self.region[site];
        let deoptimisation = self.deoptimisations.is_some_and(|sites| sites.contains_key(&site)).then_some(site);
        Snapshot {
            rip: address,
            state: self.state,
            pending: self.region.pending_at(site),
            block: if deoptimisation.is_some() { 0 } else { run },
            is_blamed: false,
            deoptimisation,
        }
    }
}
