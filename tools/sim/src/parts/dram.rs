//! The memory controller, and the banks of DRAM behind it. A bank leaves its latest row open.

use plait_translator::machine::MemorySystem;

use super::Calendar;
use crate::events::{Event, Events};

#[derive(Clone, Default)]
struct Bank {
    busy: Calendar,
    open_row: Option<u64>,
}

/// Its times are in the processors' cycles.
pub struct Dram {
    /// One for each entry of the controller's queue.
    queue: Vec<Calendar>,
    banks: Vec<Bank>,
    row_bytes: u64,
    controller: u64,
    access: u64,
    open: u64,
}

impl Dram {
    pub fn new(system: &MemorySystem) -> Dram {
        let cycles = |nanoseconds: u32| (u64::from(nanoseconds) * u64::from(system.processor_mhz)).div_ceil(1000);
        Dram {
            queue: vec![Calendar::default(); system.controller_queue as usize],
            banks: vec![Bank::default(); system.banks as usize],
            row_bytes: system.row.into(),
            controller: cycles(system.controller_latency),
            access: cycles(system.access_time),
            open: cycles(system.open_time),
        }
    }

    /// When a read or write that reaches the controller at `cycle` is done. Accesses to an open row follow each other as
    /// fast as a line takes to `transfer`.
    pub fn access(&mut self, address: u64, cycle: u64, transfer: u64, events: &mut Events) -> u64 {
        let row = address / self.row_bytes;
        // Arrays that lie a power of two apart would otherwise share a bank.
        let bank = (row ^ row >> 7 ^ row >> 14) % self.banks.len() as u64;
        let bank = &mut self.banks[bank as usize];
        let is_open = bank.open_row.replace(row) == Some(row);
        events.count(Event::RowAccesses);
        events.count_if(Event::RowMisses, !is_open);
        let opening = if is_open { 0 } else { self.open };
        let unhindered = self.controller + opening + self.access;

        let entry =
            self.queue.iter_mut().min_by_key(|entry| entry.first_gap(cycle, unhindered)).expect("it has an entry");
        let admitted = entry.first_gap(cycle, unhindered);
        let done = bank.busy.reserve(admitted + self.controller, opening + transfer) + opening + self.access;
        entry.reserve(admitted, done - admitted);
        done
    }
}
