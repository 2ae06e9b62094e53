//! Runs one thread's caches: a first level for instructions, one for data, and a last level that has both.
//!
//! Each has a loop of its own over the log, short enough to keep its values in registers.

use std::iter::zip;

use super::cache::Cache;
use super::instruction_cache::{InstructionCache, Line};
use super::sites::{Site, TracedBlock};
use super::tracer::BlockState;
use super::{Activity, AllOutcomes, CacheGeometry, Outcomes, add_up};

const MAX_SITES: usize = 1 << 24;
/// So many keys are copied at once, whether or not the block has as many accesses. That takes no branch.
const KEYS_AT_ONCE: usize = 8;
/// Added to the outcomes of an access that a block has, and did not make.
const LEFT_OUT: Outcomes = [u64::MAX, 0, 0];

/// The number of a site, and the [places](CacheGeometry::places_for) of its access, in so far as a byte has room for them.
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
    /// Its first line and its last, and its keys, if those are all. Otherwise lines that never hit.
    lines: [Line; 2],
    keys: [Key; KEYS_AT_ONCE],
}

/// One line of a block.
#[derive(Clone, Copy)]
struct Fetch {
    line: Line,
    /// Of the block's first byte in it.
    address: u64,
    outcomes: Outcomes,
}

/// What has missed a first level.
#[derive(Clone, Copy)]
struct Miss {
    /// How many accesses came before it.
    position: u32,
    /// That of its fetch or its site.
    index: u32,
}

pub(super) struct Hierarchy {
    instructions: InstructionCache,
    data: Cache,
    last_level: Cache,
    /// These two are by site.
    sites: Vec<Site>,
    accesses: Vec<Outcomes>,
    fetches: Vec<Fetch>,
    /// For the part of the log that is being followed: the key of each address, and what has missed.
    keys: Vec<Key>,
    missed_fetches: Vec<Miss>,
    missed_accesses: Vec<Miss>,
}

impl Hierarchy {
    pub fn new([instructions, data, last_level]: [CacheGeometry; 3]) -> Hierarchy {
        let (instructions, data, last_level) =
            (InstructionCache::new(instructions), Cache::new(data), Cache::new(last_level));
        let (sites, accesses, fetches, keys, missed_fetches, missed_accesses) = Default::default();
        Hierarchy { instructions, data, last_level, sites, accesses, fetches, keys, missed_fetches, missed_accesses }
    }

    pub fn empty(&mut self) {
        self.instructions.empty();
        [self.data, self.last_level] = [self.data.geometry, self.last_level.geometry].map(Cache::new);
    }

    /// Takes the block's sites for its own, and so numbers them anew.
    pub fn add_block(&mut self, state: &mut BlockState, sites: &[Site]) {
        if self.sites.len() + sites.len() > MAX_SITES {
            crate::exceed_limit(format_args!("cannot simulate more than {MAX_SITES} different accesses to memory"));
        }
        let BlockState { block, cached, fetches, .. } = state;
        block.first_site = self.sites.len() as u32;
        self.sites.extend(sites);
        self.accesses.resize(self.sites.len(), Outcomes::default());

        let first = self.fetches.len();
        for address in self.instructions.geometry.lines(block.start, block.end() - 1) {
            self.fetches.push(Fetch {
                line: self.instructions.line_of(address),
                address,
                outcomes: Outcomes::default(),
            });
        }
        *fetches = first as u32..self.fetches.len() as u32;
        if let [first, last] | [first @ last] = self.fetches[first..]
            && sites.len() <= KEYS_AT_ONCE
        {
            cached.lines = [first.line, last.line];
            write_keys(block, &self.sites, &self.data.geometry, &mut cached.keys);
        }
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
        mut all: Option<&mut AllOutcomes>,
    ) -> &'a [u64] {
        self.keys.resize(self.keys.len().max(addresses.len() + KEYS_AT_ONCE), Key::default());
        let (addresses, later) = addresses.split_at(self.fetch_all(blocks, states));
        self.access_all(addresses);
        self.go_to_last_level(addresses, |own, activity, outcomes| {
            if let Some(all) = &mut all {
                add_up(own, &outcomes);
                add_up(&mut all[activity as usize], &outcomes);
            }
        });
        later
    }

    /// Runs the first level for instructions, and lists the keys. Says how many there are.
    fn fetch_all(&mut self, mut blocks: &[u32], states: &[BlockState]) -> usize {
        self.missed_fetches.clear();
        let mut position = 0;
        loop {
            (blocks, position) = self.fetch_while_hitting(blocks, states, position);
            let Some(&number) = blocks.split_off_first() else { return position };
            let BlockState { block, fetches, .. } = &states[number as usize];
            for index in fetches.clone() {
                let Fetch { line, address, .. } = self.fetches[index as usize];
                if self.instructions.misses(line, address) {
                    self.missed_fetches.push(Miss { position: position as u32, index });
                }
            }
            write_keys(block, &self.sites, &self.data.geometry, &mut self.keys[position..]);
            position += usize::from(block.sites);
        }
    }

    #[inline(never)]
    fn fetch_while_hitting<'a>(
        &mut self,
        blocks: &'a [u32],
        states: &[BlockState],
        mut position: usize,
    ) -> (&'a [u32], usize) {
        let keys = &mut self.keys[..];
        let hits = self.instructions.with_hits(|hits| {
            let fetch = |&&number: &&u32| {
                let BlockState { block, cached, .. } = &states[number as usize];
                let has_hit = hits.hit(cached.lines);
                if has_hit {
                    keys[position..position + KEYS_AT_ONCE].copy_from_slice(&cached.keys);
                    position += usize::from(block.sites);
                }
                has_hit
            };
            blocks.iter().take_while(fetch).count()
        });
        (&blocks[hits..], position)
    }

    /// Runs the first level for data. An access that was not made is listed with the misses.
    #[inline(never)]
    fn access_all(&mut self, addresses: &[u64]) {
        self.missed_accesses.clear();
        let (sites, missed) = (&self.sites[..], &mut self.missed_accesses);
        self.data.with_accesses(|cache| {
            for (position, (&address, key)) in zip(addresses, &self.keys).enumerate() {
                if !cache.hit(address, key.places())
                    && last_byte(address, &sites[key.site()]).is_none_or(|last| cache.misses(address, last))
                {
                    missed.push(Miss { position: position as u32, index: key.site() as u32 });
                }
            }
        })
    }

    /// Takes the misses of both first levels in the order that they happened, and tells `count` of each.
    #[inline(never)]
    fn go_to_last_level(&mut self, addresses: &[u64], mut count: impl FnMut(&mut Outcomes, Activity, Outcomes)) {
        let (mut fetches, mut accesses) = (&self.missed_fetches[..], &self.missed_accesses[..]);
        let geometry = self.last_level.geometry;
        self.last_level.with_accesses(|cache| {
            loop {
                if let [miss, later @ ..] = fetches
                    && accesses.first().is_none_or(|access| miss.position <= access.position)
                {
                    let Fetch { address, outcomes, .. } = &mut self.fetches[miss.index as usize];
                    count(outcomes, Activity::Fetch, [0, 1, cache.misses(*address, *address).into()]);
                    fetches = later;
                } else if let Some(miss) = accesses.split_off_first() {
                    let (address, site) = (addresses[miss.position as usize], &self.sites[miss.index as usize]);
                    let outcomes = match last_byte(address, site) {
                        Some(last) if cache.hit(address, geometry.places_for(last - address + 1)) => [0, 1, 0],
                        Some(last) => [0, 1, cache.misses(address, last).into()],
                        None => LEFT_OUT,
                    };
                    count(&mut self.accesses[miss.index as usize], site.activity, outcomes);
                } else {
                    break;
                }
            }
        })
    }

    /// Hands over the outcomes of a block that has begun so many times, each with the address of a byte of its instruction.
    pub fn take_outcomes(&mut self, state: &BlockState, times: u64, mut add: impl FnMut(u64, Activity, Outcomes)) {
        let BlockState { block, fetches, .. } = state;
        for (site, outcomes) in zip(&self.sites[block.site_range()], &mut self.accesses[block.site_range()]) {
            add_up(outcomes, &[times]);
            add(block.start + u64::from(site.offset), site.activity, std::mem::take(outcomes));
        }
        for Fetch { address, outcomes, .. } in &mut self.fetches[fetches.start as usize..fetches.end as usize] {
            add(*address, Activity::Fetch, std::mem::take(outcomes));
        }
    }
}

/// None if the access was not made.
#[inline(always)]
fn last_byte(address: u64, site: &Site) -> Option<u64> {
    address.checked_add(site.bytes.into()).map(|end| end - 1)
}

#[inline(always)]
fn write_keys(block: &TracedBlock, sites: &[Site], data: &CacheGeometry, keys: &mut [Key]) {
    for (key, (number, site)) in zip(keys, zip(block.site_range(), &sites[block.site_range()])) {
        *key = Key::new(number, data.places_for(site.bytes.into()));
    }
}
