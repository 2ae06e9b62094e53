//! The calls that change the address space, of which the engine must hear before any thread runs stale code.

use std::ops::Range;
use std::os::fd::RawFd;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::Syscall;
use crate::linux::loader::descriptor_path;
use crate::linux::{Errno, MappedFile, Outcome, PAGE, Thread, kernel, lock, page_ceiling, pages};

const PERMISSIONS: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const MADV_POPULATE_WRITE: i32 = 23;
const MADV_DONTNEED_LOCKED: i32 = 24;
const MADV_GUARD_INSTALL: i32 = 102;
const SHM_EXEC: i32 = 0o100000;

/// plait reads the code that it translates.
pub fn host_protection(protection: u64) -> u64 {
    if protection as i32 & PROT_EXEC != 0 { protection | PROT_READ as u64 } else { protection }
}

/// Makes a call that does not wait, so can be made under a lock.
fn at_once(call: &Syscall) -> Outcome {
    // SAFETY: as in `Thread::guarded`.
    unsafe { kernel::call(call.number, call.args) }
}

impl Thread {
    /// The real break is plait's heap, so the guest's is an ordinary mapping.
    pub(super) fn brk(&self, wanted: u64) -> u64 {
        let mut layout = lock(&self.process.layout);
        if wanted < layout.heap.start {
            return layout.heap.end;
        }
        let (old, new) = (page_ceiling(layout.heap.end), page_ceiling(wanted));
        let mut space = self.process.engine.address_space();
        if new > old {
            if kernel::map_fresh(old, new - old, PROT_READ | PROT_WRITE, 0).is_err() {
                return layout.heap.end;
            }
            space.mapped(old..new, PROT_READ | PROT_WRITE, false);
        } else if new < old {
            if at_once(&Syscall { number: libc::SYS_munmap, args: kernel::padded([new, old - new]) }).is_err() {
                return layout.heap.end;
            }
            space.unmapped(new..old);
        }
        layout.heap.end = wanted;
        wanted
    }

    pub(super) fn mmap(&self, call: &Syscall) -> Outcome {
        let [hint, length, protection, flags, descriptor, offset] = call.args;
        let (process, flags) = (self.process, flags as i32);
        let mut call = call.with(2, host_protection(protection));
        let is_anywhere = hint == 0 && flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | libc::MAP_32BIT) == 0;
        if is_anywhere && process.launch.deterministic {
            call.args[0] = lock(&process.layout).place(length);
        }
        let mut space = process.engine.address_space();
        let range = pages(at_once(&call)?, length);
        space.mapped(range.clone(), protection as i32 & PERMISSIONS, flags & libc::MAP_SHARED != 0);
        drop(space);

        if flags & libc::MAP_FIXED != 0 {
            self.report_unmapped(&range);
        }
        if process.is_observed()
            && protection as i32 & PROT_EXEC != 0
            && flags & libc::MAP_ANONYMOUS == 0
            && let Ok(path) = std::fs::read_link(descriptor_path(&(descriptor as RawFd)))
        {
            let file = MappedFile { range: range.clone(), path, offset };
            process.notify(|observer| observer.file_mapped(process, &file));
        }
        Ok(range.start)
    }

    pub(super) fn munmap(&self, call: &Syscall) -> Outcome {
        let range = pages(call.args[0], call.args[1]);
        let mut space = self.process.engine.address_space();
        at_once(call)?;
        space.unmapped(range.clone());
        drop(space);
        self.report_unmapped(&range);
        if self.process.launch.deterministic {
            lock(&self.process.layout).give_back(range);
        }
        Ok(0)
    }

    pub(super) fn mprotect(&self, call: &Syscall) -> Outcome {
        let [start, length, protection, ..] = call.args;
        let mut range = pages(start, length);
        if protection as i32 & libc::PROT_GROWSDOWN != 0 {
            let stack = &lock(&self.process.layout).stack;
            if stack.contains(&start) {
                range.start = stack.start;
            }
        }
        let mut space = self.process.engine.address_space();
        let outcome = at_once(&call.with(2, host_protection(protection)));
        match outcome {
            Ok(_) => {}
            // The kernel has changed the pages before the first hole.
            Err(Errno(libc::ENOMEM)) if start.checked_add(length).is_some() && first_hole(&range) < range.end => {
                range.end = first_hole(&range)
            }
            Err(_) => return outcome,
        }
        if !range.is_empty() {
            space.protected(range, protection as i32 & PERMISSIONS);
        }
        outcome
    }

    pub(super) fn mremap(&self, call: &Syscall) -> Outcome {
        let [old_start, old_length, new_length, flags, ..] = call.args;
        let old = pages(old_start, old_length);
        let mut call = *call;
        if self.process.launch.deterministic && flags == libc::MREMAP_MAYMOVE as u64 && new_length > old_length {
            let place = lock(&self.process.layout).place(new_length);
            if place != 0 && kernel::map_fresh(place, new_length, libc::PROT_NONE, 0).is_ok() {
                call = call.with(3, flags | libc::MREMAP_FIXED as u64).with(4, place);
            }
        }
        let mut space = self.process.engine.address_space();
        // Write protection splits the kernel's mapping, and would travel with it.
        space.release_for_write(old.clone());
        let new = pages(at_once(&call)?, new_length);
        space.moved(old.clone(), new.clone());
        drop(space);
        self.report_unmapped(&if new.start == old.start { new.end.min(old.end)..old.end } else { old });
        Ok(new.start)
    }

    pub(super) fn madvise(&self, call: &Syscall) -> Outcome {
        let range = pages(call.args[0], call.args[1]);
        match call.args[2] as i32 {
            libc::MADV_DONTNEED | libc::MADV_FREE | libc::MADV_REMOVE | MADV_DONTNEED_LOCKED | MADV_GUARD_INSTALL => {
                let mut space = self.process.engine.address_space();
                let outcome = at_once(call);
                space.changed(range);
                outcome
            }
            MADV_POPULATE_WRITE => {
                self.process.engine.address_space().release_for_write(range);
                self.forward(call)
            }
            _ => self.forward(call),
        }
    }

    pub(super) fn shmat(&self, call: &Syscall) -> Outcome {
        const SIZE_WORD: usize = 6;
        let mut status = [0u64; 14];
        let query = kernel::padded([call.args[0], libc::IPC_STAT as u64, kernel::output(&mut status)]);
        at_once(&Syscall { number: libc::SYS_shmctl, args: query })?;
        let flags = call.args[2] as i32;
        let writable = if flags & libc::SHM_RDONLY == 0 { PROT_WRITE } else { 0 };
        let executable = if flags & SHM_EXEC != 0 { PROT_EXEC } else { 0 };

        let mut layout = lock(&self.process.layout);
        let mut space = self.process.engine.address_space();
        let range = pages(at_once(call)?, status[SIZE_WORD]);
        space.mapped(range.clone(), PROT_READ | writable | executable, true);
        layout.segments.push(range.clone());
        Ok(range.start)
    }

    pub(super) fn shmdt(&self, call: &Syscall) -> Outcome {
        let mut layout = lock(&self.process.layout);
        let mut space = self.process.engine.address_space();
        at_once(call)?;
        if let Some(index) = layout.segments.iter().rposition(|segment| segment.start == call.args[0]) {
            space.unmapped(layout.segments.remove(index));
        }
        Ok(0)
    }

    /// A write to `/proc/self/mem` changes code whatever its protection.
    pub(super) fn write_perhaps_to_memory(&self, call: &Syscall) -> Outcome {
        let written = self.forward(call)?;
        let path = std::fs::read_link(descriptor_path(&(call.args[0] as RawFd))).unwrap_or_default();
        if path.starts_with(format!("/proc/{}", kernel::process_id())) && path.ends_with("mem") {
            let start = if matches!(call.number, libc::SYS_write | libc::SYS_writev) || call.args[3] == u64::MAX {
                let tell = kernel::padded([call.args[0], 0, libc::SEEK_CUR as u64]);
                at_once(&Syscall { number: libc::SYS_lseek, args: tell })?.wrapping_sub(written)
            } else {
                call.args[3]
            };
            self.process.engine.address_space().changed(pages(start, written));
        }
        Ok(written)
    }

    fn report_unmapped(&self, range: &Range<u64>) {
        self.process.notify(|observer| observer.unmapped(self.process, range.clone()));
    }
}

/// The first unmapped address in `range`, or its end.
fn first_hole(range: &Range<u64>) -> u64 {
    let is_mapped_up_to = |end: u64| {
        let args = kernel::padded([range.start, end - range.start, libc::MS_ASYNC as u64]);
        at_once(&Syscall { number: libc::SYS_msync, args }).is_ok()
    };
    let (mut mapped, mut limit) = (range.start, range.end);
    while mapped < limit {
        let middle = page_ceiling(mapped + (limit - mapped) / 2);
        if is_mapped_up_to(middle) { mapped = middle } else { limit = middle - PAGE }
    }
    mapped
}
