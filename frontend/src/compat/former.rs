//! [`Former`], with the two traits through which it reads and counts code.

use std::ops::Range;

use crate::call_events::{self, CallSite, EventKind, EventTag};
use crate::features::Features;
use crate::form::{BlockCounts, Formation, GuestCode, InstructionMap, RegionBuilder};
use crate::instrument::{Block, BlockId, Instrumenter, Value};
use crate::ir::{Region, Site};
use crate::lift::LiftOptions;

#[deprecated = "use `GuestCode`"]
pub trait Code {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize;

    fn is_volatile(&self, _address: u64) -> bool {
        false
    }

    fn own_features(&self, _address: u64) -> Option<Features> {
        None
    }

    fn stops_before(&self, _address: u64, _bytes: &[u8]) -> bool {
        false
    }

    fn census(&mut self) -> Option<&mut dyn Census> {
        None
    }
}

impl Code for (u64, &[u8]) {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        GuestCode::read(self, address, buffer)
    }
}

#[deprecated = "use `instrument::Instrumenter`"]
pub trait Census {
    fn function_at(&mut self, address: u64) -> Range<u64>;
    fn is_stub(&mut self, address: u64) -> bool;
    fn add_run(&mut self, sites: &[Site]) -> u32;
    fn add_passage(&mut self, passage: CallSite) -> u32;
    fn notes_runs(&self) -> bool;
}

#[deprecated = "use `RegionBuilder`"]
pub struct Former(RegionBuilder);

impl Former {
    pub fn new(options: LiftOptions) -> Former {
        Former(RegionBuilder::new(options))
    }

    pub fn block(&self, code: &mut impl Code, address: u64, counter: Option<u64>, region: &mut Region) {
        self.0.block(&mut Adapter::new(code), address, counter, region);
    }

    pub fn step(&self, code: &mut impl Code, address: u64, region: &mut Region) {
        self.0.step(&mut Adapter::new(code), address, region);
    }

    pub fn region(&mut self, code: &mut impl Code, heat: &impl BlockCounts, address: u64, region: &mut Region) {
        self.0.region(&mut Adapter::new(code), heat, address, region);
    }

    pub fn itinerary(&self, region: &Region, is_hot: bool) -> InstructionMap {
        self.0.instruction_map(region, if is_hot { Formation::Region } else { Formation::Block })
    }
}

struct Adapter<'a, C> {
    code: &'a mut C,
    notes_runs: bool,
    /// The function of the block that is being lifted.
    function: Range<u64>,
}

impl<'a, C: Code> Adapter<'a, C> {
    fn new(code: &'a mut C) -> Self {
        let notes_runs = code.census().is_some_and(|census| census.notes_runs());
        Adapter { code, notes_runs, function: 0..0 }
    }

    fn census(&mut self) -> &mut dyn Census {
        self.code.census().expect("only code with a census is instrumented")
    }
}

impl<C: Code> GuestCode for Adapter<'_, C> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        self.code.read(address, buffer)
    }

    fn is_volatile(&self, address: u64) -> bool {
        self.code.is_volatile(address)
    }

    fn own_features(&self, address: u64) -> Option<Features> {
        self.code.own_features(address)
    }

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        self.code.stops_before(address, bytes)
    }

    fn instrumenter(&mut self) -> Option<&mut dyn Instrumenter> {
        self.code.census()?;
        Some(self)
    }
}

impl<C: Code> Instrumenter for Adapter<'_, C> {
    fn block_limit(&mut self, start: u64) -> u64 {
        self.function = self.census().function_at(start);
        self.function.end
    }

    fn may_inline(&mut self, callee: u64) -> bool {
        self.census().is_stub(callee)
    }

    fn counts_exits(&self) -> bool {
        !self.notes_runs
    }

    fn keeps_clock(&self) -> bool {
        true
    }

    fn add_block(&mut self, sites: &[Site], _: &[u8]) -> BlockId {
        BlockId(self.census().add_run(sites))
    }

    fn instrument(&mut self, block: &mut Block) {
        if self.notes_runs {
            block.record(block.first(), EventTag::new(EventKind::Block, block.id().0).0, Value::Unspecified)
        } else {
            block.count()
        }
        let (function, census) = (self.function.clone(), self.census());
        let is_stub = census.is_stub(function.start);
        call_events::record_departures(block, function, is_stub, |site| census.add_passage(site));
        if block.transfer() == Some(crate::instrument::Transfer::Repeat) {
            block.record_transfer(EventTag::new(EventKind::Repeat, block.id().0).0);
        }
    }
}
