//! Lets hot code count whole paths of runs, and not each run.
//!
//! The JIT gives every point of a region one path: the runs that are passed on the likeliest way there, and that have
//! not been counted yet. Code that goes that way does nothing. Any other way is a *chord*, which has a counter and
//! moves the clock: it counts the path that it comes from, and uncounts the one that it joins.

use super::tallies::MOST_COUNTERS;

/// More than any one region needs.
const HEADROOM: usize = 1 << 16;

/// The default is the empty path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path(u32);

#[derive(Clone, Copy, Default)]
struct Step {
    before: Path,
    run: u32,
    /// With those of the steps before.
    instructions: u32,
}

pub struct Paths {
    /// The last step of each path.
    steps: Vec<Step>,
    chords: Vec<(Path, Path)>,
}

impl Path {
    pub const EMPTY: Path = Path(0);
}

impl Default for Paths {
    fn default() -> Paths {
        Paths { steps: vec![Step::default()], chords: Vec::new() }
    }
}

impl Paths {
    pub fn has_room(&self) -> bool {
        self.chords.len() + HEADROOM < MOST_COUNTERS
    }

    pub fn extend(&mut self, before: Path, run: u32, instructions: u32) -> Path {
        self.steps.push(Step { before, run, instructions: self.instructions(before) + instructions });
        Path(self.steps.len() as u32 - 1)
    }

    pub fn instructions(&self, path: Path) -> u32 {
        self.steps[path.0 as usize].instructions
    }

    /// Gives the index of its counter.
    pub fn add_chord(&mut self, from: Path, to: Path) -> usize {
        self.chords.push((from, to));
        self.chords.len() - 1
    }

    /// Adds `times` to the `executions` of each run on the path.
    pub(super) fn count(&self, mut path: Path, times: u64, executions: &mut [u64]) {
        while path != Path::EMPTY {
            let Step { before, run, .. } = self.steps[path.0 as usize];
            executions[run as usize] = executions[run as usize].wrapping_add(times);
            path = before;
        }
    }

    /// Empties the counters of chords into those of runs.
    pub(super) fn spread(&self, chords: &mut [u64], executions: &mut [u64]) {
        for (&(from, to), counter) in self.chords.iter().zip(chords).filter(|(_, counter)| **counter != 0) {
            let times = std::mem::take(counter);
            self.count(from, times, executions);
            self.count(to, times.wrapping_neg(), executions);
        }
    }
}
