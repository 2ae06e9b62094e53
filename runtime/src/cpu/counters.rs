//! The counters and the buffer of records that instrumented code writes to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Path;
use super::log::{Log, ThreadLog};
use crate::memory::access::Fault;
use crate::memory::{OwnMapping, PAGE};

/// In each [`Table`].
pub(crate) const MAX_COUNTERS: usize = 1 << 23;
/// This byte of the cursor is zero once the buffer is due to be drained.
pub(crate) const DUE_BYTE: usize = 2;
const RECORDS_UNTIL_DUE: usize = 4096;
/// The record after these lands on a guard page, so that code need not look whether there is room.
const RECORDS_OVERDUE: usize = 2048;

/// A thread's counters are three tables, one after another.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    /// How often each [chord](super::paths) was taken.
    Chords,
    /// How often each block began.
    Executions,
    /// How often a check of speculation failed in each block.
    Failures,
}

impl Table {
    pub fn offset(self, counter: usize) -> usize {
        size_of::<u64>() * (self as usize * MAX_COUNTERS + counter % MAX_COUNTERS)
    }
}

/// One entry of a thread's buffer. The method of [`Block`](plait_frontend::instrument::Block) that asked for it says what
/// `value` and `address` are.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
#[non_exhaustive]
pub struct Record {
    /// The tool's own choice.
    pub tag: u32,
    pub value: u64,
    pub address: u64,
    /// The thread's clock, with the instruction that made the record.
    pub clock: u64,
}

/// The addresses are in the `pages`, and are 0 until there are any.
#[derive(Default)]
#[repr(C)]
pub(crate) struct ThreadCounters {
    /// One of the `scope_tables`.
    pub tables: u64,
    /// Where the next record goes.
    pub cursor: u64,
    pub log: ThreadLog,
    /// The number of the block in which the thread has stopped, or 0.
    pub block: u32,
    /// What it had yet to count there.
    pub path: Path,
    /// The open [scope](plait_frontend::ir::ScopeEdge), or 0.
    pub scope: u64,
    /// The tables for outside a scope, which are never read, and for inside. Without scopes they are the same.
    pub scope_tables: [u64; 2],
    pages: Option<Arc<CounterPages>>,
}

impl ThreadCounters {
    pub fn pages(&self) -> Option<&Arc<CounterPages>> {
        self.pages.as_ref()
    }

    pub fn map_pages(&mut self, has_scopes: bool) -> io::Result<Arc<CounterPages>> {
        let pages = Arc::new(CounterPages::new(has_scopes)?);
        self.scope_tables = [pages.unread.as_ref().map_or(pages.start(), OwnMapping::start), pages.start()];
        self.tables = pages.start();
        self.cursor = pages.first_record();
        self.pages = Some(pages.clone());
        Ok(pages)
    }

    pub fn set_scope(&mut self, scope: u64) {
        self.scope = scope;
        self.tables = self.scope_tables[usize::from(scope != 0)];
    }

    /// Whether what the thread adds to its counters now will be read.
    pub fn is_counting(&self) -> bool {
        self.tables == self.scope_tables[1]
    }

    pub fn increment(&mut self, table: Table, counter: u32) {
        if let Some(pages) = self.pages.as_ref().filter(|_| self.is_counting()) {
            let counter = &pages.table(table)[counter as usize % MAX_COUNTERS];
            counter.store(counter.load(Relaxed).wrapping_add(1), Relaxed);
        }
    }

    /// A full buffer gives the fault that the JIT's code would get.
    pub fn append(&mut self, record: Record) -> Result<(), Fault> {
        let Some(pages) = &self.pages else { return Ok(()) };
        if self.cursor == pages.guard() {
            return Err(Fault { signal: libc::SIGSEGV, address: self.cursor, ..Fault::default() });
        }
        // SAFETY: the cursor is in the buffer, short of its end, and only this thread uses the buffer.
        unsafe { (self.cursor as *mut Record).write(record) };
        self.cursor += size_of::<Record>() as u64;
        Ok(())
    }

    /// Whether the fault says only that the buffer or the log was full.
    pub fn overflowed_at(&self, fault: Fault) -> bool {
        let is_in_guard = |pages: &Arc<CounterPages>| fault.address.wrapping_sub(pages.guard()) < PAGE;
        self.pages.as_ref().is_some_and(is_in_guard) || self.log.is_guarded(fault.address)
    }

    /// Empties the buffer and the log, and gives what they held.
    pub fn take_records(&mut self) -> (&[Record], Log<'_>) {
        let Some(first) = self.pages.as_ref().map(|pages| pages.first_record()) else { return Default::default() };
        let count = (std::mem::replace(&mut self.cursor, first) - first) as usize / size_of::<Record>();
        // SAFETY: the records are inside the mapping, and nothing can append to them while `self` is borrowed.
        (unsafe { std::slice::from_raw_parts(first as *const Record, count) }, self.log.take())
    }
}

/// The memory of one thread's counters and buffer. Only the pages that are used take up room.
pub(crate) struct CounterPages {
    mapping: OwnMapping,
    /// What is counted outside a scope goes here.
    unread: Option<OwnMapping>,
}

impl CounterPages {
    const COUNTER_BYTES: u64 = 3 * (MAX_COUNTERS * size_of::<u64>()) as u64;
    const ALIGNMENT: u64 = 0x100 << (8 * DUE_BYTE);

    fn new(has_scopes: bool) -> io::Result<CounterPages> {
        let bytes = CounterPages::COUNTER_BYTES + 2 * CounterPages::ALIGNMENT;
        let unread = has_scopes.then(|| OwnMapping::new(CounterPages::COUNTER_BYTES)).transpose()?;
        let pages = CounterPages { mapping: OwnMapping::new(bytes)?, unread };
        pages.mapping.protect(pages.guard()..pages.guard() + PAGE, libc::PROT_READ)?;
        Ok(pages)
    }

    fn start(&self) -> u64 {
        self.mapping.start()
    }

    /// The end of the buffer.
    fn guard(&self) -> u64 {
        let after_counters = self.start() + CounterPages::COUNTER_BYTES + CounterPages::ALIGNMENT / 2;
        after_counters.next_multiple_of(CounterPages::ALIGNMENT) + (RECORDS_OVERDUE * size_of::<Record>()) as u64
    }

    fn first_record(&self) -> u64 {
        self.guard() - ((RECORDS_UNTIL_DUE + RECORDS_OVERDUE) * size_of::<Record>()) as u64
    }

    /// Another thread may use the counters only while their own is outside translated code.
    pub fn table(&self, table: Table) -> &[AtomicU64; MAX_COUNTERS] {
        // SAFETY: the tables start the mapping, and any bits make a valid counter.
        unsafe { &*((self.start() as usize + table.offset(0)) as *const _) }
    }
}
