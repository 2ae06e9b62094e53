//! Keeps a thread's system calls from showing that gdb was there.
//!
//! A call is cut short when gdb changes the registers of a thread that waits in it, or drops the signal that ended the
//! wait. It is then made again with what is left of its time, as the kernel does for a tracer.

use std::time::{Duration, Instant};

use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;
use plait_runtime::linux::{Errno, INTERRUPT_SIGNAL, SyscallResult};
use plait_runtime::memory::access;

const INSTRUCTION_BYTES: u64 = 2;
const SYS_IO_PGETEVENTS: i64 = 333;

/// Where a call was made.
#[derive(Clone, Copy, PartialEq)]
struct Site {
    rip: u64,
    stack_pointer: u64,
    rax: u64,
}

impl Site {
    fn of(regs: &Registers) -> Site {
        Site { rip: regs.rip, stack_pointer: regs[Reg::RSP], rax: regs[Reg::RAX] }
    }

    fn is_just_behind(self, regs: &Registers) -> bool {
        (self.rip + INSTRUCTION_BYTES, self.stack_pointer) == (regs.rip, regs[Reg::RSP])
    }
}

#[derive(Clone, Copy)]
struct Call {
    site: Site,
    deadline: Option<Instant>,
    result: Option<SyscallResult>,
}

/// The argument that says how long a call waits.
#[derive(Clone, Copy)]
enum Timeout {
    Milliseconds(Reg),
    Timespec(Reg),
}

impl Timeout {
    /// None also if the time is absolute, or if the kernel counts it down in place, as it does for `select` and `ppoll`.
    #[allow(non_upper_case_globals)]
    fn of(regs: &Registers) -> Option<Timeout> {
        use Timeout::*;
        use libc::*;
        let [first, second] = [Reg::RDI, Reg::RSI].map(|reg| regs[reg] as i32);
        let is_processor_time = matches!(first, ..0 | CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID);
        Some(match number(regs) {
            SYS_nanosleep => Timespec(Reg::RDI),
            SYS_clock_nanosleep if second & TIMER_ABSTIME == 0 && !is_processor_time => Timespec(Reg::RDX),
            SYS_rt_sigtimedwait => Timespec(Reg::RDX),
            SYS_futex if second & FUTEX_CMD_MASK == FUTEX_WAIT => Timespec(Reg::R10),
            SYS_epoll_pwait2 | SYS_semtimedop => Timespec(Reg::R10),
            SYS_io_getevents | SYS_IO_PGETEVENTS => Timespec(Reg::R8),
            SYS_poll => Milliseconds(Reg::RDX),
            SYS_epoll_wait | SYS_epoll_pwait => Milliseconds(Reg::R10),
            _ => return None,
        })
    }

    /// None if there is no limit, or if the kernel will refuse it.
    fn length(self, regs: &Registers) -> Option<Duration> {
        match self {
            Timeout::Milliseconds(reg) => u64::try_from(regs[reg] as i32).ok().map(Duration::from_millis),
            Timeout::Timespec(reg) if regs[reg] == 0 => None,
            Timeout::Timespec(reg) => {
                let seconds = access::load(regs[reg], 8).ok()?;
                let nanoseconds = access::load(regs[reg].wrapping_add(8), 8).ok().filter(|&it| it < 1_000_000_000)?;
                Some(Duration::new(seconds, nanoseconds as u32))
            }
        }
    }
}

fn number(regs: &Registers) -> i64 {
    (regs[Reg::RAX] as i32).into()
}

#[derive(Default)]
pub struct Calls {
    latest: Option<Call>,
    /// Those that the thread is yet to make again. gdb may have it call a function first.
    unfinished: Vec<Call>,
    /// One that failed for a signal which gdb then dropped.
    interrupted: Option<Call>,
    /// An argument that has been replaced for the length of the call, and its true value.
    replaced: Option<(Reg, u64)>,
    /// What that argument points to meanwhile.
    replacement: Box<[u64; 2]>,
}

impl Calls {
    /// The thread is about to make the call that `regs` describe.
    pub fn begin(&mut self, regs: &mut Registers) {
        let site = Site::of(regs);
        let earlier = self.unfinished.iter().copied().find(|call| call.site == site);
        // The thread has left the others' frames, and will not come back to them.
        self.unfinished.retain(|call| call.site.stack_pointer > site.stack_pointer);
        let timeout = Timeout::of(regs);
        let deadline = || Instant::now().checked_add(timeout?.length(regs)?);
        self.latest = earlier.or_else(|| Some(Call { site, deadline: deadline(), result: None }));

        if let Some((timeout, deadline)) = timeout.zip(earlier.and_then(|call| call.deadline)) {
            let left = deadline.saturating_duration_since(Instant::now());
            match timeout {
                Timeout::Milliseconds(reg) => self.replace(regs, reg, left.as_nanos().div_ceil(1_000_000) as u64),
                Timeout::Timespec(reg) => self.redirect(regs, reg, [left.as_secs(), left.subsec_nanos().into()]),
            }
        } else if matches!(number(regs), libc::SYS_signalfd | libc::SYS_signalfd4)
            && let Ok(mask) = access::load(regs[Reg::RSI], 8)
        {
            // The descriptor would become readable whenever its thread was interrupted.
            self.redirect(regs, Reg::RSI, [mask & !(1 << (INTERRUPT_SIGNAL - 1)), 0]);
        }
    }

    fn replace(&mut self, regs: &mut Registers, reg: Reg, value: u64) {
        self.replaced = Some((reg, std::mem::replace(&mut regs[reg], value)));
    }

    fn redirect(&mut self, regs: &mut Registers, reg: Reg, words: [u64; 2]) {
        *self.replacement = words;
        self.replace(regs, reg, self.replacement.as_ptr() as u64);
    }

    /// The result of the call that has begun, if it was [taken back](Self::take_back) and so must not be made again.
    pub fn known_result(&self) -> Option<SyscallResult> {
        self.latest?.result
    }

    pub fn end(&mut self, regs: &mut Registers, result: SyscallResult) {
        if let Some((reg, value)) = self.replaced.take() {
            regs[reg] = value;
        }
        if result == Err(Errno::RESTART) {
            self.unfinished.extend(self.latest.take().filter(|call| call.deadline.is_some()));
        } else if let Some(call) = &mut self.latest {
            call.result = Some(result);
        }
    }

    /// Lets a thread that has gone on to `now` be put back at `seen`, if all that lies between is one call.
    pub fn take_back(&mut self, seen: &Registers, now: &Registers) -> bool {
        let call = self.latest.take_if(|call| call.site == Site::of(seen) && call.site.is_just_behind(now));
        self.unfinished.extend(call);
        call.is_some()
    }

    /// gdb is about to hear of a signal, and may drop it.
    pub fn signal_arrived(&mut self, regs: &Registers) {
        let is_cut_short =
            |call: &mut Call| call.result == Some(Err(Errno::INTERRUPTED)) && call.site.is_just_behind(regs);
        self.interrupted = self.latest.take_if(is_cut_short).or(self.interrupted);
    }

    /// The guest has seen a signal, so its calls fail or start afresh as they would without gdb.
    pub fn handler_entered(&mut self) {
        self.interrupted = None;
        self.unfinished.retain(|call| call.result.is_some());
    }

    /// Goes back to a call that a dropped signal ended, if the thread is about to go on from it.
    pub fn restart_interrupted(&mut self, regs: &mut Registers) {
        if let Some(call) = self.interrupted.take_if(|call| call.site.is_just_behind(regs))
            && regs[Reg::RAX] as i64 == -i64::from(libc::EINTR)
        {
            (regs.rip, regs[Reg::RAX]) = (call.site.rip, call.site.rax);
            self.unfinished.push(Call { result: None, ..call });
        }
    }
}
