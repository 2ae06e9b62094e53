//! A tool that writes down what one part of the tool interface shows it, as a line of numbers for each thing seen.

use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use plait_tool::{
    Block, Counts, Cpu, Ending, Locals, Needs, Outcome, Output, Process, Record, Reg, Thread, Tier, Tool, Transfer,
    Value, lock, read_memory,
};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Shown {
    /// The clock and address of each instruction.
    Records,
    /// RIP, RBX and RSP at a call before each instruction whose address is even. The call also counts in R14.
    Calls,
    /// The clock and RIP, every `PERIOD` instructions.
    Deadlines,
    /// The address of each instruction that has run, and its count.
    Counters,
    /// The clock at each transfer of control, and its target.
    Transfers,
    /// The clock at each access of up to eight bytes, and its data.
    Data,
    /// Nothing, but the block that starts with `mov r15, imm64` is held in translation for as long as the guest says.
    Hold,
}

#[derive(clap::Args)]
struct Own {
    #[arg(long)]
    show: Shown,
}

const PERIOD: u64 = 397;
const MOVE_TO_R15: [u8; 2] = [0x49, 0xbf];
/// A transfer's tag is its target, unless it is this.
const TARGET_IN_VALUE: u32 = 0;

struct TestTool {
    shown: Shown,
    output: Output,
    lines: Mutex<String>,
    process: OnceLock<&'static Process>,
}

impl TestTool {
    fn write(&self, numbers: &[u64]) {
        let words: Vec<_> = numbers.iter().map(u64::to_string).collect();
        *lock(&self.lines) += &(words.join(" ") + "\n");
    }

    fn hold(&self, block: &Block) {
        let Some(address) = block.first().bytes.strip_prefix(&MOVE_TO_R15) else { return };
        let (address, process) = (u64::from_le_bytes(address.try_into().unwrap()), self.process.get().unwrap());
        let mut words = [0; 8];
        if block.instructions().len() == 2 && process.write_memory(address, &[1]).is_ok() {
            while read_memory(address, &mut words).is_ok() && words[4] == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
            let refused = process.write_memory(words.as_ptr() as u64, &[9]).is_err();
            self.write(&[words[4].into(), refused.into()]);
        }
    }
}

impl Tool for TestTool {
    fn needs(&self) -> Needs {
        match self.shown {
            Shown::Records | Shown::Transfers => Needs::RECORDS,
            Shown::Calls => Needs::CALLS,
            Shown::Deadlines => Needs::DEADLINES,
            Shown::Counters | Shown::Hold => Needs::COUNTERS,
            Shown::Data => Needs::ACCESSES,
        }
    }

    fn instrument(&self, block: &mut Block, _: Tier) {
        match (self.shown, block.transfer()) {
            (Shown::Records, _) => {
                for &instruction in block.instructions() {
                    block.record(instruction, 0, Value::Constant(instruction.address));
                }
            }
            (Shown::Counters, _) => block.count(),
            (Shown::Transfers, Some(Transfer::Branch { taken, not_taken })) => {
                block.record_outcome(Outcome::Taken, taken as u32);
                block.record_outcome(Outcome::NotTaken, not_taken as u32);
            }
            (Shown::Transfers, Some(Transfer::Call(target) | Transfer::Jump(target))) => {
                block.record_transfer(target.map_or(TARGET_IN_VALUE, |target| target as u32));
            }
            (Shown::Transfers, Some(Transfer::Return)) => block.record_transfer(TARGET_IN_VALUE),
            (Shown::Data, _) => {
                for access in block.accesses().into_iter().filter(|access| access.bytes <= 8) {
                    block.record_data(access, 0);
                }
            }
            (Shown::Hold, _) => self.hold(block),
            _ => {}
        }
    }

    fn drain(&self, records: &[Record], _: &mut Locals) {
        for record in records {
            self.write(&[record.clock, if record.tag == TARGET_IN_VALUE { record.value } else { record.tag.into() }]);
        }
    }

    fn wants_call(&self, address: u64, _: &[u8]) -> bool {
        address.is_multiple_of(2)
    }

    fn call(&self, cpu: &mut Cpu) {
        self.write(&[cpu.regs.rip, cpu.regs[Reg::RBX], cpu.regs[Reg::RSP], cpu.regs.scalars[14]]);
        cpu.regs.scalars[14] += 1;
    }

    fn thread_started(&self, thread: &mut Thread) {
        self.process.get_or_init(|| thread.process);
        if self.shown == Shown::Deadlines {
            thread.cpu.clock.stop_after(PERIOD);
        }
    }

    fn deadline_reached(&self, thread: &mut Thread) {
        self.write(&[thread.cpu.clock.instructions(), thread.cpu.regs.rip]);
        thread.cpu.clock.stop_after(PERIOD);
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        self.output.append(std::mem::take(&mut *lock(&self.lines)).as_bytes());
    }

    fn report(&self, _: &Process, counts: &Counts) {
        let instructions = counts.blocks().flat_map(|block| counts.instructions(block));
        for (address, count) in instructions.filter(|&(_, count)| count > 0) {
            self.output.append(format!("{address} {count}\n").as_bytes());
        }
    }
}

fn main() {
    plait_tool::main(|Own { show }, output| TestTool {
        shown: show,
        output,
        lines: Mutex::default(),
        process: OnceLock::new(),
    })
}
