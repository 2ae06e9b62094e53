//! Value profiles, for `value-prediction` and `width-packing`. Cold code gathers them, with operations of its own.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use plait_frontend::ir::speculation::PredictorUse;
use plait_frontend::ir::{Access, Address, Bank, Condition, Op, Opcode, Operand, Pair, Reg, Region, Site, Size};
use rustc_hash::FxHashMap;

use crate::timing::{is_float, is_move};
use crate::{Technique, Techniques};

/// A load is taken for a constant if its value changes at most once in this many runs.
const RUNS_PER_CHANGE: u64 = 256;
/// The percentage of a load's values that the predictor must get right.
pub const LEAST_ACCURACY: u64 = 65;
/// Sources have one bit to spare, so that their sum fits in a slice.
const WIDEST_SOURCE: u64 = (1 << (Pair::BITS - 1)) - 1;

/// What one instruction has worked on. Threads may lose each other's updates, which only makes for a worse guess.
#[derive(Debug, Default)]
struct Sample {
    runs: AtomicU64,
    /// How often the value was not the latest, or not what the predictor gave if that is what `uses_predictor`.
    misses: AtomicU64,
    uses_predictor: bool,
    latest: AtomicU64,
    /// Every bit that has been set in a source.
    bits: AtomicU64,
    is_distrusted: AtomicBool,
}

/// Where the guess at a load's value comes from.
#[derive(Clone, Copy)]
pub(crate) enum Prediction {
    Constant(u64),
    ByPredictor,
}

/// By guest address. Code that has been instrumented for them must not run once they are dropped.
#[derive(Clone, Debug, Default)]
pub struct Samples(FxHashMap<u64, Arc<Sample>>);

impl Samples {
    /// Takes it that the instruction at `address`, which has not run, always works on `value`.
    pub fn assume(&mut self, address: u64, value: u64) {
        let sample = Sample { runs: 2.into(), latest: value.into(), bits: value.into(), ..Sample::default() };
        self.0.insert(address, Arc::new(sample));
    }

    /// Takes it that the interpreters' predictor always guesses what the load at `address`, which has not run, gives.
    pub fn assume_predictable(&mut self, address: u64) {
        self.0.insert(address, Arc::new(Sample { runs: 2.into(), uses_predictor: true, ..Sample::default() }));
    }

    /// Makes a cold block, which is one trace, keep the samples that `techniques` need. Loads are tried as constants.
    pub fn instrument(&mut self, block: &mut Region, techniques: Techniques) {
        self.add_probes(block, techniques, false);
    }

    /// The same for an interpreter, where loads are tried on its predictor.
    pub fn instrument_with_predictor(&mut self, block: &mut Region, techniques: Techniques) {
        self.add_probes(block, techniques, true);
    }

    fn add_probes(&mut self, block: &mut Region, techniques: Techniques, uses_predictor: bool) {
        let (predicts, packs) = (techniques.has(Technique::ValuePrediction), techniques.has(Technique::WidthPacking));
        if !predicts && !packs {
            return;
        }
        let mut previous_site = None;
        for op in std::mem::take(&mut block.ops) {
            // Only at the start of an instruction is guest state exact and every temporary free.
            let is_first = previous_site.replace(op.site) != Some(op.site) && block[op.site].length > 0;
            let new = || Arc::new(Sample { uses_predictor, ..Sample::default() });
            let mut sample = || Arc::as_ptr(self.0.entry(block[op.site].address).or_insert_with(new)) as u64;
            let probes = match as_alu_slice(&op) {
                Some((_, sources)) if is_first && packs => gather_bits(sources, op.size, sample()),
                _ if is_first && predicts && is_predictable(&op) => gather_values(op, sample(), uses_predictor),
                _ => Vec::new(),
            };
            block.ops.extend(probes.into_iter().map(|probe| Op { site: op.site, ..probe }).chain([op]));
        }
        block.traces[0].ops.end = block.ops.len() as u32;
    }

    /// Those of the instructions in `region`.
    pub(crate) fn of(&self, region: &Region) -> Samples {
        let sample = |site: &Site| Some((site.address, self.0.get(&site.address)?.clone()));
        Samples(region.sites.iter().filter_map(sample).collect())
    }

    /// Whether `op`, of the instruction at `address`, reads or writes that instruction's sample.
    pub fn are_accessed_by(&self, op: &Op, address: u64) -> bool {
        let offset = |sample| (op.address.displacement as u64).wrapping_sub(Arc::as_ptr(sample) as u64);
        self.0.get(&address).is_some_and(|sample| offset(sample) < size_of::<Sample>() as u64)
    }

    fn trusted(&self, address: u64) -> Option<&Sample> {
        self.0.get(&address).map(Arc::as_ref).filter(|sample| !sample.is_distrusted.load(Relaxed))
    }

    pub(crate) fn prediction(&self, address: u64) -> Option<Prediction> {
        let sample = self.trusted(address)?;
        let (runs, misses) = (sample.runs.load(Relaxed), sample.misses.load(Relaxed));
        let (prediction, most_misses) = match sample.uses_predictor {
            true => (Prediction::ByPredictor, runs * (100 - LEAST_ACCURACY) / 100),
            // The first run is a miss.
            false => (Prediction::Constant(sample.latest.load(Relaxed)), 1 + runs / RUNS_PER_CHANGE),
        };
        (runs > 1 && misses <= most_misses).then_some(prediction)
    }

    /// Whether the sources of the arithmetic at `address` have always been narrow.
    pub(crate) fn is_narrow(&self, address: u64) -> bool {
        self.trusted(address).is_some_and(|sample| sample.bits.load(Relaxed) <= WIDEST_SOURCE)
    }

    /// Stops predicting the values of an instruction. Says whether it may have been doing so.
    pub(crate) fn distrust(&mut self, address: u64) -> bool {
        self.0.get(&address).is_some_and(|sample| !sample.is_distrusted.swap(true, Relaxed))
    }
}

/// Whether the operation just loads an integer register.
pub(crate) fn is_predictable(op: &Op) -> bool {
    let is_whole_integer = matches!(op.size, Size::B32 | Size::B64) && op.dst.reg().is_some();
    op.loads() && is_move(op) && !is_float(op) && is_whole_integer && op.access == Access::Plain && op.guard.is_none()
}

/// The opcode and sources with which a slice of an ALU could do the operation, flags aside.
pub fn as_alu_slice(op: &Op) -> Option<(Opcode, [Operand; 2])> {
    let (opcode, sources) = match (op.opcode, op.address) {
        (Opcode::Increment, _) => (Opcode::Add, [op.a, 1.into()]),
        // At 64 bits it is address arithmetic.
        (Opcode::Lea, Address { base: Some(base), index, shift: 0, displacement, .. }) if op.size == Size::B32 => {
            let addend = index.map_or(Some(displacement.into()), |index| (displacement == 0).then(|| index.into()));
            (Opcode::Add, [base.into(), addend?])
        }
        (opcode, _) => (opcode, [op.a, op.b]),
    };
    let may_fit = |source: &Operand| match *source {
        Operand::Reg(reg) => reg != Reg::RSP,
        Operand::Constant(value) => value as u64 <= WIDEST_SOURCE,
        Operand::None | Operand::Memory => false,
    };
    let is_plain = matches!(op.size, Size::B32 | Size::B64) && op.dst.reg().is_some() && op.guard.is_none();
    (is_plain && sources.iter().all(may_fit) && Pair::new([opcode; 2]).is_some()).then_some((opcode, sources))
}

/// `field = field ∘ source`.
fn update(opcode: Opcode, size: Size, field: u64, source: Operand) -> Op {
    let address = Address::absolute(field, size.bytes());
    Op::new(opcode, size).flagless().to(Operand::Memory).a(Operand::Memory).b(source).at(address)
}

fn gather_bits(sources: [Operand; 2], size: Size, sample: u64) -> Vec<Op> {
    let registers = sources.into_iter().filter(|source| source.reg().is_some());
    registers.map(|source| update(Opcode::Or, size, sample + offset_of!(Sample, bits) as u64, source)).collect()
}

/// The first operation is a copy of the load, and so faults just as it would.
fn gather_values(load: Op, sample: u64, uses_predictor: bool) -> Vec<Op> {
    let [value, flags] = [Bank::Integer, Bank::Flags].map(|bank| bank.reg(bank.first_temporary()));
    let [runs, misses, latest] = [offset_of!(Sample, runs), offset_of!(Sample, misses), offset_of!(Sample, latest)]
        .map(|offset| sample + offset as u64);
    let latest = Address::absolute(latest, 8);
    let is_miss: &[Op] = match uses_predictor {
        true => &[PredictorUse::Train { actual: value }.op().to(value)],
        false => &[
            Op { flags_out: Some(flags), ..Op::new(Opcode::Compare, Size::B64).a(value).b(Operand::Memory).at(latest) },
            Op::new(Opcode::Move, Size::B64).to(Operand::Memory).b(value).at(latest),
            Op { flags_in: Some(flags), ..Op::new(Opcode::Set(Condition::NotEqual), Size::B64).to(value) },
        ],
    };
    let counts = [update(Opcode::Add, Size::B64, misses, value.into()), update(Opcode::Add, Size::B64, runs, 1.into())];
    [&[load.to(value)], is_miss, &counts].concat()
}
