//! The memory that the supervisor shares with every guest process. It needs no descriptor that a guest could close.

use std::cell::UnsafeCell;
use std::fmt::{self, Display, Formatter};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::str::FromStr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use crate::state::State;
use crate::totals::Totals;
use crate::{Page, checked};

/// How many guest processes there can be at once.
pub const SLOTS: usize = 512;
const MAX_CALLS: usize = 256;
pub const MAX_ANSWERS: usize = 128;
pub const MAX_PAGES: usize = 128;
/// Most answers come sooner than an idle processor could be woken for them.
const SPINNING_TIME: Duration = Duration::from_micros(80);

/// Clears the rest of a terminal's line.
pub const ERASE_PROGRESS: &str = "\x1b[K";

/// All zeros is a valid, empty one.
#[repr(C)]
pub struct Mailbox {
    /// Changes when a slot is taken.
    pub changes: Futex,
    pub totals: Totals,
    /// The device number of the terminal that shows the progress, or 0 while none does.
    pub progress_terminal: AtomicU64,
    pub slots: [ProcessSlot; SLOTS],
    channels: [Channel; SLOTS],
}

/// The process in a slot.
pub struct ProcessSlot {
    /// Its id, [`ProcessSlot::EXPECTED`], or 0 if the slot is free.
    pub process: AtomicI32,
    /// Everything that it ran has been accounted for.
    pub is_finished: AtomicBool,
    /// It has a mismatch, and is looking for the cause.
    pub is_narrowing: AtomicBool,
    /// A thread that is running and could set no alarm, and so is to be interrupted. Otherwise it is 0.
    pub without_alarm: AtomicI32,
}

impl ProcessSlot {
    /// The slot is kept for a process that is about to exist.
    pub const EXPECTED: i32 = -1;
}

/// Where one process and the supervisor take turns with a message.
pub struct Channel {
    /// The [`Side`] that has the message.
    turn: Futex,
    /// For each side, whether it may be asleep, and where it last ran.
    is_asleep: [AtomicBool; 2],
    processors: [AtomicI32; 2],
    message: UnsafeCell<Message>,
}

// SAFETY: `turn` gives the message to one side at a time, and each side has one thread at the channel.
unsafe impl Sync for Channel {}

/// The supervisor makes the tracee's `calls`, writes to its memory, loads its `state`, does the `request`, and reads pages back.
#[repr(C)]
pub struct Message {
    pub request: Request,
    /// System calls that change the tracee's mappings, each a number and six arguments.
    pub calls: List<[u64; 7], MAX_CALLS>,
    /// Where each of the `pages` goes, and how much of it.
    pub writes: List<(u64, usize), MAX_PAGES>,
    /// The addresses of the `pages` that come back.
    pub reads: List<u64, MAX_PAGES>,
    /// For [`Request::Answer`], which also says how many have been `answered`.
    pub answers: List<Answer, MAX_ANSWERS>,
    pub answered: usize,
    pub loads_state: bool,
    pub state: State,
    pub halt: Halt,
    /// Its process id.
    pub tracee: i32,
    pub pages: [Page; MAX_PAGES],
}

impl Message {
    pub fn has_orders_for_memory(&self) -> bool {
        !self.calls.items().is_empty() || !self.writes.items().is_empty()
    }

    pub fn clear_orders(&mut self) {
        self.calls.clear();
        self.writes.clear();
        self.reads.clear();
        self.answers.clear();
        self.loads_state = false;
    }
}

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Request {
    Nothing,
    /// Replaces the tracee with an empty one.
    Restart,
    /// Runs until it next comes to `breakpoint`, for at most `timeout` of processor time.
    Run {
        breakpoint: Option<u64>,
        timeout: Duration,
    },
    Step,
    /// Runs through one system call after another, for as long as each is the next of the `answers`.
    Answer {
        timeout: Duration,
    },
    /// Ends everything. `pages` holds `length` bytes of a divergence as JSON, or of an error if there is a `status`.
    Conclude {
        length: usize,
        status: Option<i32>,
    },
}

/// A system call that the guest has made, and what came of it.
#[derive(Clone)]
#[repr(C)]
pub struct Answer {
    /// The address that follows its instruction, and the general registers before it.
    pub next: u64,
    pub before: [u64; 16],
    /// The registers after it.
    pub rip: u64,
    pub rflags: u64,
    pub general: [u64; 16],
    pub output_address: u64,
    pub output: List<u8, 144>,
}

/// Why the tracee stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Halt {
    /// At the breakpoint, or after its step or its last answer.
    Arrived,
    /// It tried to make a system call.
    Syscall,
    Signal {
        signal: i32,
        code: i32,
        address: u64,
    },
    TimedOut,
}

#[derive(Clone)]
pub struct List<Item, const MOST: usize> {
    length: usize,
    items: [Item; MOST],
}

impl<const MOST: usize> List<u8, MOST> {
    /// It is empty if they do not fit.
    pub fn of(bytes: &[u8]) -> Self {
        let mut list = List { length: if bytes.len() <= MOST { bytes.len() } else { 0 }, items: [0; MOST] };
        list.items[..list.length].copy_from_slice(&bytes[..list.length]);
        list
    }
}

impl<Item, const MOST: usize> List<Item, MOST> {
    pub fn items(&self) -> &[Item] {
        &self.items[..self.length]
    }

    pub fn is_full(&self) -> bool {
        self.length == MOST
    }

    /// Gives the item's position.
    pub fn push(&mut self, item: Item) -> usize {
        self.items[self.length] = item;
        self.length += 1;
        self.length - 1
    }

    fn clear(&mut self) {
        self.length = 0;
    }
}

impl Mailbox {
    /// The file lets a process that has lost its mappings come back.
    pub fn create() -> io::Result<(&'static Mailbox, File)> {
        // SAFETY: the kernel only reads the name.
        let descriptor = unsafe { libc::memfd_create(c"plait-diff".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: nothing else has the descriptor.
        let file = unsafe { File::from_raw_fd(descriptor) };
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call only fills in `limit`.
        if unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) } == 0
            && limit.rlim_cur < size_of::<Mailbox>() as u64
        {
            // The kernel would answer with SIGXFSZ.
            return Err(io::Error::other("the limit on file size is too low for the memory that the processes share"));
        }
        file.set_len(size_of::<Mailbox>() as u64)?;
        Ok((Mailbox::map(&file)?, file))
    }

    pub fn open(ticket: Ticket) -> io::Result<&'static Mailbox> {
        let path = format!("/proc/{}/fd/{}", ticket.supervisor, ticket.descriptor);
        Mailbox::map(&File::options().read(true).write(true).open(path)?)
    }

    fn map(file: &File) -> io::Result<&'static Mailbox> {
        let mapping = Box::leak(Box::new(memmap2::MmapRaw::map_raw(file)?));
        if mapping.len() != size_of::<Mailbox>() {
            return Err(io::Error::other("it is not a mailbox of this version of plait"));
        }
        // SAFETY: the mapping has the right size and lasts for ever, and only code of this module's has written to it.
        Ok(unsafe { &*mapping.as_ptr().cast() })
    }

    pub fn is_any_narrowing(&self) -> bool {
        self.slots.iter().any(|slot| slot.is_narrowing.load(SeqCst))
    }

    /// Keeps a slot for a new process.
    pub fn reserve(&self) -> Option<usize> {
        let is_free =
            |slot: &ProcessSlot| slot.process.compare_exchange(0, ProcessSlot::EXPECTED, SeqCst, SeqCst).is_ok();
        self.slots.iter().position(is_free)
    }

    /// Gives a reserved slot to a process, or frees it if that is 0.
    pub fn assign(&self, slot: usize, process: i32) {
        self.slots[slot].process.store(process, SeqCst);
        self.changes.word.fetch_add(1, SeqCst);
        self.changes.wake();
    }

    /// Makes the slot of a process that has ended as good as new.
    pub fn vacate(&self, slot: usize) {
        self.channels[slot].turn.word.store(Side::Guest as u32, SeqCst);
        let ProcessSlot { is_finished, is_narrowing, without_alarm, .. } = &self.slots[slot];
        is_finished.store(false, SeqCst);
        is_narrowing.store(false, SeqCst);
        without_alarm.store(0, SeqCst);
        self.assign(slot, 0);
    }

    /// Each side of a slot may have one of these in use at a time.
    pub fn endpoint(&'static self, slot: usize) -> Endpoint {
        Endpoint(&self.channels[slot])
    }
}

/// One side's access to a [`Channel`].
pub struct Endpoint(&'static Channel);

impl Endpoint {
    /// The guest's side has the message until it asks; the supervisor's from then until it answers.
    pub fn message(&mut self) -> &mut Message {
        // SAFETY: the turns keep the other side away, and passing the turn ends this borrow.
        unsafe { &mut *self.0.message.get() }
    }

    pub fn pass_to(&mut self, side: Side) {
        self.0.turn.word.store(side as u32, SeqCst);
        if self.0.is_asleep[side as usize].load(SeqCst) {
            self.0.turn.wake();
        }
    }

    /// Says whether the turn of `side` has come. It may give up early.
    pub fn wait_for_turn(&self, side: Side, most: Duration) -> bool {
        let Channel { turn, is_asleep, processors, .. } = self.0;
        let other = if side == Side::Guest { Side::Supervisor } else { Side::Guest };
        let has_turn = || turn.word.load(SeqCst) == side as u32;
        // SAFETY: the call has no effects. If it fails on both sides, neither spins.
        let processor = unsafe { libc::sched_getcpu() };
        processors[side as usize].store(processor, Relaxed);
        let started = Instant::now();
        while processors[other as usize].load(Relaxed) != processor && started.elapsed() < SPINNING_TIME {
            if has_turn() {
                return true;
            }
            std::hint::spin_loop();
        }
        is_asleep[side as usize].store(true, SeqCst);
        turn.wait(other as u32, most);
        is_asleep[side as usize].store(false, Relaxed);
        has_turn()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Guest = 0,
    Supervisor = 1,
}

/// A word to wait on, between threads or processes.
#[derive(Default)]
pub struct Futex {
    pub word: AtomicU32,
}

impl Futex {
    /// Sleeps if the word is still `seen`.
    pub fn wait(&self, seen: u32, most: Duration) {
        let most = &libc::timespec { tv_sec: most.as_secs() as _, tv_nsec: most.subsec_nanos().into() };
        if self.word.load(SeqCst) == seen {
            // SAFETY: the kernel only reads the word and the time.
            let waited =
                checked(unsafe { libc::syscall(libc::SYS_futex, self.word.as_ptr(), libc::FUTEX_WAIT, seen, most) });
            if waited
                .is_err_and(|error| !matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ETIMEDOUT)))
            {
                // A filter has refused the call, so the caller has to poll.
                std::thread::yield_now();
            }
        }
    }

    pub fn wake(&self) {
        // SAFETY: the call touches no memory.
        let woken = unsafe { libc::syscall(libc::SYS_futex, self.word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
        if let Err(error) = checked(woken) {
            log::debug!("the other side must wait for its timeout: {error}");
        }
    }
}

/// Tells the plait that a guest's `execve` starts how to reach the supervisor.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub(crate) supervisor: i32,
    descriptor: i32,
    pub(crate) slot: usize,
}

impl Ticket {
    /// The long option that carries it.
    pub const OPTION: &str = "resume-ticket";

    pub(crate) fn new(mailbox: &File, slot: usize) -> Ticket {
        Ticket { supervisor: std::process::id() as i32, descriptor: mailbox.as_raw_fd(), slot }
    }

    pub(crate) fn for_slot(self, slot: usize) -> Ticket {
        Ticket { slot, ..self }
    }
}

impl Display for Ticket {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}:{}:{}", self.supervisor, self.descriptor, self.slot)
    }
}

impl FromStr for Ticket {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Ticket, &'static str> {
        match text.split(':').map(str::parse).collect::<Result<Vec<i32>, _>>().as_deref() {
            Ok(&[supervisor, descriptor, slot]) if (slot as usize) < SLOTS => {
                Ok(Ticket { supervisor, descriptor, slot: slot as usize })
            }
            _ => Err("only plait diff gives this option"),
        }
    }
}
