//! Some of a vector's lanes, and the copies and accesses that touch only those.

use std::ops::Range;

use crate::lanes::{Value, bit};
use crate::memory::{Memory, MemoryFault};

#[derive(Clone, Copy)]
pub struct Selection {
    /// One bit for each lane.
    pub lanes: u64,
    pub lane_bytes: usize,
}

impl Selection {
    #[inline]
    pub fn first(count: usize, lane_bytes: usize) -> Selection {
        Selection { lanes: !u64::MAX.unbounded_shl(count as u32), lane_bytes }
    }

    /// Those of the first `bytes` whose sign is set in `selector`.
    pub fn by_sign(selector: &Value, lane_bytes: usize, bytes: usize) -> Selection {
        Selection { lanes: selector.signs(lane_bytes, bytes / lane_bytes), lane_bytes }
    }

    #[inline(always)]
    pub fn has(self, lane: usize) -> bool {
        bit(self.lanes, lane)
    }

    /// The rest of the first `count`.
    pub fn inverted(self, count: usize) -> Selection {
        Selection { lanes: !self.lanes & Selection::first(count, self.lane_bytes).lanes, ..self }
    }

    /// As many lanes, from the lowest up.
    pub fn compressed(self) -> Selection {
        Selection::first(self.lanes.count_ones() as usize, self.lane_bytes)
    }

    /// The lanes that these are copies of, in a vector whose first `bytes` repeat.
    pub fn folded(self, bytes: usize) -> Selection {
        let count = (bytes / self.lane_bytes).max(1);
        let lanes = (0..64).step_by(count).fold(0, |lanes, start| lanes | self.lanes >> start);
        Selection { lanes: lanes & Selection::first(count, self.lane_bytes).lanes, ..self }
    }

    /// The bytes of each run of neighbouring lanes.
    fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let mut rest = self.lanes;
        std::iter::from_fn(move || {
            let start = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            let end = start + (rest >> start).trailing_ones() as usize;
            rest &= rest.wrapping_add(1 << start);
            Some(start * self.lane_bytes..end * self.lane_bytes)
        })
    }

    /// Each run's bytes, and where they lie once the lanes are [compressed](Selection::compressed).
    fn runs_and_places(self) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        self.runs().scan(0, |end, run| {
            *end += run.len();
            Some((run.clone(), *end - run.len()..*end))
        })
    }

    pub fn copy(self, from: &Value, to: &mut Value) {
        self.runs().for_each(|run| to.0[run.clone()].copy_from_slice(&from.0[run]));
    }

    /// These lanes of `value`, moved down together.
    pub fn compress(self, value: &Value) -> Value {
        let mut result = Value::ZERO;
        self.runs_and_places().for_each(|(run, place)| result.0[place].copy_from_slice(&value.0[run]));
        result
    }

    /// The lowest lanes of `value`, spread over these.
    pub fn expand(self, value: &Value) -> Value {
        let mut result = Value::ZERO;
        self.runs_and_places().for_each(|(run, place)| result.0[run].copy_from_slice(&value.0[place]));
        result
    }

    /// Accesses each run. If one faults, the fault is that of its first lane to do so.
    fn try_runs(
        self,
        address: u64,
        mut access: impl FnMut(u64, Range<usize>) -> Result<(), MemoryFault>,
    ) -> Result<(), MemoryFault> {
        let mut access = |bytes: Range<usize>| access(address.wrapping_add(bytes.start as u64), bytes);
        self.runs().try_for_each(|run| {
            let lanes = || run.clone().step_by(self.lane_bytes).map(|start| start..start + self.lane_bytes);
            access(run.clone()).or_else(|_| lanes().try_for_each(&mut access))
        })
    }

    /// Reads these lanes, and gives zeros in the others.
    pub fn read(self, memory: &mut dyn Memory, address: u64) -> Result<Value, MemoryFault> {
        let mut value = Value::ZERO;
        self.try_runs(address, |address, bytes| memory.read(address, &mut value.0[bytes]))?;
        Ok(value)
    }

    pub fn check_write(self, memory: &mut dyn Memory, address: u64) -> Result<(), MemoryFault> {
        self.try_runs(address, |address, bytes| memory.check_write(address, bytes.len()))
    }

    /// Writes all of these lanes, or none.
    pub fn write(self, memory: &mut dyn Memory, address: u64, value: &Value) -> Result<(), MemoryFault> {
        self.check_write(memory, address)?;
        self.try_runs(address, |address, bytes| memory.write(address, &value.0[bytes]))
    }
}
