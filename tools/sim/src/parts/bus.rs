//! What processors share: a split-transaction bus, on which their caches are kept coherent by MESI, and the memory.
//!
//! A request holds the address lines, and the bus is then free until its line is ready for the data lines.

use plait_translator::machine::{MemorySystem, Parts};
use rustc_hash::FxHashMap;

use super::Calendar;
use super::dram::Dram;
use crate::cause::Cause;
use crate::events::{Event, Events};
use crate::timestamp::Timestamp;

/// A line is exclusive if it has one holder, and shared if it has more.
#[derive(Clone, Copy, Default)]
struct LineState {
    /// A bit for each processor.
    holders: u64,
    is_modified: bool,
}

/// Its times are in the processors' cycles.
pub struct Bus {
    line_bytes: u64,
    request: u64,
    snoop: u64,
    transfer: u64,
    address_lines: Calendar,
    data_lines: Calendar,
    dram: Dram,
    /// What snooping would find, by the line's address.
    lines: FxHashMap<u64, LineState>,
    /// For each processor, the lines that it has still to drop.
    invalidated: Vec<Vec<u64>>,
    /// The bit of the processor whose turn it is.
    requester: u64,
}

impl Bus {
    pub fn new(parts: &Parts, system: &MemorySystem) -> Bus {
        let outer = [(parts.l2_size, parts.l2_line), (parts.l3_size, parts.l3_line)];
        let line = outer.into_iter().filter(|&(size, _)| size > 0).map(|(_, line)| line).fold(parts.l1d_line, u32::max);
        let cycles =
            |of_bus: u32| (u64::from(of_bus) * u64::from(system.processor_mhz)).div_ceil(system.bus_mhz.into());
        Bus {
            line_bytes: line.into(),
            request: cycles(system.request_cycles),
            snoop: cycles(system.snoop_cycles),
            transfer: cycles(line.div_ceil(system.bus_width)),
            address_lines: Calendar::default(),
            data_lines: Calendar::default(),
            dram: Dram::new(system),
            lines: FxHashMap::default(),
            invalidated: vec![Vec::new(); system.processors as usize],
            requester: 1,
        }
    }

    pub fn line_bytes(&self) -> u64 {
        self.line_bytes
    }

    fn line_of(&self, address: u64) -> u64 {
        address & !(self.line_bytes - 1)
    }

    /// What follows comes from `processor`. Gives the lines that it has lost.
    pub fn begin_turn(&mut self, processor: usize) -> Vec<u64> {
        self.requester = 1 << processor;
        std::mem::take(&mut self.invalidated[processor])
    }

    /// When every cache has answered a request that was ready at `cycle`.
    fn request(&mut self, cycle: u64, events: &mut Events) -> u64 {
        let start = self.address_lines.reserve(cycle, self.request);
        events.count(Event::BusRequests);
        events.add(Event::BusWaitCycles, start - cycle);
        start + self.request + self.snoop
    }

    /// When a line that was ready at `cycle` has crossed.
    fn send(&mut self, cycle: u64, events: &mut Events) -> u64 {
        let start = self.data_lines.reserve(cycle, self.transfer);
        events.add(Event::BusWaitCycles, start - cycle);
        start + self.transfer
    }

    /// When a line arrives. A store takes it from every other cache.
    pub fn read(&mut self, address: u64, cycle: u64, is_store: bool, events: &mut Events) -> Timestamp {
        let line = self.line_of(address);
        let answered = self.request(cycle, events);
        let state = self.lines.entry(line).or_default();
        let is_elsewhere = state.holders & !self.requester != 0 && std::mem::take(&mut state.is_modified);
        state.holders |= self.requester;
        if is_store {
            self.take_from_others(line, events);
        }
        if !is_elsewhere {
            let ready = self.dram.access(line, answered, self.transfer, events);
            return Timestamp::new(self.send(ready, events), Cause::Memory);
        }
        events.count(Event::CacheTransfers);
        let arrival = self.send(answered, events);
        if !is_store {
            // Memory takes a copy as it passes, since a shared line is clean.
            self.dram.access(line, arrival, self.transfer, events);
        }
        Timestamp::new(arrival, Cause::OtherCache)
    }

    /// When a line that the processor holds may be written.
    pub fn claim(&mut self, address: u64, cycle: u64, events: &mut Events) -> Timestamp {
        let was_shared = self.take_from_others(self.line_of(address), events);
        if was_shared { Timestamp::new(self.request(cycle, events), Cause::OtherCache) } else { Timestamp::default() }
    }

    /// Makes the line modified, and says whether others had it.
    fn take_from_others(&mut self, line: u64, events: &mut Events) -> bool {
        let owned = LineState { holders: self.requester, is_modified: true };
        let others = self.lines.insert(line, owned).map_or(0, |old| old.holders & !self.requester);
        if others != 0 {
            events.add(Event::Invalidations, others.count_ones().into());
            for (_, lost) in self.invalidated.iter_mut().enumerate().filter(|(other, _)| others >> other & 1 == 1) {
                lost.push(line);
            }
        }
        others != 0
    }

    /// The processor gives up a line, and writes it back if it must. Gives the line's address.
    pub fn evict(&mut self, address: u64, cycle: u64, events: &mut Events) -> u64 {
        let line = self.line_of(address);
        let Some(state) = self.lines.get_mut(&line) else { return line };
        state.holders &= !self.requester;
        if state.holders == 0 && self.lines.remove(&line).is_some_and(|state| state.is_modified) {
            events.count(Event::WriteBacks);
            let answered = self.request(cycle, events);
            let sent = self.send(answered, events);
            self.dram.access(line, sent, self.transfer, events);
        }
        line
    }
}
