//! Adds up what the parts say of one function's instructions and calls.

use std::collections::BTreeMap;

use plait_runtime::call_graph::{Activity, AllOutcomes, Outcomes};

use crate::record::part::{Extra, PartCall};
use crate::schema::{Cost, Event, Events};

/// Lists are added to freely, and merged whenever they have doubled from at least this.
const FIRST_MERGE: usize = 256;

#[derive(Clone, Copy)]
pub struct Executed {
    pub address: u64,
    pub count: u64,
    pub length: u8,
}

/// Instructions that ran equally often. Their lengths are among those of their function.
#[derive(Clone, Copy)]
struct Run {
    address: u64,
    count: u64,
    first_length: u32,
    instructions: u8,
}

pub struct FunctionCode {
    pub function: usize,
    /// Of its object. Generated code has none.
    pub version: Option<usize>,
    runs: Vec<Run>,
    lengths: Vec<u8>,
    merged_runs: usize,
    /// The bytes of generated code, by address.
    pub generated: BTreeMap<u64, Vec<u8>>,
    pub extras: Vec<(u64, Extra)>,
    calls: Vec<PartCall>,
    merged_calls: usize,
}

impl FunctionCode {
    pub fn new(function: usize, version: Option<usize>) -> FunctionCode {
        let (runs, lengths, merged_runs, generated, extras, calls, merged_calls) = Default::default();
        FunctionCode { function, version, runs, lengths, merged_runs, generated, extras, calls, merged_calls }
    }

    pub fn mentions(&mut self) -> impl Iterator<Item = &mut usize> {
        self.calls.iter_mut().map(|call| &mut call.callee).chain([&mut self.function])
    }

    pub fn add_run(&mut self, address: u64, lengths: &[u8], count: u64) {
        let key = |run: &Run| (run.address, run.instructions);
        let known = self.runs[..self.merged_runs].binary_search_by_key(&(address, lengths.len() as u8), key);
        if let Some(index) = known.ok().filter(|&index| self.lengths_of(&self.runs[index]) == lengths) {
            self.runs[index].count += count;
            return;
        }
        self.runs.push(Run {
            address,
            count,
            first_length: self.lengths.len() as u32,
            instructions: lengths.len() as u8,
        });
        self.lengths.extend_from_slice(lengths);
        if self.runs.len() > FIRST_MERGE.max(2 * self.merged_runs) {
            self.runs.sort_unstable_by_key(key);
            self.merged_runs = self.runs.len();
        }
    }

    fn lengths_of(&self, run: &Run) -> &[u8] {
        &self.lengths[run.first_length as usize..][..run.instructions.into()]
    }

    /// By address.
    pub fn instructions(&mut self) -> Vec<Executed> {
        self.runs.sort_unstable_by_key(|run| run.address);
        let mut all = Vec::with_capacity(self.lengths.len());
        for run in &self.runs {
            let mut address = run.address;
            for &length in self.lengths_of(run) {
                all.push(Executed { address, count: run.count, length });
                address = address.wrapping_add(length.into());
            }
        }
        all.sort_by_key(|it| (it.address, it.length));
        all.dedup_by(|later, first| {
            let is_same = (later.address, later.length) == (first.address, first.length);
            first.count += if is_same { later.count } else { 0 };
            is_same
        });
        all
    }

    pub fn add_call(&mut self, call: PartCall) {
        self.calls.push(call);
        if self.calls.len() > FIRST_MERGE.max(2 * self.merged_calls) {
            self.merged_calls = self.calls().len();
        }
    }

    /// By address and callee.
    pub fn calls(&mut self) -> &[PartCall] {
        self.calls.sort_by_key(|call| (call.from, call.callee));
        self.calls.dedup_by(|later, first| {
            let is_same = (later.from, later.callee) == (first.from, first.callee);
            if is_same {
                first.calls += later.calls;
                first.instructions += later.instructions;
                let more = later.events.iter().flat_map(|events| events.as_flattened());
                more.enumerate()
                    .for_each(|(at, more)| first.events.get_or_insert_default().as_flattened_mut()[at] += more);
            }
            is_same
        });
        &self.calls
    }

    /// The bytes of generated code, if one block had them all and they have not been written over by other instructions.
    pub fn generated_bytes(&self, instructions: &[Executed]) -> Option<Vec<u8>> {
        let bytes_of = |it: &Executed| {
            let (start, block) = self.generated.range(..=it.address).next_back()?;
            let bytes = block.get((it.address - start) as usize..)?.get(..it.length.into())?;
            (plait_frontend::instruction_length(bytes) == bytes.len()).then_some(bytes)
        };
        Some(instructions.iter().map(bytes_of).collect::<Option<Vec<_>>>()?.concat())
    }
}

/// Apart from the instructions of stubs, which a function has already.
pub fn add_extra(cost: &mut Cost, extra: Extra) {
    match extra {
        Extra::Repetitions(times) => cost.repetitions = cost.repetitions.saturating_add(times),
        Extra::InStubs(_) => {}
        Extra::Simulated(activity, outcomes) => add_outcomes(cost.events.get_or_insert_default(), activity, outcomes),
    }
}

pub fn events_of(all: &AllOutcomes) -> Events {
    let mut events = Events::default();
    all.iter().enumerate().for_each(|(activity, outcomes)| add_outcomes(&mut events, activity, *outcomes));
    events
}

fn add_outcomes(events: &mut Events, activity: usize, outcomes: Outcomes) {
    use Event::*;
    let counted_in: [&[Event]; 3] = match Activity::ALL.get(activity) {
        Some(Activity::Fetch) => [&[], &[L1iMisses], &[LlMisses, LlInstructionMisses]],
        Some(Activity::Read) => [&[Reads], &[L1dMisses], &[LlMisses]],
        Some(Activity::Write) => [&[Writes], &[L1dMisses, L1dWriteMisses], &[LlMisses, LlWriteMisses]],
        Some(Activity::Branch) => [&[Branches], &[Mispredictions], &[]],
        Some(Activity::IndirectBranch) => {
            [&[Branches, IndirectBranches], &[Mispredictions, IndirectMispredictions], &[]]
        }
        _ => return,
    };
    for (counted_in, times) in counted_in.into_iter().zip(outcomes) {
        counted_in.iter().for_each(|&event| events[event] += times);
    }
}
