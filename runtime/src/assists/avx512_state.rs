//! AVX-512's three components of an `xsave` image. They are apart from the rest, so that other guests never touch them.

use std::ops::Range;

use plait_frontend::ir::Bank;
use plait_frontend::state::Registers;

use crate::host;

/// The components, as bits of XCR0: k0 to k7, the upper halves of ZMM0 to ZMM15, and all of ZMM16 to ZMM31.
const MASKS: u64 = 1 << 5;
const UPPER_HALVES: u64 = 1 << 6;
const HIGH_VECTORS: u64 = 1 << 7;
pub const AVX512: u64 = MASKS | UPPER_HALVES | HIGH_VECTORS;

/// Each component's place in the standard format, as Intel has it. AMD's processors leave no gap before them.
pub(crate) const COMPONENTS: [(u64, Range<usize>); 3] =
    [(MASKS, 1088..1152), (UPPER_HALVES, 1152..1664), (HIGH_VECTORS, 1664..2688)];
pub(crate) const PLACE: Range<usize> = COMPONENTS[0].1.start..COMPONENTS[2].1.end;

/// The three components, one after another.
#[derive(Clone, PartialEq)]
pub struct Avx512Image(pub [u8; PLACE.end - PLACE.start]);

/// As a new process has them.
impl Default for Avx512Image {
    fn default() -> Avx512Image {
        Avx512Image([0; _])
    }
}

impl Avx512Image {
    pub fn of(regs: &Registers) -> Avx512Image {
        let mut image = Avx512Image::default();
        for (bytes, mask) in image.component_mut(MASKS).chunks_mut(8).zip(regs.masks) {
            bytes.copy_from_slice(&mask.to_le_bytes());
        }
        image.component_mut(UPPER_HALVES).copy_from_slice(regs.upper_halves.0[..16].as_flattened());
        for (bytes, number) in image.component_mut(HIGH_VECTORS).chunks_mut(64).zip(16..) {
            bytes.copy_from_slice(&regs.wide_vector(Bank::Vector.reg(number)));
        }
        image
    }

    /// Loads the `requested` components. Those that are not also `claimed` are reset.
    pub fn restore(&self, regs: &mut Registers, requested: u64, claimed: u64) {
        let initial = Avx512Image::default();
        let bytes = |component| match requested & component {
            0 => &[],
            _ => if claimed & component == 0 { &initial } else { self }.component(component),
        };
        for (mask, bytes) in regs.masks.iter_mut().zip(bytes(MASKS).as_chunks().0) {
            *mask = u64::from_le_bytes(*bytes);
        }
        for (upper_half, bytes) in regs.upper_halves.0.iter_mut().zip(bytes(UPPER_HALVES).as_chunks().0) {
            *upper_half = *bytes;
        }
        for (number, bytes) in (16..).zip(bytes(HIGH_VECTORS).as_chunks().0) {
            regs.set_wide_vector(Bank::Vector.reg(number), bytes);
        }
    }

    /// Those that are not as a new process has them.
    pub(super) fn components_in_use(&self) -> u64 {
        let is_used = |&component: &u64| self.component(component).iter().fold(0, |bits, byte| bits | byte) != 0;
        [MASKS, UPPER_HALVES, HIGH_VECTORS].into_iter().filter(is_used).sum()
    }

    /// `component` is one bit of [`AVX512`].
    pub fn component(&self, component: u64) -> &[u8] {
        &self.0[place_within(component)]
    }

    pub fn component_mut(&mut self, component: u64) -> &mut [u8] {
        &mut self.0[place_within(component)]
    }
}

fn place_within(component: u64) -> Range<usize> {
    let (_, place) = &COMPONENTS[(component / MASKS).ilog2() as usize];
    place.start - PLACE.start..place.end - PLACE.start
}

/// In an image that the host's own `xsave` has written, such as a signal frame's or `ptrace`'s.
impl Avx512Image {
    /// The byte of the header that lists the components which are not in their initial state.
    const IN_USE: usize = 512;

    /// Each component that the image has room for, and its place.
    fn host_places(bytes: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let places = host::avx512_places().filter(|[.., last]| last.end <= bytes);
        [MASKS, UPPER_HALVES, HIGH_VECTORS].into_iter().zip(places.into_iter().flatten().cloned())
    }

    pub fn of_host(saved: &[u8]) -> Avx512Image {
        let mut image = Avx512Image::default();
        for (component, place) in Avx512Image::host_places(saved.len()) {
            if u64::from(saved[Avx512Image::IN_USE]) & component != 0 {
                image.component_mut(component).copy_from_slice(&saved[place]);
            }
        }
        image
    }

    pub fn write_for_host(&self, saved: &mut [u8]) {
        let in_use = self.components_in_use();
        for (component, place) in Avx512Image::host_places(saved.len()) {
            saved[place].copy_from_slice(self.component(component));
            saved[Avx512Image::IN_USE] = saved[Avx512Image::IN_USE] & !component as u8 | (in_use & component) as u8;
        }
    }
}
