//! What each engine keeps for a thread, beside the guest's state.

use std::io;
use std::ops::Range;

use plait_frontend::ir::{Reg, SiteId};
use plait_frontend::state::WideVector;

use super::EmulationState;
use super::alat::Alat;
use super::store_buffer::StoreBuffer;
use super::value_predictor::ValuePredictor;
use crate::memory::access::Fault;
use crate::memory::{OwnMapping, PAGE};

const RETURN_STACK_BYTES: u64 = 512 << 10;

/// The part of a `Cpu` that only generated code and its signal handlers use.
#[derive(Default)]
#[repr(C)]
pub(crate) struct JitState {
    /// Rust's, while translated code runs.
    pub stack_pointer: u64,
    pub return_stack_pointer: u64,
    /// The address of the flag in [`Cpu::attention`](super::Cpu::attention).
    pub attention: u64,
    /// Free for the code of one operation.
    pub spare: u64,
    /// What it was before the latest speculative arithmetic.
    pub mxcsr_before_speculation: u32,
    /// The host address and the site at which the thread has stopped, if the EPIC core is to carry on from there.
    pub deoptimising: Option<(u64, SiteId)>,
    /// The floating-point modes that Rust expects. The back end sets them before each entry.
    pub float_control: u32,
    /// Whether the back end has ever made this the calling thread's `Cpu`. Its address cannot say: a child that shares
    /// memory also shares thread-local storage, and its `Cpu` may lie where that of an earlier child did.
    pub has_been_bound: bool,
    /// Whether the thread is being single-stepped to an exact point.
    pub stepping: bool,
    /// Present if it is to be stopped as it leaves the region that it enters.
    pub confinement: Option<Confinement>,
    pub fault: Option<Fault>,
    pub return_stack: Option<ReturnStack>,
    /// Which filling of which cache the return stack points into.
    pub generation: u64,
    pub emulation: EmulationState,
}

/// Keeps a thread to one region of chained code, by having it trap after each branch that it takes.
pub(crate) struct Confinement {
    pub host_code: Range<u64>,
    /// Where it last went on.
    pub latest: u64,
    /// How many more branches backwards end it.
    pub passes: u32,
    /// If present, it traps after every instruction, and so many more end it.
    pub steps: Option<u32>,
}

impl Confinement {
    /// Counts a trap at `address`, and says whether the thread may go on from there.
    pub fn allows(&mut self, address: u64) -> bool {
        let latest = std::mem::replace(&mut self.latest, address);
        // A step that stays in place is one repetition of a string instruction.
        self.passes -= u32::from(address < latest || address == latest && self.steps.is_none());
        let has_steps = self.steps.as_mut().is_none_or(|steps| std::mem::replace(steps, steps.saturating_sub(1)) > 0);
        self.passes > 0 && has_steps && self.host_code.contains(&address)
    }
}

/// A host return address for each guest call. They are hints, so when it overflows it starts again empty.
pub(crate) struct ReturnStack(OwnMapping);

impl ReturnStack {
    pub fn new() -> io::Result<ReturnStack> {
        OwnMapping::stack(RETURN_STACK_BYTES).map(ReturnStack)
    }

    /// The stack pointer of the empty stack, from which a return goes to `underflow`.
    pub fn emptied(&self, underflow: u64) -> u64 {
        let bottom = (self.0.range().end - 16) as *mut [u64; 2];
        // SAFETY: these are the last words of the mapping.
        unsafe { bottom.write([underflow, 0]) };
        bottom as u64
    }

    pub fn overflows_at(&self, address: u64) -> bool {
        address.wrapping_sub(self.0.start()) < PAGE
    }
}

/// What the interpreters keep from one region to the next.
pub struct InterpreterState {
    /// The lengths of the hot schedules that it has run, each up to the exit that it took.
    pub scheduled_cycles: u64,
    pub window: WindowCounts,
    pub(crate) random: fastrand::Rng,
    pub(crate) alat: Alat,
    pub(crate) store_buffer: StoreBuffer,
    pub(crate) predictor: ValuePredictor,
    /// What the recovery engine has been given in this trace, each with the index of its operation.
    pub(crate) queued_operands: Vec<(usize, RegisterValue)>,
    /// On the EPIC core, what registers held when the group began.
    pub(crate) old_values: Vec<RegisterValue>,
    pub(crate) scoreboard: Scoreboard,
    /// On the strand engine, the operations that have issued and not written back.
    pub(crate) in_flight: Vec<usize>,
}

/// What the strand engine has done out of order, on a machine that retires in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WindowCounts {
    /// Operations that issued before an older trace had retired.
    pub overlapped_operations: u64,
    /// Loads that had passed a store to the same bytes, or whose bytes had changed by the time that they retired.
    pub replayed_loads: u64,
    /// Operations that were launched and then thrown away.
    pub squashed_operations: u64,
}

impl InterpreterState {
    /// The seed chooses the strand engine's interleavings. Any but 0 also drops entries from the ALAT at random.
    pub fn seeded(seed: u64) -> InterpreterState {
        InterpreterState {
            scheduled_cycles: 0,
            window: WindowCounts::default(),
            random: fastrand::Rng::with_seed(seed),
            alat: Alat::new((seed != 0).then(|| fastrand::Rng::with_seed(!seed))),
            store_buffer: StoreBuffer::default(),
            predictor: ValuePredictor::default(),
            queued_operands: Vec::new(),
            old_values: Vec::new(),
            scoreboard: Scoreboard::default(),
            in_flight: Vec::new(),
        }
    }

    /// Control has left a trace by the operation with this index.
    #[inline]
    pub(crate) fn end_trace(&mut self, exit: usize) {
        self.store_buffer.entries.clear();
        self.queued_operands.clear();
        self.predictor.follow(exit);
    }
}

/// A register's contents and NaT bit. A scalar is in the first eight bytes.
#[derive(Clone, Copy)]
pub(crate) struct RegisterValue {
    pub reg: Reg,
    pub bytes: WideVector,
    pub is_nat: bool,
}

/// The strand engine's. It has a cell for each register, and then one for each token.
#[derive(Default)]
pub(crate) struct Scoreboard {
    pub cells: Vec<u8>,
}
