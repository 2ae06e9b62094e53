//! Gives the portable meaning of vector operations the guest's memory, and reports its exceptions as Linux would.

use plait_frontend::ir::Op;
use plait_frontend::state::Registers;
use plait_vector::{Exception, Memory, MemoryFault};

use crate::memory::PAGE;
use crate::memory::access::{self, Fault};

/// Carries out a vector operation as [`plait_vector::perform`] does. It may run under the guest's x87 state.
pub fn perform(op: &Op, regs: &mut Registers) -> Result<(), Fault> {
    const ILLEGAL_OPERAND: i32 = 2;
    const INVALID_OPCODE: u64 = 6;
    const SIMD_EXCEPTION: u64 = 19;
    let mut memory = GuestMemory::default();
    plait_vector::perform(op, regs, &mut memory).map_err(|exception| {
        let (signal, code, trap) = match exception {
            Exception::Memory => return memory.latest_fault,
            Exception::GeneralProtection => return Fault::GENERAL_PROTECTION,
            Exception::FloatingPoint => (libc::SIGFPE, signal_code(regs.float.mxcsr), SIMD_EXCEPTION),
            Exception::InvalidOpcode => (libc::SIGILL, ILLEGAL_OPERAND, INVALID_OPCODE),
        };
        Fault { signal, code, trap, ..Fault::default() }
    })
}

/// Linux names the gravest exception that is flagged and not masked.
fn signal_code(mxcsr: u32) -> i32 {
    // Invalid, division by zero, overflow, denormal or underflow, and inexact.
    const FLAGS_AND_CODES: [(u32, i32); 5] = [(0x01, 7), (0x04, 3), (0x08, 4), (0x12, 5), (0x20, 6)];
    let unmasked = mxcsr & !(mxcsr >> 7);
    FLAGS_AND_CODES.iter().find(|(flags, _)| unmasked & flags != 0).map_or(0, |&(_, code)| code)
}

#[derive(Default)]
struct GuestMemory {
    latest_fault: Fault,
}

impl GuestMemory {
    fn keep(&mut self, fault: Fault) -> MemoryFault {
        self.latest_fault = fault;
        MemoryFault
    }
}

impl Memory for GuestMemory {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), MemoryFault> {
        read(address, bytes).map_err(|fault| self.keep(fault))
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), MemoryFault> {
        write(address, bytes).map_err(|fault| self.keep(fault))
    }

    fn check_write(&mut self, address: u64, bytes: usize) -> Result<(), MemoryFault> {
        check_pages(address, bytes, access::check_write).map_err(|fault| self.keep(fault))
    }
}

/// Where the second page starts, if an access is in two.
fn second_page(address: u64, bytes: usize) -> Option<u64> {
    let in_first = PAGE - address % PAGE;
    (bytes as u64 > in_first).then(|| address.wrapping_add(in_first))
}

/// Tries each page of an access. An address that is not canonical is noticed before any page is looked up.
fn check_pages(address: u64, bytes: usize, check: fn(u64) -> Result<(), Fault>) -> Result<(), Fault> {
    let first = check(address);
    match second_page(address, bytes).map_or(Ok(()), check) {
        second @ Err(Fault::GENERAL_PROTECTION) => second,
        second => first.and(second),
    }
}

/// Accesses are as wide as they can be, up to 16 bytes, because programs rely on aligned ones being atomic.
#[inline]
fn read(address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
    if second_page(address, bytes.len()).is_some() {
        check_pages(address, bytes.len(), |address| access::load(address, 1).map(drop))?;
    }
    match bytes.len() {
        length @ (1 | 2 | 4 | 8) => {
            bytes.copy_from_slice(&access::load(address, length as u8)?.to_le_bytes()[..length])
        }
        16 | 32 | 64 => {
            for (index, block) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                access::load_block(address.wrapping_add(16 * index as u64), block)?;
            }
        }
        _ => access::read(address, bytes)?,
    }
    Ok(())
}

#[inline]
fn write(address: u64, bytes: &[u8]) -> Result<(), Fault> {
    if second_page(address, bytes.len()).is_some() {
        check_pages(address, bytes.len(), access::check_write)?;
    }
    // SAFETY: the guest has chosen the address.
    unsafe {
        match bytes.len() {
            length @ (1 | 2 | 4 | 8) => {
                let value = bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
                access::store_unchecked(address, length as u8, value)?;
            }
            16 | 32 | 64 => {
                for (index, block) in bytes.as_chunks().0.iter().enumerate() {
                    access::store_block(address.wrapping_add(16 * index as u64), block)?;
                }
            }
            _ => access::write_unchecked(address, bytes)?,
        }
    }
    Ok(())
}
