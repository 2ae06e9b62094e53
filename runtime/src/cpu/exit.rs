//! How translated code hands back to the dispatcher.

use plait_frontend::ir::Event;

use crate::memory::access::Fault;

/// Guest state is exact in every case, with `rip` at the next instruction to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitReason {
    Next,
    /// The same, after an indirect jump that found no code.
    Indirect,
    /// For the instruction at `rip`, which is `length` bytes long.
    Event {
        event: Event,
        length: u8,
    },
    Fault(Fault),
    /// The speculation of the guest instruction at `address` keeps failing.
    SpeculationFailing {
        address: u64,
    },
}
