//! A predictor in the manner of TAGE, for directions and indirect targets alike.
//!
//! Tagged tables are indexed by the branch and ever longer stretches of history, and the longest match predicts. A wrong
//! prediction claims an entry with a longer history.

use super::btb::Way;

/// The bits of history that index each table.
const LENGTHS: [u32; 5] = [0, 5, 12, 28, 64];
const MOST_CONFIDENCE: u8 = 3;

#[derive(Clone, Copy, Default)]
struct Entry {
    way: Way,
    tag: u16,
    confidence: u8,
    /// Whether it has been right where a shorter history was wrong.
    is_useful: bool,
}

pub struct History {
    history: u64,
    tables: [Vec<Entry>; LENGTHS.len()],
}

fn mix(value: u64) -> u64 {
    let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

impl History {
    pub fn new(entries: u32) -> History {
        History { history: 0, tables: LENGTHS.map(|_| vec![Entry::default(); entries as usize]) }
    }

    /// Gives its prediction, and learns the truth.
    pub fn predict(&mut self, branch: u64, actual: Way) -> Way {
        let (entries, branch) = (self.tables[0].len() as u64, mix(branch));
        let keys = LENGTHS.map(|length| {
            let hash = mix(branch ^ self.history.checked_shl(u64::BITS - length).unwrap_or(0).rotate_left(length));
            ((((hash >> 32) * entries) >> 32) as usize, hash as u16 | 1)
        });
        let mut matches = (1..keys.len()).rev().filter(|&table| self.tables[table][keys[table].0].tag == keys[table].1);
        let (longest, next) = (matches.next().unwrap_or(0), matches.next().unwrap_or(0));
        let fallback = self.tables[next][keys[next].0].way;

        let entry = &mut self.tables[longest][keys[longest].0];
        let is_unproven = entry.confidence == 0 && !entry.is_useful;
        let (own, predicted) = (entry.way, if is_unproven { fallback } else { entry.way });
        if own != fallback {
            entry.is_useful = own == actual;
        }
        match entry.confidence {
            _ if own == actual => entry.confidence = MOST_CONFIDENCE.min(entry.confidence + 1),
            0 => entry.way = actual,
            _ => entry.confidence -= 1,
        }
        if own != actual {
            for (table, (index, tag)) in self.tables.iter_mut().zip(keys).skip(longest + 1) {
                if !std::mem::take(&mut table[index].is_useful) {
                    table[index] = Entry { way: actual, tag, ..Entry::default() };
                    break;
                }
            }
        }

        self.history = match actual {
            None | Some(0) => self.history << 1 | u64::from(actual.is_some()),
            Some(target) => self.history << 4 | mix(target) >> 60,
        };
        predicted
    }
}
