//! Runs one thread's caches: a first level for instructions, one for data, and a last level that has both.
//!
//! Each has a loop of its own over the log, short enough to keep its values in registers.

use std::iter::zip;

use super::cache::Cache;
use super::sites::{Site, TracedBlock};
use super::tracer::BlockState;
use super::{Activity, AllOutcomes, CacheGeometry, Outcomes, add_up};

const MAX_SITES: usize = 1 << 24;
/// So many keys are copied at once, whether or not the block has as many accesses. That takes no branch.
const KEYS_AT_ONCE: usize = 8;
/// Added to the outcomes of an access that a block has, and did not make.
const LEFT_OUT: Outcomes = [u64::MAX, 0, 0];

/// The number of a site, and the [places](Cache::places_for) of its access, in so far as a byte has room for them.
#[derive(Clone, Copy, Default)]
struct Key(u32);

impl Key {
    fn new(site: usize, places: u64) -> Key {
        Key((site as u32) << u8::BITS | places.min(u8::MAX.into()) as u32)
    }

    fn site(self) -> usize {
        (self.0 >> u8::BITS) as usize
    }

    #[inline(always)]
    fn places(self) -> u64 {
        (self.0 as u8).into()
    }
}

/// What the caches keep with a block.
#[derive(Clone, Copy, Default)]
pub(super) struct CachedBlock {
    /// The places of one byte, unless the block has a line with neither its first nor its last byte. Then 0.
    places: u16,
    /// Among the hierarchy's `fetches`.
    first_line: u32,
}

/// A line of instructions that has missed the first level.
struct MissedFetch {
    /// How many accesses came before it.
    position: usize,
    address: u64,
    line: usize,
}

pub(super) struct Hierarchy {
    instructions: Cache,
    data: Cache,
    last_level: Cache,
    /// These three are by site. The keys end with enough spare ones to copy from the last.
    sites: Vec<Site>,
    site_keys: Vec<Key>,
    accesses: Vec<Outcomes>,
    /// For each line of each block.
    fetches: Vec<Outcomes>,
    /// For the part of the log that is being followed: the key of each address, and the fetches that have missed.
    keys: Vec<Key>,
    missed_fetches: Vec<MissedFetch>,
}

/// Where outcomes are added up, if they count.
struct Tally<'a>(Option<&'a mut AllOutcomes>);

impl Tally<'_> {
    #[inline(always)]
    fn add(&mut self, own: &mut Outcomes, activity: Activity, outcomes: Outcomes) {
        if let Some(all) = &mut self.0 {
            add_up(own, &outcomes);
            add_up(&mut all[activity as usize], &outcomes);
        }
    }
}

impl Hierarchy {
    pub fn new(geometries: [CacheGeometry; 3]) -> Hierarchy {
        let [instructions, data, last_level] = geometries.map(Cache::new);
        let (sites, accesses, fetches, keys, missed_fetches) = Default::default();
        let site_keys = vec![Key::default(); KEYS_AT_ONCE];
        Hierarchy { instructions, data, last_level, sites, site_keys, accesses, fetches, keys, missed_fetches }
    }

    pub fn empty(&mut self, geometries: [CacheGeometry; 3]) {
        [self.instructions, self.data, self.last_level] = geometries.map(Cache::new);
    }

    /// Takes the block's sites for its own, and so numbers them anew.
    pub fn add_block(&mut self, block: &mut TracedBlock, sites: &[Site]) -> CachedBlock {
        if self.sites.len() + sites.len() > MAX_SITES {
            crate::exceed_limit(format_args!("cannot simulate more than {MAX_SITES} different accesses to memory"));
        }
        block.first_site = self.sites.len() as u32;
        let key = |(number, site): (usize, &Site)| Key::new(number, self.data.places_for(site.bytes.into()));
        self.site_keys.splice(self.sites.len()..self.sites.len(), zip(block.site_range(), sites).map(key));
        self.sites.extend(sites);
        self.accesses.resize(self.sites.len(), Outcomes::default());

        let (first_line, lines) = (self.fetches.len(), self.instructions.lines(block.start, block.end() - 1).count());
        self.fetches.resize(first_line + lines, Outcomes::default());
        let places = if lines <= 2 { self.instructions.places_for(1) as u16 } else { 0 };
        CachedBlock { places, first_line: first_line as u32 }
    }

    pub fn sites_of(&self, block: &TracedBlock) -> &[Site] {
        &self.sites[block.site_range()]
    }

    /// Runs the `blocks`, and gives the addresses that are left. Misses are counted, and added to `all`, if that is there.
    pub fn follow<'a>(
        &mut self,
        blocks: &[u32],
        states: &[BlockState],
        addresses: &'a [u64],
        all: Option<&mut AllOutcomes>,
    ) -> &'a [u64] {
        self.keys.resize(self.keys.len().max(addresses.len() + KEYS_AT_ONCE), Key::default());
        let (addresses, later) = addresses.split_at(self.fetch_all(blocks, states));
        let (tally, mut position, mut fetched) = (&mut Tally(all), 0, 0);
        loop {
            position += self.access_while_hitting(addresses, position);
            while self.missed_fetches.get(fetched).is_some_and(|fetch| fetch.position <= position) {
                let MissedFetch { address, line, .. } = self.missed_fetches[fetched];
                let outcomes = [0, 1, self.last_level.misses_line(address).into()];
                tally.add(&mut self.fetches[line], Activity::Fetch, outcomes);
                fetched += 1;
            }
            let Some(&address) = addresses.get(position) else { return later };
            self.access(self.keys[position].site(), address, tally);
            position += 1;
        }
    }

    /// Runs the first level for instructions, and lists the keys. Says how many there are.
    fn fetch_all(&mut self, mut blocks: &[u32], states: &[BlockState]) -> usize {
        self.missed_fetches.clear();
        let mut position = 0;
        loop {
            (blocks, position) = self.fetch_while_hitting(blocks, states, position);
            let Some(&number) = blocks.split_off_first() else { return position };
            let BlockState { block, cached, .. } = &states[number as usize];
            for (address, line) in zip(self.instructions.lines(block.start, block.end() - 1), cached.first_line..) {
                if self.instructions.misses_line(address) {
                    self.missed_fetches.push(MissedFetch { position, address, line: line as usize });
                }
            }
            position = copy_keys(block, &self.site_keys, &mut self.keys, position);
        }
    }

    #[inline(never)]
    fn fetch_while_hitting<'a>(
        &mut self,
        mut blocks: &'a [u32],
        states: &[BlockState],
        mut position: usize,
    ) -> (&'a [u32], usize) {
        let (site_keys, keys) = (&self.site_keys[..], &mut self.keys[..]);
        self.instructions.with_hits(|hits| {
            while let [number, later @ ..] = blocks
                && let BlockState { block, cached, .. } = &states[*number as usize]
                && hits.hit(block.start, cached.places.into())
                && hits.hit(block.end() - 1, cached.places.into())
            {
                (blocks, position) = (later, copy_keys(block, site_keys, keys, position));
            }
            (blocks, position)
        })
    }

    /// Says how many have hit, from that position on.
    #[inline(never)]
    fn access_while_hitting(&mut self, addresses: &[u64], position: usize) -> usize {
        let accesses = zip(&addresses[position..], &self.keys[position..addresses.len()]);
        self.data.with_hits(|hits| accesses.take_while(|&(&address, key)| hits.hit(address, key.places())).count())
    }

    #[inline(always)]
    fn access(&mut self, site: usize, address: u64, tally: &mut Tally) {
        let Site { bytes, activity, .. } = self.sites[site];
        let outcomes = match address.checked_add(bytes.into()) {
            Some(end) if !self.data.misses(address, end - 1) => return,
            Some(end) => [0, 1, self.last_level.misses(address, end - 1).into()],
            None => LEFT_OUT,
        };
        tally.add(&mut self.accesses[site], activity, outcomes);
    }

    /// Hands over the outcomes of a block that has begun so many times, each with the address of a byte of its instruction.
    pub fn take_outcomes(&mut self, state: &BlockState, times: u64, mut add: impl FnMut(u64, Activity, Outcomes)) {
        let BlockState { block, cached, .. } = state;
        for (site, outcomes) in zip(&self.sites[block.site_range()], &mut self.accesses[block.site_range()]) {
            add_up(outcomes, &[times]);
            add(block.start + u64::from(site.offset), site.activity, std::mem::take(outcomes));
        }
        let lines = self.instructions.lines(block.start, block.end() - 1);
        for (address, outcomes) in zip(lines, &mut self.fetches[cached.first_line as usize..]) {
            add(address, Activity::Fetch, std::mem::take(outcomes));
        }
    }
}

/// Puts the block's keys at `position`, and gives the position after them.
#[inline(always)]
fn copy_keys(block: &TracedBlock, site_keys: &[Key], keys: &mut [Key], position: usize) -> usize {
    let (first, count) = (block.first_site as usize, usize::from(block.sites));
    let mut copied = 0;
    loop {
        let (from, to) = (first + copied, position + copied);
        keys[to..to + KEYS_AT_ONCE].copy_from_slice(&site_keys[from..from + KEYS_AT_ONCE]);
        copied += KEYS_AT_ONCE;
        if copied >= count {
            return position + count;
        }
    }
}
