//! Elbrus's array prefetch buffer: a queue for each strided load of a loop, filled from the second level by a program of
//! its own.

use std::collections::VecDeque;

use plait_translator::machine::Parts;

use super::Memory;
use crate::cause::Cause;
use crate::stream::Stream;
use crate::timestamp::Timestamp;

/// What the buffer asks for at a time, and in one cycle.
const RECORD: u64 = 32;

#[derive(Clone, Default)]
struct Queue {
    /// The load that it serves, and the address that should come next.
    expects: (u64, u64),
    /// The first element that has not been asked for.
    ahead: u64,
    /// Each record's number, and when it arrives.
    records: VecDeque<(u64, u64)>,
}

pub struct PrefetchBuffer {
    records: usize,
    queues: Vec<Queue>,
    /// The first cycle in which it can ask for another record.
    idle: u64,
}

impl PrefetchBuffer {
    pub fn new(parts: &Parts) -> PrefetchBuffer {
        PrefetchBuffer { records: (u64::from(parts.prefetch_size) / RECORD) as usize, queues: Vec::new(), idle: 0 }
    }

    /// When the element is in the buffer, unless there is no room for the stream. One that was not expected starts it anew.
    pub fn pop(
        &mut self,
        load: u64,
        stream: Stream,
        address: u64,
        cycle: u64,
        memory: &mut Memory,
    ) -> Option<Timestamp> {
        let room = self.records / usize::from(stream.count);
        if room == 0 || stream.stride == 0 {
            return None;
        }
        self.queues.resize(self.queues.len().max(stream.count.into()), Queue::default());
        let queue = &mut self.queues[usize::from(stream.number)];
        let stride = i64::from(stream.stride);
        if queue.expects != (load, address) {
            queue.records.clear();
            queue.ahead = address;
            // What the abandoned stream had still to ask for is cancelled.
            self.idle = self.idle.min(cycle);
        }
        queue.expects = (load, address.wrapping_add_signed(stride));
        while queue.records.front().is_some_and(|&(record, _)| record != address / RECORD) {
            queue.records.pop_front();
        }
        // A stream that has just begun asks for two records for each element, and so takes turns with the others.
        for _ in 0..(room - queue.records.len().min(room)).min(2) {
            let record = queue.ahead / RECORD;
            self.idle = self.idle.max(cycle) + 1;
            queue.records.push_back((record, memory.fill(queue.ahead, self.idle - 1).cycle()));
            while queue.ahead / RECORD == record {
                queue.ahead = queue.ahead.wrapping_add_signed(stride);
            }
        }
        queue.records.front().map(|&(_, arrival)| Timestamp::new(arrival, Cause::PrefetchBuffer))
    }
}
