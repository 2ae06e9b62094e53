//! Reads and writes guest memory from Rust. A bad address gives a [`Fault`], provided that the process's fault handlers
//! call [`claim_fault`](crate::host::claim_fault).
//!
//! The accesses themselves are *probes*, which the host back end writes in assembly.

#[allow(deprecated)]
pub use crate::compat::access::*;

/// A fault, as the host's kernel reported it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fault {
    pub signal: i32,
    /// `si_code`.
    pub code: i32,
    /// `si_addr`.
    pub address: u64,
    /// The processor's exception vector and error code.
    pub trap: u64,
    pub error: u64,
}

impl Fault {
    pub(crate) const PAGE_FAULT: u64 = 14;
    pub(crate) const GENERAL_PROTECTION: Fault =
        Fault { signal: libc::SIGSEGV, code: libc::SI_KERNEL, address: 0, trap: 13, error: 0 };
    const BY_WRITE: u64 = 2;

    /// Whether a page's protection refused a write.
    pub fn is_refused_write(&self) -> bool {
        self.signal == libc::SIGSEGV && self.trap == Fault::PAGE_FAULT && self.error & Fault::BY_WRITE != 0
    }
}

/// What a probe returns, in two registers. After a fault they hold its address and the rest of it.
#[repr(C)]
pub(crate) struct ProbeResult {
    pub value: u64,
    pub failure: u64,
}

unsafe extern "C" {
    fn plait_probe_load(address: u64, bytes: u8) -> ProbeResult;
    fn plait_probe_store(address: u64, bytes: u8, value: u64) -> ProbeResult;
    fn plait_probe_copy(to: u64, from: u64, bytes: usize) -> ProbeResult;
    fn plait_probe_copy_block(to: u64, from: u64) -> ProbeResult;
    fn plait_probe_touch(address: u64) -> ProbeResult;
}

impl ProbeResult {
    pub fn failed(fault: Fault) -> ProbeResult {
        let failure = fault.signal as u64 | u64::from(fault.code as u8) << 8 | fault.trap << 16 | fault.error << 32;
        ProbeResult { value: fault.address, failure }
    }

    #[inline]
    fn unpack(self) -> Result<u64, Fault> {
        let [signal, code, trap, ..] = self.failure.to_le_bytes();
        if signal == 0 {
            return Ok(self.value);
        }
        Err(Fault {
            signal: signal.into(),
            code: code.into(),
            address: self.value,
            trap: trap.into(),
            error: self.failure >> 32,
        })
    }
}

/// Reads 1, 2, 4 or 8 bytes in one access.
#[inline]
pub fn load(address: u64, bytes: u8) -> Result<u64, Fault> {
    // SAFETY: a bad address faults, and the handler turns that into a return value.
    unsafe { plait_probe_load(address, bytes) }.unpack()
}

pub fn read(address: u64, buffer: &mut [u8]) -> Result<(), Fault> {
    // SAFETY: as for `load`; only `buffer` is written.
    unsafe { plait_probe_copy(buffer.as_mut_ptr() as u64, address, buffer.len()) }.unpack().map(drop)
}

/// Writes 1, 2, 4 or 8 bytes in one access. [`Process::write_memory`](crate::linux::Process::write_memory) is the safe way.
///
/// # Safety
/// No Rust value may lie there. That is taken to hold for any address that the guest has chosen: it shares our address
/// space and is trusted with it, as any native code would be.
#[inline]
pub unsafe fn store_unchecked(address: u64, bytes: u8, value: u64) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a bad address faults as for `load`.
    unsafe { plait_probe_store(address, bytes, value) }.unpack().map(drop)
}

/// The bytes before a fault may have been written.
///
/// # Safety
/// As for [`store_unchecked`].
pub unsafe fn write_unchecked(address: u64, bytes: &[u8]) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a bad address faults as for `load`.
    unsafe { plait_probe_copy(address, bytes.as_ptr() as u64, bytes.len()) }.unpack().map(drop)
}

/// Reads 16 bytes in one access.
#[inline]
pub(crate) fn load_block(address: u64, block: &mut [u8; 16]) -> Result<(), Fault> {
    // SAFETY: as for `load`; only `block` is written.
    unsafe { plait_probe_copy_block(block.as_mut_ptr() as u64, address) }.unpack().map(drop)
}

/// Writes 16 bytes in one access.
///
/// # Safety
/// As for [`store_unchecked`].
#[inline]
pub(crate) unsafe fn store_block(address: u64, block: &[u8; 16]) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a bad address faults as for `load`.
    unsafe { plait_probe_copy_block(address, block.as_ptr() as u64) }.unpack().map(drop)
}

/// Gives the fault that writing this byte would.
pub(crate) fn check_write(address: u64) -> Result<(), Fault> {
    // SAFETY: the byte keeps its value, atomically, and a bad address faults as for `load`.
    unsafe { plait_probe_touch(address) }.unpack().map(drop)
}
