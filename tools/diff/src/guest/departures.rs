//! Notes where plait makes the guest run otherwise than it would natively, so that no translation is blamed for that, and no
//! failure that follows passes for agreement.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::features::{Features, extension_of};
use plait_frontend::ir::Event;
use plait_runtime::linux::{Ending, Errno, Process, Syscall, SyscallResult};
use plait_runtime::memory::{PAGE, page_of};

use super::Shared;
use super::instructions::fetch;
use super::pair::Mismatch;
use crate::mailbox::Halt;
use crate::{Departure, DepartureKind, lock};

impl Shared {
    pub fn note_departure(&self, kind: DepartureKind, description: String) {
        self.has_departed.store(true, Relaxed);
        self.mailbox.totals.add_departure(Departure { kind, description });
    }

    /// A guest that probes, and then succeeds another way, has still been compared in full.
    pub fn note_ending(&self, ending: Ending) {
        if self.has_departed.load(Relaxed) && ending != Ending::Exit(0) {
            self.mailbox.totals.has_failed_after_departure.store(true, Relaxed);
        }
    }

    /// For an instruction that gets SIGILL from plait and not from the real CPU. Says whether plait has meant that.
    pub fn note_refused_instruction(&self, address: u64, event: Event) -> bool {
        let (instruction, bytes) = fetch(address);
        let code = instruction.code();
        let (kind, what) = if instruction.is_invalid() {
            (DepartureKind::UnsupportedInstruction, format!("plait cannot decode {bytes:02x?}"))
        } else if event == Event::NotLifted || !Features::MAX.admit(code) {
            (DepartureKind::UnsupportedInstruction, format!("plait lacks `{instruction}` ({})", extension_of(code)))
        } else if !self.options.model.features().admit(code) {
            let (cpu, extension) = (self.options.model.name(), extension_of(code));
            (DepartureKind::BeyondCpu, format!("--cpu {cpu} lacks `{instruction}` ({extension})"))
        } else {
            return false;
        };
        let place = lock(&self.symbols).locate(address);
        self.note_departure(kind, format!("{what}, so the program got SIGILL at {place}"));
        true
    }

    /// For after each system call, in case plait is why it has failed.
    pub fn note_refusal(&self, process: &Process, call: &Syscall, result: SyscallResult) {
        const SYS_MSEAL: i64 = 462;
        let lacks_memory = match call.number {
            libc::SYS_brk => result.is_ok_and(|end| end < call.args[0]),
            libc::SYS_mmap | libc::SYS_mremap | libc::SYS_mprotect => result == Err(Errno(libc::ENOMEM)),
            _ => false,
        };
        let refused = fixed_range(call).filter(|range| result.is_err() && process.has_own_memory_in(range.clone()));
        if let Some(Range { start, end }) = refused {
            let description =
                format!("the program was refused {start:#x}..{end:#x}, where plait has memory of its own");
            self.note_departure(DepartureKind::OwnMemory, description);
        } else if lacks_memory && !process.is_filtered() && is_memory_short() {
            let description = "the program was refused memory under a limit that it shares with plait";
            self.note_departure(DepartureKind::OutOfMemory, description.into());
        } else if call.number == SYS_MSEAL {
            let description = "the program was refused mseal, since plait diff has to protect its pages";
            self.note_departure(DepartureKind::UnsupportedCall, description.into());
        }
    }

    /// Says whether the real CPU has faulted only because it lacks plait's memory, which the guest has used.
    pub fn note_stray_access(&self, process: &Process, mismatch: &Mismatch) -> bool {
        let Halt::Signal { signal: libc::SIGSEGV, address, .. } = mismatch.halt else { return false };
        if !mismatch.stops_differ || !process.has_own_memory_in(page_of(address)..address.saturating_add(1)) {
            return false;
        }
        let place = lock(&self.symbols).locate(mismatch.native.rip);
        let description = format!("the program used plait's own memory at {address:#x}, from {place}, with no fault");
        self.note_departure(DepartureKind::OwnMemory, description);
        // The rest of the stretch has not been compared, however the process ends.
        self.mailbox.totals.has_failed_after_departure.store(true, Relaxed);
        true
    }
}

/// The addresses that a call insists on mapping.
fn fixed_range(call: &Syscall) -> Option<Range<u64>> {
    let [first, second, third, flags, fifth, _] = call.args;
    let (start, length, fixing) = match call.number {
        libc::SYS_mmap => (first, second, libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE),
        libc::SYS_mremap => (fifth, third, libc::MREMAP_FIXED),
        _ => return None,
    };
    (flags as i32 & fixing != 0).then_some(start..start.saturating_add(length))
}

/// Whether there is a limit on the process's size, or it has reached that on its number of mappings.
fn is_memory_short() -> bool {
    let is_limited = |resource| {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call only fills in `limit`.
        unsafe { libc::getrlimit(resource, &mut limit) == 0 && limit.rlim_cur != libc::RLIM_INFINITY }
    };
    [libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().any(is_limited)
        || memmap2::MmapMut::map_anon(PAGE as usize).is_err()
}
