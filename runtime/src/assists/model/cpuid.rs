//! What `cpuid` answers. It depends on the model alone, so that a program takes the same paths on every host.

use plait_frontend::features::Feature::{Xsave, Xsavec};

use super::Model;
use super::bits::FEATURE_BITS;
use super::identity::{CACHE_KINDS, Cache, FAST_STRINGS, LINE_BYTES, Vendor};
use crate::assists::saved_state;

const EXTENDED: u32 = 0x8000_0000;

/// Everything up to SSE2, as on any x86-64.
const BASELINE_EDX: u32 = 0x078b_fbff;
/// `syscall`, no-execute pages and long mode.
const BASELINE_EXTENDED_EDX: u32 = 1 << 11 | 1 << 20 | 1 << 29;
/// AMD repeats these bits of leaf 1 in the extended leaf.
const REPEATED_BY_AMD: u32 = 0x0183_f3ff;
const MMX_EXTENSIONS: u32 = 1 << 22;
/// There are leaves 0x8000001d and 0x8000001e.
const TOPOLOGY_EXTENSIONS: u32 = 1 << 22;
const SYSTEM_ENABLED_XSAVE: u32 = 1 << 27;
const INVARIANT_CLOCK: u32 = 1 << 8;
pub const PHYSICAL_ADDRESS_BITS: u32 = 46;
pub const VIRTUAL_ADDRESS_BITS: u32 = 48;

impl Model {
    /// EAX, EBX, ECX and EDX.
    pub fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let subleaf = if matches!(leaf, 4 | 7 | 0xb | 0xd | 0x8000_001d) { subleaf } else { 0 };
        let mut answer = self.description(leaf, subleaf);
        for &(feature, (its_leaf, its_subleaf, register), bit, _) in FEATURE_BITS {
            if (its_leaf, its_subleaf) == (leaf, subleaf) && self.reported.has(feature) {
                answer[register] |= 1 << bit;
            }
        }
        answer
    }

    pub(super) fn brand(&self) -> String {
        format!("plait {}", self.name.base.name)
    }

    /// The answer without the extensions' bits.
    fn description(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let (identity, has_xsave) = (&self.identity, self.reported.has(Xsave));
        let is_amd = identity.vendor == Vendor::Amd;
        let with_vendor = |last_leaf| {
            let [ebx, edx, ecx, _] = words(identity.vendor.id(), 0);
            [last_leaf, ebx, ecx, edx]
        };
        let bit_if = |holds: bool, bit: u32| if holds { bit } else { 0 };
        match (leaf, subleaf) {
            (0, _) => with_vendor(if has_xsave { 0xd } else { 0xb }),
            (1, _) => {
                [identity.signature, (LINE_BYTES / 8) << 8, bit_if(has_xsave, SYSTEM_ENABLED_XSAVE), BASELINE_EDX]
            }
            // "See leaf 4."
            (2, _) if !is_amd => [0xff01, 0, 0, 0],
            (_, index) if leaf == identity.vendor.cache_leaf() => self.listed_cache(index as usize),
            (7, 0) => [u32::from(self.cpuid(7, 1) != [0; 4]), bit_if(identity.has_fast_strings, FAST_STRINGS), 0, 0],
            // One thread in one core.
            (0xb, 0..2) => [0, 1, (subleaf + 1) << 8 | subleaf, 0],
            (0xb, _) => [0, 0, subleaf & 0xff, 0],
            (0xd, _) if has_xsave => self.saved_state(subleaf),
            (EXTENDED, _) if is_amd => with_vendor(0x8000_001e),
            (EXTENDED, _) => [EXTENDED + 8, 0, 0, 0],
            (0x8000_0001, _) if is_amd => {
                let edx = BASELINE_EXTENDED_EDX | BASELINE_EDX & REPEATED_BY_AMD | MMX_EXTENSIONS;
                [identity.signature, 0, TOPOLOGY_EXTENSIONS, edx]
            }
            (0x8000_0001, _) => [0, 0, 0, BASELINE_EXTENDED_EDX],
            (0x8000_0002..=0x8000_0004, _) => words(&self.brand(), 16 * (leaf - EXTENDED - 2) as usize),
            (0x8000_0005, _) if is_amd => {
                let packed = |Cache { kib, ways }| kib << 24 | ways << 16 | 1 << 8 | LINE_BYTES;
                [0, 0, identity.cache(0).map_or(0, packed), identity.cache(1).map_or(0, packed)]
            }
            (0x8000_0006, _) => self.outer_caches(),
            (0x8000_0007, _) => [0, 0, 0, INVARIANT_CLOCK],
            (0x8000_0008, _) => [VIRTUAL_ADDRESS_BITS << 8 | PHYSICAL_ADDRESS_BITS, 0, 0, 0],
            _ => [0; 4],
        }
    }

    fn listed_cache(&self, index: usize) -> [u32; 4] {
        const SELF_INITIALISING: u32 = 1 << 8;
        self.identity.cache(index).map_or([0; 4], |cache| {
            [CACHE_KINDS[index] | SELF_INITIALISING, (cache.ways - 1) << 22 | (LINE_BYTES - 1), cache.sets() - 1, 0]
        })
    }

    /// The second-level cache again, and on AMD's processors the third.
    fn outer_caches(&self) -> [u32; 4] {
        let is_amd = self.identity.vendor == Vendor::Amd;
        let shape = |cache: Cache| {
            let ways = match cache.ways {
                1 | 2 | 4 => cache.ways,
                8 => 6,
                16 => 8,
                // "See the list of caches."
                _ if is_amd => 9,
                _ => 7,
            };
            ways << 12 | u32::from(is_amd) << 8 | LINE_BYTES
        };
        let second = self.identity.cache(2).map_or(0, |cache| cache.kib << 16 | shape(cache));
        let third = self.identity.cache(3).filter(|_| is_amd).map_or(0, |cache| (cache.kib / 512) << 18 | shape(cache));
        [0, 0, second, third]
    }

    /// Leaf 0xd: the sizes of the images that `xsave` and `xsavec` write, and the place of each component.
    fn saved_state(&self, subleaf: u32) -> [u32; 4] {
        let components = self.state_components();
        let mut extended = saved_state::EXTENDED.iter().filter(|(component, _)| components & component != 0);
        let answer = match subleaf {
            0 => [components as usize, saved_state::bytes(components), saved_state::bytes(components), 0],
            1 if self.reported.has(Xsavec) => {
                [0, saved_state::bytes(0) + extended.map(|(_, place)| place.len()).sum::<usize>(), 0, 0]
            }
            _ => extended
                .find(|(component, _)| component.trailing_zeros() == subleaf)
                .map_or([0; 4], |(_, place)| [place.len(), place.start, 0, 0]),
        };
        answer.map(|word| word as u32)
    }
}

/// Sixteen bytes of `text`, padded with zeros.
fn words(text: &str, start: usize) -> [u32; 4] {
    let byte = |at: usize| text.as_bytes().get(start + at).copied().unwrap_or(0);
    [0, 4, 8, 12].map(|word| u32::from_le_bytes([0, 1, 2, 3].map(|at| byte(word + at))))
}
