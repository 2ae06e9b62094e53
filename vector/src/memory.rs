//! Guest memory, and the accesses that touch only some lanes of it.

use std::ops::Range;

use crate::lanes::{Value, bit};

/// The guest's memory. No access is of more than 64 bytes, or of none.
pub trait Memory {
    type Fault;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), Self::Fault>;

    /// Writes all of the bytes, or none.
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Self::Fault>;

    /// Gives the fault that writing so many bytes would, and changes nothing.
    fn check_write(&mut self, address: u64, bytes: usize) -> Result<(), Self::Fault>;
}

/// Some of the lanes of a vector.
#[derive(Clone, Copy)]
pub struct Selection {
    /// One bit for each lane.
    pub lanes: u64,
    pub lane_bytes: usize,
}

impl Selection {
    /// Those of the first `bytes` whose sign is set in `selector`.
    pub fn by_sign(selector: &Value, lane_bytes: usize, bytes: usize) -> Selection {
        Selection { lanes: selector.signs(lane_bytes, bytes / lane_bytes), lane_bytes }
    }

    /// The bytes of each run of neighbouring lanes.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let mut rest = self.lanes;
        std::iter::from_fn(move || {
            let start = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            let end = start + (rest >> start).trailing_ones() as usize;
            rest &= rest.wrapping_add(1 << start);
            Some(start * self.lane_bytes..end * self.lane_bytes)
        })
    }

    /// Accesses each run. If one faults, the fault is that of its first lane to do so.
    fn try_runs<Fault>(
        self,
        address: u64,
        mut access: impl FnMut(u64, Range<usize>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut access = |bytes: Range<usize>| access(address.wrapping_add(bytes.start as u64), bytes);
        self.runs().try_for_each(|run| {
            let mut lanes = run.clone().step_by(self.lane_bytes).map(|start| start..start + self.lane_bytes);
            access(run).or_else(|_| lanes.try_for_each(&mut access))
        })
    }

    /// Reads these lanes, and gives zeros in the others.
    pub fn read<M: Memory>(self, memory: &mut M, address: u64) -> Result<Value, M::Fault> {
        let mut value = Value::ZERO;
        self.try_runs(address, |address, bytes| memory.read(address, &mut value.0[bytes]))?;
        Ok(value)
    }

    pub fn check_write<M: Memory>(self, memory: &mut M, address: u64) -> Result<(), M::Fault> {
        self.try_runs(address, |address, bytes| memory.check_write(address, bytes.len()))
    }

    /// Writes all of these lanes, or none.
    pub fn write<M: Memory>(self, memory: &mut M, address: u64, value: &Value) -> Result<(), M::Fault> {
        self.check_write(memory, address)?;
        self.try_runs(address, |address, bytes| memory.write(address, &value.0[bytes]))
    }

    pub fn has(self, lane: usize) -> bool {
        bit(self.lanes, lane)
    }
}
