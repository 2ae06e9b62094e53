//! Keeps the translations of a page that flips between writable and executable.
//!
//! Each block from such a page first checks the page's gate, a word that says whether it may run. So a flip costs one
//! store, however many translations there are. When the gate opens again, a copy of the page shows which bytes have changed.

use std::hash::BuildHasher;
use std::ops::Range;

use rustc_hash::FxBuildHasher;

use super::code_map::Counter;
use crate::memory::{PAGE, access};

/// How many of a page's earlier contents are remembered.
const REMEMBERED: usize = 8;
/// Checking bytes slows code down, so a page must go back to earlier contents this often first.
const RETURNS_TO_ALTERNATE: u32 = 8;

pub struct Gate {
    /// It is 0 while the gate is open.
    pub word: Counter,
    /// The bytes that the page's translations were made from.
    bytes: Box<[u8; PAGE as usize]>,
    /// Hashes of what the page has held, the latest first.
    fingerprints: [u64; REMEMBERED],
    returns: u32,
}

impl Gate {
    /// None if the page cannot be read.
    pub fn new(page: u64, word: Counter) -> Option<Gate> {
        let mut bytes = Box::new([0; PAGE as usize]);
        access::read(page, &mut *bytes).ok()?;
        Some(Gate { word, bytes, fingerprints: [0; REMEMBERED], returns: 0 })
    }

    /// Whether the page keeps going back to earlier contents, so that its translations are worth keeping as
    /// [versions](super::versions).
    pub fn alternates(&self) -> bool {
        self.returns >= RETURNS_TO_ALTERNATE
    }

    /// Reads code for a translation, and says whether it could.
    pub fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let kept = &mut self.bytes[(address % PAGE) as usize..][..buffer.len()];
        access::read(address, buffer).map(|()| kept.copy_from_slice(buffer)).is_ok()
    }

    /// Brings the copy of the page up to date, and gives the offsets of the bytes that have changed.
    pub fn refresh(&mut self, page: u64) -> Vec<Range<u16>> {
        const STRIDE: usize = 128;
        let mut now = [0; PAGE as usize];
        if access::read(page, &mut now).is_err() {
            return std::iter::once(0..PAGE as u16).collect();
        }
        let mut changes: Vec<Range<u16>> = Vec::new();
        let mut fingerprint = self.fingerprints[0];
        let pieces =
            self.bytes.as_chunks_mut::<STRIDE>().0.iter_mut().zip(now.as_chunks().0).zip((0..).step_by(STRIDE));
        for ((kept, piece), start) in pieces.filter(|((kept, piece), _)| kept != piece) {
            for (_, offset) in kept.iter().zip(piece).zip(start..).filter(|((old, new), _)| old != new) {
                match changes.last_mut() {
                    Some(run) if run.end == offset => run.end += 1,
                    _ => changes.push(offset..offset + 1),
                }
            }
            fingerprint ^= FxBuildHasher.hash_one((start, &*kept)) ^ FxBuildHasher.hash_one((start, piece));
            *kept = *piece;
        }
        if !changes.is_empty() {
            self.returns = self.returns.saturating_add(self.fingerprints.contains(&fingerprint).into());
            self.fingerprints.rotate_right(1);
            self.fingerprints[0] = fingerprint;
        }
        changes
    }
}
