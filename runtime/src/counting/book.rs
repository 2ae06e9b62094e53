//! What a process's counters stand for, and the totals of its threads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::form::counting::Census;
use plait_frontend::form::notes::Passage;
use plait_frontend::ir::{Access, Region, Site};
use rustc_hash::FxHashMap;

use super::ledger::{Ledger, Position};
use super::tallies::MOST_COUNTERS;
use super::{Account, Graph, Paths};
use crate::linux::OWN_FAILURE;
use crate::memory::access;

#[derive(Clone, Debug, Default)]
pub struct Function {
    /// Numbers are dense. One function may have several ranges.
    pub number: u32,
    /// Shorter than 2 GB.
    pub range: Range<u64>,
    /// Whether it only passes calls on, so that its instructions belong to its callers.
    pub is_stub: bool,
    /// Only selected functions, and whatever they call, are counted.
    pub is_selected: bool,
}

/// Finds the function at an address. It is called with the engine locked.
pub type Names = Box<dyn FnMut(u64) -> Function + Send>;

#[derive(Clone, Default)]
struct Run {
    start: u64,
    function: u32,
    /// Indices into [`Book::lengths`].
    lengths: Range<u32>,
    executions: u64,
    failures: u64,
}

/// A region that was optimised.
pub struct HotRegion {
    /// As it was lifted, with its counting.
    pub code: Region,
    /// The guest's bytes for each of the code's sites, one after another.
    pub bytes: Vec<u8>,
    /// The guest instruction of each load that was then speculated.
    pub speculated: Vec<u64>,
    pub runs: Range<u32>,
}

/// What is to be counted.
#[derive(Clone, Copy)]
pub struct Detail {
    /// Whether every function is selected.
    pub counts_all: bool,
    /// Whether to fill in [`Graph::contexts`].
    pub keeps_contexts: bool,
}

pub struct Book {
    names: Names,
    pub(super) detail: Detail,
    /// The function that was last looked up, as for the block that is being lifted.
    current: Function,
    runs: Vec<Run>,
    lengths: Vec<u8>,
    cuts: FxHashMap<Position, u64>,
    pub(crate) paths: Paths,
    /// The first comes from nowhere.
    passages: Vec<Passage>,
    passage_numbers: FxHashMap<Passage, u32>,
    /// Cold code that is translated again keeps its run.
    cold_runs: FxHashMap<u64, u32>,
    /// The first run of the hot region that is being formed.
    forming: Option<u32>,
    accounts: Vec<Arc<Account>>,
    /// Changes when the guest's mappings do.
    pub(super) edition: u64,
    pub graph: Graph,
    pub regions: Vec<HotRegion>,
    /// The instructions of each thread.
    pub threads: Vec<u64>,
}

impl Book {
    pub fn new(names: Names, detail: Detail) -> Book {
        Book {
            names,
            detail,
            current: Function::default(),
            runs: vec![Run::default()],
            lengths: Vec::new(),
            cuts: FxHashMap::default(),
            paths: Paths::default(),
            passages: vec![Passage::default()],
            passage_numbers: FxHashMap::default(),
            cold_runs: FxHashMap::default(),
            forming: None,
            accounts: Vec::new(),
            edition: 0,
            graph: Graph::default(),
            regions: Vec::new(),
            threads: Vec::new(),
        }
    }

    /// The numbers of all runs.
    pub fn runs(&self) -> Range<u32> {
        1..self.runs.len() as u32
    }

    /// How often the run began.
    pub fn executions(&self, run: u32) -> u64 {
        self.runs[run as usize].executions
    }

    /// How often a check of speculation failed in it.
    pub fn failures(&self, run: u32) -> u64 {
        self.runs[run as usize].failures
    }

    pub fn function_of(&self, run: u32) -> u32 {
        self.runs[run as usize].function
    }

    /// The address of each of its instructions, and how often that was completed in this run.
    pub fn instructions(&self, run: u32) -> impl Iterator<Item = (u64, u64)> {
        let mut count = self.executions(run);
        (0..).zip(self.addresses(run)).map(move |(index, address)| {
            count = count.wrapping_sub(self.cuts.get(&Position { run, index }).copied().unwrap_or(0));
            (address, count)
        })
    }

    /// The address after its last instruction.
    pub fn end_of(&self, run: u32) -> u64 {
        self.runs[run as usize].start + self.lengths_of(run).iter().copied().map(u64::from).sum::<u64>()
    }

    fn lengths_of(&self, run: u32) -> &[u8] {
        let range = &self.runs[run as usize].lengths;
        &self.lengths[range.start as usize..range.end as usize]
    }

    fn addresses(&self, run: u32) -> impl Iterator<Item = u64> {
        let advance = |next: &mut u64, &length: &u8| Some(std::mem::replace(next, *next + u64::from(length)));
        self.lengths_of(run).iter().scan(self.runs[run as usize].start, advance)
    }

    /// The instruction of `run` that starts at `address`, and how many the run has.
    pub(super) fn find(&self, run: u32, address: u64) -> Option<(Position, u32)> {
        let index = self.addresses(run).position(|start| start == address)? as u32;
        Some((Position { run, index }, self.lengths_of(run).len() as u32))
    }

    pub(super) fn last_of(&self, run: u32) -> Position {
        Position { run, index: self.lengths_of(run).len() as u32 - 1 }
    }

    pub(super) fn passage(&self, number: u32) -> Passage {
        self.passages[number as usize]
    }

    pub(super) fn function(&mut self, address: u64) -> Function {
        if !self.current.range.contains(&address) {
            self.current = (self.names)(address);
        }
        self.current.clone()
    }

    pub(super) fn forget_functions(&mut self) {
        self.edition += 1;
        self.current = Function::default();
    }

    pub(crate) fn begin_region(&mut self) {
        self.forming = Some(self.runs.len() as u32);
    }

    pub(crate) fn end_region(&mut self, lifted: Region, optimised: &Region) {
        let mut bytes = Vec::new();
        for site in &lifted.sites {
            let start = bytes.len();
            bytes.resize(start + usize::from(site.length), 0);
            let _ = access::read(site.address, &mut bytes[start..]);
        }
        let is_speculated =
            |access| matches!(access, Access::Speculative | Access::Advanced | Access::SpeculativeAdvanced);
        let loads = optimised.ops.iter().filter(|op| is_speculated(op.access));
        let speculated = loads.map(|op| optimised[op.site].address).collect();
        let runs = self.forming.take().unwrap_or_default()..self.runs.len() as u32;
        self.regions.push(HotRegion { code: lifted, bytes, speculated, runs });
    }

    pub(super) fn accounts(&self) -> Vec<Arc<Account>> {
        self.accounts.clone()
    }

    pub(super) fn add_account(&mut self, account: Arc<Account>) {
        account.thread.store(self.threads.len(), Relaxed);
        self.accounts.push(account);
        self.threads.push(0);
    }

    pub(super) fn remove_account(&mut self, account: &Arc<Account>) {
        self.accounts.retain(|other| !Arc::ptr_eq(other, account));
    }

    /// Moves a ledger's counts into the totals.
    pub(super) fn take_in(&mut self, account: &Account, ledger: &mut Ledger) {
        let instructions = ledger.up_to_date().move_into(&mut self.graph);
        let thread = &mut self.threads[account.thread.load(Relaxed)];
        *thread = thread.wrapping_add(instructions);
        let [chords, executions, failures] = ledger.pad.tables();
        self.paths.spread(chords, executions);
        // Writing only where there is a count leaves unused pages unused.
        let counted = self.runs.iter_mut().zip(executions).zip(failures).filter(|((_, count), _)| **count != 0);
        for ((run, executions), failures) in counted {
            run.executions += std::mem::take(executions);
            if *failures != 0 {
                run.failures += std::mem::take(failures);
            }
        }
        for (position, times) in ledger.cuts.drain() {
            let total = self.cuts.entry(position).or_default();
            *total = total.wrapping_add(times);
        }
    }

    pub(super) fn start_afresh(&mut self, account: &Arc<Account>, ledger: &mut Ledger) {
        self.take_in(account, ledger);
        self.runs.iter_mut().for_each(|run| (run.executions, run.failures) = (0, 0));
        (self.cuts, self.graph, self.threads) = Default::default();
        // The other threads were not copied, and may have been in the middle of changing theirs.
        std::mem::forget(std::mem::take(&mut self.accounts));
        self.add_account(account.clone());
    }
}

impl Census for Book {
    fn function_at(&mut self, address: u64) -> Range<u64> {
        self.function(address).range
    }

    fn is_stub(&mut self, address: u64) -> bool {
        self.function(address).is_stub
    }

    fn add_run(&mut self, sites: &[Site]) -> u32 {
        let (start, function) = (sites.first().map_or(0, |site| site.address), self.current.number);
        let lengths = sites.iter().map(|site| site.length).filter(|&length| length > 0);
        let number = self.runs.len() as u32;
        if self.forming.is_none() {
            let earlier = self.cold_runs.get(&start).copied().filter(|&run| self.function_of(run) == function);
            if let Some(same) = earlier.filter(|&run| self.lengths_of(run).iter().copied().eq(lengths.clone())) {
                return same;
            }
            self.cold_runs.insert(start, number);
        }
        if self.runs.len() == MOST_COUNTERS {
            log::error!("cannot count more than {MOST_COUNTERS} different blocks of code");
            // SAFETY: nothing runs afterwards.
            unsafe { libc::_exit(OWN_FAILURE) }
        }
        let first = self.lengths.len() as u32;
        self.lengths.extend(lengths);
        self.runs.push(Run { start, function, lengths: first..self.lengths.len() as u32, ..Run::default() });
        number
    }

    fn add_passage(&mut self, passage: Passage) -> u32 {
        *self.passage_numbers.entry(passage).or_insert_with(|| {
            self.passages.push(passage);
            self.passages.len() as u32 - 1
        })
    }

    fn notes_runs(&self) -> bool {
        !self.detail.counts_all
    }
}
