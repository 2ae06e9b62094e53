//! The stores that optimised code had put off when its thread stopped.
//!
//! They are made once the thread is back in the dispatcher, and not by the signal handler, which must not fault.

use plait_frontend::ir::Pending;
use plait_frontend::state::SunkStore;

use super::Cpu;
use crate::memory::access::{self, Fault};

impl Cpu {
    /// Makes the registers what they are before the instruction at `rip`, where `pending` writes were deferred.
    pub(crate) fn settle(&mut self, rip: u64, pending: &[Pending]) {
        self.regs.settle_at(rip, pending, |store| self.sunk_stores.push(store));
    }

    /// While it has, the thread may run no more code.
    pub(crate) fn has_sunk_stores(&self) -> bool {
        !self.sunk_stores.is_empty()
    }

    /// The guest has only just written near each of them. So one can fault only if another thread has since changed its
    /// page, and is made again if `is_writable_again` says that that was plait's doing.
    #[inline]
    pub(crate) fn complete_stores(&mut self, mut is_writable_again: impl FnMut(Fault) -> bool) {
        while let Some(SunkStore { address, bytes, value, .. }) = self.sunk_stores.pop() {
            // SAFETY: the guest has chosen the address.
            while unsafe { access::store_unchecked(address, bytes, value) }.is_err_and(&mut is_writable_again) {}
        }
    }
}
