//! Turns the exceptions that guest instructions raise into the signals that Linux sends for them.

use plait_frontend::ir::{Event, Reg};

use super::{Exception, SignalInfo};
use crate::linux::Thread;
use crate::memory::access::{self, Fault};

/// Exception vectors.
const DEBUG: u64 = 1;
const BREAKPOINT: u64 = 3;
const OVERFLOW: u64 = 4;
const INVALID_OPCODE: u64 = 6;
const GENERAL_PROTECTION: u64 = 13;
const PAGE_FAULT: u64 = 14;
const SYSCALL_GATE: u64 = 0x80;

/// Bits of a page fault's error code.
const PRESENT: u64 = 1;
const USER_FETCH: u64 = 0x14;

const ILL_ILLOPN: i32 = 2;
const SEGV_ACCERR: i32 = 2;

impl Thread {
    pub(in crate::linux) fn raise_event(&mut self, event: Event, length: u8) {
        let rip = self.cpu.regs.rip;
        let argument = self.cpu.regs[Reg::ARGUMENT];
        let next = rip.wrapping_add(length.into());
        match (event, argument) {
            (Event::Interrupt, SYSCALL_GATE) => self.syscall_32_bit(length),
            (Event::Interrupt, BREAKPOINT) => self.trap(next, BREAKPOINT, libc::SIGTRAP, libc::SI_KERNEL, 0),
            (Event::Interrupt, OVERFLOW) => self.trap(next, OVERFLOW, libc::SIGSEGV, libc::SI_KERNEL, 0),
            // The error code names the gate that user code may not use.
            (Event::Interrupt, vector) => self.raise_protection_fault(vector << 3 | 2),
            (Event::DebugTrap, _) => self.trap(next, DEBUG, libc::SIGTRAP, libc::TRAP_BRKPT, next),
            (Event::GeneralProtection, _) => self.raise_protection_fault(0),
            (Event::FetchFault, address) => self.raise_fetch_fault(address),
            _ => {
                if event != Event::InvalidOpcode {
                    log::error!("unsupported instruction at {rip:#x}: {}", describe_instruction(rip, length));
                }
                self.raise(INVALID_OPCODE, 0, SignalInfo::new(libc::SIGILL, ILL_ILLOPN, rip));
            }
        }
    }

    pub(in crate::linux) fn raise_fault(&mut self, fault: Fault) {
        let is_about_instruction = matches!(fault.signal, libc::SIGFPE | libc::SIGILL);
        let address = if is_about_instruction { self.cpu.regs.rip } else { fault.address };
        self.raise(fault.trap, fault.error, SignalInfo::new(fault.signal, fault.code, address));
    }

    pub(in crate::linux) fn raise_step(&mut self) {
        let rip = self.cpu.regs.rip;
        self.trap(rip, DEBUG, libc::SIGTRAP, libc::TRAP_TRACE, rip);
    }

    fn raise_protection_fault(&mut self, error: u64) {
        self.raise(GENERAL_PROTECTION, error, SignalInfo::new(libc::SIGSEGV, libc::SI_KERNEL, 0));
    }

    fn raise_fetch_fault(&mut self, address: u64) {
        if self.call_vsyscall_page() {
            return;
        }
        // Reading the byte tells a hole, or the end of a mapped file, from memory that is only not executable.
        match access::load(address, 1) {
            Ok(_) => self.raise(PAGE_FAULT, USER_FETCH | PRESENT, SignalInfo::new(libc::SIGSEGV, SEGV_ACCERR, address)),
            Err(fault) if fault.trap == PAGE_FAULT => {
                self.raise(PAGE_FAULT, USER_FETCH | fault.error, SignalInfo::new(fault.signal, fault.code, address))
            }
            Err(_) => self.raise_protection_fault(0),
        }
    }

    /// A trap is reported after its instruction.
    fn trap(&mut self, next: u64, vector: u64, signal: i32, code: i32, address: u64) {
        self.cpu.regs.rip = next;
        self.raise(vector, 0, SignalInfo::new(signal, code, address));
    }

    fn raise(&mut self, trap: u64, error: u64, signal: SignalInfo) {
        let address = if trap == PAGE_FAULT { signal.0[2] } else { self.signals.exception.address };
        self.signals.exception = Exception { trap, error, address };
        let mask = self.signals.mask;
        self.force(&signal);
        if self.signals.mask & !mask & super::ASYNCHRONOUS != 0 {
            self.set_signal_mask(self.signals.mask);
        }
    }
}

impl Exception {
    /// Whether the processor would have set the resume flag, as it does for faults but not for traps.
    pub(super) fn is_fault_behind(&self, signal: &SignalInfo) -> bool {
        signal.is_fault() && ![DEBUG, BREAKPOINT, OVERFLOW].contains(&self.trap)
    }
}

fn describe_instruction(address: u64, length: u8) -> String {
    let mut bytes = vec![0; length.into()];
    let _ = access::read(address, &mut bytes);
    let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{} ({})", plait_frontend::disassemble(&bytes, address), hex.join(" "))
}
