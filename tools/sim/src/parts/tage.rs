//! A predictor in the manner of TAGE, for directions and indirect targets alike.
//!
//! Tagged tables are indexed by the branch and ever longer stretches of history, and the longest match predicts. A wrong
//! prediction claims an entry with a longer history.

use super::btb::Destination;

/// The bits of history that index each table.
const LENGTHS: [u32; 5] = [0, 5, 12, 28, 64];
const MAX_CONFIDENCE: u8 = 3;

/// A [`Destination`] with only part of its target, so that the tables stay in the host's cache.
type PartialDestination = u32;

#[derive(Clone, Copy, Default)]
struct TageEntry {
    destination: PartialDestination,
    tag: u16,
    confidence: u8,
    /// Whether it has been right where a shorter history was wrong.
    is_useful: bool,
}

pub struct Tage {
    history: u64,
    tables: [Vec<TageEntry>; LENGTHS.len()],
}

fn mix(value: u64) -> u64 {
    const GOLDEN_RATIO: u128 = 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(value) * GOLDEN_RATIO;
    product as u64 ^ (product >> 64) as u64
}

impl Tage {
    pub fn new(entries: u32) -> Tage {
        Tage { history: 0, tables: LENGTHS.map(|_| vec![TageEntry::default(); entries as usize]) }
    }

    /// Says whether it would have predicted `destination`, and learns from it.
    pub fn predicts(&mut self, branch: u64, destination: Destination) -> bool {
        let actual = destination.map_or(0, |target| ((target ^ target >> 31) as PartialDestination) << 1 | 1);
        let entries = self.tables[0].len() as u64;
        let branch = mix(branch);
        let mut keys = [(0, 0); LENGTHS.len()];
        for (key, length) in keys.iter_mut().zip(LENGTHS) {
            let hash = mix(branch ^ self.history.checked_shl(u64::BITS - length).unwrap_or(0).rotate_left(length));
            *key = ((((hash >> 32) * entries) >> 32) as usize, hash as u16 | 1);
        }
        // One bit for each table that matches, as the first always does.
        let is_match = |table: usize| self.tables[table][keys[table].0].tag == keys[table].1;
        let matches = (1..keys.len()).fold(1, |matches, table| matches | u32::from(is_match(table)) << table);
        let longest = matches.ilog2() as usize;
        let next = (matches & !(1 << longest) | 1).ilog2() as usize;
        let fallback = self.tables[next][keys[next].0].destination;

        let entry = &mut self.tables[longest][keys[longest].0];
        let is_unproven = entry.confidence == 0 && !entry.is_useful;
        let own = entry.destination;
        let predicted = if is_unproven { fallback } else { entry.destination };
        if own != fallback {
            entry.is_useful = own == actual;
        }
        match entry.confidence {
            _ if own == actual => entry.confidence = MAX_CONFIDENCE.min(entry.confidence + 1),
            0 => entry.destination = actual,
            _ => entry.confidence -= 1,
        }
        if own != actual {
            for (table, (index, tag)) in self.tables.iter_mut().zip(keys).skip(longest + 1) {
                if !std::mem::take(&mut table[index].is_useful) {
                    table[index] = TageEntry { destination: actual, tag, ..TageEntry::default() };
                    break;
                }
            }
        }

        self.history = match destination {
            None | Some(0) => self.history << 1 | u64::from(destination.is_some()),
            Some(target) => self.history << 4 | mix(target) >> 60,
        };
        predicted == actual
    }
}
