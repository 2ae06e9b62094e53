//! Writes every access to memory that a program and its children make.
//!
//!     cargo run --release --example memory_trace -- -o ls.trace -- ls -l
//!
//! Each line has the process, the thread, the instruction's address, `R`, `W` or `RW`, the address accessed, and the size
//! in bytes. A thread's lines are in the order of its accesses.

use std::io::Write;

use plait_tool::{Block, Locals, Needs, Output, Record, Tier, Tool, Value, thread_id};

/// A record's tag has these bits, and the size above them.
const READS: u32 = 1;
const WRITES: u32 = 2;
const SIZE_SHIFT: u32 = 2;

struct MemoryTrace(Output);

impl Tool for MemoryTrace {
    fn needs(&self) -> Needs {
        Needs::ACCESSES
    }

    fn instrument(&self, block: &mut Block, _: Tier) {
        for access in block.accesses() {
            let kind = if access.reads { READS } else { 0 } | if access.writes { WRITES } else { 0 };
            let tag = u32::from(access.bytes) << SIZE_SHIFT | kind;
            block.record_access(access, tag, Value::Constant(access.instruction.address));
        }
    }

    fn drain(&self, records: &[Record], _: &mut Locals) {
        let thread = format!("{} {}", std::process::id(), thread_id());
        let mut lines = Vec::new();
        for Record { tag, value: instruction, address, .. } in records {
            let kind = ["", "R", "W", "RW"][(tag & (READS | WRITES)) as usize];
            writeln!(lines, "{thread} {instruction:#x} {kind} {address:#x} {}", tag >> SIZE_SHIFT)
                .expect("a vector grows");
        }
        self.0.append(&lines);
    }
}

fn main() {
    plait_tool::main(|(), output| MemoryTrace(output))
}
