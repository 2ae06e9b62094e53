//! The EPIC machine's predictor of loaded values, after Nakra. Each entry has five schemes, and uses the most confident.

use plait_translator::LEAST_ACCURACY;

const ENTRIES: usize = 256;
const SECOND_LEVEL: usize = 16 << 10;
const FULL_CONFIDENCE: u8 = 15;
const CONFIDENCE_LOST: u8 = 3;
/// An entry that has fallen this far behind [`LEAST_ACCURACY`], in hundredths of a prediction, is failing.
const MOST_DEBT: u32 = 1000;
/// The last value, a stride, a value and a stride for each path, and the value that followed the last four.
const SCHEMES: usize = 5;

/// It changes only when a new one is seen twice running.
#[derive(Clone, Copy, Default)]
struct Stride {
    current: u64,
    candidate: u64,
}

impl Stride {
    fn train(&mut self, seen: u64) {
        if std::mem::replace(&mut self.candidate, seen) == seen {
            self.current = seen;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    last: u64,
    stride: Stride,
    /// Sixteen bits of a hash of each of the last four values.
    context: u64,
    confidence: [u8; SCHEMES],
    debt: u32,
}

#[derive(Clone, Copy, Default)]
struct SecondLevelEntry {
    value: u64,
    stride: Stride,
}

/// Its tables have no tags, and are made when it is first used.
#[derive(Default)]
pub(crate) struct ValuePredictor {
    entries: Vec<Entry>,
    second_level: Vec<SecondLevelEntry>,
    /// A byte for each of the last four exits from traces.
    path: u32,
}

fn hash(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48
}

impl ValuePredictor {
    #[inline]
    pub fn follow(&mut self, exit: usize) {
        self.path = self.path << u8::BITS | u32::from(exit as u8);
    }

    /// The index of the site's entry, and those in the second level for the path and for the context.
    fn look_up(&mut self, site: u64) -> [usize; 3] {
        self.entries.resize(ENTRIES, Entry::default());
        self.second_level.resize(SECOND_LEVEL, SecondLevelEntry::default());
        let entry = hash(site) as usize % ENTRIES;
        let second = |key: u64| (hash(key) ^ hash(site)) as usize % SECOND_LEVEL;
        [entry, second(self.path.into()), second(!self.entries[entry].context)]
    }

    fn guesses(&self, [entry, by_path, by_context]: [usize; 3]) -> [u64; SCHEMES] {
        let Entry { last, stride, .. } = self.entries[entry];
        let on_path = self.second_level[by_path];
        let [strided, strided_on_path] = [stride, on_path.stride].map(|stride| last.wrapping_add(stride.current));
        [last, strided, on_path.value, strided_on_path, self.second_level[by_context].value]
    }

    pub fn predict(&mut self, site: u64) -> u64 {
        let indices = self.look_up(site);
        let ranked = self.guesses(indices).into_iter().zip(self.entries[indices[0]].confidence);
        ranked.rev().max_by_key(|&(_, confidence)| confidence).map_or(0, |(guess, _)| guess)
    }

    /// Says whether the entry has been wrong too often to be worth using.
    pub fn train(&mut self, site: u64, predicted: u64, actual: u64) -> bool {
        let indices @ [entry, by_path, by_context] = self.look_up(site);
        let guesses = self.guesses(indices);
        let entry = &mut self.entries[entry];
        for (confidence, guess) in entry.confidence.iter_mut().zip(guesses) {
            *confidence = match guess == actual {
                true => FULL_CONFIDENCE.min(*confidence + 1),
                false => confidence.saturating_sub(CONFIDENCE_LOST),
            };
        }
        let step = actual.wrapping_sub(std::mem::replace(&mut entry.last, actual));
        entry.stride.train(step);
        entry.context = entry.context << u16::BITS | hash(actual);
        self.second_level[by_path].stride.train(step);
        self.second_level[by_path].value = actual;
        self.second_level[by_context].value = actual;

        let earned = if predicted == actual { 100 } else { 0 };
        entry.debt = (entry.debt + LEAST_ACCURACY as u32).saturating_sub(earned).min(MOST_DEBT);
        entry.debt == MOST_DEBT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `next` gives the exit that leads to the load, and its value. Counts the misses of the last 1000 of 2000 runs.
    fn misses(mut next: impl FnMut(u64) -> (usize, u64)) -> (usize, bool) {
        let mut predictor = ValuePredictor::default();
        let (mut misses, mut is_failing) = (0, false);
        for run in 0..2000 {
            let (exit, actual) = next(run);
            [0, 0, 0, exit].into_iter().for_each(|exit| predictor.follow(exit));
            let predicted = predictor.predict(0x1000);
            is_failing = predictor.train(0x1000, predicted, actual);
            misses += usize::from(run >= 1000 && predicted != actual);
        }
        (misses, is_failing)
    }

    #[test]
    fn each_scheme_learns_its_own_kind_of_sequence() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(misses(|_| (0, 7)), (0, false));
        assert_eq!(misses(|run| (0, 24 * run)), (0, false));
        assert_eq!(misses(|run| (0, [3, 1, 4, 1, 5][run as usize % 5])), (0, false));
        assert_eq!(misses(|_| random.choice([(1, 100), (2, 555)]).unwrap()), (0, false));
        let mut sum = 0;
        let by_path = |_| {
            let (exit, stride) = random.choice([(1, 8), (2, 40)]).unwrap();
            sum += stride;
            (exit, sum)
        };
        assert_eq!(misses(by_path), (0, false));
        assert_eq!(misses(|_| (0, random.u64(..))), (1000, true));
    }
}
