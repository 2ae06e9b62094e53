//! The dispatch loop.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, MutexGuard};

use plait_frontend::form::LONGEST_INSTRUCTION;
use plait_frontend::instruction_length;
use plait_frontend::ir::{Event, Reg, flag};

use super::cache::TranslationCache;
use super::engines::Entry;
use super::hooks::{Configuration, Needs};
use super::shortcuts::Shortcut;
use super::{DirectCalls, Dispatcher, stats};
use crate::assists;
use crate::cpu::{Cpu, ExitReason, Record};
use crate::interpreter::{OperationSink, RegionRun, RunObserved};
use crate::memory::access::{self, Fault};
use crate::tier::Tier;

/// Why [`Dispatcher::run`] returned. Guest state is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// [`Cpu::attention`] is set.
    Attention,
    /// The instruction at `rip`, which is `length` bytes long, needs the operating system; or a driver's breakpoint or the
    /// clock's deadline comes before it.
    Event { event: Event, length: u8 },
    /// The instruction at `rip` faulted.
    Fault(Fault),
    /// One instruction has been completed, as the caller or the guest's trap flag asked.
    Stepped,
    /// The host refused memory that the thread needs in order to run.
    OutOfMemory,
}

/// How far [`Dispatcher::dispatch`] goes.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    UntilStop,
    OneInstruction,
}

/// What an exit from translated code comes to.
pub(super) enum Progress {
    /// The thread has got past the instruction that it started at.
    Made,
    /// That instruction may have to be tried again.
    Uncertain,
    Stop(StopReason),
}

/// One thread's turn in the dispatcher. Without a sink, the tools may still observe its regions.
pub(super) struct Turn<'a> {
    pub(super) cpu: &'a mut Cpu,
    sink: Option<RunObserved<'a>>,
    /// Present if translated code may complete instructions with Rust's help, and carry on.
    calls: Option<&'a dyn DirectCalls>,
    /// Why translated code last came back.
    previous: ExitReason,
    /// Those of the assist that it came back for.
    assist_records: Vec<Record>,
    /// How many pages had been released for writing when it entered that code.
    releases: u64,
}

impl<'a> Turn<'a> {
    pub(super) fn new(cpu: &'a mut Cpu) -> Turn<'a> {
        Turn { cpu, sink: None, calls: None, previous: ExitReason::Next, assist_records: Vec::new(), releases: 0 }
    }
}

impl Dispatcher {
    pub fn run(&self, cpu: &mut Cpu) -> StopReason {
        self.run_with_calls(cpu, &())
    }

    /// The same, but the JIT may have `calls` make a system call and carry on.
    pub(crate) fn run_with_calls(&self, cpu: &mut Cpu, calls: &dyn DirectCalls) -> StopReason {
        self.dispatch(Turn { calls: Some(calls), ..Turn::new(cpu) }, Extent::UntilStop)
    }

    /// Runs one instruction, whatever breakpoint it has.
    pub fn step(&self, cpu: &mut Cpu) -> StopReason {
        self.dispatch(Turn::new(cpu), Extent::OneInstruction)
    }

    /// As [`run`](Self::run), for a driver that needs [`Needs::OPERATIONS`].
    pub fn run_with_sink(&self, cpu: &mut Cpu, sink: &mut impl OperationSink) -> StopReason {
        let mut execute = |run: &RegionRun, cpu: &mut Cpu| run.execute(cpu, sink);
        self.dispatch(Turn { sink: Some(&mut execute), ..Turn::new(cpu) }, Extent::UntilStop)
    }

    fn dispatch(&self, mut turn: Turn, extent: Extent) -> StopReason {
        loop {
            let cpu = &mut *turn.cpu;
            if cpu.attention.load(Relaxed) {
                return StopReason::Attention;
            }
            if cpu.clock.is_at_deadline() {
                return StopReason::Event { event: Event::Overdrawn, length: 0 };
            }
            let flags = cpu.regs[Reg::CONTROL_FLAGS];
            let checks_alignment = flags & flag::ALIGNMENT_CHECK != 0;
            if checks_alignment && let Some(fault) = assists::check_alignment(&cpu.regs) {
                return StopReason::Fault(fault);
            }
            let stops_after_one = extent == Extent::OneInstruction || flags & flag::TRAP != 0;
            let progress = if stops_after_one || checks_alignment || cpu.clock.is_near_deadline() {
                self.call_and_step(&mut turn)
            } else {
                match self.advance(&mut turn, Tier::Cold) {
                    Progress::Stop(StopReason::Event { event: Event::Breakpoint, .. })
                        if self.is_only_a_call(turn.cpu) =>
                    {
                        self.call_and_step(&mut turn)
                    }
                    progress => progress,
                }
            };
            match progress {
                Progress::Stop(reason) => return reason,
                Progress::Made if stops_after_one => return StopReason::Stepped,
                Progress::Made | Progress::Uncertain => {}
            }
        }
    }

    /// Whether the breakpoint at `rip` is none of the driver's.
    fn is_only_a_call(&self, cpu: &Cpu) -> bool {
        let Some(configuration) = self.configuration_with(Needs::CALLS) else { return false };
        let mut buffer = [0; LONGEST_INSTRUCTION];
        let bytes = fetch(cpu.regs.rip, &mut buffer);
        !configuration.hooks_with(Needs::BREAKPOINTS).any(|hooks| hooks.stops_before(cpu.regs.rip, bytes))
    }

    /// Runs the instruction at `rip`, after any calls that tools want before it.
    fn call_and_step(&self, turn: &mut Turn) -> Progress {
        let Some(configuration) = self.configuration_with(Needs::CALLS) else { return self.advance(turn, Tier::Step) };
        let address = turn.cpu.regs.rip;
        let mut buffer = [0; LONGEST_INSTRUCTION];
        let bytes = fetch(address, &mut buffer);
        for hooks in
            configuration.hooks_with(Needs::CALLS).filter(|hooks| !bytes.is_empty() && hooks.wants_call(address, bytes))
        {
            hooks.call(turn.cpu);
            if turn.cpu.regs.rip != address {
                return Progress::Made;
            }
        }
        // A signal waits until the instruction has run, or else the calls would be made again.
        let mut wanted_attention = false;
        let progress = loop {
            wanted_attention |= turn.cpu.attention.swap(false, SeqCst);
            match self.advance(turn, Tier::Step) {
                Progress::Uncertain if !turn.cpu.clock.is_at_deadline() => {}
                progress => break progress,
            }
        };
        turn.cpu.attention.fetch_or(wanted_attention, SeqCst);
        progress
    }

    /// Runs translated code once, and does what it leaves for, unless that takes the operating system.
    #[inline]
    fn advance(&self, turn: &mut Turn, tier: Tier) -> Progress {
        let start = turn.cpu.regs.rip;
        let Ok(reason) = self.execute(turn, tier) else { return Progress::Stop(StopReason::OutOfMemory) };
        let cpu = &mut *turn.cpu;
        match reason {
            // Having been stopped or retired before it began looks the same as having jumped to itself.
            ExitReason::Next | ExitReason::Indirect | ExitReason::SpeculationFailing { .. } => {
                if cpu.regs.rip != start || !cpu.attention.load(Relaxed) { Progress::Made } else { Progress::Uncertain }
            }
            ExitReason::Event { event: Event::Hot | Event::Stale, .. } => Progress::Uncertain,
            ExitReason::Event { event: Event::Overdrawn, .. } if cpu.clock.is_near_deadline() => Progress::Uncertain,
            ExitReason::Event { event: Event::FlagsLoaded, .. } => {
                cpu.regs.rip = cpu.regs[Reg::ARGUMENT];
                Progress::Made
            }
            ExitReason::Event { event, length } => {
                match assists::perform(event, length, &mut cpu.regs, &self.options.model) {
                    None => Progress::Stop(StopReason::Event { event, length }),
                    Some(Ok(())) => {
                        self.drain_completed(&std::mem::take(&mut turn.assist_records), cpu);
                        Progress::Made
                    }
                    Some(Err(fault)) => {
                        self.take_back_instruction(cpu);
                        self.after_fault(fault, turn)
                    }
                }
            }
            ExitReason::Fault(fault) if cpu.counters.overflowed_at(fault) => {
                turn.previous = ExitReason::Next;
                Progress::Uncertain
            }
            ExitReason::Fault(fault) => self.after_fault(fault, turn),
        }
    }

    pub(super) fn after_fault(&self, fault: Fault, turn: &Turn) -> Progress {
        if self.lock().absorbs(fault, turn.releases) {
            Progress::Uncertain
        } else {
            Progress::Stop(StopReason::Fault(assists::guest_fault(fault, &turn.cpu.regs)))
        }
    }

    /// Runs from `rip` until translated code stops. If there is no code there, it is translated at `tier`.
    #[inline]
    pub(super) fn execute(&self, turn: &mut Turn, tier: Tier) -> io::Result<ExitReason> {
        if tier == Tier::Cold
            && !self.learns_from(turn.previous)
            && let Some((shortcut, running)) = self.take_shortcut(turn.cpu)
        {
            let Shortcut { entry, releases } = shortcut.clone();
            turn.releases = releases;
            turn.previous = self.visit(&entry, running, turn.calls, turn.cpu)?;
            self.after_leaving(turn.cpu);
        } else {
            turn.previous = self.look_up_and_enter(turn, tier)?;
        }
        Ok(turn.previous)
    }

    /// Whether the cache must hear of this exit.
    #[inline]
    fn learns_from(&self, reason: ExitReason) -> bool {
        match reason {
            ExitReason::Next => false,
            ExitReason::Event { event, .. } => self.options.measures || !assists::completes(event),
            _ => true,
        }
    }

    fn look_up_and_enter(&self, turn: &mut Turn, tier: Tier) -> io::Result<ExitReason> {
        let address = turn.cpu.regs.rip;
        let mut cache = self.lock_unpaused();
        let may_use_shelf = tier == Tier::Cold;
        if matches!(turn.previous, ExitReason::Event { event: Event::Stale, .. })
            && may_use_shelf
            && let Some(entry) = cache.run_from_shelf(address)
        {
            cache.stats.dispatcher_exits.count(turn.previous);
            return self.enter(entry, tier, cache, turn);
        }
        if cache.learn_from(turn.previous, address) {
            drop(cache);
            self.translate(address, Tier::Hot);
            cache = self.lock_unpaused();
        }
        let mut found = cache.map.find(address, tier);
        // Most code that has yet to be translated is never looked up again.
        if let Some(Entry::Jit(entry)) = &found
            && tier == Tier::Cold
            && cache.configuration.is_plain()
        {
            self.add_shortcut(turn.cpu, Shortcut { entry: entry.clone(), releases: cache.pages.protection.releases });
        }
        if found.is_none() && may_use_shelf {
            found = cache.take_from_shelf(address);
        }
        loop {
            if let Some(entry) = found {
                return self.enter(entry, tier, cache, turn);
            }
            cache.stats.dispatcher_exits.untranslated += 1;
            cache.relatives.iter().for_each(|relatives| relatives.tell(address));
            drop(cache);
            self.translate(address, tier);
            cache = self.lock_unpaused();
            found = cache.map.find(address, tier);
        }
    }

    #[inline]
    pub(super) fn enter(
        &self,
        entry: Entry,
        tier: Tier,
        cache: MutexGuard<TranslationCache>,
        turn: &mut Turn,
    ) -> io::Result<ExitReason> {
        let configuration = if cache.configuration.is_plain() { None } else { Some(cache.configuration.clone()) };
        turn.releases = cache.pages.protection.releases;
        let running = self.start_running(cache);
        let reason = match (configuration, entry) {
            (None, Entry::Jit(entry)) if tier != Tier::Step => self.visit(&entry, running, turn.calls, turn.cpu)?,
            (configuration, entry) => {
                let _running = running;
                match configuration {
                    None => entry.run(turn.cpu, self, &mut |run, cpu| run.execute(cpu, &mut ()))?,
                    Some(configuration) => self.enter_instrumented(entry, &configuration, turn)?,
                }
            }
        };
        self.after_leaving(turn.cpu);
        Ok(reason)
    }

    #[inline]
    fn after_leaving(&self, cpu: &mut Cpu) {
        cpu.complete_stores(|fault| self.lock().release_for_write(fault.address..fault.address + 1));
        if stats::counted_by(cpu).iter().any(|count| **count != 0) {
            self.lock().stats.collect(cpu);
        }
    }

    fn enter_instrumented(
        &self,
        entry: Entry,
        configuration: &Configuration,
        turn: &mut Turn,
    ) -> io::Result<ExitReason> {
        let mut without_sink = |run: &RegionRun, cpu: &mut Cpu| {
            let by_tool = configuration.hooks().find_map(|hooks| hooks.run_observed(run, cpu));
            by_tool.unwrap_or_else(|| run.execute(cpu, &mut ()))
        };
        self.prepare(turn.cpu, configuration)?;
        let reason = match &mut turn.sink {
            Some(sink) => entry.run(turn.cpu, self, sink)?,
            None => entry.run(turn.cpu, self, &mut without_sink)?,
        };
        turn.assist_records = self.settle(turn.cpu, reason, configuration);
        Ok(reason)
    }

    fn configuration_with(&self, needs: Needs) -> Option<Arc<Configuration>> {
        let cache = self.lock();
        cache.configuration.needs.contains(needs).then(|| cache.configuration.clone())
    }
}

/// The bytes of the guest's instruction at `address`, or as many of them as can be read.
fn fetch(address: u64, buffer: &mut [u8; LONGEST_INSTRUCTION]) -> &[u8] {
    let readable = (0..=buffer.len()).rev().find(|&length| access::read(address, &mut buffer[..length]).is_ok());
    let bytes = &buffer[..readable.unwrap_or(0)];
    &bytes[..instruction_length(bytes).min(bytes.len())]
}
