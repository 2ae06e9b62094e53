//! Keeps the translations of a page that flips between writable and executable.
//!
//! Each block from such a page first checks the page's gate, a word that says whether it may run. So a flip costs one
//! store, however many translations there are. When the gate opens again, a copy of the page shows which bytes have changed.

use std::ops::Range;

use super::code_map::Counter;
use crate::memory::{PAGE, access};

pub struct Gate {
    /// It is 0 while the gate is open.
    pub word: Counter,
    /// The bytes that the page's translations were made from.
    bytes: Box<[u8; PAGE as usize]>,
}

impl Gate {
    /// None if the page cannot be read.
    pub fn new(page: u64, word: Counter) -> Option<Gate> {
        let mut bytes = Box::new([0; PAGE as usize]);
        access::read(page, &mut *bytes).ok()?;
        Some(Gate { word, bytes })
    }

    /// Reads code for a translation, and says whether it could.
    pub fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let kept = &mut self.bytes[(address % PAGE) as usize..][..buffer.len()];
        access::read(address, buffer).map(|()| kept.copy_from_slice(buffer)).is_ok()
    }

    /// Takes a new copy of the page, and gives a test of whether the bytes at some offsets differ from the last.
    pub fn refresh(&mut self, page: u64) -> impl Fn(&Range<u16>) -> bool {
        let before = *self.bytes;
        let is_readable = access::read(page, &mut *self.bytes).is_ok();
        move |offsets| {
            let offsets = usize::from(offsets.start)..usize::from(offsets.end);
            !is_readable || before[offsets.clone()] != self.bytes[offsets]
        }
    }
}
