//! Gives a driver that write-protects guest memory the first look at each refused write.

use std::sync::OnceLock;

use crate::host::fault_cause;
use crate::memory::access::Fault;

type AllowWrite = Box<dyn Fn(u64) -> bool + Send + Sync>;

static ALLOW_WRITE: OnceLock<AllowWrite> = OnceLock::new();

/// Only the first call in a process counts.
pub fn on_refused_write(allow: impl Fn(u64) -> bool + Send + Sync + 'static) {
    ALLOW_WRITE.get_or_init(|| Box::new(allow));
}

/// Whether the signal is for a write that has now been allowed.
pub(super) fn claim(signal: i32, address: u64, context: &libc::ucontext_t) -> bool {
    ALLOW_WRITE.get().is_some_and(|allow| {
        let (trap, error) = fault_cause(context);
        Fault { signal, code: 0, address, trap, error }.is_refused_write() && allow(address)
    })
}
