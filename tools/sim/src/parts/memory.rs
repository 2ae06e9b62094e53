//! One processor's caches and TLBs, and the limit on its outstanding misses.
//!
//! Every level allocates on loads and stores alike. Writing back is free, unless there is a [`Bus`].

use plait_translator::machine::{MemorySystem, Parts};

use super::Bus;
use super::cache::{Cache, Geometry};
use super::stride_table::StrideTable;
use super::tlb::Tlb;
use crate::cause::Cause;
use crate::events::{Event, Events};
use crate::stream::Step;
use crate::timestamp::Timestamp;

/// How many stores are remembered, for the loads that depend on them.
const RECENT_STORES: usize = 1024;

/// Stores are matched with loads by the word.
#[inline]
pub fn word_of(address: u64) -> u64 {
    address / size_of::<u64>() as u64
}

/// The timing of one access to data.
pub struct AccessTiming {
    /// When its page is known, and when it has what it needs to go on.
    pub translated: Timestamp,
    pub started: Timestamp,
    /// When a load's value may be used.
    pub done: Timestamp,
    /// The cycle of the latest store to the same word, if it is remembered.
    pub stored: Option<u64>,
}

pub struct Memory {
    code: Cache,
    data: Cache,
    outer: Vec<Cache>,
    latency: u64,
    code_tlb: Tlb,
    data_tlb: Tlb,
    /// When each miss status holding register (MSHR) is free again.
    mshrs: Vec<u64>,
    stores: Box<[(u64, u64); RECENT_STORES]>,
    fetching: u64,
    /// What a load of a floating-point register loses by going round the first level, if it does.
    float_penalty: Option<u64>,
    /// With its distance.
    prefetcher: Option<(StrideTable, i64)>,
    /// Processors take turns to hold it.
    bus: Option<Box<Bus>>,
    pub events: Events,
}

impl Memory {
    pub fn new(parts: &Parts, system: &MemorySystem) -> Memory {
        use Event::*;
        let code = Geometry { size: parts.l1i_size, ways: parts.l1i_ways, line: parts.l1i_line };
        let data = Geometry { size: parts.l1d_size, ways: parts.l1d_ways, line: parts.l1d_line };
        let l2 = Geometry { size: parts.l2_size, ways: parts.l2_ways, line: parts.l2_line };
        let l3 = Geometry { size: parts.l3_size, ways: parts.l3_ways, line: parts.l3_line };
        let mut outer = Vec::new();
        if l2.size > 0 {
            outer.push(Cache::new(l2, parts.l2_latency, Cause::L2, [L2Accesses, L2Misses]));
        }
        if l3.size > 0 {
            outer.push(Cache::new(l3, parts.l3_latency, Cause::L3, [L3Accesses, L3Misses]));
        }
        Memory {
            code: Cache::new(code, 0, Cause::InstructionCache, [L1iAccesses, L1iMisses]),
            data: Cache::new(data, parts.l1d_latency, Cause::L1, [L1dAccesses, L1dMisses]),
            outer,
            latency: parts.memory_latency.into(),
            code_tlb: Tlb::new(parts),
            data_tlb: Tlb::new(parts),
            mshrs: vec![0; parts.outstanding_misses as usize],
            stores: Box::new([(u64::MAX, 0); RECENT_STORES]),
            fetching: u64::MAX,
            float_penalty: (!system.l1d_holds_floats).then_some(system.float_penalty.into()),
            prefetcher: (system.stride_entries > 0)
                .then(|| (StrideTable::new(system.stride_entries), system.stride_distance.into())),
            bus: None,
            events: Events::default(),
        }
    }

    /// Takes the bus, and drops the lines that other processors have claimed since it last had it.
    pub fn connect(&mut self, mut bus: Box<Bus>, processor: usize) {
        for line in bus.begin_turn(processor) {
            self.invalidate(line, bus.line_bytes());
        }
        self.bus = Some(bus);
    }

    pub fn disconnect(&mut self) -> Option<Box<Bus>> {
        self.bus.take()
    }

    fn invalidate(&mut self, line: u64, bytes: u64) {
        for cache in self.outer.iter_mut().chain([&mut self.data]) {
            cache.invalidate(line, bytes);
        }
    }

    /// When the line at `address` would reach a first-level cache that asked for it at `cycle`.
    pub fn fill(&mut self, address: u64, cycle: u64) -> Timestamp {
        self.fill_for(address, cycle, false)
    }

    fn fill_for(&mut self, address: u64, cycle: u64, is_store: bool) -> Timestamp {
        let mut found = None;
        let mut missed = 0;
        while let Some(cache) = self.outer.get_mut(missed) {
            let hit = Timestamp::new(cycle + cache.latency, cache.cause);
            if let Some(pending) = cache.look_up(address, &mut self.events) {
                found = Some(self.join(pending, cycle).max(hit));
                break;
            }
            missed += 1;
        }
        let past_caches = cycle + self.outer.last().unwrap_or(&self.data).latency;
        let arrival = found.unwrap_or_else(|| match &mut self.bus {
            Some(bus) => bus.read(address, past_caches, is_store, &mut self.events),
            None => Timestamp::new(cycle + self.latency, Cause::Memory),
        });
        for level in 0..missed {
            let evicted = self.outer[level].insert(address, arrival).filter(|_| level + 1 == self.outer.len());
            self.give_up(evicted, past_caches);
        }
        arrival
    }

    /// On a bus, a line that leaves the last level leaves them all.
    fn give_up(&mut self, evicted: Option<u64>, cycle: u64) {
        if let (Some(address), Some(bus)) = (evicted, &mut self.bus) {
            let (line, bytes) = (bus.evict(address, cycle, &mut self.events), bus.line_bytes());
            self.invalidate(line, bytes);
        }
    }

    fn insert_data(&mut self, address: u64, arrival: Timestamp) {
        let evicted = self.data.insert(address, arrival).filter(|_| self.outer.is_empty());
        self.give_up(evicted, arrival.cycle());
    }

    /// When an access at `cycle` gets a line that is on its way. An older operation may have asked for it at a later
    /// cycle, and then this one is really the first.
    #[inline]
    fn join(&self, arrival: Timestamp, cycle: u64) -> Timestamp {
        if arrival.cycle() <= cycle {
            return arrival;
        }
        let level = self.outer.iter().find(|cache| cache.cause == arrival.cause()).map(|cache| cache.latency);
        let latency = level.or(self.bus.is_none().then_some(self.latency));
        latency.map_or(arrival, |latency| arrival.min(Timestamp::new(cycle + latency, arrival.cause())))
    }

    /// Whether an access at `cycle` would not have to wait for another miss to end.
    pub fn can_start(&mut self, address: u64, cycle: u64) -> bool {
        self.data.find(address).is_some() || self.mshrs.iter().any(|&end| end <= cycle)
    }

    #[inline]
    pub fn access(&mut self, step: &Step, address: u64, cycle: u64) -> AccessTiming {
        let (word, stored) = self.stores[word_of(address) as usize % RECENT_STORES];
        let stored = (step.loads && word == word_of(address)).then_some(stored);
        let cycle = cycle.max(stored.unwrap_or(0));
        if let Some(penalty) = self.float_penalty.filter(|_| step.detail.is_float) {
            return self.bypass(address, cycle, penalty, stored);
        }
        let lost = self.data_tlb.translate(address);
        let translated = self.after_translation(cycle, lost);
        let cycle = translated.cycle();
        let hit = Timestamp::new(cycle + self.data.latency, Cause::L1);
        let (started, mut done) = match self.data.look_up(address, &mut self.events) {
            // The store buffer has the value, even if the rest of its line is still on the way.
            Some(_) if stored.is_some() => (translated, hit),
            Some(arrival) => (translated, self.join(arrival, cycle).max(hit)),
            None => {
                let (started, arrival) = self.miss(address, cycle, step.stores);
                self.insert_data(address, arrival);
                (started, arrival.max(Timestamp::new(started.cycle() + self.data.latency, Cause::L1)))
            }
        };
        if self.prefetcher.is_some() {
            self.prefetch(step, address, cycle);
        }
        if step.stores
            && let Some(bus) = &mut self.bus
        {
            done = done.max(bus.claim(address, cycle, &mut self.events));
        }
        AccessTiming { translated, started, done, stored }
    }

    #[inline]
    fn after_translation(&mut self, cycle: u64, lost: Option<u64>) -> Timestamp {
        self.events.count_if(Event::DataTlbMisses, lost.is_some());
        lost.map_or(Timestamp::new(cycle, Cause::L1), |lost| Timestamp::new(cycle + lost, Cause::DataTlb))
    }

    /// A load that goes straight to the second level. It counts as outstanding only if it misses there.
    fn bypass(&mut self, address: u64, cycle: u64, penalty: u64, stored: Option<u64>) -> AccessTiming {
        let lost = self.data_tlb.translate_in_second(address);
        let translated = self.after_translation(cycle, lost);
        let second = self.outer.first_mut().and_then(|cache| cache.find(address).map(|_| (cache.latency, cache.cause)));
        let (started, arrival) = match second {
            Some((latency, cause)) => {
                let arrival = self.fill(address, translated.cycle());
                (
                    translated,
                    if stored.is_some() { Timestamp::new(translated.cycle() + latency, cause) } else { arrival },
                )
            }
            None => self.miss(address, translated.cycle(), false),
        };
        AccessTiming { translated, started, done: arrival.plus(penalty), stored }
    }

    /// Asks for the line that the access will need some way ahead, if it has a steady stride.
    fn prefetch(&mut self, step: &Step, address: u64, cycle: u64) {
        let Some((table, distance)) = &mut self.prefetcher else { return };
        let Some(stride) = table.follow(step.address, address).filter(|&stride| stride != 0) else { return };
        let line = 1 << self.data.line_shift;
        let pace = if stride.unsigned_abs() < line { stride.signum() * line as i64 } else { stride };
        let target = address.wrapping_add_signed(pace.wrapping_mul(*distance));
        if self.data.find(target).is_none() && self.can_start(target, cycle) {
            self.events.count(Event::Prefetches);
            let (_, arrival) = self.miss(target, cycle, false);
            self.insert_data(target, arrival);
        }
    }

    /// When the miss can start, and when its line arrives.
    fn miss(&mut self, address: u64, cycle: u64, is_store: bool) -> (Timestamp, Timestamp) {
        // The MSHR that came free last leaves the others to younger operations that start earlier.
        let last_freed =
            cycle.wrapping_sub(self.mshrs.iter().fold(u64::MAX, |least, &end| least.min(cycle.wrapping_sub(end))));
        let end = if last_freed <= cycle { last_freed } else { self.mshrs.iter().copied().fold(last_freed, u64::min) };
        let mshr = self.mshrs.iter().position(|&other| other == end).expect("at least one miss may be outstanding");
        let start = self.mshrs[mshr].max(cycle);
        let arrival = self.fill_for(address, start, is_store);
        self.mshrs[mshr] = arrival.cycle();
        (Timestamp::new(start, Cause::MissLimit), arrival)
    }

    #[inline]
    pub fn record_store(&mut self, address: u64, cycle: u64) {
        self.stores[word_of(address) as usize % RECENT_STORES] = (word_of(address), cycle);
    }

    /// When the line at `address` is in the first level, unless it has gone again.
    pub fn arrival(&mut self, address: u64) -> Option<Timestamp> {
        self.data.find(address)
    }

    pub fn hit_latency(&self) -> u64 {
        self.data.latency
    }

    /// Whether the code is in another line than the last that was fetched.
    #[inline]
    pub fn is_new_line(&self, address: u64) -> bool {
        address >> self.code.line_shift != self.fetching
    }

    /// When the code's page is known, and when its line is there. The next line is asked for too.
    pub fn fetch(&mut self, address: u64, cycle: u64) -> [Timestamp; 2] {
        self.fetching = address >> self.code.line_shift;
        let lost = self.code_tlb.translate(address);
        self.events.count_if(Event::InstructionTlbMisses, lost.is_some());
        let cycle = cycle + lost.unwrap_or(0);
        let arrival = self.code.look_up(address, &mut self.events).unwrap_or_else(|| self.fill_code(address, cycle));
        self.prefetch_code(address.wrapping_add(1 << self.code.line_shift), cycle);
        [
            Timestamp::new(cycle, Cause::InstructionTlb),
            Timestamp::new(arrival.cycle().max(cycle), Cause::InstructionCache),
        ]
    }

    /// The cycle at which the code is there.
    #[inline]
    pub fn prefetch_code(&mut self, address: u64, cycle: u64) -> u64 {
        self.code.find(address).unwrap_or_else(|| self.fill_code(address, cycle)).cycle()
    }

    fn fill_code(&mut self, address: u64, cycle: u64) -> Timestamp {
        let arrival = self.fill(address, cycle);
        self.code.insert(address, arrival);
        arrival
    }
}
