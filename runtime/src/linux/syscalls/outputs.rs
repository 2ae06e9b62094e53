//! Lets the kernel write into pages that plait would write-protect because they hold translated code.
//!
//! The kernel does not fault on such a page: it cuts the call short, often after consuming the data. So a call's outputs
//! are released beforehand, and stay so until it is over. Only a call that has outputs which plait does not know is
//! repeated if it fails, with every page released.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU64};

use libc::*;

use super::{Argument, SYS_IO_PGETEVENTS, Signature, Syscall};
use crate::dispatcher::{Dispatcher, KernelWrites};
use crate::linux::guest_memory::read_words;
use crate::linux::{Errno, PAGE, SyscallResult, Thread, pages};

/// No fixed-size result is larger.
const STRUCTURE_BYTES: u64 = 512;
const ELEMENT_BYTES: u64 = 32;
const MESSAGE_BYTES: u64 = 64;
const MAX_VECTORS: u64 = UIO_MAXIOV as u64;

/// What these write depends on a request, or has a size that their signature does not give.
#[rustfmt::skip]
const HAVE_UNKNOWN_OUTPUTS: [i64; 31] = [
    SYS_bpf, SYS_fcntl, SYS_futex, SYS_get_mempolicy, SYS_getgroups, SYS_getsockopt, SYS_io_cancel, SYS_io_submit,
    SYS_io_uring_enter, SYS_io_uring_register, SYS_ioctl, SYS_keyctl, SYS_mincore, SYS_modify_ldt, SYS_move_pages,
    SYS_perf_event_open, SYS_prctl, SYS_pselect6, SYS_ptrace, SYS_quotactl, SYS_quotactl_fd, SYS_sched_getaffinity,
    SYS_sched_getattr, SYS_sched_setattr, SYS_seccomp, SYS_select, SYS_semctl, SYS_set_thread_area, SYS_sysfs,
    SYS_LSM_GET_SELF_ATTR, SYS_LSM_LIST_MODULES,
];
const SYS_LSM_GET_SELF_ATTR: i64 = 459;
const SYS_LSM_LIST_MODULES: i64 = 461;

/// The call that a thread is in, for other threads to see.
pub struct CurrentCall {
    number: AtomicI64,
    args: [AtomicU64; 6],
}

impl CurrentCall {
    const NONE: i64 = i64::MIN;
    const WRITES_ANYWHERE: i64 = i64::MAX;

    pub fn new() -> Arc<CurrentCall> {
        Arc::new(CurrentCall { number: AtomicI64::new(CurrentCall::NONE), args: Default::default() })
    }

    fn begin(&self, call: &Syscall) {
        for (slot, value) in self.args.iter().zip(call.args) {
            slot.store(value, Relaxed);
        }
        self.number.store(call.number, SeqCst);
    }

    /// Calls `make`, with all that `call` writes open to the kernel.
    #[inline]
    pub(super) fn with_outputs_writable(
        &self,
        call: &Syscall,
        dispatcher: &Dispatcher,
        make: impl Fn() -> SyscallResult,
    ) -> SyscallResult {
        self.begin(call);
        if dispatcher.protects_writable_pages() {
            release_outputs(call, dispatcher);
        }
        let mut outcome = make();
        if outcome == Err(Errno::FAULT)
            && dispatcher.protects_writable_pages()
            && (HAVE_UNKNOWN_OUTPUTS.contains(&call.number) || Signature::of(call.number).is_none())
        {
            self.number.store(CurrentCall::WRITES_ANYWHERE, SeqCst);
            dispatcher.address_space().release_for_write(pages(0, u64::MAX));
            outcome = make();
        }
        self.number.store(CurrentCall::NONE, Release);
        outcome
    }
}

fn release_outputs(call: &Syscall, dispatcher: &Dispatcher) {
    let mut space = None;
    known_outputs(call, &mut |range| {
        if range.start >= PAGE && dispatcher.may_protect(&range) {
            space.get_or_insert_with(|| dispatcher.address_space()).release_for_write(range);
        }
    });
}

impl KernelWrites for CurrentCall {
    fn may_write(&self, range: &Range<u64>) -> bool {
        let call =
            Syscall { number: self.number.load(SeqCst), args: self.args.each_ref().map(|arg| arg.load(Relaxed)) };
        let mut overlaps = call.number == CurrentCall::WRITES_ANYWHERE;
        known_outputs(&call, &mut |output| overlaps |= output.start < range.end && range.start < output.end);
        overlaps
    }
}

impl Thread {
    /// From now on, the dispatcher protects no page that one of this thread's calls is about to write.
    pub(in crate::linux) fn announce_calls(&self) {
        self.process.dispatcher().address_space().add_writer(Arc::downgrade(&self.current_call) as _);
    }

    /// Releases the memory that `call` is known to write.
    pub fn release_outputs(&self, call: &Syscall) {
        release_outputs(call, self.process.dispatcher());
    }

    /// `io_submit`, whose reads may go on after it has returned.
    pub(super) fn submit_reads(&self, call: &Syscall) -> SyscallResult {
        const READ: u16 = 0;
        const READ_VECTORS: u16 = 7;
        let [_, count, list, ..] = call.args;
        let mut space = self.process.dispatcher().address_space();
        let mut expect = |range| space.expect_changes_to_code(range);
        let request = |index| read_words(list.wrapping_add(8 * index)).and_then(|[request]| read_words(request)).ok();
        for [_, _, operation, buffer, length] in (0..count).map_while(request) {
            match operation as u16 {
                READ => expect(pages(buffer, length)),
                READ_VECTORS => vectors(buffer, length, &mut expect),
                _ => {}
            }
        }
        drop(space);
        self.forward(call)
    }
}

fn bytes(address: u64, count: u64) -> Range<u64> {
    address..address.saturating_add(count)
}

#[allow(non_upper_case_globals)]
fn known_outputs(call: &Syscall, visit: &mut impl FnMut(Range<u64>)) {
    let Some(signature) = Signature::of(call.number) else { return };
    let elements = |count: u64, bytes: u64| u64::from(count as u32) * bytes;
    for (index, kind) in signature.arguments().enumerate() {
        let address = call.args[index];
        let count = call.args.get(index + 1).copied().unwrap_or(0);
        match (kind, call.number) {
            (Argument::OutStructure, SYS_io_getevents | SYS_IO_PGETEVENTS) => {
                visit(bytes(address, elements(call.args[2], ELEMENT_BYTES)))
            }
            (Argument::OutStructure, SYS_sendmmsg) => visit(bytes(address, elements(count, MESSAGE_BYTES))),
            (Argument::OutStructure, _) => visit(bytes(address, STRUCTURE_BYTES)),
            (Argument::OutBytes, _) => visit(bytes(address, count)),
            (Argument::OutArray, _) => visit(bytes(address, elements(count.max(1), ELEMENT_BYTES))),
            (Argument::OutVectors, _) => vectors(address, count, visit),
            (Argument::OutMessages, SYS_recvmmsg) => {
                for index in 0..count.min(MAX_VECTORS) {
                    message(address.wrapping_add(MESSAGE_BYTES * index), visit);
                }
            }
            (Argument::OutMessages, _) => message(address, visit),
            _ => {}
        }
    }
}

/// Visits the pages of each `iovec`.
pub(super) fn vectors(address: u64, count: u64, visit: &mut impl FnMut(Range<u64>)) {
    let entries = (0..count.min(MAX_VECTORS)).map_while(|index| read_words(address.wrapping_add(16 * index)).ok());
    for [base, length] in entries {
        visit(pages(base, length));
    }
}

fn message(address: u64, visit: &mut impl FnMut(Range<u64>)) {
    if let Ok([name, name_length, data, count, control, control_length]) = read_words(address) {
        visit(bytes(address, MESSAGE_BYTES));
        visit(bytes(name, u64::from(name_length as u32)));
        visit(bytes(control, control_length));
        vectors(data, count, visit);
    }
}
