//! Predicts conditional branches by two-bit counters, and indirect ones by their last target. Returns are not predicted.

use std::fmt::{self, Display, Formatter};

use super::Activity;

const MOST_BITS: u64 = 24;

/// A branch's counter is chosen by the low bits of its address and by the latest outcomes of all branches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PredictorGeometry {
    address_bits: u64,
    history_bits: u64,
    targets: u64,
}

impl PredictorGeometry {
    pub const USUAL: PredictorGeometry = PredictorGeometry { address_bits: 7, history_bits: 7, targets: 512 };

    pub fn new(address_bits: u64, history_bits: u64, targets: u64) -> Result<PredictorGeometry, String> {
        if address_bits.saturating_add(history_bits) > MOST_BITS {
            Err(format!("there may be at most {MOST_BITS} bits of address and history together"))
        } else if !targets.is_power_of_two() || targets > 1 << MOST_BITS {
            Err(format!("the number of targets must be a power of two, up to {}", 1 << MOST_BITS))
        } else {
            Ok(PredictorGeometry { address_bits, history_bits, targets })
        }
    }
}

impl Display for PredictorGeometry {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{},{},{}", self.address_bits, self.history_bits, self.targets)
    }
}

pub(super) struct Predictor {
    counters: Box<[u8]>,
    targets: Box<[u64]>,
    history: usize,
    geometry: PredictorGeometry,
}

/// A [`Predictor`] that is in use. A loop can keep it in registers.
pub(super) struct Predictions<'a> {
    counters: &'a mut [u8],
    targets: &'a mut [u64],
    history: usize,
    history_mask: usize,
}

impl Predictor {
    pub fn new(geometry @ PredictorGeometry { address_bits, history_bits, targets }: PredictorGeometry) -> Predictor {
        let (counters, targets) =
            (vec![0; 1 << (address_bits + history_bits)].into(), vec![0; targets as usize].into());
        Predictor { counters, targets, history: 0, geometry }
    }

    /// The first counter of the conditional branch at `address`, or the target of the indirect one.
    pub fn entry_for(&self, address: u64, activity: Activity) -> u32 {
        let PredictorGeometry { address_bits, history_bits, targets } = self.geometry;
        match activity {
            Activity::Branch => ((address % (1 << address_bits)) << history_bits) as u32,
            _ => (address % targets) as u32,
        }
    }

    #[inline(always)]
    pub fn with_predictions(&mut self, make: impl FnOnce(&mut Predictions)) {
        let Predictor { counters, targets, history, geometry } = self;
        let history_mask = (1 << geometry.history_bits) - 1;
        let mut predictions = Predictions { counters, targets, history: *history, history_mask };
        make(&mut predictions);
        *history = predictions.history;
    }
}

impl Predictions<'_> {
    #[inline(always)]
    pub fn mispredicts_branch(&mut self, entry: u32, is_taken: bool) -> bool {
        /// By the counter and the outcome. A table has no branch for the host to mispredict.
        const NEXT: [[u8; 2]; 4] = [[0, 1], [0, 2], [1, 3], [2, 3]];
        let counter = &mut self.counters[entry as usize + self.history];
        let was_expected = *counter >= 2;
        *counter = NEXT[usize::from(*counter) % NEXT.len()][usize::from(is_taken)];
        self.history = (self.history * 2 + usize::from(is_taken)) & self.history_mask;
        was_expected != is_taken
    }

    #[inline(always)]
    pub fn mispredicts_target(&mut self, entry: u32, target: u64) -> bool {
        std::mem::replace(&mut self.targets[entry as usize], target) != target
    }
}
