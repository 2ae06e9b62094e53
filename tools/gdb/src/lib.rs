//! Shows the guest, and not plait, to the system's own tools: gdb and perf.

mod gdb;
mod perf_map;

pub use gdb::Debugger;
pub use perf_map::PerfMap;
