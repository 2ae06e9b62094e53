//! Counts every guest instruction, and follows calls, without leaving translated code.
//!
//! [Counted code](plait_frontend::form::counting) writes to its thread's [`Tallies`]: a counter for each run of
//! instructions, a clock that they advance, and a buffer of notes about calls, returns and jumps between functions.
//! Whenever the thread comes back to the dispatcher, its ledger corrects the counts for a run that was cut short, and
//! plays the notes on a shadow stack. Ledgers are added up in the process's [`Book`].

mod book;
mod calls;
mod contexts;
mod ledger;
mod links;
mod paths;
mod tallies;

use std::io;
use std::sync::Arc;

pub use book::{Book, Detail, Function, HotRegion, Names};
pub use contexts::Contexts;
use contexts::ThreadContexts;
pub(crate) use ledger::Account;
pub use links::{Cost, Edge, Graph};
pub use paths::{Path, Paths};
pub use tallies::Tallies;
pub(crate) use tallies::{DUE_BYTE, Note, Table};

use crate::cpu::Cpu;
use crate::engine::Engine;

/// Controls the counting of one engine's threads.
#[derive(Clone, Copy)]
pub struct Counting<'a>(pub &'a Engine);

impl Counting<'_> {
    /// Counts the thread from here on, as the last of [`Book::threads`]. Every thread of the engine needs this before it
    /// runs. The first supplies the `book`.
    pub fn add_thread(self, cpu: &mut Cpu, book: impl FnOnce() -> Book) -> io::Result<()> {
        self.0.open_book(book);
        let account = Arc::new(Account::new(cpu, self.0.with_book(|book| book.detail.keeps_contexts))?);
        cpu.tallies.account = Some(account.clone());
        account.open().calls.resume_at(cpu.regs.rip, self.0);
        self.0.with_book(|book| book.add_account(account));
        Ok(())
    }

    pub fn remove_thread(self, cpu: &mut Cpu) {
        if let Some(account) = cpu.tallies.account.take() {
            let mut ledger = account.open();
            self.0.with_book(|book| {
                book.take_in(&account, &mut ledger);
                book.remove_account(&account);
            });
        }
    }

    /// For the only thread of a forked child: forgets what the parent did, but not the calls that are under way.
    pub fn start_afresh(self, cpu: &mut Cpu) {
        if let Some(account) = &cpu.tallies.account {
            let mut ledger = account.open();
            self.0.with_book(|book| book.start_afresh(account, &mut ledger));
        }
    }

    /// Says that addresses may now belong to other functions.
    pub fn forget_functions(self) {
        self.0.with_book(|book| book.forget_functions());
    }

    /// The thread is at the start of a signal handler.
    pub fn enter_handler(self, cpu: &Cpu) {
        if let Some(account) = &cpu.tallies.account {
            account.open().up_to_date().enter_handler(&cpu.regs, self.0);
        }
    }

    pub fn leave_handler(self, cpu: &Cpu) {
        if let Some(account) = &cpu.tallies.account {
            account.open().up_to_date().leave_handler(&cpu.regs, self.0);
        }
    }

    /// Brings the book up to date and lends it out. Threads that are in translated code are stopped for a moment.
    pub fn collect<Output>(self, read: impl FnOnce(&Book) -> Output) -> Output {
        for account in self.0.with_book(|book| book.accounts()) {
            let mut ledger = account.seize(|| self.0.recall_threads());
            self.0.with_book(|book| book.take_in(&account, &mut ledger));
        }
        self.0.with_book(|book| read(book))
    }
}
