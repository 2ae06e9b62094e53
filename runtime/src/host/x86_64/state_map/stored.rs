//! A state map as words, which hold wherever its code and its guest code lie. The code must count no paths, and have
//! at most one block with a number.

use std::num::NonZeroU64;

use bytemuck::{Pod, Zeroable, cast_slice};
use plait_frontend::ir::{Pending, Reg};

use super::{Detail, Point, RegisterState, StateMap};
use crate::host::x86_64::image::take;
use crate::host::x86_64::placement::{Placement, VectorPlacement};

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredPoint {
    host: u32,
    rip: u32,
    detail: u32,
}

/// The bits of the word that starts each detail. Above them is the number of its pending writes.
const HOLDS_CLOCK: u32 = 1;
const IS_IN_BLOCK: u32 = 2;
/// A [`StoredState`] follows.
const IS_UNUSUAL: u32 = 4;
const PENDING_SHIFT: u32 = 3;

fn usual_state(holds_clock: bool) -> RegisterState {
    if holds_clock { RegisterState::WITH_CLOCK } else { RegisterState::SHARED }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredState {
    integers: Placement,
    vectors: VectorPlacement,
    flags: u32,
    x87_pointer: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct StoredPending {
    guest: u16,
    source: u16,
    addend: i32,
}

fn put(words: &mut Vec<u32>, value: impl Pod) {
    words.extend_from_slice(cast_slice(&[value]));
}

impl StateMap {
    /// Host addresses are counted from `origin`, and guest addresses from `base`.
    pub fn store(&self, origin: u64, base: u64, words: &mut Vec<u32>) {
        words.push(self.points.len() as u32);
        for &Point { rip, host, detail } in &self.points {
            put(words, StoredPoint { host: host + (self.start - origin) as u32, rip: (rip - base) as u32, detail });
        }
        for detail in &self.details {
            let (state, pending) = (detail.state, self.pending_of(detail));
            let is_unusual = state != usual_state(state.holds_clock) || !pending.is_empty();
            let bits = [(state.holds_clock, HOLDS_CLOCK), (detail.block != 0, IS_IN_BLOCK), (is_unusual, IS_UNUSUAL)];
            let bits: u32 = bits.into_iter().filter_map(|(is_set, bit)| is_set.then_some(bit)).sum();
            words.push((pending.len() as u32) << PENDING_SHIFT | bits);
            if !is_unusual {
                continue;
            }
            let flags = state.flags.map_or(NONE, |reg| reg.index() as u32);
            let x87_pointer = state.x87_pointer.map_or(NONE, |pointer| (pointer.get() - base) as u32);
            put(words, StoredState { integers: state.integers, vectors: state.vectors, flags, x87_pointer });
            for &Pending { guest, source, addend } in pending {
                put(words, StoredPending { guest: guest.index() as u16, source: source.index() as u16, addend });
            }
        }
    }

    pub fn load(mut words: &[u32], origin: u64, base: u64, block: u32) -> StateMap {
        let words = &mut words;
        let point = |&StoredPoint { host, rip, detail }: &_| Point { rip: base + u64::from(rip), host, detail };
        let count = take::<u32>(words, 1)[0];
        let mut map =
            StateMap { start: origin, points: take(words, count).iter().map(point).collect(), ..Self::default() };
        let present = |word: u32| (word != NONE).then_some(word);
        while !words.is_empty() {
            let first = map.pending.len() as u32;
            let bits: u32 = take(words, 1)[0];
            let mut state = usual_state(bits & HOLDS_CLOCK != 0);
            if bits & IS_UNUSUAL != 0 {
                let count = bits >> PENDING_SHIFT;
                let StoredState { integers, vectors, flags, x87_pointer } = take(words, 1)[0];
                let flags = present(flags).map(|index| Reg::from_index(index as usize));
                let x87_pointer = present(x87_pointer).and_then(|offset| NonZeroU64::new(base + u64::from(offset)));
                state = RegisterState { integers, vectors, flags, x87_pointer, ..state };
                map.pending.extend(take(words, count).iter().map(|&StoredPending { guest, source, addend }| Pending {
                    guest: Reg::from_index(guest.into()),
                    source: Reg::from_index(source.into()),
                    addend,
                }));
            }
            map.details.push(Detail {
                state,
                pending: first..map.pending.len() as u32,
                block: if bits & IS_IN_BLOCK != 0 { block } else { 0 },
                deoptimisation: None,
            });
        }
        map
    }
}
