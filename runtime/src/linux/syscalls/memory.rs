//! The calls that change the address space, of which the dispatcher must hear before any thread runs stale code.

use std::ops::Range;
use std::os::fd::RawFd;

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_SHARED, PROT_EXEC, PROT_READ, PROT_WRITE};

use super::layout::Attributes;
use super::mappings::{Mappings, extend_heap};
use super::{Syscall, at_once};
use crate::linux::loader::descriptor_path;
use crate::linux::{
    END_OF_USER_SPACE, Errno, MappedFile, PAGE, SyscallResult, Thread, kernel, lock, page_ceiling, pages,
};
use crate::memory::HUGE_PAGE;

const PERMISSIONS: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const SHM_EXEC: i32 = 0o100000;

/// plait reads the code that it translates.
pub fn host_protection(protection: u64) -> u64 {
    if protection as i32 & PROT_EXEC != 0 { protection | PROT_READ as u64 } else { protection }
}

fn unmap(range: &Range<u64>) -> SyscallResult {
    at_once(&Syscall { number: libc::SYS_munmap, args: kernel::padded([range.start, range.end - range.start]) })
}

/// The pages that a call's first two arguments name, unless the kernel will refuse them.
pub(super) fn named_pages(call: &Syscall) -> Option<Range<u64>> {
    let range = pages(call.args[0], call.args[1]);
    (range.start == call.args[0] && !range.is_empty() && range.end <= END_OF_USER_SPACE).then_some(range)
}

/// The same call on another range.
pub(super) fn limited_to(range: &Range<u64>, call: &Syscall) -> Syscall {
    call.with(0, range.start).with(1, range.end - range.start)
}

/// The size of the pages that an `mmap` with these flags asks for.
fn page_size(flags: i32) -> u64 {
    match flags >> libc::MAP_HUGE_SHIFT & libc::MAP_HUGE_MASK {
        _ if flags & libc::MAP_HUGETLB == 0 => PAGE,
        0 => HUGE_PAGE,
        bits => 1 << bits,
    }
}

impl Thread {
    /// The real break is plait's heap, so the guest's is an ordinary mapping.
    pub(super) fn brk(&self, wanted: u64) -> u64 {
        let mut mappings = self.process.mappings();
        let heap = mappings.layout.heap.clone();
        let (old, new) = (page_ceiling(heap.end), page_ceiling(wanted));
        if new > old && extend_heap(&(old..new)).is_ok() {
            mappings.add(old..new, Attributes::private(PROT_READ | PROT_WRITE));
        } else if new < old && wanted >= heap.start && unmap(&(new..old)).is_ok() {
            mappings.remove(new..old);
        } else if new != old || wanted < heap.start {
            return heap.end;
        }
        mappings.layout.heap.end = wanted;
        wanted
    }

    pub(super) fn mmap(&self, call: &Syscall) -> SyscallResult {
        let [_, length, protection, flags, descriptor, offset] = call.args;
        let process = self.process;
        let (flags, descriptor) = (flags as i32, descriptor as RawFd);
        let call = call.with(2, host_protection(protection));
        let length = length.checked_next_multiple_of(page_size(flags)).unwrap_or(length);
        let replaces = flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) == MAP_FIXED;
        let (start, mut mappings) = if replaces {
            let mut mappings = process.mappings();
            (mappings.replace(named_pages(&call), &call)?, mappings)
        } else {
            // Filling a new mapping may take long, and other threads need not wait for that.
            (self.map_library(&call, length).map_or_else(|| self.map_in_hole(&call, length), Ok)?, process.mappings())
        };
        let range = pages(start, length);
        let attributes = Attributes {
            is_shared: flags & MAP_SHARED != 0,
            grows_down: flags & libc::MAP_GROWSDOWN != 0,
            ..Attributes::private(protection as i32 & PERMISSIONS)
        };
        mappings.add(range.clone(), attributes);
        let mut loaded = None;
        if flags & (MAP_SHARED | MAP_ANONYMOUS) == 0 && self.file_may_change(descriptor, flags) {
            // A private mapping follows its file until it is written to.
            mappings.space.expect_changes(range.clone());
        } else if flags & (MAP_SHARED | MAP_ANONYMOUS) == 0
            && attributes.protection == PROT_READ | PROT_EXEC
            && let Some(library) = process.library_with_text(&range, descriptor, offset)
        {
            loaded = library.attach(&mut mappings.space);
        }
        drop(mappings);

        if replaces {
            self.report_unmapped(&range);
        }
        if process.has_tools()
            && protection as i32 & PROT_EXEC != 0
            && flags & MAP_ANONYMOUS == 0
            && let Ok(path) = std::fs::read_link(descriptor_path(&descriptor))
        {
            process.dispatcher().forget_blocks(range.clone());
            let file = MappedFile { range: range.clone(), path, offset };
            process.notify(|tool| tool.file_mapped(process, &file));
        }
        loaded.iter().for_each(|blocks| process.report_loaded(blocks));
        Ok(range.start)
    }

    /// Makes the `mmap` with which the dynamic linker places a library, and leaves room for its cached code. None for any
    /// other, or if it fails.
    fn map_library(&self, call: &Syscall, length: u64) -> Option<u64> {
        const FLAGS: u64 = (libc::MAP_PRIVATE | libc::MAP_DENYWRITE) as u64;
        let [0, _, _, FLAGS, descriptor, 0] = call.args else { return None };
        self.process.place_library(descriptor as RawFd, |room_below, layout| {
            if room_below == 0 {
                // This is where `map_in_hole` would put it.
                let Some(place) = layout.place(length, PAGE) else { return at_once(call).ok() };
                return self.map_at(place, call).inspect_err(|_| layout.cancel_place(pages(place, length))).ok();
            }
            let padded = room_below.checked_add(length)?;
            let room = kernel::map_fresh(layout.place(padded, PAGE).unwrap_or(0), padded, libc::PROT_NONE, 0).ok()?;
            let start = room + room_below;
            let outcome = at_once(&call.with(0, start).with(3, FLAGS | MAP_FIXED as u64));
            if let Err(error) = unmap(&(room..if outcome.is_ok() { start } else { start + length })) {
                log::debug!("cannot free the room below a library: {error}");
            }
            outcome.ok()
        })
    }

    /// An `mmap` that replaces nothing. In a deterministic run, plait chooses the place where the kernel would.
    fn map_in_hole(&self, call: &Syscall, length: u64) -> SyscallResult {
        let [hint, _, _, flags, ..] = call.args;
        let flags = flags as i32;
        if !self.process.launch.deterministic || flags & (MAP_FIXED_NOREPLACE | libc::MAP_32BIT) != 0 {
            return at_once(call);
        }
        let suits_huge_pages =
            flags & (MAP_ANONYMOUS | MAP_SHARED) == MAP_ANONYMOUS && length.is_multiple_of(HUGE_PAGE);
        let alignment = page_size(flags).max(if suits_huge_pages { HUGE_PAGE } else { PAGE });
        let mut layout = lock(&self.process.layout);
        let has_free_hint = hint != 0 && layout.parts(pages(hint, length)).next().is_none();
        let place = if has_free_hint || length == 0 { None } else { layout.place(length, alignment) };
        drop(layout);
        let Some(place) = place else { return at_once(call) };
        self.map_at(place, call).or_else(|error| {
            lock(&self.process.layout).cancel_place(pages(place, length));
            // Some files, such as an io_uring, take no hint.
            if error == Errno::INVALID { at_once(call) } else { Err(error) }
        })
    }

    /// The kernel passes over a mere hint for a large file unless there is room to align that to a huge page.
    fn map_at(&self, place: u64, call: &Syscall) -> SyscallResult {
        let (hinted, flags) = (call.with(0, place), call.args[3]);
        if flags as i32 & MAP_ANONYMOUS != 0 || self.process.is_filtered() {
            return at_once(&hinted);
        }
        at_once(&hinted.with(3, flags | MAP_FIXED_NOREPLACE as u64)).or_else(|_| at_once(&hinted))
    }

    fn file_may_change(&self, descriptor: RawFd, flags: i32) -> bool {
        if self.process.is_filtered() {
            // The dynamic linker says so for a library.
            return flags & libc::MAP_DENYWRITE == 0;
        }
        // SAFETY: the call has no effects.
        let mode = unsafe { kernel::call(libc::SYS_fcntl, [descriptor as u64, libc::F_GETFL as u64]) };
        !mode.is_ok_and(|mode| mode as i32 & libc::O_ACCMODE == libc::O_RDONLY)
    }

    pub(super) fn munmap(&self, call: &Syscall) -> SyscallResult {
        let Some(range) = named_pages(call) else { return at_once(call) };
        let mut mappings = self.process.mappings();
        loop {
            let Some(run) = mappings.layout.owned_runs(range.clone()).next() else { break };
            // A mapping of a file of huge pages is longer than the guest asked for.
            unmap(&run).or_else(|error| if error == Errno::INVALID { at_once(call) } else { Err(error) })?;
            mappings.remove(run);
        }
        drop(mappings);
        self.report_unmapped(&range);
        Ok(0)
    }

    pub(super) fn mprotect(&self, call: &Syscall) -> SyscallResult {
        let Some(mut range) = named_pages(call) else { return at_once(call) };
        let protection = call.args[2] as i32;
        let call = call.with(2, host_protection(call.args[2]));
        let mut mappings = self.process.mappings();
        // The kernel changes the pages before the first hole, and then fails.
        let hole = mappings.layout.holes(range.clone()).next();
        range.end = hole.as_ref().map_or(range.end, |hole| hole.start);
        match at_once(&limited_to(&range, &call)) {
            Ok(_) => {}
            Err(error @ Errno(libc::EACCES | libc::ENOMEM | libc::EPERM | libc::EINVAL)) => {
                mappings.retrace_mprotect(range, &call, protection & PERMISSIONS);
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        if protection & libc::PROT_GROWSDOWN != 0 && mappings.layout.stack.contains(&range.start) {
            range.start = mappings.layout.stack.start;
        }
        mappings.protect(range, protection & PERMISSIONS);
        hole.map_or(Ok(0), |_| Err(Errno(libc::ENOMEM)))
    }

    pub(super) fn mremap(&self, call: &Syscall) -> SyscallResult {
        let [old_start, old_length, new_length, flags, target, _] = call.args;
        let (old, flags) = (pages(old_start, old_length), flags as i32);
        let mut mappings = self.process.mappings();
        if named_pages(call).is_some() && mappings.layout.parts(pages(old_start, 1)).next().is_none() {
            return Err(Errno::FAULT);
        }
        // Write protection splits the kernel's mapping, and would travel with it.
        mappings.space.release_for_write(old.clone());
        let start = if flags & libc::MREMAP_FIXED != 0 {
            mappings.replace(Some(pages(target, new_length)), call)?
        } else if flags == libc::MREMAP_MAYMOVE && mappings.layout.fixed.is_some() {
            mappings.resize_in_fixed_layout(call)?
        } else {
            at_once(call)?
        };
        let new = pages(start, new_length);
        let keeps_old = flags & libc::MREMAP_DONTUNMAP != 0;
        mappings.relocate(old.clone(), new.clone(), keeps_old);
        drop(mappings);
        if flags & libc::MREMAP_FIXED != 0 {
            self.report_unmapped(&new);
        }
        self.report_unmapped(&if new.start == old.start { new.end.min(old.end)..old.end } else { old });
        Ok(new.start)
    }

    pub(super) fn shmat(&self, call: &Syscall) -> SyscallResult {
        const SIZE_WORD: usize = 6;
        let [id, address, flags, ..] = call.args;
        let flags = flags as i32;
        let mut status = [0u64; 14];
        // SAFETY: the kernel fills exactly these words.
        unsafe { kernel::call(libc::SYS_shmctl, [id, libc::IPC_STAT as u64, kernel::output(&mut status)]) }?;
        let length = status[SIZE_WORD];
        let writable = if flags & libc::SHM_RDONLY == 0 { PROT_WRITE } else { 0 };
        let executable = if flags & SHM_EXEC != 0 { PROT_EXEC } else { 0 };

        let mut mappings = self.process.mappings();
        let replaced = (flags & libc::SHM_REMAP != 0 && address != 0).then(|| pages(address, length));
        let start = mappings.replace(replaced, call)?;
        let protection = PROT_READ | writable | executable;
        mappings.add(
            pages(start, length),
            Attributes { is_shared: true, segment: Some(start), ..Attributes::private(protection) },
        );
        Ok(start)
    }

    pub(super) fn shmdt(&self, call: &Syscall) -> SyscallResult {
        let start = call.args[0];
        let mut mappings = self.process.mappings();
        at_once(call)?;
        let parts = mappings.layout.parts(start..u64::MAX).filter(|(_, attributes)| attributes.segment == Some(start));
        let parts: Vec<_> = parts.map(|(part, _)| part).collect();
        for part in &parts {
            mappings.remove(part.clone());
        }
        drop(mappings);
        parts.iter().for_each(|part| self.report_unmapped(part));
        Ok(0)
    }

    fn report_unmapped(&self, range: &Range<u64>) {
        self.process.notify(|tool| tool.unmapped(self.process, range.clone()));
    }
}

impl Mappings<'_> {
    /// Makes a call that maps over `range`.
    fn replace(&mut self, range: Option<Range<u64>>, call: &Syscall) -> SyscallResult {
        let Some(range) = range else { return at_once(call) };
        self.check_replaceable(range.clone())?;
        // The kernel may have unmapped the old pages before it failed.
        at_once(call).inspect_err(|_| self.space.changed(range))
    }

    /// Finds how far a failed `mprotect` has got, by making it again one mapping at a time.
    fn retrace_mprotect(&mut self, range: Range<u64>, call: &Syscall, protection: i32) {
        for (part, _) in self.layout.parts(range).collect::<Vec<_>>() {
            if at_once(&limited_to(&part, call)).is_err() {
                // Pages that plait has write-protected are mappings of their own, and may have been changed.
                self.space.release_for_write(part.clone());
                return self.space.changed(part);
            }
            self.protect(part, protection);
        }
    }

    /// Like the kernel, it moves a mapping only if there is no room after it.
    fn resize_in_fixed_layout(&mut self, call: &Syscall) -> SyscallResult {
        let [_, _, length, flags, ..] = call.args;
        match at_once(&call.with(3, 0)) {
            Err(Errno(libc::ENOMEM)) => {}
            outcome => return outcome,
        }
        let Some(place) = self.layout.place(length, PAGE) else { return at_once(call) };
        let range = pages(place, length);
        let moved = self.replace(Some(range.clone()), &call.with(3, flags | libc::MREMAP_FIXED as u64).with(4, place));
        moved.or_else(|_| {
            self.layout.cancel_place(range);
            at_once(call)
        })
    }
}
