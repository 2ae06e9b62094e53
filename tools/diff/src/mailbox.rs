//! The memory that the supervisor shares with every guest process. It needs no descriptor that a guest could close.

use std::cell::UnsafeCell;
use std::fmt::{self, Display, Formatter};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::str::FromStr;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use std::time::Duration;

use crate::state::State;
use crate::{Gap, Page, checked};

/// How many guest processes there can be at once.
pub const SLOTS: usize = 512;
const MAX_CALLS: usize = 256;
pub const MAX_PAGES: usize = 128;

/// All zeros is a valid, empty one.
#[repr(C)]
pub struct Mailbox {
    /// Changes when a slot is taken.
    pub changes: Futex,
    pub totals: Totals,
    pub slots: [ProcessSlot; SLOTS],
    channels: [Channel; SLOTS],
}

pub struct Totals {
    pub comparisons: AtomicU64,
    pub region_runs: AtomicU64,
    pub optimised_runs: AtomicU64,
    pub adopted: AtomicU64,
    pub gaps: [AtomicU64; Gap::ALL.len()],
}

/// The process in a slot.
pub struct ProcessSlot {
    /// Its id, [`ProcessSlot::EXPECTED`], or 0 if the slot is free.
    pub process: AtomicI32,
    /// Everything that it ran has been accounted for.
    pub is_finished: AtomicBool,
}

impl ProcessSlot {
    /// The slot is kept for a process that is about to exist.
    pub const EXPECTED: i32 = -1;
}

/// Where one process and the supervisor take turns with a message.
pub struct Channel {
    /// The [`Side`] that has the message.
    turn: Futex,
    message: UnsafeCell<Message>,
}

// SAFETY: `turn` gives the message to one side at a time, and each side has one thread at the channel.
unsafe impl Sync for Channel {}

/// The supervisor makes the tracee's `calls`, fills its pages, loads its `state`, does the `request`, and reads pages back.
#[repr(C)]
pub struct Message {
    pub request: Request,
    /// System calls that change the tracee's mappings, each a number and six arguments.
    pub calls: List<[u64; 7], MAX_CALLS>,
    /// The addresses of the `pages` that go in.
    pub writes: List<u64, MAX_PAGES>,
    /// The addresses of the `pages` that come back.
    pub reads: List<u64, MAX_PAGES>,
    pub loads_state: bool,
    pub state: State,
    pub halt: Halt,
    pub pages: [Page; MAX_PAGES],
}

impl Message {
    pub fn clear_orders(&mut self) {
        self.calls.clear();
        self.writes.clear();
        self.reads.clear();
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
    /// Ends everything. `pages` holds `length` bytes of a report, or of an error if there is a `status`.
    Conclude {
        length: usize,
        status: Option<i32>,
    },
}

/// Why the tracee stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Halt {
    /// At the breakpoint, or after its step.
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

pub struct List<Item, const MOST: usize> {
    length: usize,
    items: [Item; MOST],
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
        self.slots[slot].is_finished.store(false, SeqCst);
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
        self.0.turn.word.store(side as u32, Release);
        self.0.turn.wake();
    }

    /// Says whether the turn of `side` has come. It may give up early.
    pub fn wait_for_turn(&self, side: Side, most: Duration) -> bool {
        let other = if side == Side::Guest { Side::Supervisor } else { Side::Guest };
        self.0.turn.wait(other as u32, most);
        self.0.turn.word.load(Acquire) == side as u32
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
        if self.word.load(Acquire) == seen {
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
