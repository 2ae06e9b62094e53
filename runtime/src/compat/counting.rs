//! [`Counting`] and its [`Book`], on top of a [`CallGraph`].

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use plait_frontend::call_events::CallSite;
use plait_frontend::form::counting::Census;
use plait_frontend::instrument::BlockId;
use plait_frontend::ir::{Region, Site};

use crate::call_graph::{self, CallGraph, Detail, FunctionFinder, Graph};
use crate::cpu::{ClockReader, Cpu};
use crate::dispatcher::{Counts, Dispatcher, ProcessCounts, take_back};
use crate::linux::Tools;
use crate::lock;

/// A dispatcher is known by its counts.
type DispatcherKey = Weak<Mutex<ProcessCounts>>;

/// The call graph of each dispatcher that counts.
static GRAPHS: Mutex<Vec<(DispatcherKey, Weak<CallGraph>)>> = Mutex::new(Vec::new());

#[deprecated = "the dispatcher takes instructions back by itself"]
#[derive(Default)]
pub struct Tallies(Option<(ClockReader, Arc<Mutex<ProcessCounts>>)>);

impl Tallies {
    pub fn take_back_instruction(&mut self) {
        if let Some((clock, counts)) = &self.0 {
            take_back(clock, counts);
        }
    }
}

#[deprecated = "use `call_graph::HotRegion`"]
pub struct HotRegion {
    pub code: Region,
    pub bytes: Vec<u8>,
    pub speculated: Vec<u64>,
    pub runs: Range<u32>,
}

impl HotRegion {
    fn new(region: &call_graph::HotRegion) -> HotRegion {
        let runs = || region.blocks().map(|block| block.0);
        HotRegion {
            code: region.code.clone(),
            bytes: region.bytes.clone(),
            speculated: region.speculated.clone(),
            runs: runs().min().unwrap_or(0)..runs().max().map_or(0, |last| last + 1),
        }
    }
}

#[deprecated = "use `call_graph::Totals`"]
pub struct Book {
    names: FunctionFinder,
    detail: Detail,
    counts: Counts,
    functions: Vec<u32>,
    call_sites: Vec<CallSite>,
    pub graph: Graph,
    pub regions: Vec<HotRegion>,
    pub threads: Vec<u64>,
}

impl Book {
    pub fn new(names: FunctionFinder, detail: Detail) -> Book {
        let (counts, graph, regions, threads) = Default::default();
        Book {
            names,
            detail,
            counts,
            functions: vec![0],
            call_sites: vec![CallSite::default()],
            graph,
            regions,
            threads,
        }
    }

    pub fn runs(&self) -> Range<u32> {
        1..self.functions.len() as u32
    }

    pub fn executions(&self, run: u32) -> u64 {
        self.counts.executions(BlockId(run))
    }

    pub fn failures(&self, run: u32) -> u64 {
        self.counts.failures(BlockId(run))
    }

    pub fn function_of(&self, run: u32) -> u32 {
        self.functions[run as usize]
    }

    pub fn instructions(&self, run: u32) -> impl Iterator<Item = (u64, u64)> {
        self.counts.instructions(BlockId(run))
    }

    pub fn end_of(&self, run: u32) -> u64 {
        self.counts.range(BlockId(run)).end
    }
}

impl Census for Book {
    fn function_at(&mut self, address: u64) -> Range<u64> {
        (self.names)(address).range
    }

    fn is_stub(&mut self, address: u64) -> bool {
        (self.names)(address).is_stub
    }

    fn add_run(&mut self, sites: &[Site]) -> u32 {
        self.functions.push(sites.first().map_or(0, |site| (self.names)(site.address).number));
        self.counts.add_block(sites).0
    }

    fn add_passage(&mut self, passage: CallSite) -> u32 {
        let known = self.call_sites.iter().skip(1).position(|site| *site == passage).map(|index| index + 1);
        known.unwrap_or_else(|| {
            self.call_sites.push(passage);
            self.call_sites.len() - 1
        }) as u32
    }

    fn notes_runs(&self) -> bool {
        !self.detail.counts_all
    }
}

#[deprecated = "use `call_graph::CallGraph`, which is a `Tool`"]
#[derive(Clone, Copy)]
pub struct Counting<'a>(pub &'a Dispatcher);

impl Counting<'_> {
    pub fn add_thread(self, cpu: &mut Cpu, book: impl FnOnce() -> Book) -> io::Result<()> {
        let graph = self.graph().unwrap_or_else(|| {
            let Book { names, detail, .. } = book();
            let graph = Arc::new(CallGraph::new(names, detail));
            lock(&GRAPHS).push((Arc::downgrade(&self.0.counts), Arc::downgrade(&graph)));
            Tools::default().with(graph.clone()).hooks().into_iter().for_each(|hooks| self.0.attach(hooks));
            graph
        });
        cpu.tallies = Tallies(Some((cpu.clock.reader(), self.0.counts.clone())));
        graph.add_thread(cpu);
        Ok(())
    }

    pub fn remove_thread(self, cpu: &mut Cpu) {
        self.opened().remove_thread(cpu);
    }

    pub fn start_afresh(self, cpu: &mut Cpu) {
        self.0.restart_counts(cpu);
        self.opened().restart(cpu);
    }

    pub fn forget_functions(self) {
        self.opened().forget_functions();
    }

    pub fn enter_handler(self, cpu: &Cpu) {
        self.opened().enter_handler(cpu);
    }

    pub fn leave_handler(self, cpu: &Cpu) {
        self.opened().leave_handler(cpu);
    }

    pub fn collect<Output>(self, read: impl FnOnce(&Book) -> Output) -> Output {
        let pause = self.0.pause();
        self.opened().with_totals(&pause.counts(), |totals| {
            let book = Book {
                functions: [0]
                    .into_iter()
                    .chain(totals.counts.blocks().map(|block| totals.function_of(block)))
                    .collect(),
                regions: totals.regions.iter().map(HotRegion::new).collect(),
                threads: totals.threads.iter().map(|thread| thread.instructions).collect(),
                graph: std::mem::take(totals.graph),
                counts: totals.counts,
                ..Book::new(Box::new(|_| Default::default()), Detail { counts_all: true, keeps_contexts: false })
            };
            let output = read(&book);
            *totals.graph = book.graph;
            output
        })
    }

    fn graph(self) -> Option<Arc<CallGraph>> {
        lock(&GRAPHS).iter().find(|(counts, _)| counts.as_ptr() == Arc::as_ptr(&self.0.counts))?.1.upgrade()
    }

    fn opened(self) -> Arc<CallGraph> {
        self.graph().expect("the first thread opens the book")
    }
}
