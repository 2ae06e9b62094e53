//! The guest's side: a driver that runs each thread in lockstep.

mod archive;
mod blame;
mod calls;
mod conditional;
mod coverage;
mod departures;
mod driver;
mod flags;
mod instructions;
mod journal;
mod meeting;
mod narrow;
mod native;
mod pair;
mod report;
mod session;
mod stretch;
mod ticket_lock;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use plait_frontend::ir::{Reg, Region};
use plait_runtime::dispatcher::{EngineKind, Options, Tier};
use plait_runtime::linux::{OWN_FAILURE, Tools};
use plait_tool::command_line::Failure;
use plait_translator::{Hints, Technique, Techniques, Translation, Translator};

use crate::mailbox::{Futex, Mailbox, ProcessSlot, Ticket};
use crate::{Lockstep, Rewrite, Settings, lock};
use archive::{Archive, ArchivedRegion};
use driver::LockstepDriver;
use journal::Journal;
use native::NativeTracee;
use ticket_lock::TicketLock;

/// What the threads of one guest process have in common.
struct Shared {
    options: Options,
    settings: Settings,
    thorough: bool,
    rewrite: Option<Rewrite>,
    mailbox: &'static Mailbox,
    ticket: Ticket,
    /// It is not the ticket's in the child of a `fork`.
    slot: AtomicUsize,
    has_departed: AtomicBool,
    has_had_threads: AtomicBool,
    /// Set while the thread whose turn it is makes a [plain call](calls).
    keeps_turn: AtomicBool,
    turn_lock: TicketLock,
    journal: Mutex<Journal>,
    archive: Mutex<Archive>,
    symbols: Mutex<plait_symbols::Symbols>,
}

impl Lockstep {
    /// Carries on as the program that a guest has executed, so returns only if the supervisor cannot be reached.
    pub fn rejoin(self, ticket: Ticket, settings: Settings) -> Failure {
        match Mailbox::open(ticket) {
            Ok(mailbox) => self.become_guest(mailbox, ticket, settings),
            Err(error) => Failure::own(format!("cannot rejoin the comparison: {error}")),
        }
    }

    /// An interpreter has no host code to step through, so its regions can be run singly only if they are not chained.
    fn chains_regions(&self) -> bool {
        self.launch.engine.chaining && self.launch.engine.kind == EngineKind::Jit && !self.thorough
    }

    pub(crate) fn counts_instructions(&self, settings: &Settings) -> bool {
        settings.counts_instructions || settings.limit.is_some() || !self.chains_regions()
    }

    pub(crate) fn become_guest(mut self, mailbox: &'static Mailbox, ticket: Ticket, mut settings: Settings) -> ! {
        settings.counts_instructions = self.counts_instructions(&settings);
        self.launch.engine.chaining = self.chains_regions();
        let Lockstep { mut launch, thorough, rewrite } = self;
        let cache = settings.cache.take();
        let shared = Arc::new(Shared {
            options: launch.engine.clone(),
            settings,
            thorough,
            rewrite,
            mailbox,
            ticket,
            slot: ticket.slot.into(),
            has_departed: false.into(),
            has_had_threads: false.into(),
            keeps_turn: false.into(),
            turn_lock: TicketLock::new(),
            journal: Mutex::default(),
            archive: Mutex::default(),
            symbols: Mutex::default(),
        });
        // A layout that is not random makes a report reproducible, and hiding the vDSO turns its calls into system calls.
        launch.deterministic = true;

        let tracee = || NativeTracee::new(mailbox.endpoint(ticket.slot), ticket.supervisor);
        let driver = Arc::new(LockstepDriver::new(shared.clone(), tracee()));
        match launch.prepare_cached(Tools::driven_by(driver), cache) {
            Ok(thread) => {
                if let Err(error) = lock(&shared.journal).fill_stack(thread.cpu.regs[Reg::RSP]) {
                    tracee().conclude(&format!("cannot map the guest's stack: {error}"), Some(OWN_FAILURE));
                }
                thread.run()
            }
            Err(error) => tracee().conclude(&error.to_string(), Some(error.exit_status())),
        }
    }
}

impl Shared {
    fn process_slot(&self) -> &'static ProcessSlot {
        &self.mailbox.slots[self.slot.load(Ordering::SeqCst)]
    }

    /// Does to a region what the dispatcher would.
    fn translate(&self, code: Region, tier: Tier, hints: &Hints, techniques: Techniques) -> Translation {
        let mut translator =
            Translator::new(self.options.machine.clone(), techniques).for_guest(self.options.model.features());
        let mut translation = Translation { code, ..Translation::default() };
        match tier {
            Tier::Hot => translator.optimise(&mut translation, hints),
            _ => translator.pack(&mut translation),
        }
        if let Some(rewrite) = self.rewrite {
            rewrite(&mut translation, tier);
        }
        translation
    }

    /// Translates `code` as `original` was, but overlaps no iterations of a loop.
    fn translate_flat(&self, code: Region, original: &ArchivedRegion) -> Translation {
        self.translate(code, original.tier, &original.hints, self.options.techniques.without(Technique::Pipelining))
    }
}

/// The standard library's sleep would panic if a seccomp filter refused its call.
fn pause(time: Duration) {
    Futex::default().wait(0, time);
}

/// Whether there is a process or thread with this id.
fn is_alive(id: i32) -> bool {
    // SAFETY: signal 0 is not sent.
    unsafe { libc::kill(id, 0) == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH) }
}
