//! The calls that leave the guest's mappings where they are, and may change what is in them or how it can change.

use std::ops::Range;
use std::os::fd::RawFd;

use super::layout::InChild;
use super::memory::{limited_to, named_pages};
use super::outputs::vectors;
use super::{Syscall, at_once};
use crate::dispatcher::Needs;
use crate::linux::loader::descriptor_path;
use crate::linux::{Errno, SyscallResult, Thread, kernel, lock, pages};

const MADV_POPULATE_WRITE: i32 = 23;
const MADV_DONTNEED_LOCKED: i32 = 24;
const MADV_GUARD_INSTALL: i32 = 102;
const DISCARDING_ADVICE: [i32; 5] =
    [libc::MADV_DONTNEED, libc::MADV_FREE, libc::MADV_REMOVE, MADV_DONTNEED_LOCKED, MADV_GUARD_INSTALL];

impl Thread {
    pub(super) fn madvise(&self, call: &Syscall) -> SyscallResult {
        let Some(range) = named_pages(call) else { return at_once(call) };
        let runs: Vec<_> = lock(&self.process.layout).owned_runs(range.clone()).collect();
        for run in &runs {
            self.advise(std::slice::from_ref(run), call.args[2] as i32, &limited_to(run, call))?;
        }
        if runs.first() == Some(&range) { Ok(0) } else { at_once(&call.with(1, 0)).and(Err(Errno(libc::ENOMEM))) }
    }

    /// The kernel takes advice that matters to plait only for the caller's own memory.
    pub(super) fn process_madvise(&self, call: &Syscall) -> SyscallResult {
        let [_, list, count, advice, ..] = call.args;
        let mut ranges = Vec::new();
        vectors(list, count, &mut |range| ranges.push(range));
        self.advise(&ranges, advice as i32, call)
    }

    fn advise(&self, ranges: &[Range<u64>], advice: i32, call: &Syscall) -> SyscallResult {
        let dispatcher = self.process.dispatcher();
        if advice == MADV_POPULATE_WRITE {
            for range in ranges {
                dispatcher.address_space().expect_changes_to_code(range.clone());
                dispatcher.address_space().release_for_write(range.clone());
            }
        }
        let outcome = at_once(call);
        for range in ranges {
            // A call that fails may have got part of the way.
            if DISCARDING_ADVICE.contains(&advice) {
                dispatcher.address_space().changed(range.clone());
            }
            if let (Some(fate), Ok(_)) = (InChild::after(advice), outcome) {
                lock(&self.process.layout).update(range.clone(), |attributes| attributes.in_child = fate);
            }
        }
        outcome
    }

    /// A sealed page keeps the protection that it has, so it must not have plait's.
    pub(super) fn mseal(&self, call: &Syscall) -> SyscallResult {
        if self.process.tools.driver().is_some_and(|driver| driver.needs().contains(Needs::PAGE_PROTECTION)) {
            return Err(Errno::NO_SUCH_CALL);
        }
        let Some(range) = named_pages(call) else { return at_once(call) };
        let mut mappings = self.process.mappings();
        if mappings.layout.holes(range.clone()).next().is_some() {
            return at_once(&call.with(1, 0)).and(Err(Errno(libc::ENOMEM)));
        }
        mappings.space.release_for_write(range);
        at_once(call)
    }

    pub(super) fn remap_file_pages(&self, call: &Syscall) -> SyscallResult {
        let mut space = self.process.dispatcher().address_space();
        let outcome = at_once(call);
        space.changed(pages(call.args[0], call.args[1]));
        outcome
    }

    /// A write to `/proc/self/mem` changes code whatever its protection.
    pub(super) fn write_perhaps_to_memory(&self, call: &Syscall) -> SyscallResult {
        let written = self.forward(call)?;
        let path = std::fs::read_link(descriptor_path(&(call.args[0] as RawFd))).unwrap_or_default();
        if path.starts_with(format!("/proc/{}", kernel::process_id())) && path.ends_with("mem") {
            let start = if matches!(call.number, libc::SYS_write | libc::SYS_writev) || call.args[3] == u64::MAX {
                // SAFETY: the call has no effects.
                let end = unsafe { kernel::call(libc::SYS_lseek, [call.args[0], 0, libc::SEEK_CUR as u64]) };
                end.map(|end| end.wrapping_sub(written))
            } else {
                Ok(call.args[3])
            };
            self.process.dispatcher().address_space().changed(start.map_or(0..u64::MAX, |start| pages(start, written)));
        }
        Ok(written)
    }
}
