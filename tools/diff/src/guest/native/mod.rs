//! The guest's view of its tracee: what it asks the supervisor to do with that.

mod pages;
mod reading;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use plait_runtime::linux::OWN_FAILURE;
use plait_runtime::memory::{PAGE, page_of};

use super::conditional::{ConditionalBreakpoint, JUMP_BYTES, Stop};
use super::journal::{Journal, pages_in};
use crate::mailbox::{Answer, Endpoint, Halt, MAX_ANSWERS, MAX_PAGES, Request, Side};
use crate::state::State;
use crate::{lock, stub};
pub use pages::Sharing;
pub use reading::Word;

const SEGV_MAPERR: i32 = 1;
const SEGV_ACCERR: i32 = 2;

pub struct NativeTracee {
    end: Endpoint,
    supervisor: i32,
    /// The pages that it has, with their protections.
    pages: BTreeMap<u64, i32>,
    writable: BTreeSet<u64>,
    /// Those that may change behind the journal's back.
    shared: BTreeSet<u64>,
    /// Whether shared pages that the guest cannot write are among those. They are mostly files that never change.
    distrusts_read_only: bool,
    has_had_shared: bool,
    /// The tracee's id, for as long as this process is allowed to read its memory.
    readable: Option<i32>,
    /// The pages whose contents came back with the last answer.
    fetched: Vec<u64>,
}

impl NativeTracee {
    /// The slot's tracee may still have the memory of the program before this one.
    pub fn new(mut end: Endpoint, supervisor: i32) -> NativeTracee {
        end.message().clear_orders();
        let (pages, writable, shared, fetched) = Default::default();
        let mut tracee = NativeTracee {
            end,
            supervisor,
            pages,
            writable,
            shared,
            distrusts_read_only: false,
            has_had_shared: false,
            readable: None,
            fetched,
        };
        tracee.ask(Request::Restart);
        tracee.readable = Some(tracee.end.message().tracee);
        tracee
    }

    pub fn state(&mut self) -> &State {
        &self.end.message().state
    }

    /// A change is only in what is compared.
    pub fn state_mut(&mut self) -> &mut State {
        &mut self.end.message().state
    }

    /// Gives it the registers of the checkpoint. Its memory must be the checkpoint's already, or be marked stale.
    pub fn load(&mut self, state: State) {
        let message = self.end.message();
        message.state = state;
        message.loads_state = true;
    }

    /// Runs it, and gives it the pages that it asks for on the way.
    pub fn advance(&mut self, request: Request, journal: &Mutex<Journal>) -> Halt {
        loop {
            self.catch_up(&mut lock(journal));
            // If they are all there is to compare, they save asking again.
            if self.readable.is_none() && self.writable.len() <= MAX_PAGES {
                self.writable.iter().for_each(|&page| _ = self.end.message().reads.push(page));
            }
            if let Some(halt) = self.ask_to_run(request, journal) {
                return halt;
            }
        }
    }

    /// None if it has only lacked a page, which it now has.
    fn ask_to_run(&mut self, request: Request, journal: &Mutex<Journal>) -> Option<Halt> {
        self.ask(request);
        let halt = self.end.message().halt;
        match halt {
            Halt::Signal { signal: libc::SIGSEGV, code: SEGV_MAPERR | SEGV_ACCERR, address }
                if self.provide(page_of(address), &mut lock(journal)) =>
            {
                None
            }
            _ => Some(halt),
        }
    }

    /// Runs it through the first few `calls`, each with its whole output. Says how many, and why if it can go no further.
    pub fn answer<'a>(
        &mut self,
        calls: impl Iterator<Item = (&'a Answer, &'a [u8])>,
        timeout: Duration,
        journal: &Mutex<Journal>,
    ) -> (usize, Option<Halt>) {
        self.catch_up(&mut lock(journal));
        let (mut answers, mut long_output) = (Vec::new(), None);
        for (answer, output) in calls.take(MAX_ANSWERS) {
            self.provide_all(answer.output_address, output.len(), &mut lock(journal));
            answers.push(answer);
            if answer.output.items().len() < output.len() {
                long_output = Some((answer.output_address, output));
                break;
            }
        }
        answers.into_iter().for_each(|answer| _ = self.end.message().answers.push(answer.clone()));
        let halt = self.ask_to_run(Request::Answer { timeout }, journal);
        if let (Some(Halt::Arrived), Some((address, output))) = (halt, long_output) {
            self.write(address, output);
        }
        (self.end.message().answered, halt.filter(|&halt| halt != Halt::Arrived))
    }

    /// Runs it with `breakpoint` in its code, and takes that out again. None if it has other code there than the guest.
    pub fn run_to(
        &mut self,
        breakpoint: &ConditionalBreakpoint,
        timeout: Duration,
        journal: &Mutex<Journal>,
    ) -> Option<Stop> {
        let &ConditionalBreakpoint { address, original, jump, onward, ref pages, ref contents, .. } = breakpoint;
        if self.code_at(address, &mut lock(journal)) != original {
            return None;
        }
        self.call(stub::map(pages.clone(), PROT_READ | PROT_WRITE | PROT_EXEC));
        self.write(pages.start, contents);
        self.write(address, &jump);
        self.move_from(address, onward);

        let halt = self.advance(Request::Run { breakpoint: None, timeout }, journal);
        let rip = self.state().rip;
        let stop = breakpoint.explain(halt, rip);
        if let Stop::At(Halt::Arrived) = stop {
            self.move_from(rip, address);
        }
        self.call(stub::unmap(pages.clone()));
        self.write(address, &original);
        Some(stop)
    }

    /// Sends it on to another address, if it is at `from`.
    fn move_from(&mut self, from: u64, to: u64) {
        let message = self.end.message();
        if message.state.rip == from {
            (message.state.rip, message.loads_state) = (to, true);
        }
    }

    /// As many of the bytes that a jump would replace as it can be given.
    fn code_at(&mut self, address: u64, journal: &mut Journal) -> Vec<u8> {
        let pages: Vec<_> = pages_in(page_of(address)..address + JUMP_BYTES as u64).collect();
        let mut bytes = Vec::new();
        if pages.iter().all(|page| self.pages.contains_key(page) || self.provide(*page, journal)) {
            self.catch_up(journal);
            self.visit(pages, |_, page| bytes.extend(page));
        }
        bytes.into_iter().skip((address % PAGE) as usize).take(JUMP_BYTES).collect()
    }

    fn ask(&mut self, request: Request) {
        self.end.message().request = request;
        self.end.pass_to(Side::Supervisor);
        while !self.end.wait_for_turn(Side::Guest, Duration::from_secs(1)) {
            self.exit_if_orphaned();
        }
        self.end.message().reads.items().clone_into(&mut self.fetched);
        self.end.message().clear_orders();
    }

    fn exit_if_orphaned(&self) {
        if !super::is_alive(self.supervisor) {
            // SAFETY: nothing runs afterwards.
            unsafe { libc::_exit(OWN_FAILURE) }
        }
    }

    pub fn wait_to_be_killed(&self) -> ! {
        loop {
            super::pause(Duration::from_secs(1));
            self.exit_if_orphaned();
        }
    }

    /// Hands the supervisor a report, or an error and its status, and waits to be killed.
    pub fn conclude(&mut self, text: &str, status: Option<i32>) -> ! {
        let room = self.end.message().pages.as_flattened_mut();
        let length = text.len().min(room.len());
        room[..length].copy_from_slice(&text.as_bytes()[..length]);
        loop {
            self.ask(Request::Conclude { length, status });
        }
    }
}
