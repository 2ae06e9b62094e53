//! Gives a tool that write-protects guest memory the first look at each refused write.

use std::sync::OnceLock;

use super::access::Fault;
use crate::x86_64::signals::fault_cause;

type Watcher = Box<dyn Fn(u64) -> bool + Send + Sync>;

static WATCHER: OnceLock<Watcher> = OnceLock::new();

/// `watcher` runs in a signal handler, with the address. If it says that it has allowed the write, that is tried again,
/// and the engine never knows. Only the first watcher in a process counts.
pub fn watch_writes(watcher: impl Fn(u64) -> bool + Send + Sync + 'static) {
    WATCHER.get_or_init(|| Box::new(watcher));
}

pub(crate) fn claims(signal: i32, address: u64, context: &libc::ucontext_t) -> bool {
    WATCHER.get().is_some_and(|watcher| {
        let (trap, error) = fault_cause(context);
        Fault { signal, code: 0, address, trap, error }.is_refused_write() && watcher(address)
    })
}
