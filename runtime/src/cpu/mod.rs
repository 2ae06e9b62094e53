//! One guest thread's processor: all the state that the engines act on.

mod alat;
mod clock;
mod counters;
mod emulation;
mod engine_state;
mod exit;
mod failures;
mod locals;
mod log;
mod nat;
mod paths;
mod register_stack;
mod store_buffer;
mod sunk_stores;
mod value_predictor;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use plait_frontend::ir::Reg;
use plait_frontend::state::{Registers, SunkStore};

pub(crate) use alat::AlatGeometry;
pub(crate) use clock::Position;
pub use clock::{Clock, ClockReader};
pub use counters::Record;
pub(crate) use counters::{CounterPages, DUE_BYTE, MAX_COUNTERS, Table, ThreadCounters};
pub(crate) use emulation::{EmulationState, PackedOp};
pub(crate) use engine_state::Confinement;
pub use engine_state::{InterpreterState, WindowCounts};
pub(crate) use engine_state::{JitState, RegisterValue, ReturnStack, Scoreboard};
pub use exit::ExitReason;
pub use failures::Failures;
pub use locals::Locals;
pub use log::Log;
pub(crate) use nat::{NatUse, nat_use};
pub use paths::{Path, Paths};
pub use register_stack::RegisterStack;
pub(crate) use register_stack::{Overflow, STACKED};
pub(crate) use store_buffer::BufferedStore;

/// Translated code reaches these fields by their offsets.
#[repr(C)]
pub struct Cpu {
    pub regs: Registers,
    /// Which registers hold the result of a deferred fault.
    pub nat: [bool; Reg::COUNT],
    /// While it is set, the engine stops at the next exact point.
    pub attention: Arc<AtomicBool>,
    pub failures: Failures,
    pub clock: Clock,
    pub(crate) counters: ThreadCounters,
    pub frames: RegisterStack,
    pub interpreter: InterpreterState,
    pub(crate) jit: JitState,
    sunk_stores: Vec<SunkStore>,
    /// What tools keep for this thread.
    pub locals: Locals,
    #[deprecated = "the dispatcher takes instructions back by itself"]
    #[allow(deprecated)]
    pub tallies: crate::compat::Tallies,
    #[deprecated = "use `Dispatcher::run_with_sink`"]
    #[allow(deprecated)]
    pub watcher: Option<Box<dyn crate::compat::Watcher>>,
}

impl Cpu {
    #[allow(deprecated)]
    pub fn new() -> Box<Cpu> {
        Box::new(Cpu {
            regs: Registers::default(),
            nat: [false; Reg::COUNT],
            attention: Arc::default(),
            failures: Failures::default(),
            clock: Clock::default(),
            counters: ThreadCounters::default(),
            frames: RegisterStack::default(),
            interpreter: InterpreterState::seeded(0),
            jit: JitState::default(),
            sunk_stores: Vec::new(),
            locals: Locals::default(),
            tallies: Default::default(),
            watcher: None,
        })
    }
}
