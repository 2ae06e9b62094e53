//! Rewrites a region so that its dependences leave a wide machine more to do at once.

mod asap;
mod compensate;
mod dead_code;
mod editor;
mod extensions;
mod fuse;
mod hoist_over_loops;
mod if_conversion;
mod loops;
mod pool;
mod rename;
mod rename_table;
mod selection;
mod speculate;
mod split;
mod store_buffer;
mod straighten;
mod tail_duplication;
mod value_prediction;
pub(crate) mod wide_vectors;
mod width_packing;
mod x87_loops;

use std::cmp::Reverse;

pub(crate) use editor::{Fraction, RegionEditor};
use plait_frontend::ir::{Region, TraceId};
use pool::TemporaryPool;
use rename::Renamer;
pub(crate) use rename_table::copy;
use tail_duplication::{TailDuplicator, is_loop};

use crate::dependence::{Context, Liveness, OrderingRules};
use crate::machine::Machine;
use crate::pipeline::Kernel;
use crate::schedule::Automata;
use crate::{Counts, Hints, Technique, Techniques};

/// How one trace is renamed.
#[derive(Clone, Copy)]
pub(crate) struct RenameOptions<'a> {
    pub machine: &'a Machine,
    pub pool: &'a TemporaryPool,
    pub rules: OrderingRules,
    /// Whether strided loads will be read from a prefetch buffer, by units of its own.
    pub reads_buffer: bool,
    hints: &'a Hints,
    /// Whether loads may be speculated past commit points, and past stores.
    speculates_control: bool,
    speculates_data: bool,
    predicts: bool,
    /// Whether loads may be served from the registers of stores, and whether stores may rise into the store buffer.
    buffers_stores: bool,
    speculates_stores: bool,
    /// The positions of the loads to predict, or of the stores to speculate.
    chosen: &'a [usize],
    fuses: bool,
    packs: bool,
    /// Renames and speculates everything, since other iterations will have a use for the freedom.
    is_for_pipeline: bool,
    /// Only a pipeline does.
    speculates_floats: bool,
}

/// What the engine that will run a region lets it count on.
#[derive(Clone, Copy)]
pub(crate) struct Engine {
    /// The JIT has no store buffer, and is slow to speculate floating-point arithmetic.
    pub is_interpreter: bool,
    /// A guest with AVX-512 leaves no vector registers for the x87's stack.
    pub has_wide_vectors: bool,
}

/// Returns the kernels of the loops that it has pipelined, and what it has moved.
pub(crate) fn rewrite(
    region: &mut Region,
    machine: &Machine,
    techniques: Techniques,
    engine: Engine,
    hints: &Hints,
    rules: OrderingRules,
    automata: &mut Automata,
) -> (Vec<Kernel>, Counts) {
    let mut kernels = Vec::new();
    let Some(spare) = TemporaryPool::new(region, machine) else { return (kernels, Counts::default()) };
    let mut editor = RegionEditor::new(region);
    let has_inner_cycle = editor.traces().any(|trace| leads_back_to_inner_trace(&editor, trace));
    form_superblocks(&mut editor, machine, techniques, hints, &spare);
    let may_pipeline = techniques.has(Technique::Pipelining) && pipelines_loops(machine);
    let is_in_order = !machine.out_of_order && !machine.retires_in_order();
    if may_pipeline && is_in_order && engine.is_interpreter && !engine.has_wide_vectors {
        for trace in editor.traces() {
            x87_loops::rename_stack(&mut editor, trace, &spare);
        }
    }
    editor.flush();

    let Some(pool) = TemporaryPool::new(editor.region, machine) else { return (kernels, editor.motions) };
    let mut liveness = Liveness::default();
    liveness.compute(editor.region);
    let mut renamed = Vec::new();
    for trace in editor.traces() {
        // A signal waits for a guest address or a possible fault, so a cycle with neither must not be made.
        let may_speculate = editor.region[trace].guest.is_some() || !has_inner_cycle;
        let speculates_control = may_speculate && techniques.has(Technique::ControlSpeculation);
        // Another thread's store could come between a store and the load that it serves.
        let buffers_stores = techniques.has(Technique::SpeculativeStores) && !hints.memory_is_shared;
        let options = RenameOptions {
            machine,
            pool: &pool,
            rules,
            reads_buffer: techniques.has(Technique::ArrayPrefetch) && machine.has_buffer_reads(),
            hints,
            speculates_control,
            // The ALAT sees neither other threads' stores nor a page's second address.
            speculates_data: may_speculate && techniques.has(Technique::DataSpeculation) && !hints.memory_is_shared,
            predicts: may_speculate && techniques.has(Technique::ValuePrediction),
            buffers_stores,
            speculates_stores: buffers_stores && speculates_control && is_in_order && engine.is_interpreter,
            chosen: &[],
            fuses: techniques.has(Technique::ShiftXor),
            packs: techniques.has(Technique::WidthPacking),
            is_for_pipeline: false,
            speculates_floats: engine.is_interpreter,
        };
        if may_pipeline && let Some(kernel) = loops::pipeline(&mut editor, trace, &liveness, &options, automata) {
            kernels.push(kernel);
        } else {
            let chosen = &selection::select(&mut editor, trace, &liveness, &options);
            let options = RenameOptions { chosen, ..options };
            *editor.body_mut(trace) = Renamer::new(&mut editor, trace, &liveness, &options).run().body;
        }
        renamed.push((trace, options));
    }
    editor.flush();
    liveness.compute(editor.region);
    for (trace, options) in renamed {
        clean_up(&mut editor, trace, &liveness, &options);
    }
    editor.flush();
    (kernels, editor.motions)
}

/// The passes that need to know which of a renamed trace's results are used.
fn clean_up(editor: &mut RegionEditor, trace: TraceId, liveness: &Liveness, options: &RenameOptions) {
    let region = &*editor.region;
    let body = &mut editor.bodies[trace.0 as usize];
    dead_code::eliminate(body, region, liveness);
    if options.packs {
        let context = Context { region, liveness, machine: options.machine, rules: options.rules };
        width_packing::pack(body, context, &options.hints.samples);
    }
}

/// Superblock formation: makes the likely paths into long traces, hottest first. Only traces with guest addresses grow,
/// so that every cycle still passes an exact point.
fn form_superblocks(
    editor: &mut RegionEditor,
    machine: &Machine,
    techniques: Techniques,
    hints: &Hints,
    spare: &TemporaryPool,
) {
    let mut traces: Vec<TraceId> = editor.traces().filter(|&trace| editor.region[trace].guest.is_some()).collect();
    traces.sort_by_key(|&trace| Reverse(editor.region[trace].weight));
    let mut duplicator = TailDuplicator::new(editor);
    if techniques.has(Technique::IfConversion) {
        for &trace in &traces {
            while let Some(join) = if_conversion::convert(editor, trace, hints, spare) {
                if join == trace || is_loop(editor, join) || !duplicator.append(editor, trace, join) {
                    break;
                }
            }
        }
    }
    if techniques.has(Technique::Global) || techniques.has(Technique::Pipelining) {
        for &trace in &traces {
            straighten::straighten(editor, trace);
        }
    }
    if techniques.has(Technique::PReady) {
        for &trace in &traces {
            duplicator.hoist_p_ready(editor, trace);
        }
    }
    if techniques.has(Technique::Global) {
        for &trace in &traces {
            hoist_over_loops::hoist_over_loop(editor, trace, spare, machine);
        }
    }
}

fn leads_back_to_inner_trace(editor: &RegionEditor, trace: TraceId) -> bool {
    let mut successors = editor.body(trace).iter().filter_map(|op| editor.successor(op));
    successors.any(|successor| successor <= trace && editor.region[successor].guest.is_none())
}

/// A machine that overlaps iterations for itself is given a kernel only if its description asks, by rotating registers.
fn pipelines_loops(machine: &Machine) -> bool {
    machine.registers.rotating || !(machine.out_of_order || machine.retires_in_order())
}
