//! The two routes from a region to bundles.

use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::{Region, TraceId};

use crate::bundle::{self, Automaton, Packer, Schedule};
use crate::dependence::{Context, Graph, Liveness, OrderingRules};
use crate::machine::Machine;
use crate::optimise::optimise;
use crate::pipeline::Kernel;
use crate::rewrite::{Engine, rewrite, wide_vectors};
use crate::schedule::{Automata, Bundling, Scheduler};
use crate::strand::{self, Accumulators, Chains, Cutter, Synchroniser, TraceStrands, allocate_private_registers};
use crate::x87::fold_exchanges;
use crate::{Hints, Pass, PassCounts, Technique, Techniques, Translation, streams};

/// Translates regions for one machine. It keeps its buffers from one region to the next.
#[derive(Clone)]
pub struct Translator {
    machine: Machine,
    techniques: Techniques,
    engine: Engine,
    automata: Automata,
    packer: Packer,
    kernels: Vec<Kernel>,
    liveness: Liveness,
    graph: Graph,
    chains: Chains,
    cutter: Cutter,
    scheduler: Scheduler,
    accumulators: Accumulators,
    synchroniser: Synchroniser,
    pass_counts: PassCounts,
}

impl Translator {
    pub fn new(machine: Machine, techniques: Techniques) -> Translator {
        let templates = Automaton::new(machine.clone());
        let bundling =
            if techniques.has(Technique::AutomatonBundling) { Bundling::WhileScheduling } else { Bundling::Afterwards };
        Translator {
            machine,
            techniques,
            engine: Engine { is_interpreter: true, has_wide_vectors: false },
            automata: Automata { units: templates.without_templates(), templates, bundling },
            packer: Packer::new(),
            kernels: Vec::new(),
            liveness: Liveness::default(),
            graph: Graph::default(),
            chains: Chains::default(),
            cutter: Cutter::default(),
            scheduler: Scheduler::default(),
            accumulators: Accumulators::default(),
            synchroniser: Synchroniser::default(),
            pass_counts: PassCounts::default(),
        }
    }

    /// The same, for a guest with these extensions. One with AVX-512 needs this, since its vectors are wider.
    pub fn for_guest(mut self, features: Features) -> Translator {
        self.engine.has_wide_vectors = features.has(Feature::Avx512F);
        if self.engine.has_wide_vectors {
            wide_vectors::limit_registers(&mut self.machine);
        }
        self
    }

    /// Whether the code is for an interpreter, as it is at first. Then it may speculate floating-point arithmetic and stores,
    /// and rename the x87's stack. The JIT runs such code too, but slowly.
    pub fn set_interpreted(&mut self, is_interpreted: bool) {
        self.engine.is_interpreter = is_interpreted;
    }

    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    pub fn techniques(&self) -> Techniques {
        self.techniques
    }

    /// The cold route: bundles the operations as they stand, as one strand.
    pub fn pack(&mut self, translation: &mut Translation) {
        translation.clear_forms();
        let Translation { code, bundles, schedules, .. } = translation;
        for trace in &code.traces {
            schedules.push(self.packer.pack(&mut self.automata.templates, &code.ops, trace.ops.clone(), bundles));
        }
    }

    /// The hot route: optimises or rewrites the region for the machine, cuts its traces into strands and schedules those into bundles.
    pub fn optimise(&mut self, translation: &mut Translation, hints: &Hints) {
        self.run_passes(translation, hints);
        let stays_in_blocks = !self.keeps_order() && !self.techniques.has(Technique::Global);
        let rules = OrderingRules { memory_is_shared: hints.memory_is_shared, stays_in_blocks };
        if !self.keeps_order() {
            let Translator { machine, techniques, engine, automata, .. } = self;
            let mut rewrite = |code: &mut Region| rewrite(code, machine, *techniques, *engine, hints, rules, automata);
            let code = &mut translation.code;
            (self.kernels, translation.motions) =
                if engine.has_wide_vectors { wide_vectors::around(code, rewrite) } else { rewrite(code) };
        }
        self.liveness.compute(&translation.code);
        let traces = (0..translation.code.traces.len() as u32).map(TraceId);
        for trace in traces.clone() {
            if self.machine.retires_in_order() && !hints.omit_sync_bits {
                self.cut(translation, trace);
            }
            self.schedule(translation, trace, rules);
        }
        if self.techniques.has(Technique::ArrayPrefetch) {
            translation.streams = streams::find(translation);
        }
        if hints.omit_sync_bits {
            translation.strands.clear();
        } else if !self.machine.retires_in_order() {
            for trace in traces {
                self.synchronise(translation, trace, OrderingRules { stays_in_blocks: false, ..rules });
            }
        }
        if cfg!(debug_assertions) {
            self.assert_valid(translation, hints);
        }
    }

    /// The hot route for a back end that reads only the operations. It makes no strands or bundles unless they change those.
    pub fn optimise_operations(&mut self, translation: &mut Translation, hints: &Hints) {
        if self.keeps_order() { self.run_passes(translation, hints) } else { self.optimise(translation, hints) }
    }

    fn run_passes(&mut self, translation: &mut Translation, hints: &Hints) {
        translation.clear_forms();
        let optimises = self.techniques.optimise_for(&self.machine) && !hints.shows_every_branch;
        self.pass_counts =
            if optimises { optimise(&mut translation.code, self.techniques, hints) } else { PassCounts::default() };
        fold_exchanges(&mut translation.code);
    }

    /// What the optimiser did to the latest hot region.
    pub fn pass_counts(&self) -> PassCounts {
        self.pass_counts
    }

    /// Whether the latest hot region kept the operations that it was formed with. If not, it may count on the values of its
    /// addresses, and on its [`Hints`].
    pub fn has_kept_operations(&self) -> bool {
        let has_optimised = self.techniques.optimise_for(&self.machine) && self.pass_counts[Pass::CostModel] == 0;
        self.keeps_order() && !has_optimised
    }

    fn keeps_order(&self) -> bool {
        self.techniques.keep_order_for(&self.machine)
    }

    fn build_graph(&mut self, translation: &Translation, trace: TraceId, rules: OrderingRules) {
        let region = &translation.code;
        let context = Context { region, liveness: &self.liveness, machine: &self.machine, rules };
        self.graph.build(context, region.ops_of(&region[trace]));
    }

    /// Makes the whole strand form of a trace, for a machine that retires in order.
    fn cut(&mut self, translation: &mut Translation, id: TraceId) {
        let Translation { code, strands, .. } = translation;
        let first = strands.ops.len();
        self.graph.build_ordered(&self.machine, code.ops_of(&code[id]), &[]);
        self.chains.partition(&self.graph);
        let count = self.cutter.cut(&self.graph, &self.chains, &self.machine, &mut strands.ops);
        strands.traces.push(TraceStrands { count, tokens: 0, awaited: 0..0 });

        let common = allocate_private_registers(code, id, &self.machine, &self.liveness, &self.graph, &self.cutter);
        self.graph.build_ordered(&self.machine, code.ops_of(&code[id]), &common);
        self.synchroniser.synchronise(&self.graph, code.ops_of(&code[id]), id.0 as usize, first, strands);
    }

    fn schedule(&mut self, translation: &mut Translation, id: TraceId, rules: OrderingRules) {
        self.build_graph(translation, id, rules);
        self.chains.partition(&self.graph);
        let kernel = self.kernels.iter().find(|kernel| kernel.trace == id);
        if self.techniques.has(Technique::ArrayPrefetch) && self.machine.has_buffer_reads() {
            for (load, _) in streams::of_trace(&translation.code, id, kernel.map(|kernel| kernel.pipeline)) {
                let node = &mut self.graph.nodes[load];
                node.demand = node.demand.for_stream();
            }
        }
        let Translation { code, bundles, schedules, issue_cycles, strands, motions, .. } = translation;
        let trace = code[id].clone();
        let first_bundle = bundles.len() as u32;
        if let Some(kernel) = kernel {
            self.scheduler.adopt(&self.graph, &kernel.cycles, &mut self.automata.templates, trace.ops.start, bundles);
        } else if self.keeps_order() || self.machine.retires_in_order() {
            self.scheduler.keep_order(&self.graph, &mut self.automata.templates, trace.ops.start, bundles);
        } else {
            self.scheduler.reorder(&self.graph, &self.chains, &mut self.automata, code, &trace, bundles);
            motions.hoisted_over_branches += self.scheduler.hoisted_over_branches(&self.graph);
        }
        issue_cycles.extend(self.scheduler.issues.iter().map(|issue| issue.cycle));
        schedules.push(Schedule {
            bundles: first_bundle..bundles.len() as u32,
            cycles: self.scheduler.issues.last().map_or(0, |issue| issue.cycle + 1),
            pipeline: kernel.map(|kernel| kernel.pipeline),
        });
        if !self.machine.retires_in_order() {
            let issued = self.scheduler.issues.iter().map(|issue| (issue.op, issue.cluster));
            let count = self.chains.assign(&self.graph, &self.machine, issued, &mut strands.ops);
            strands.traces.push(TraceStrands { count, tokens: 0, awaited: 0..0 });
        }
    }

    fn synchronise(&mut self, translation: &mut Translation, id: TraceId, rules: OrderingRules) {
        if !self.machine.out_of_order && translation.schedules[id.0 as usize].pipeline.is_none() {
            self.accumulators.allocate(&mut translation.code, id, &self.liveness, &translation.strands.ops);
        }
        self.build_graph(translation, id, rules);
        let Translation { code, strands, .. } = translation;
        let first = code[id].ops.start as usize;
        self.synchroniser.synchronise(&self.graph, code.ops_of(&code[id]), id.0 as usize, first, strands);
    }

    fn assert_valid(&self, translation: &Translation, hints: &Hints) {
        let listing = bundle::Listing { translation, machine: &self.machine };
        if let Some(violation) = bundle::check(translation, &self.machine).first() {
            panic!("{violation}, in\n{listing}");
        }
        if let Some(load) = crate::unchecked_loads(translation).first() {
            panic!("operation {load} is never checked, in\n{listing}");
        }
        if let Some(violation) = strand::verify(translation, &self.machine, hints.memory_is_shared).first() {
            panic!("{violation}, in\n{}", strand::Listing(translation).on(&self.machine));
        }
    }
}
