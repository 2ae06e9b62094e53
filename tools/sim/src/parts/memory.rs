//! Caches, TLBs and the limit on outstanding misses.
//!
//! A line enters a cache when it is asked for, with the time at which it will arrive. Every level allocates on loads
//! and stores alike, and writing back is free.

use plait_translator::machine::Parts;

use super::lru::Lru;
use crate::cause::Cause;
use crate::events::{Event, Events};
use crate::timestamp::Timestamp;

/// How many stores are remembered, for the loads that depend on them.
const RECENT_STORES: usize = 1024;

/// Stores are matched with loads by the word.
#[inline]
pub fn word_of(address: u64) -> u64 {
    address / size_of::<u64>() as u64
}

/// A cache's size and line size in bytes, and its associativity.
#[derive(Clone, Copy)]
struct Geometry {
    size: u32,
    ways: u32,
    line: u32,
}

struct Cache {
    line_shift: u32,
    latency: u64,
    cause: Cause,
    /// What a lookup and a miss count as.
    access_event: Event,
    miss_event: Event,
    arrivals: Lru<Timestamp>,
}

impl Cache {
    fn new(
        Geometry { size, ways, line }: Geometry,
        latency: u32,
        cause: Cause,
        [access_event, miss_event]: [Event; 2],
    ) -> Cache {
        Cache {
            line_shift: line.ilog2(),
            latency: latency.into(),
            cause,
            access_event,
            miss_event,
            arrivals: Lru::new(size / line, ways),
        }
    }

    #[inline]
    fn find(&mut self, address: u64) -> Option<Timestamp> {
        self.arrivals.get(address >> self.line_shift).copied()
    }

    #[inline]
    fn look_up(&mut self, address: u64, events: &mut Events) -> Option<Timestamp> {
        let arrival = self.find(address);
        events.count(self.access_event);
        events.count_if(self.miss_event, arrival.is_none());
        arrival
    }

    fn insert(&mut self, address: u64, arrival: Timestamp) {
        self.arrivals.insert(address >> self.line_shift, arrival);
    }
}

struct Tlb {
    page_shift: u32,
    /// None if it never misses.
    levels: Option<[Lru<()>; 2]>,
    penalties: [u64; 2],
}

impl Tlb {
    fn new(parts: &Parts) -> Tlb {
        let levels =
            (parts.tlb1_entries > 0).then(|| [parts.tlb1_entries, parts.tlb2_entries].map(Lru::fully_associative));
        Tlb {
            page_shift: parts.page.ilog2(),
            levels,
            penalties: [parts.tlb2_penalty, parts.walk_penalty].map(u64::from),
        }
    }

    /// The cycles lost, if the first level misses.
    #[inline]
    fn translate(&mut self, address: u64) -> Option<u64> {
        let [first, second] = self.levels.as_mut()?;
        let page = address >> self.page_shift;
        if first.get(page).is_some() {
            return None;
        }
        first.insert(page, ());
        let walks = second.get(page).is_none();
        if walks {
            second.insert(page, ());
        }
        Some(self.penalties[usize::from(walks)])
    }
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
    pub events: Events,
}

impl Memory {
    pub fn new(parts: &Parts) -> Memory {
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
            events: Events::default(),
        }
    }

    /// When the line at `address` would reach a first-level cache that asked for it at `cycle`.
    pub fn fill(&mut self, address: u64, cycle: u64) -> Timestamp {
        let mut arrival = Timestamp::new(cycle + self.latency, Cause::Memory);
        let mut missed = 0;
        while let Some(cache) = self.outer.get_mut(missed) {
            let hit = Timestamp::new(cycle + cache.latency, cache.cause);
            if let Some(pending) = cache.look_up(address, &mut self.events) {
                arrival = self.join(pending, cycle).max(hit);
                break;
            }
            missed += 1;
        }
        for cache in &mut self.outer[..missed] {
            cache.insert(address, arrival);
        }
        arrival
    }

    /// When an access at `cycle` gets a line that is on its way. An older operation may have asked for it at a later
    /// cycle, and then this one is really the first.
    #[inline]
    fn join(&self, arrival: Timestamp, cycle: u64) -> Timestamp {
        if arrival.cycle() <= cycle {
            return arrival;
        }
        let latency =
            self.outer.iter().find(|cache| cache.cause == arrival.cause()).map_or(self.latency, |it| it.latency);
        arrival.min(Timestamp::new(cycle + latency, arrival.cause()))
    }

    /// Whether an access at `cycle` would not have to wait for another miss to end.
    pub fn can_start(&mut self, address: u64, cycle: u64) -> bool {
        self.data.find(address).is_some() || self.mshrs.iter().any(|&end| end <= cycle)
    }

    #[inline]
    pub fn access(&mut self, address: u64, cycle: u64, loads: bool) -> AccessTiming {
        let (word, stored) = self.stores[word_of(address) as usize % RECENT_STORES];
        let stored = (loads && word == word_of(address)).then_some(stored);
        let lost = self.data_tlb.translate(address);
        self.events.count_if(Event::DataTlbMisses, lost.is_some());
        let cycle = cycle.max(stored.unwrap_or(0)) + lost.unwrap_or(0);
        let translated = Timestamp::new(cycle, Cause::DataTlb);
        let hit = Timestamp::new(cycle + self.data.latency, Cause::L1);
        let (started, done) = match self.data.look_up(address, &mut self.events) {
            // The store buffer has the value, even if the rest of its line is still on the way.
            Some(_) if stored.is_some() => (translated, hit),
            Some(arrival) => (translated, self.join(arrival, cycle).max(hit)),
            None => self.miss(address, cycle),
        };
        AccessTiming { translated, started, done, stored }
    }

    fn miss(&mut self, address: u64, cycle: u64) -> (Timestamp, Timestamp) {
        // The MSHR that came free last leaves the others to younger operations that start earlier.
        let last_freed =
            cycle.wrapping_sub(self.mshrs.iter().fold(u64::MAX, |least, &end| least.min(cycle.wrapping_sub(end))));
        let end = if last_freed <= cycle { last_freed } else { self.mshrs.iter().copied().fold(last_freed, u64::min) };
        let mshr = self.mshrs.iter().position(|&other| other == end).expect("at least one miss may be outstanding");
        let start = self.mshrs[mshr].max(cycle);
        let arrival = self.fill(address, start);
        self.mshrs[mshr] = arrival.cycle();
        self.data.insert(address, arrival);
        (Timestamp::new(start, Cause::MissLimit), arrival.max(Timestamp::new(start + self.data.latency, Cause::L1)))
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
