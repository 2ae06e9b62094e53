//! The guest's side: a driver that runs each thread in lockstep.

mod archive;
mod blame;
mod driver;
mod exits;
mod instructions;
mod journal;
mod narrow;
mod native;
mod pair;
mod report;
mod session;
mod stretch;
mod ticket_lock;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use plait_frontend::ir::{Reg, Region};
use plait_runtime::dispatcher::{Options, Tier};
use plait_runtime::linux::{OWN_FAILURE, Tools};
use plait_translator::{Hints, Technique, Techniques, Translation, Translator};

use crate::mailbox::{Mailbox, Ticket};
use crate::{Lockstep, Rewrite, Verdict, lock};
use archive::{Archive, ArchivedRegion};
use driver::LockstepDriver;
use journal::Journal;
use native::NativeTracee;
use ticket_lock::TicketLock;

/// What the threads of one guest process have in common.
struct Shared {
    options: Options,
    thorough: bool,
    rewrite: Option<Rewrite>,
    mailbox: &'static Mailbox,
    ticket: Ticket,
    /// It is not the ticket's in the child of a `fork`.
    slot: AtomicUsize,
    turn_lock: TicketLock,
    journal: Mutex<Journal>,
    archive: Mutex<Archive>,
    symbols: Mutex<plait_symbols::Symbols>,
}

impl Lockstep {
    /// Carries on as the program that a guest has executed, so returns only if the supervisor cannot be reached.
    pub fn resume(self, ticket: Ticket) -> Verdict {
        match Mailbox::open(ticket) {
            Ok(mailbox) => self.become_guest(mailbox, ticket),
            Err(error) => {
                Verdict::Failed { message: format!("cannot rejoin the comparison: {error}"), status: OWN_FAILURE }
            }
        }
    }

    pub(crate) fn become_guest(self, mailbox: &'static Mailbox, ticket: Ticket) -> ! {
        let Lockstep { mut launch, thorough, rewrite } = self;
        let shared = Arc::new(Shared {
            options: launch.engine.clone(),
            thorough,
            rewrite,
            mailbox,
            ticket,
            slot: ticket.slot.into(),
            turn_lock: TicketLock::new(),
            journal: Mutex::default(),
            archive: Mutex::default(),
            symbols: Mutex::default(),
        });
        // One layout for every run makes a report reproducible, and hiding the vDSO turns its calls into system calls.
        launch.deterministic = true;
        launch.engine.chaining = false;

        let tracee = || NativeTracee::new(mailbox.endpoint(ticket.slot), ticket.supervisor);
        match launch.prepare(Tools::driven_by(Arc::new(LockstepDriver::new(shared.clone(), tracee())))) {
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

/// Whether there is a process or thread with this id.
fn is_alive(id: i32) -> bool {
    // SAFETY: signal 0 is not sent.
    unsafe { libc::kill(id, 0) == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH) }
}
