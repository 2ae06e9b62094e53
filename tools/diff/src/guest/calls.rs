//! Makes plain system calls without a checkpoint, and logs them.
//!
//! The tracee is given their results when it next follows. Its general registers are compared at each call, and all else at
//! the end. The log also lets a mismatch be narrowed down from a checkpoint that lies before the calls.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;

use plait_frontend::ir::{Event, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::memory::access;

use super::meeting::timeout;
use super::native::Sharing;
use super::pair::Pair;
use super::stretch::Stretch;
use crate::lock;
use crate::mailbox::{Answer, Halt, List};
use crate::state::{State, general_of};

/// With fewer, a checkpoint costs little more than to have the tracee follow.
const MANY_OPEN_PAGES: usize = 64;
const MAX_BYTES_READ: u64 = 1 << 20;

/// What a call writes if it succeeds.
#[derive(Clone, Copy, PartialEq)]
enum Output {
    Nothing,
    /// Where its second argument points.
    AsManyAsReturned,
    /// So many bytes, where that register points.
    Fixed(Reg, usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Waits {
    Never,
    /// Its first argument.
    ForDescriptor,
    /// For a FIFO, or for a file system that another thread serves.
    Seldom,
}

const PLAIN_CALLS: [(i64, Output, Waits); 18] = [
    (libc::SYS_read, Output::AsManyAsReturned, Waits::ForDescriptor),
    (libc::SYS_pread64, Output::AsManyAsReturned, Waits::ForDescriptor),
    (libc::SYS_write, Output::Nothing, Waits::ForDescriptor),
    (libc::SYS_writev, Output::Nothing, Waits::ForDescriptor),
    (libc::SYS_pwrite64, Output::Nothing, Waits::ForDescriptor),
    (libc::SYS_close, Output::Nothing, Waits::ForDescriptor),
    (libc::SYS_openat, Output::Nothing, Waits::Seldom),
    (libc::SYS_access, Output::Nothing, Waits::Seldom),
    (libc::SYS_newfstatat, Output::Fixed(Reg::RDX, size_of::<libc::stat>()), Waits::Seldom),
    (libc::SYS_fstat, Output::Fixed(Reg::RSI, size_of::<libc::stat>()), Waits::Never),
    (libc::SYS_lseek, Output::Nothing, Waits::Never),
    (libc::SYS_getpid, Output::Nothing, Waits::Never),
    (libc::SYS_gettid, Output::Nothing, Waits::Never),
    (libc::SYS_getrusage, Output::Fixed(Reg::RSI, size_of::<libc::rusage>()), Waits::Never),
    (libc::SYS_sysinfo, Output::Fixed(Reg::RDI, size_of::<libc::sysinfo>()), Waits::Never),
    (libc::SYS_getppid, Output::Nothing, Waits::Never),
    (libc::SYS_gettimeofday, Output::Fixed(Reg::RDI, size_of::<libc::timeval>()), Waits::Never),
    (libc::SYS_clock_gettime, Output::Fixed(Reg::RSI, size_of::<libc::timespec>()), Waits::Never),
];

pub struct LoggedCall {
    address: u64,
    /// It lacks the output if that is long.
    answer: Answer,
    output: Vec<u8>,
    regs_after: Box<Registers>,
    clock_after: u64,
    /// Whether the engine is past it.
    pub is_done: bool,
}

fn never_waits(descriptor: RawFd) -> bool {
    // SAFETY: the structure is plain integers, and the calls change nothing else.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        libc::fstat(descriptor, &mut status) == 0
            && (status.st_mode & libc::S_IFMT == libc::S_IFREG
                || libc::fcntl(descriptor, libc::F_GETFL).max(0) & libc::O_NONBLOCK != 0)
    }
}

impl Pair<'_> {
    /// The registers that both sides had when they last met.
    pub fn last_met(&self) -> &Registers {
        self.calls.iter().rfind(|call| call.is_done).map_or(&self.checkpoint, |call| &call.regs_after)
    }

    /// Whether it has, since the checkpoint.
    pub fn has_made_calls(&self) -> bool {
        self.calls.front().is_some_and(|call| call.is_done)
    }

    /// What the call at `rip` writes, and whether it may wait, if it is one to log. No other thread runs meanwhile.
    fn plain_call(&self) -> Option<(Output, bool)> {
        let [number, first, second, third] =
            [Reg::RAX, Reg::RDI, Reg::RSI, Reg::RDX].map(|reg| self.thread.cpu.regs[reg]);
        let &(_, output, waits) = PLAIN_CALLS.iter().find(|(plain, ..)| *plain as u64 == number)?;
        let has_other_output = number == libc::SYS_gettimeofday as u64 && (first == 0 || second != 0);
        let is_too_long = output == Output::AsManyAsReturned && third > MAX_BYTES_READ;
        if has_other_output || is_too_long || self.thread.shares_parent_memory() {
            return None;
        } else if waits == Waits::Never {
            return Some((output, false));
        }
        let is_alone = !self.shared.has_had_threads.load(SeqCst);
        // A filter may forbid the calls that would tell.
        let is_prompt = |descriptor| !self.thread.process.is_filtered() && never_waits(descriptor);
        let may_wait = waits == Waits::ForDescriptor && !is_prompt(first as RawFd);
        // After such a call, the guest may expect to find what it or another process has written to a shared mapping.
        let is_worthwhile = match self.tracee.sharing() {
            Sharing::Changing => false,
            Sharing::None if !may_wait => true,
            _ => lock(&self.shared.journal).open_count() >= MANY_OPEN_PAGES,
        };
        (is_worthwhile && (is_alone || waits == Waits::ForDescriptor && !may_wait)).then_some((output, may_wait))
    }

    /// Makes and logs the call at which the stretch has ended, if it is plain. If not, gives the tracee's halt if it has
    /// already followed.
    pub fn make_plain_call(&mut self, stretch: &Stretch) -> Result<(), Option<Halt>> {
        let (RegionExit::Stop(stop @ StopReason::Event { event: Event::Syscall, length }), None) =
            (stretch.exit_kind, &stretch.region)
        else {
            return Err(None);
        };
        let (output, may_wait) = self.plain_call().ok_or(None)?;
        // A wrong call might wait for ever.
        if may_wait {
            let halt = match self.has_moved(stretch) {
                true => self.follow(stretch.exit_kind, timeout(stretch.took)),
                false => self.follow_calls(),
            };
            let native = self.tracee.state().clone();
            if halt != Halt::Arrived || !self.has_state(&native, flag::STATUS) {
                return Err(Some(halt));
            }
        }
        let call = self.make_call(stop, length, output);
        self.calls.push_back(call);
        if may_wait {
            self.give_result(self.calls.len() - 1);
        }
        Ok(())
    }

    fn make_call(&mut self, stop: StopReason, length: u8, output: Output) -> LoggedCall {
        let regs = &self.thread.cpu.regs;
        let output_address = regs[if let Output::Fixed(reg, _) = output { reg } else { Reg::RSI }];
        let (address, before) = (regs.rip, general_of(regs));
        self.shared.keeps_turn.store(true, SeqCst);
        self.thread.answer(stop);
        self.shared.keeps_turn.store(false, SeqCst);

        let regs = &self.thread.cpu.regs;
        // A call that has been interrupted is left to be made again.
        let result = if regs.rip == address { -1 } else { regs[Reg::RAX] as i64 };
        let mut output = match output {
            Output::AsManyAsReturned => vec![0; result.max(0) as usize],
            Output::Fixed(_, count) if result == 0 => vec![0; count],
            _ => Vec::new(),
        };
        if access::read(output_address, &mut output).is_err() {
            output.clear();
        }
        let (next, rip, rflags, general) = (address + u64::from(length), regs.rip, regs.rflags(), general_of(regs));
        let answer = Answer { next, before, rip, rflags, general, output_address, output: List::of(&output) };
        let (regs_after, clock_after) = (regs.clone().into(), self.thread.cpu.clock.instructions());
        LoggedCall { address, answer, output, regs_after, clock_after, is_done: true }
    }

    /// For a tracee that is at that call.
    fn give_result(&mut self, index: usize) {
        let LoggedCall { answer, output, regs_after, .. } = &self.calls[index];
        self.tracee.write_output(answer.output_address, output, &mut lock(&self.shared.journal));
        self.tracee.load(State::of(regs_after));
        self.answered = index + 1;
    }

    /// Gives the engine the result of a logged call. Says whether it was at that.
    pub fn repeat_call(&mut self, index: usize) -> bool {
        let Some(call) = self.calls.get(index).filter(|call| call.address == self.rip()) else { return false };
        let LoggedCall { answer, output, regs_after, clock_after, .. } = call;
        self.thread.cpu.regs.clone_from(regs_after);
        self.thread.cpu.clock.set(*clock_after);
        output.is_empty() || self.thread.process.write_memory(answer.output_address, output).is_ok()
    }

    /// The same for both sides, and for the first call after the checkpoint.
    pub fn replay_call(&mut self) -> bool {
        let is_repeated = self.repeat_call(0);
        if is_repeated {
            self.calls[0].is_done = true;
            self.give_result(0);
        }
        is_repeated
    }

    /// Takes the tracee past all the calls that the engine is past, unless it halts otherwise.
    pub fn follow_calls(&mut self) -> Halt {
        let (timeout, journal) = (timeout(self.checkpoint_time.elapsed()), &self.shared.journal);
        while self.calls.get(self.answered).is_some_and(|call| call.is_done) {
            let waiting = self.calls.range(self.answered..).map(|call| (&call.answer, &call.output[..]));
            let (answered, halt) = self.tracee.answer(waiting, timeout, journal);
            self.answered += answered;
            if let Some(halt) = halt {
                return halt;
            }
        }
        Halt::Arrived
    }
}
