//! `array-prefetch`: finds the loads of each loop whose addresses advance by a constant.
//!
//! An Elbrus fetches such streams ahead of the loop, into a buffer. That changes when their values arrive and not what
//! they are, so the engines run them as ordinary loads and only the cycle models time them differently.

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::{Access, Op, Region, Rotation, Target, TraceId};
use serde::{Deserialize, Serialize};

use crate::Translation;
use crate::bundle::Pipeline;
use crate::dependence::{AddressTracker, MemoryLocation};

/// The buffer is divided among a loop's streams, and each needs a useful part of it.
const MAX_STREAMS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    pub stride: i32,
    /// Which of its loop's streams it is, and how many there are.
    pub number: u8,
    pub count: u8,
}

impl Display for Stream {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "stream {} of {}, stride {}", self.number + 1, self.count, self.stride)
    }
}

impl Translation {
    /// The stream that the operation with this index loads.
    pub fn stream_of(&self, op: usize) -> Option<Stream> {
        self.streams.binary_search_by_key(&op, |&(load, _)| load).ok().map(|found| self.streams[found].1)
    }
}

pub(crate) fn find(translation: &Translation) -> Vec<(usize, Stream)> {
    let code = &translation.code;
    let mut streams = Vec::new();
    for ((id, trace), schedule) in (0..).map(TraceId).zip(&code.traces).zip(&translation.schedules) {
        let loads = of_trace(code, id, schedule.pipeline);
        for (number, &(position, stride)) in (0..).zip(&loads) {
            streams.push((trace.ops.start as usize + position, Stream { stride, number, count: loads.len() as u8 }));
        }
    }
    streams
}

/// The position and stride of each, if the trace is a loop.
pub(crate) fn of_trace(code: &Region, id: TraceId, pipeline: Option<Pipeline>) -> Vec<(usize, i32)> {
    let ops = code.ops_of(&code[id]);
    let repeats = |op: &Op| op.exit.is_some_and(|exit| code[exit].target == Target::Trace(id));
    let stages = pipeline.map(|pipeline| pipeline.stages);
    ops.iter().rposition(repeats).map_or(Vec::new(), |last| strided_loads(&ops[..=last], stages))
}

/// The same for a loop's body. `stages` is given if it is a pipelined kernel.
pub(crate) fn strided_loads(body: &[Op], stages: Option<u32>) -> Vec<(usize, i32)> {
    let mut addresses = AddressTracker::default();
    let mut iterate = || -> Vec<MemoryLocation> {
        let step = |op: &Op| {
            let location = addresses.location(op);
            // Once a pipeline is full, every stage runs.
            let guard = if stages.is_some() { None } else { op.guard };
            addresses.advance(&Op { guard, ..*op });
            if let Some(rotation) = Rotation::of(op) {
                addresses.rotate(rotation);
            }
            location
        };
        body.iter().map(step).collect()
    };
    // These fill the pipeline and reach a steady state.
    for _ in 0..2 * stages.unwrap_or(1) {
        iterate();
    }
    let [first, second, third] = [iterate(), iterate(), iterate()];

    let stride_of = |position: usize, load: &Op| {
        let stride = first[position].distance_to(&second[position])?;
        let is_steady = stride != 0 && second[position].distance_to(&third[position]) == Some(stride);
        let is_ahead = |location: &MemoryLocation| {
            third[position].distance_to(location).is_some_and(|gap| gap.signum() == stride.signum())
        };
        let is_overwritten = body.iter().zip(&third).any(|(op, location)| op.stores() && is_ahead(location));
        let always_loads = load.access != Access::Check && (load.guard.is_none() || stages.is_some());
        if is_steady && always_loads && !is_overwritten { i32::try_from(stride).ok() } else { None }
    };
    let loads = body.iter().enumerate().filter(|(_, op)| op.loads());
    loads.filter_map(|(position, load)| Some((position, stride_of(position, load)?))).take(MAX_STREAMS).collect()
}
