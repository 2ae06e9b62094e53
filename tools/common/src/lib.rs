//! All that a tool needs: implement [`Tool`], and hand it to [`main`]. `docs/writing-tools.md` is the guide.
//!
//! ```no_run
//! use plait_tool::{Counts, Block, Needs, Output, Process, Tier, Tool};
//!
//! struct InstructionCount(Output);
//!
//! impl Tool for InstructionCount {
//!     fn needs(&self) -> Needs {
//!         Needs::COUNTERS
//!     }
//!
//!     fn instrument(&self, block: &mut Block, _: Tier) {
//!         block.count();
//!     }
//!
//!     fn report(&self, process: &Process, counts: &Counts) {
//!         let instructions = counts.blocks().flat_map(|block| counts.instructions(block));
//!         let total: u64 = instructions.map(|(_, count)| count).sum();
//!         self.0.append(format!("{total} {:?}\n", process.executable).as_bytes());
//!     }
//! }
//!
//! fn main() {
//!     plait_tool::main(|(), output| InstructionCount(output))
//! }
//! ```

mod entry;
mod failure;
mod files;
mod machine;
mod options;
mod output;
mod spool;
mod startup;
mod too_new;
mod values;

pub use entry::{main, main_with_summary};
pub use output::Output;
pub use plait_frontend::disassemble;
pub use plait_frontend::instrument::{Block, BlockId, Instruction, MemoryAccess, Outcome, Transfer, Value};
pub use plait_frontend::ir::Reg;
pub use plait_runtime::cpu::{Cpu, Locals, Record};
pub use plait_runtime::dispatcher::{Counts, Needs, Tier, TranslatedRegion};
pub use plait_runtime::linux::{
    Allocator, Ending, Errno, MappedFile, Process, SignalInfo, Syscall, SyscallResult, Thread, Tool, lock, thread_id,
};
pub use plait_runtime::memory::access::read as read_memory;
pub use plait_symbols as symbols;
pub use spool::{Parts, Spool};

/// What the `plait` command shares with [`main`]. It may change in any release.
#[doc(hidden)]
pub mod command_line {
    pub use crate::failure::Failure;
    pub use crate::files::{Files, STDERR, STDOUT, open_input, print, write};
    pub use crate::machine::{load_machine, machine_file, machine_name};
    pub use crate::options::{EngineOptions, GuestOptions, option};
    pub use crate::startup::start;
    pub use crate::values::{number, number_in, one_of};
}
