//! The dispatcher: finds or translates the code for a thread's next instruction, runs it, and sees to whatever it stops
//! for, until that is something that only the operating system can deal with.

mod address_space;
mod backend;
mod leave;
mod library;
mod monitor;
mod options;
mod pages;
mod shelf;
mod standalone;
mod stats;
mod watch;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use plait_frontend::ir::{Event, Reg, flag};

use crate::assists;
use crate::counting::{Account, Book};
use crate::cpu::Cpu;
use crate::memory::access::Fault;
use crate::x86_64::{CodeCache, PointSource};
pub use address_space::AddressSpace;
use backend::WayIn;
pub use leave::Leave;
use library::Library;
pub use library::Tier;
pub use monitor::{Monitor, Passage, Remap};
pub use options::{EngineKind, Options};
pub(crate) use shelf::Recent;
pub use standalone::Standalone;
pub use stats::Stats;
pub use watch::{Tour, Watched, Watcher};

/// Why [`Engine::run`] returned. Guest state is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// [`Cpu::attention`] is set.
    Attention,
    /// The instruction at `rip`, which is `length` bytes long, needs the operating system.
    Event { event: Event, length: u8 },
    /// The instruction at `rip` faulted.
    Fault(Fault),
    /// One instruction has been completed, as the caller or the guest's trap flag asked.
    Stepped,
    /// The host refused memory that the thread needs in order to run.
    OutOfMemory,
}

/// One for each process, shared by its threads.
pub struct Engine {
    options: Options,
    library: Mutex<Library>,
    /// How many threads are in translated code. It grows only under the lock.
    running: AtomicUsize,
    protects_writable_pages: AtomicBool,
}

impl Engine {
    pub fn new(options: Options) -> io::Result<Engine> {
        let library = Mutex::new(Library::new(&options)?);
        let protects_writable_pages = options.monitors.iter().any(|monitor| monitor.protects_pages()).into();
        Ok(Engine { options, library, running: AtomicUsize::new(0), protects_writable_pages })
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn stats(&self) -> Stats {
        self.lock().stats.clone()
    }

    /// Holds off all translation while the guest's mappings change.
    pub fn address_space(&self) -> AddressSpace<'_> {
        AddressSpace { library: self.lock(), running: &self.running }
    }

    /// Says that another thread is about to see the guest's memory.
    pub fn share_memory(&self) {
        self.lock().share_memory();
    }

    /// Drops every translation, and goes on with another kind of engine or machine. The guest's CPU stays as it was.
    pub fn switch_to(&self, options: Options) {
        let mut library = self.lock();
        let cache_bytes = options.cache_bytes.min(library.options.cache_bytes);
        library.successor = Some(Box::new(Options { cache_bytes, ..options }));
    }

    /// Gives up the code cache for a smaller one, unless it is small enough.
    pub fn shrink_cache(&self, cache_bytes: usize) {
        let mut library = self.lock_with_room();
        if cache_bytes < library.options.cache_bytes {
            library.successor = Some(Box::new(Options { cache_bytes, ..library.options.clone() }));
            drop(library);
            drop(self.lock_with_room());
        }
    }

    /// Whether any page that the guest may write has ever been write-protected for holding code.
    pub fn protects_writable_pages(&self) -> bool {
        self.protects_writable_pages.load(Ordering::Relaxed)
    }

    pub fn run(&self, cpu: &mut Cpu) -> Stop {
        self.dispatch(cpu, false)
    }

    /// Runs one instruction.
    pub fn step(&self, cpu: &mut Cpu) -> Stop {
        self.dispatch(cpu, true)
    }

    fn dispatch(&self, cpu: &mut Cpu, single: bool) -> Stop {
        let mut left = Leave::Next;
        loop {
            if cpu.attention.load(Ordering::Relaxed) {
                return Stop::Attention;
            }
            let stepping = single || cpu.regs[Reg::CONTROL_FLAGS] & flag::TRAP != 0;
            let checks_alignment = cpu.regs[Reg::CONTROL_FLAGS] & flag::ALIGNMENT_CHECK != 0;
            if checks_alignment && let Some(fault) = assists::check_alignment(&cpu.regs) {
                return Stop::Fault(fault);
            }
            let start = cpu.regs.rip;
            let Ok(outcome) = self.execute_and_count(cpu, left, stepping || checks_alignment) else {
                return Stop::OutOfMemory;
            };
            left = outcome;
            let completed = match left {
                // Having been stopped or retired before it began looks the same as having jumped to itself.
                Leave::Next | Leave::Indirect | Leave::SpeculationFailing { .. } => {
                    cpu.regs.rip != start || !cpu.attention.load(Ordering::Relaxed)
                }
                Leave::Event { event: Event::Hot | Event::Stale, .. } => false,
                Leave::Event { event: Event::FlagsLoaded, .. } => {
                    cpu.regs.rip = cpu.regs[Reg::ARGUMENT];
                    true
                }
                Leave::Event { event, length } => {
                    let performed = assists::perform(event, length, &mut cpu.regs, &self.options.model);
                    if let Some(Err(_)) = performed {
                        cpu.tallies.take_back_instruction();
                    }
                    match performed {
                        None => return Stop::Event { event, length },
                        Some(Ok(())) => true,
                        Some(Err(fault)) if self.lock().absorbs(fault) => false,
                        Some(Err(fault)) => return Stop::Fault(assists::guest_fault(fault, &cpu.regs)),
                    }
                }
                Leave::Fault(fault) if cpu.tallies.overflowed_at(fault) || self.lock().absorbs(fault) => false,
                Leave::Fault(fault) => return Stop::Fault(assists::guest_fault(fault, &cpu.regs)),
            };
            if stepping && completed {
                return Stop::Stepped;
            }
        }
    }

    fn execute_and_count(&self, cpu: &mut Cpu, previous: Leave, stepping: bool) -> io::Result<Leave> {
        let account = cpu.tallies.account.clone();
        let ledger = account.as_deref().map(Account::open);
        let left = self.execute(cpu, previous, stepping)?;
        if let Some(mut ledger) = ledger {
            ledger.settle(cpu, left, self);
        }
        Ok(left)
    }

    /// Runs from `rip` until translated code stops. `previous` is why it stopped last time.
    fn execute(&self, cpu: &mut Cpu, previous: Leave, stepping: bool) -> io::Result<Leave> {
        let mut library = self.lock_with_room();
        library.learn_from(previous, cpu.regs.rip);
        let way_in = library.way_in(cpu.regs.rip, if stepping { Tier::Step } else { Tier::Cold });
        if library.pages.has_protected() {
            self.protects_writable_pages.store(true, Ordering::Relaxed);
        }
        self.enter(way_in, library, cpu)
    }

    fn enter(&self, way_in: WayIn, library: MutexGuard<Library>, cpu: &mut Cpu) -> io::Result<Leave> {
        self.running.fetch_add(1, Ordering::Relaxed);
        drop(library);
        let left = way_in.run(cpu, self);
        self.running.fetch_sub(1, Ordering::Release);
        if stats::counted_by(cpu).iter().any(|count| **count != 0) {
            self.lock().stats.collect(cpu);
        }
        left
    }

    fn lock_with_room(&self) -> MutexGuard<'_, Library> {
        let mut library = self.lock();
        while !library.make_room(|| self.running.load(Ordering::Acquire) == 0) {
            drop(library);
            std::thread::yield_now();
            library = self.lock();
        }
        library
    }

    /// Makes all code count from now on. It comes before any has been translated.
    pub(crate) fn open_book(&self, book: impl FnOnce() -> Book) {
        assert!(self.options.counted, "only counted code leaves room for the clock");
        self.lock().book.get_or_insert_with(book);
    }

    pub(crate) fn with_book<Output>(&self, use_it: impl FnOnce(&mut Book) -> Output) -> Output {
        use_it(self.lock().book.as_mut().expect("the first thread opens the book"))
    }

    /// Brings every thread back to the dispatcher, at the price of all translations.
    pub(crate) fn recall_threads(&self) {
        self.lock().retire_all(|_| true);
    }

    fn lock(&self) -> MutexGuard<'_, Library> {
        self.library.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PointSource for Engine {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache)) {
        self.lock().backend.cache().into_iter().for_each(use_it);
    }
}
