//! Reads and writes guest memory from Rust. A bad address gives a [`Fault`], provided that the process's fault handlers
//! call [`claim_fault`](crate::x86_64::signals::claim_fault).

pub use crate::x86_64::probes::{load, read, store, write};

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
    const BY_WRITE: u64 = 2;

    /// Whether a page's protection refused a write.
    pub fn is_refused_write(&self) -> bool {
        self.signal == libc::SIGSEGV && self.trap == Fault::PAGE_FAULT && self.error & Fault::BY_WRITE != 0
    }
}
