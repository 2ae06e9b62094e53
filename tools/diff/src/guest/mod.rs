//! The guest's side: hooks into the engine and into Linux, through which each thread is run in lockstep.

mod archive;
mod baton;
mod blame;
mod instructions;
mod journal;
mod narrow;
mod pair;
mod report;
mod session;
mod stretch;
mod turns;
mod twin;
mod ways;

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use plait_frontend::ir::{Reg, Region};
use plait_runtime::dispatcher::{Monitor, Options, Remap, Tier};
use plait_runtime::linux::OWN_FAILURE;
use plait_runtime::memory::watch::watch_writes;
use plait_translator::{Hints, Technique, Techniques, Translation, Translator};

use crate::mailbox::{Mailbox, Ticket};
use crate::{Lockstep, Rewrite, Verdict, lock};
use archive::{Archive, Record};
use baton::Baton;
use instructions::{decode, exposes_flags, is_adopted};
use journal::Journal;
use turns::Turns;
use twin::Twin;

/// What the threads of one guest process have in common.
struct Shared {
    options: Options,
    thorough: bool,
    rewrite: Option<Rewrite>,
    mailbox: &'static Mailbox,
    ticket: Ticket,
    /// It is not the ticket's in the child of a `fork`.
    seat: AtomicUsize,
    baton: Baton,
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
            seat: ticket.seat.into(),
            baton: Baton::new(),
            journal: Mutex::default(),
            archive: Mutex::default(),
            symbols: Mutex::default(),
        });
        // One layout for every run makes a report reproducible, and hiding the vDSO turns its calls into system calls.
        launch.deterministic = true;
        launch.engine.chaining = false;
        launch.engine.monitors.push(shared.clone());
        let watcher = shared.clone();
        watch_writes(move |address| lock(&watcher.journal).allow_write(address));

        let twin = || Twin::new(mailbox.end_of(ticket.seat), ticket.supervisor);
        match launch.load(vec![Box::new(Turns::new(shared.clone(), twin()))]) {
            Ok(thread) => {
                lock(&shared.journal).fill_stack(thread.cpu.regs[Reg::RSP]);
                thread.run()
            }
            Err(error) => twin().conclude(&error.to_string(), Some(error.exit_status())),
        }
    }
}

impl Shared {
    /// Does to a region what the engine would.
    fn translate(&self, code: Region, tier: Tier, hints: &Hints, techniques: Techniques) -> Translation {
        let mut translator = Translator::new(self.options.machine.clone(), techniques);
        let mut translation = Translation { code, ..Translation::default() };
        match tier {
            Tier::Hot => translator.optimise(&mut translation, hints),
            _ => translator.pack(&mut translation),
        }
        self.rewrite.inspect(|rewrite| rewrite(&mut translation, tier));
        translation
    }

    /// Translates `code` as `original` was, but overlaps no iterations of a loop.
    fn translate_flat(&self, code: Region, original: &Record) -> Translation {
        self.translate(code, original.tier, &original.hints, self.options.techniques.without(Technique::Pipelining))
    }
}

impl Monitor for Shared {
    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        let instruction = decode(address, bytes);
        is_adopted(&instruction, self.options.model.features()) || exposes_flags(&instruction)
    }

    fn formed(&self, region: &Region, tier: Tier, hints: &Hints) {
        lock(&self.archive).formed(region, tier, hints);
    }

    fn translated(&self, translation: &mut Translation, tier: Tier) {
        self.rewrite.inspect(|rewrite| rewrite(translation, tier));
        lock(&self.archive).translated(translation, tier);
    }

    fn remapped(&self, range: Range<u64>, remap: Remap) {
        lock(&self.journal).remap(range, remap);
    }

    fn protects_pages(&self) -> bool {
        true
    }

    fn release_for_write(&self, range: Range<u64>) -> bool {
        lock(&self.journal).release(thread_id(), range)
    }
}

fn thread_id() -> i32 {
    plait_runtime::linux::thread_id() as i32
}

/// Whether there is a process or thread with this id.
fn is_alive(id: i32) -> bool {
    // SAFETY: signal 0 is not sent.
    unsafe { libc::kill(id, 0) == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH) }
}
