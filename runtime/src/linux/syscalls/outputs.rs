//! Lets the kernel write into pages that plait has write-protected because they hold translated code.
//!
//! The kernel does not fault on such a page: it cuts the call short, sometimes after consuming the data. So known
//! outputs are released beforehand, and a call that fails all the same is repeated with every page released.

use std::ops::Range;

use super::{Argument, Signature, Syscall};
use crate::linux::guest_memory::read_words;
use crate::linux::{Errno, SyscallResult, Thread, kernel, pages};

/// No fixed-size result is larger.
const STRUCTURE_BYTES: u64 = 512;
const ELEMENT_BYTES: u64 = 32;
const MAX_VECTORS: u64 = libc::UIO_MAXIOV as u64;
/// Other threads may protect a page again before the repeated call reaches it.
const ATTEMPTS: usize = 8;

impl Thread {
    /// Releases the memory that `call` is known to write.
    pub fn release_outputs(&self, call: &Syscall) {
        let Some(signature) = Signature::of(call.number) else { return };
        let mut space = None;
        let mut release = |range: Range<u64>| {
            if range.start != 0 {
                space.get_or_insert_with(|| self.process.dispatcher().address_space()).release_for_write(range);
            }
        };
        for (index, kind) in signature.arguments().enumerate() {
            let address = call.args[index];
            let count = call.args.get(index + 1).copied().unwrap_or(0);
            match kind {
                Argument::OutStructure => release(pages(address, STRUCTURE_BYTES)),
                Argument::OutBytes => release(pages(address, count)),
                Argument::OutArray => release(pages(address, u64::from(count as u32) * ELEMENT_BYTES)),
                Argument::OutVectors => vectors(address, count, &mut release),
                Argument::OutMessages => {
                    let count = if call.number == libc::SYS_recvmmsg { count.min(MAX_VECTORS) } else { 1 };
                    for index in 0..count {
                        message(address.wrapping_add(64 * index), &mut release);
                    }
                }
                _ => {}
            }
        }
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

    /// The kernel is about to clear the word that others wait on for this thread's end.
    pub(super) fn release_cleared_word(&self) {
        let mut word = 0;
        let query = [libc::PR_GET_TID_ADDRESS as u64, kernel::output(&mut word)];
        if !self.process.dispatcher().protects_writable_pages() {
            return;
        }
        // SAFETY: the kernel fills exactly that word.
        if unsafe { kernel::call(libc::SYS_prctl, query) }.is_ok() {
            self.process.dispatcher().address_space().expect_changes_to_code(pages(word, 4));
        }
    }

    pub(super) fn retry_unprotected(&self, call: &Syscall) -> SyscallResult {
        let dispatcher = self.process.dispatcher();
        for _ in 0..ATTEMPTS {
            if !dispatcher.protects_writable_pages()
                || !dispatcher.address_space().release_for_write(pages(0, u64::MAX))
            {
                break;
            }
            match self.guarded(call.number, &call.args) {
                Err(Errno::FAULT) => {}
                outcome => return outcome,
            }
        }
        Err(Errno::FAULT)
    }
}

fn vectors(address: u64, count: u64, release: &mut impl FnMut(Range<u64>)) {
    let entries = (0..count.min(MAX_VECTORS)).map_while(|index| read_words(address.wrapping_add(16 * index)).ok());
    for [base, length] in entries {
        release(pages(base, length));
    }
}

fn message(address: u64, release: &mut impl FnMut(Range<u64>)) {
    if let Ok([name, name_length, data, count, control, control_length]) = read_words(address) {
        release(pages(address, 64));
        release(pages(name, u64::from(name_length as u32)));
        release(pages(control, control_length));
        vectors(data, count, release);
    }
}
