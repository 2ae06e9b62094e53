//! Basic-block vectors, as SimPoint reads them: a line for each interval, with the instructions that ran in each block.
//!
//! A block is what runs from the target of one branch to the next branch, however it was divided for translation.

use std::io::Write;

use plait_tool::{Block, Record, Transfer, Value};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// The tag of a translated block whose basic block goes on after it.
const GOES_ON: u32 = 1;

pub(super) fn instrument(block: &mut Block) {
    let tag = if matches!(block.transfer(), Some(Transfer::FallThrough(_))) { GOES_ON } else { 0 };
    block.record(block.first(), tag, Value::Constant(block.first().address));
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct BlockVectors {
    /// Blocks are numbered from 1 as they first run. A program's addresses mean nothing in the next.
    #[serde(skip)]
    numbers: FxHashMap<u64, usize>,
    /// By number, less one: the instructions in this interval.
    counts: Vec<u64>,
    in_interval: u64,
    /// The index of the block that is running, and whether it goes on at the next record.
    #[serde(skip)]
    running: Option<(usize, bool)>,
    /// The thread's clock, up to which instructions have been counted.
    clock: u64,
}

impl BlockVectors {
    pub fn start_at(&mut self, clock: u64) {
        self.clock = clock;
    }

    pub fn add(&mut self, records: &[Record], interval: u64, out: &mut Vec<u8>) {
        for record in records {
            // A record has the clock after its instruction.
            self.run_to(record.clock.saturating_sub(1), interval, out);
            let index = match self.running {
                Some((index, true)) => index,
                _ => *self.numbers.entry(record.value).or_insert_with(|| {
                    self.counts.push(0);
                    self.counts.len() - 1
                }),
            };
            self.running = Some((index, record.tag == GOES_ON));
        }
    }

    /// Counts the instructions up to `clock` in the block that is running.
    #[inline]
    pub fn run_to(&mut self, clock: u64, interval: u64, out: &mut Vec<u8>) {
        let Some((index, _)) = self.running else { return };
        while self.clock < clock {
            let instructions = (clock - self.clock).min(interval - self.in_interval);
            self.clock += instructions;
            self.counts[index] += instructions;
            self.in_interval += instructions;
            if self.in_interval == interval {
                self.finish(out);
            }
        }
    }

    /// Ends the interval, if anything has run in it.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        if std::mem::take(&mut self.in_interval) > 0 {
            out.push(b'T');
            for (number, count) in (1_u64..).zip(&mut self.counts).filter(|(_, count)| **count > 0) {
                write!(out, ":{number}:{} ", std::mem::take(count)).expect("a vector grows");
            }
            out.push(b'\n');
        }
    }
}
