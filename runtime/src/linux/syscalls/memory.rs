//! The calls that change the address space, of which the dispatcher must hear before any thread runs stale code.

use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::MutexGuard;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::layout::InChild;
use super::{AddressLayout, Syscall};
use crate::dispatcher::AddressSpace;
use crate::linux::loader::descriptor_path;
use crate::linux::{
    END_OF_USER_SPACE, Errno, MappedFile, Process, SyscallResult, Thread, kernel, lock, page_ceiling, pages,
};

const PERMISSIONS: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const MADV_POPULATE_WRITE: i32 = 23;
const MADV_DONTNEED_LOCKED: i32 = 24;
const MADV_GUARD_INSTALL: i32 = 102;
const DISCARDING_ADVICE: [i32; 5] =
    [libc::MADV_DONTNEED, libc::MADV_FREE, libc::MADV_REMOVE, MADV_DONTNEED_LOCKED, MADV_GUARD_INSTALL];
const SHM_EXEC: i32 = 0o100000;

/// plait reads the code that it translates.
pub fn host_protection(protection: u64) -> u64 {
    if protection as i32 & PROT_EXEC != 0 { protection | PROT_READ as u64 } else { protection }
}

/// Makes a call that no signal interrupts.
fn at_once(call: &Syscall) -> SyscallResult {
    // SAFETY: as in `Thread::guarded`.
    unsafe { kernel::call(call.number, call.args) }
}

fn unmap(range: &Range<u64>) -> SyscallResult {
    at_once(&Syscall { number: libc::SYS_munmap, args: kernel::padded([range.start, range.end - range.start]) })
}

fn is_open_for_writing(descriptor: RawFd) -> bool {
    // SAFETY: the call has no effects.
    unsafe { libc::fcntl(descriptor, libc::F_GETFL) & libc::O_ACCMODE == libc::O_RDWR }
}

/// The pages that a call's first two arguments name, unless the kernel will refuse them.
fn named_pages(call: &Syscall) -> Option<Range<u64>> {
    let range = pages(call.args[0], call.args[1]);
    (range.start == call.args[0] && !range.is_empty() && range.end <= END_OF_USER_SPACE).then_some(range)
}

/// The same call on another range.
fn limited_to(range: &Range<u64>, call: &Syscall) -> Syscall {
    call.with(0, range.start).with(1, range.end - range.start)
}

/// Both records of the guest's memory, locked.
pub struct Mappings<'a> {
    layout: MutexGuard<'a, AddressLayout>,
    pub(super) space: AddressSpace<'a>,
}

impl Process {
    pub(in crate::linux) fn mappings(&self) -> Mappings<'_> {
        Mappings { layout: lock(&self.layout), space: self.dispatcher().address_space() }
    }
}

impl Mappings<'_> {
    pub fn add(&mut self, range: Range<u64>, protection: i32, shared: bool) {
        self.layout.owned.set(range.clone(), Some(InChild::Kept));
        self.space.mapped(range, protection, shared);
    }

    fn remove(&mut self, range: Range<u64>) {
        self.layout.owned.set(range.clone(), None);
        self.space.unmapped(range);
    }

    /// This is the child of a `fork`, which the kernel has denied some memory.
    pub(super) fn forked(&mut self) {
        self.space.forked();
        let denied: Vec<_> = self.layout.owned.within(0..u64::MAX).filter(|(_, fate)| *fate != InChild::Kept).collect();
        for (range, fate) in denied {
            if fate == InChild::Missing { self.remove(range) } else { self.space.changed(range) }
        }
    }

    /// Refuses a fixed mapping that would replace memory of plait's.
    fn check_replaceable(&self, range: Range<u64>) -> Result<(), Errno> {
        for hole in self.layout.holes(range) {
            let flags = libc::MAP_FIXED_NOREPLACE | libc::MAP_NORESERVE;
            match kernel::map_fresh(hole.start, hole.end - hole.start, libc::PROT_NONE, flags) {
                Ok(_) => _ = unmap(&hole),
                Err(Errno(libc::EEXIST)) => {
                    log::warn!(
                        "the guest asked for {:#x}..{:#x}, where plait has memory of its own",
                        hole.start,
                        hole.end
                    );
                    return Err(Errno(libc::ENOMEM));
                }
                Err(_) => {}
            }
        }
        Ok(())
    }
}

impl Thread {
    /// The real break is plait's heap, so the guest's is an ordinary mapping.
    pub(super) fn brk(&self, wanted: u64) -> u64 {
        let mut mappings = self.process.mappings();
        let heap = mappings.layout.heap.clone();
        let (old, new) = (page_ceiling(heap.end), page_ceiling(wanted));
        if new > old && kernel::map_fresh(old, new - old, PROT_READ | PROT_WRITE, 0).is_ok() {
            mappings.add(old..new, PROT_READ | PROT_WRITE, false);
        } else if new < old && wanted >= heap.start && unmap(&(new..old)).is_ok() {
            mappings.remove(new..old);
        } else if new != old || wanted < heap.start {
            return heap.end;
        }
        mappings.layout.heap.end = wanted;
        wanted
    }

    pub(super) fn mmap(&self, call: &Syscall) -> SyscallResult {
        let [hint, length, protection, flags, descriptor, offset] = call.args;
        let process = self.process;
        let flags = flags as i32;
        let mut call = call.with(2, host_protection(protection));
        let replaces = flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) == libc::MAP_FIXED;
        let is_anywhere = hint == 0 && flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | libc::MAP_32BIT) == 0;
        if is_anywhere && process.launch.deterministic {
            call.args[0] = lock(&process.layout).place(length);
        }
        // Filling a new mapping may take long, and other threads need not wait for that.
        let held = replaces.then(|| process.mappings());
        if let (Some(mappings), Some(range)) = (&held, named_pages(&call)) {
            mappings.check_replaceable(range)?;
        }
        let range = pages(at_once(&call)?, length);
        let mut mappings = held.unwrap_or_else(|| process.mappings());
        mappings.add(range.clone(), protection as i32 & PERMISSIONS, flags & libc::MAP_SHARED != 0);
        if flags & (libc::MAP_SHARED | libc::MAP_ANONYMOUS) == 0 && is_open_for_writing(descriptor as RawFd) {
            // A private mapping follows its file until it is written to.
            mappings.space.expect_changes(range.clone());
        }
        drop(mappings);

        if replaces {
            self.report_unmapped(&range);
        }
        if process.has_tools()
            && protection as i32 & PROT_EXEC != 0
            && flags & libc::MAP_ANONYMOUS == 0
            && let Ok(path) = std::fs::read_link(descriptor_path(&(descriptor as RawFd)))
        {
            process.dispatcher().forget_blocks(range.clone());
            let file = MappedFile { range: range.clone(), path, offset };
            process.notify(|tool| tool.file_mapped(process, &file));
        }
        Ok(range.start)
    }

    pub(super) fn munmap(&self, call: &Syscall) -> SyscallResult {
        let Some(range) = named_pages(call) else { return at_once(call) };
        let mut mappings = self.process.mappings();
        loop {
            let Some(run) = mappings.layout.owned_runs(range.clone()).next() else { break };
            // A mapping of huge pages is longer than the guest asked for.
            unmap(&run).or_else(|error| if error == Errno::INVALID { at_once(call) } else { Err(error) })?;
            mappings.remove(run);
        }
        mappings.layout.give_back(range.clone());
        drop(mappings);
        self.report_unmapped(&range);
        Ok(0)
    }

    pub(super) fn mprotect(&self, call: &Syscall) -> SyscallResult {
        let Some(mut range) = named_pages(call) else { return at_once(call) };
        let protection = call.args[2];
        let mut mappings = self.process.mappings();
        // The kernel changes the pages before the first hole, and then fails.
        let hole = mappings.layout.holes(range.clone()).next();
        range.end = hole.as_ref().map_or(range.end, |hole| hole.start);
        at_once(&limited_to(&range, call).with(2, host_protection(protection)))?;
        if protection as i32 & libc::PROT_GROWSDOWN != 0 && mappings.layout.stack.contains(&range.start) {
            range.start = mappings.layout.stack.start;
        }
        if !range.is_empty() {
            mappings.space.protected(range, protection as i32 & PERMISSIONS);
        }
        hole.map_or(Ok(0), |_| Err(Errno(libc::ENOMEM)))
    }

    pub(super) fn mremap(&self, call: &Syscall) -> SyscallResult {
        let [old_start, old_length, new_length, flags, target, _] = call.args;
        let old = pages(old_start, old_length);
        let mut call = *call;
        let mut mappings = self.process.mappings();
        if named_pages(&call).is_some() && mappings.layout.owned.get(old_start).is_none() {
            return Err(Errno::FAULT);
        }
        if flags as i32 & libc::MREMAP_FIXED != 0 {
            mappings.check_replaceable(pages(target, new_length))?;
        } else if flags == libc::MREMAP_MAYMOVE as u64 && new_length > old_length {
            let place = mappings.layout.place(new_length);
            if place != 0 && mappings.layout.owned_runs(pages(place, new_length)).next().is_none() {
                call = call.with(3, flags | libc::MREMAP_FIXED as u64).with(4, place);
            }
        }
        // Write protection splits the kernel's mapping, and would travel with it.
        mappings.space.release_for_write(old.clone());
        let new = pages(at_once(&call)?, new_length);
        mappings.space.moved(old.clone(), new.clone());
        let fate = mappings.layout.owned.get(old_start).unwrap_or_default();
        mappings.layout.owned.set(old.clone(), (flags as i32 & libc::MREMAP_DONTUNMAP != 0).then_some(fate));
        mappings.layout.owned.set(new.clone(), Some(fate));
        drop(mappings);
        self.report_unmapped(&if new.start == old.start { new.end.min(old.end)..old.end } else { old });
        Ok(new.start)
    }

    pub(super) fn madvise(&self, call: &Syscall) -> SyscallResult {
        let Some(range) = named_pages(call) else { return at_once(call) };
        let advice = call.args[2] as i32;
        let runs: Vec<_> = lock(&self.process.layout).owned_runs(range.clone()).collect();
        for run in &runs {
            if advice == MADV_POPULATE_WRITE {
                self.process.dispatcher().address_space().release_for_write(run.clone());
            }
            let outcome = at_once(&limited_to(run, call));
            if DISCARDING_ADVICE.contains(&advice) {
                self.process.dispatcher().address_space().changed(run.clone());
            }
            outcome?;
            if let Some(fate) = InChild::after(advice) {
                lock(&self.process.layout).owned.set(run.clone(), Some(fate));
            }
        }
        if runs.first() == Some(&range) { Ok(0) } else { at_once(&call.with(1, 0)).and(Err(Errno(libc::ENOMEM))) }
    }

    pub(super) fn shmat(&self, call: &Syscall) -> SyscallResult {
        const SIZE_WORD: usize = 6;
        let mut status = [0u64; 14];
        let query = kernel::padded([call.args[0], libc::IPC_STAT as u64, kernel::output(&mut status)]);
        at_once(&Syscall { number: libc::SYS_shmctl, args: query })?;
        let flags = call.args[2] as i32;
        let writable = if flags & libc::SHM_RDONLY == 0 { PROT_WRITE } else { 0 };
        let executable = if flags & SHM_EXEC != 0 { PROT_EXEC } else { 0 };

        let mut mappings = self.process.mappings();
        let range = pages(at_once(call)?, status[SIZE_WORD]);
        mappings.add(range.clone(), PROT_READ | writable | executable, true);
        mappings.layout.segments.push(range.clone());
        Ok(range.start)
    }

    pub(super) fn shmdt(&self, call: &Syscall) -> SyscallResult {
        let mut mappings = self.process.mappings();
        at_once(call)?;
        if let Some(index) = mappings.layout.segments.iter().rposition(|segment| segment.start == call.args[0]) {
            let segment = mappings.layout.segments.remove(index);
            mappings.remove(segment);
        }
        Ok(0)
    }

    /// A write to `/proc/self/mem` changes code whatever its protection.
    pub(super) fn write_perhaps_to_memory(&self, call: &Syscall) -> SyscallResult {
        let written = self.forward(call)?;
        let path = std::fs::read_link(descriptor_path(&(call.args[0] as RawFd))).unwrap_or_default();
        if path.starts_with(format!("/proc/{}", kernel::process_id())) && path.ends_with("mem") {
            let start = if matches!(call.number, libc::SYS_write | libc::SYS_writev) || call.args[3] == u64::MAX {
                let tell = kernel::padded([call.args[0], 0, libc::SEEK_CUR as u64]);
                at_once(&Syscall { number: libc::SYS_lseek, args: tell })?.wrapping_sub(written)
            } else {
                call.args[3]
            };
            self.process.dispatcher().address_space().changed(pages(start, written));
        }
        Ok(written)
    }

    fn report_unmapped(&self, range: &Range<u64>) {
        self.process.notify(|tool| tool.unmapped(self.process, range.clone()));
    }
}
