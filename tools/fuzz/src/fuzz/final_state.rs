//! How a run ended and the state that it left, and how two such states differ.

use std::fmt;

use iced_x86::{Instruction, Mnemonic};
use plait_frontend::ir::{Bank, Event, Reg};
use plait_frontend::state::Registers;
use plait_runtime::assists::saved_state::saves_x87_pointers;
use plait_runtime::dispatcher::StopReason;
use plait_runtime::memory::PAGE;

use super::arena::{Arena, WRITABLE_BYTES};

const DEBUG: u64 = 1;
const BREAKPOINT: u64 = 3;
const OVERFLOW: u64 = 4;
const INVALID_OPCODE: u64 = 6;
const STACK_FAULT: u64 = 12;
const GENERAL_PROTECTION: u64 = 13;
const PAGE_FAULT: u64 = 14;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Termination {
    /// The processor's exception `vector`. Only a page fault has an address.
    Trap {
        signal: i32,
        code: i32,
        vector: u64,
        address: u64,
    },
    Hung,
    /// The engine stopped for a reason that no CPU has.
    Unexpected(StopReason),
}

impl Termination {
    pub fn trap(signal: i32, code: i32, vector: u64, address: u64) -> Termination {
        // The other codes follow from the vector.
        let code = if vector == PAGE_FAULT || signal == libc::SIGFPE { code } else { 0 };
        Termination::Trap { signal, code, vector, address: if vector == PAGE_FAULT { address } else { 0 } }
    }

    fn is_memory_fault(self) -> bool {
        matches!(self, Termination::Trap { vector: STACK_FAULT | GENERAL_PROTECTION | PAGE_FAULT, .. })
    }

    /// Whether one is a stack fault and the other a general-protection fault.
    fn differs_only_in_segment(self, other: Termination) -> bool {
        let (Termination::Trap { vector: ours, .. }, Termination::Trap { vector: theirs, .. }) = (self, other) else {
            return false;
        };
        (ours.min(theirs), ours.max(theirs)) == (STACK_FAULT, GENERAL_PROTECTION)
    }

    /// What Linux would make of an engine's stop. A trap that follows its instruction moves `rip` past it.
    pub fn of(stop: StopReason, regs: &mut Registers) -> Termination {
        let (signal, vector, skipped) = match stop {
            StopReason::Attention => return Termination::Hung,
            StopReason::Fault(fault) => return Termination::trap(fault.signal, fault.code, fault.trap, fault.address),
            StopReason::Stepped => (libc::SIGTRAP, DEBUG, 0),
            StopReason::Event { event, length } => match (event, regs[Reg::ARGUMENT]) {
                (Event::InvalidOpcode, _) => (libc::SIGILL, INVALID_OPCODE, 0),
                (Event::DebugTrap, _) => (libc::SIGTRAP, DEBUG, length),
                (Event::Interrupt, BREAKPOINT) => (libc::SIGTRAP, BREAKPOINT, length),
                (Event::Interrupt, OVERFLOW) => (libc::SIGSEGV, OVERFLOW, length),
                (Event::Interrupt | Event::GeneralProtection, _) => (libc::SIGSEGV, GENERAL_PROTECTION, 0),
                _ => return Termination::Unexpected(stop),
            },
            _ => return Termination::Unexpected(stop),
        };
        regs.rip += u64::from(skipped);
        Termination::trap(signal, 0, vector, 0)
    }
}

impl fmt::Display for Termination {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Termination::Trap { signal, code, vector, address } => {
                write!(out, "signal {signal} from exception {vector}")?;
                if code == 0 { Ok(()) } else { write!(out, ", code {code}, address {address:#x}") }
            }
            Termination::Hung => out.write_str("it never ended"),
            Termination::Unexpected(stop) => write!(out, "{stop:?}"),
        }
    }
}

pub struct FinalState {
    pub termination: Termination,
    pub regs: Registers,
    pub memory: [u8; WRITABLE_BYTES],
}

/// One thing that two final states disagree on.
pub struct Difference {
    pub name: String,
    pub values: [String; 2],
}

/// Calls `visit` with the name and the bytes of each register that is compared, leaving out the `undefined` flags.
///
/// The x87's last opcode and data pointer are left out too: models differ on when they record them.
pub fn visit_registers(
    regs: &Registers,
    undefined: u64,
    has_avx512: bool,
    mut visit: impl FnMut(&dyn fmt::Display, &[u8]),
) {
    let general = (0..16).map(|number| Bank::Integer.reg(number));
    for reg in general.chain([Reg::FS_BASE, Reg::GS_BASE, Reg::SELECTORS]) {
        visit(&reg, &regs[reg].to_le_bytes());
    }
    let float = &regs.float;
    visit(&Reg::X87_POINTER, &(regs[Reg::X87_POINTER] * u64::from(saves_x87_pointers(float))).to_le_bytes());
    visit(&"%rip", &regs.rip.to_le_bytes());
    visit(&"%rflags", &((regs.rflags() & !undefined) as u32).to_le_bytes());
    visit(&"%mxcsr", &float.mxcsr.to_le_bytes());
    for (name, word) in [("x87 control", float.control), ("x87 status", float.status), ("x87 tags", float.tags)] {
        visit(&name, &word.to_le_bytes());
    }
    for (number, value) in float.stack.iter().enumerate() {
        visit(&format_args!("%st({number})"), &value[..10]);
    }
    if has_avx512 {
        (0..8).for_each(|number| visit(&format_args!("%k{number}"), &regs.masks[number].to_le_bytes()));
        (0..32).for_each(|number| visit(&format_args!("%zmm{number}"), &regs.wide_vector(Bank::Vector.reg(number))));
    } else {
        (0..16).for_each(|number| visit(&format_args!("%ymm{number}"), &regs.vectors[number]));
    }
}

/// As one number, in groups of 64 bits.
pub fn hexadecimal(bytes: &[u8]) -> String {
    let group = |group: &[u8]| group.iter().rev().map(|byte| format!("{byte:02x}")).collect::<String>();
    bytes.chunks(8).rev().map(group).collect::<Vec<_>>().join("_")
}

impl FinalState {
    pub fn new() -> Box<FinalState> {
        Box::new(FinalState { termination: Termination::Hung, regs: Registers::default(), memory: [0; WRITABLE_BYTES] })
    }

    /// Takes over from `other` what the manuals leave to the processor, when it stops in this instruction.
    pub fn overlook_choices(&mut self, other: &FinalState, stopped_in: &Instruction) {
        use Mnemonic::*;
        if !(self.termination.is_memory_fault() && other.termination.is_memory_fault()) {
            return;
        }
        // Which of its two operands faults first, and whether a vector's alignment is checked before its address.
        let compares_strings =
            stopped_in.is_string_instruction() && matches!(stopped_in.mnemonic(), Cmpsb | Cmpsw | Cmpsd | Cmpsq);
        let has_vector = stopped_in.memory_size().size() >= 16;
        if compares_strings || has_vector && self.termination.differs_only_in_segment(other.termination) {
            self.termination = other.termination;
        }
        // Whether the later lanes of a masked access wrap at 4 GiB.
        if let (Termination::Trap { address: ours, .. }, Termination::Trap { address: theirs, .. }) =
            (self.termination, other.termination)
            && has_vector
            && (stopped_in.memory_base().is_gpr32() || stopped_in.memory_index().is_gpr32())
            && ours.abs_diff(theirs) == 1 << 32
        {
            self.termination = other.termination;
        }
        // How much of the state has been restored by then.
        if matches!(stopped_in.mnemonic(), Fxrstor | Fxrstor64 | Xrstor | Xrstor64) {
            self.regs.float.clone_from(&other.regs.float);
            self.regs[Reg::X87_POINTER] = other.regs[Reg::X87_POINTER];
        }
    }

    /// The same, for what an instruction that is emulated cannot know of this processor.
    pub fn overlook_faults_of_lanes(&mut self, other: &FinalState, stopped_in: &Instruction) {
        let is_vector = (0..stopped_in.op_count()).any(|at| stopped_in.op_register(at).is_vector_register());
        let pages = [self.termination, other.termination].map(|termination| match termination {
            Termination::Trap { vector: PAGE_FAULT, address, code, .. } => Some((address / PAGE, code)),
            _ => None,
        });
        // Which byte of the page is blamed.
        if is_vector && pages[0].is_some() && pages[0] == pages[1] {
            self.termination = other.termination;
        }
        // Which lanes after the one that faults have been done, and what is left in the mask.
        if stopped_in.is_vsib() && self.termination.is_memory_fault() && other.termination.is_memory_fault() {
            let registers = (0..stopped_in.op_count()).map(|at| stopped_in.op_register(at));
            for reg in registers.filter(|it| it.is_vector_register()).map(|it| Bank::Vector.reg(it.number())) {
                self.regs.set_wide_vector(reg, &other.regs.wide_vector(reg));
            }
            let mask = stopped_in.op_mask().number();
            self.regs.masks[mask] = other.regs.masks[mask];
        }
    }

    pub fn differences(&self, other: &FinalState, undefined: u64, has_avx512: bool, arena: Arena) -> Vec<Difference> {
        let mut differences = Vec::new();
        if self.termination != other.termination {
            differences.push(Difference {
                name: "ending".into(),
                values: [self.termination, other.termination].map(|end| end.to_string()),
            });
        }
        let mut note = |name: &dyn fmt::Display, ours: &[u8], theirs: &[u8]| {
            if ours != theirs {
                differences.push(Difference { name: name.to_string(), values: [ours, theirs].map(hexadecimal) });
            }
        };
        let mut ours = Vec::with_capacity(4096);
        visit_registers(&self.regs, undefined, has_avx512, |_, bytes| ours.extend(bytes));
        let mut rest = &ours[..];
        visit_registers(&other.regs, undefined, has_avx512, |name, theirs| {
            note(name, &rest[..theirs.len()], theirs);
            rest = &rest[theirs.len()..];
        });
        if self.memory != other.memory {
            for (word, (ours, theirs)) in self.memory.chunks(8).zip(other.memory.chunks(8)).enumerate() {
                note(&format_args!("[{:#x}]", arena.address_of(8 * word)), ours, theirs);
            }
        }
        differences
    }
}
