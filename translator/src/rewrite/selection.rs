//! Chooses which of a trace's loads to predict, or else which of its stores to speculate, by what that does to its schedule.
//!
//! As Nakra does, it starts with them all and takes back each that can be spared. That keeps those which help only together.

use plait_frontend::ir::{Op, TraceId};

use super::RenameOptions;
use super::editor::RegionEditor;
use super::rename::Renamer;
use super::store_buffer::{self, is_scalar_store};
use crate::dependence::Liveness;
use crate::samples::is_predictable;

/// Each is tried in turn, so this bounds the time that it takes.
const MOST_PREDICTIONS: usize = 12;

/// Gives the positions of the chosen operations.
pub(super) fn select(
    editor: &mut RegionEditor,
    trace: TraceId,
    liveness: &Liveness,
    options: &RenameOptions,
) -> Vec<usize> {
    let body = editor.body(trace);
    let positions = |is_candidate: &dyn Fn(&Op) -> bool, most: usize| -> Vec<usize> {
        (0..body.len()).filter(|&position| is_candidate(&body[position])).take(most).collect()
    };
    let has_prediction = |op: &Op| options.hints.samples.prediction(editor.region[op.site].address).is_some();
    let loads = positions(&|op| options.predicts && is_predictable(op) && has_prediction(op), MOST_PREDICTIONS);
    let mut stores = positions(&|op| options.speculates_stores && is_scalar_store(op), store_buffer::ENTRIES);
    stores.retain(|&store| body[store..].iter().any(Op::loads));

    let least_gain = u64::from(editor.region[trace].weight / 2).max(1);
    let mut cost = |chosen: &[usize]| {
        let mut cycles = 0;
        editor.transaction(trace, |editor| {
            cycles = Renamer::new(editor, trace, liveness, &RenameOptions { chosen, ..*options }).run().weighted_cycles;
            None::<()>
        });
        cycles
    };
    // The recovery engine would show a load the stores that come after it, so a trace has only one kind.
    let mut kinds = [loads, stores].into_iter().filter(|candidates| !candidates.is_empty());
    let worthwhile = kinds.find_map(|mut chosen| {
        let mut least = cost(&chosen);
        for index in (0..chosen.len()).rev() {
            let fewer = [&chosen[..index], &chosen[index + 1..]].concat();
            let cycles = cost(&fewer);
            if cycles <= least {
                (chosen, least) = (fewer, cycles);
            }
        }
        (!chosen.is_empty() && least + least_gain <= cost(&[])).then_some(chosen)
    });
    worthwhile.unwrap_or_default()
}
