//! Describes the hottest regions. Each is translated again without its instrumentation, which is no part of the guest.

use std::cmp::Reverse;

use plait_frontend::call_events::block_begun_by;
use plait_frontend::instrument::remove_instrumentation;
use plait_frontend::ir::{self, Target};
use plait_runtime::call_graph::{Cost, Edge, HotRegion};
use plait_translator::machine::Machine;
use plait_translator::strand::{self, Crossing, Signal};
use plait_translator::{Hints, Translation, Translator};
use rustc_hash::FxHashMap;

use super::Counts;
use super::flow::{ControlFlow, ExitCount, RegionContext};
use super::lifted::disassemble;
use super::write_up::Mentioned;
use crate::schema::{Bundle, Exit, Instruction, Loop, MAX_REGIONS, Operation, Region, Speculation, Trace, Wait};

/// The function that a region lies in.
struct Home<'a> {
    function: u32,
    instructions: u64,
    /// The calls that it makes and gets.
    edges: &'a [(Edge, Cost)],
}

impl<'a> Counts<'a> {
    /// The hot regions that have run, hottest first, with their instructions and functions.
    pub(super) fn ranked(&self) -> Vec<(&'a HotRegion, u64, u32)> {
        let totals = self.totals;
        let rank = |hot: &'a HotRegion| {
            let instructions =
                hot.blocks().flat_map(|block| totals.counts.instructions(block)).map(|(_, count)| count).sum();
            if instructions == 0 {
                return None;
            }
            Some((hot, instructions, totals.function_of(hot.blocks().next()?)))
        };
        let mut ranked: Vec<_> = totals.regions.iter().filter_map(rank).collect();
        ranked.retain(|&(.., function)| !self.functions.known[function as usize].is_stub);
        ranked.sort_by_key(|&(_, instructions, _)| Reverse(instructions));
        ranked
    }

    /// The region's instructions, trace by trace, at their addresses less `bias`.
    pub(super) fn code_of(&self, hot: &HotRegion, bias: u64) -> Vec<Instruction> {
        let mut bytes = FxHashMap::default();
        let mut rest = &hot.bytes[..];
        for site in hot.code.sites.iter().filter(|site| site.length > 0) {
            bytes.insert(site.address, rest.split_off(..usize::from(site.length)).unwrap_or_default());
        }
        let mut code = Vec::new();
        for (trace, ops) in hot.code.traces.iter().map(|trace| hot.code.ops_of(trace)).enumerate() {
            for (address, count) in
                ops.iter().filter_map(block_begun_by).flat_map(|block| self.totals.counts.instructions(block))
            {
                let decoded = disassemble(bytes[&address], address.wrapping_sub(bias)).into_iter().take(1);
                code.extend(decoded.map(|(address, text)| Instruction { address, text, count, trace, source: None }));
            }
        }
        code
    }

    /// `own` has the instructions of each function.
    pub(super) fn regions(&mut self, mentioned: &mut Mentioned, own: &[u64]) -> Vec<Region> {
        let options = &self.process.launch.engine;
        let mut translator =
            Translator::new(options.machine.clone(), options.techniques).for_guest(options.model.features());
        let mut ranked = self.ranked();
        ranked.truncate(MAX_REGIONS);
        let mut edges: FxHashMap<u32, Vec<_>> = ranked.iter().map(|&(.., function)| (function, Vec::new())).collect();
        for (&edge, &cost) in &self.totals.graph.edges {
            for function in [edge.caller].into_iter().chain((edge.callee != edge.caller).then_some(edge.callee)) {
                edges.entry(function).and_modify(|edges| edges.push((edge, cost)));
            }
        }
        let describe = |(hot, instructions, function): (&HotRegion, u64, u32)| {
            let mut translation = Translation { code: hot.code.clone(), ..Translation::default() };
            let flow = ControlFlow::of(&hot.code, &self.totals.counts);
            flow.weigh(&mut translation.code);
            remove_instrumentation(&mut translation.code);
            translator.optimise(&mut translation, &Hints { memory_is_shared: self.has_threads(), ..Hints::default() });
            let home = Home { function, instructions: own[function as usize], edges: &edges[&function] };
            let region = self.describe(hot, &home, &flow, &translation);
            Region { function: mentioned.index(function), instructions, ..region }
        };
        ranked.into_iter().map(describe).collect()
    }

    fn describe(&mut self, hot: &HotRegion, home: &Home, flow: &ControlFlow, translation: &Translation) -> Region {
        let (machine, function) = (&self.process.launch.engine.machine, home.function);
        let bias = self.functions.known[function as usize].bias;
        let code = self.code_of(hot, bias);
        let head = head_of(&hot.code);
        let counts = translation.counts();
        let count_of = |trace: usize| u64::from(translation.code.traces[trace].weight) << flow.shift();
        let traces: Vec<_> = (0..translation.code.traces.len())
            .map(|index| trace(translation, machine, index, count_of(index), bias))
            .collect();
        let weighted =
            |of: &dyn Fn(&Trace) -> usize| traces.iter().map(|it| it.count as f64 * of(it) as f64).sum::<f64>();
        let cycles = weighted(&|trace| trace.cycles as usize).max(1.0);
        let class = flow.class(&self.context(home, flow, cycles));
        let [_, limit, remedy] = class.describe().map(String::from);

        let count_at =
            |address: &u64| code.iter().filter(|it| it.address == address.wrapping_sub(bias)).map(|it| it.count).max();
        let mut speculated = hot.speculated.clone();
        speculated.sort();
        speculated.dedup();
        let failures = hot.blocks().map(|block| self.totals.counts.failures(block)).sum();
        let successes = speculated.iter().filter_map(count_at).sum::<u64>().saturating_sub(failures);
        let leaving = flow.edges.iter().filter(|edge| edge.taken > 0 && !matches!(edge.exit.target, Target::Trace(_)));
        let loops = flow.cycles.iter().map(|cycle| {
            let address = hot.code.traces[cycle.trace].guest.unwrap_or(head);
            Loop::new(address.wrapping_sub(bias), cycle.entries, cycle.iterations)
        });
        Region {
            function: 0,
            name: self.functions.label(function, head),
            address: head.wrapping_sub(bias),
            instructions: 0,
            share: 0.0,
            entries: flow.entries,
            class,
            limit,
            remedy,
            strands: translation.strands.traces.iter().map(|trace| trace.count).max().unwrap_or(1),
            sync_bits: counts.sync_bits,
            bundles: counts.bundles,
            bundle_fill: (weighted(&|trace| trace.operations.len()) / (cycles * machine.issue_width as f64)).min(1.0),
            speculation: Speculation { successes, failures },
            exits: leaving.map(|edge| self.exit(edge, bias)).collect(),
            loops: loops.collect(),
            code,
            traces,
        }
    }

    fn context(&self, home: &Home, flow: &ControlFlow, cycles: f64) -> RegionContext {
        let &Home { function, instructions, edges } = home;
        let calls = self.totals.graph.functions.get(function as usize).map_or(0, |cost| cost.calls);
        let jumps: Vec<_> = flow
            .edges
            .iter()
            .filter(|edge| edge.exit == ir::Exit { weight: edge.exit.weight, ..ir::Exit::to(Target::Indirect) })
            .collect();
        // An edge is known by the last byte of its instruction, and an indirect jump has at most eight.
        let is_jump = |from: u64| jumps.iter().any(|edge| (edge.from..edge.from + 8).contains(&from));
        RegionContext {
            cycles_per_entry: cycles / flow.entries as f64,
            instructions_per_call: instructions / calls.max(1),
            call_sites: edges.iter().filter(|(edge, _)| edge.callee == function && edge.caller != function).count(),
            tail_calls: edges
                .iter()
                .filter(|(edge, _)| edge.caller == function && is_jump(edge.from))
                .map(|(_, cost)| cost.calls)
                .sum(),
        }
    }

    fn exit(&mut self, edge: &ExitCount, bias: u64) -> Exit {
        let to = match edge.exit.target {
            Target::Guest(address) => {
                let function = self.functions.at(address).number;
                self.functions.label(function, address)
            }
            Target::Event(event) => event.name().into(),
            Target::Return => "return".into(),
            _ => "indirect".into(),
        };
        let to = if edge.exit.call.is_some() { format!("call {to}") } else { to };
        Exit { from: edge.from.wrapping_sub(bias), to, taken: edge.taken }
    }
}

pub(super) fn head_of(code: &ir::Region) -> u64 {
    code.traces[0].guest.unwrap_or_default()
}

fn trace(translation: &Translation, machine: &Machine, index: usize, count: u64, bias: u64) -> Trace {
    let code = &translation.code;
    let ops = &translation.code.traces[index].ops;
    let first = ops.start as usize;
    let order_tag = |op: usize| if machine.retires_in_order() { format!("#{} ", op - first) } else { String::new() };
    let operation = |op: usize| Operation {
        text: order_tag(op) + &code.describe(&code.ops[op]),
        strand: translation.strands.op(op).strand,
        address: code[code.ops[op].site].address.wrapping_sub(bias),
    };
    let wait = |Crossing { from, to, by }| {
        let (kind, register) = match by {
            Signal::Value(reg) => ("value", reg.to_string()),
            Signal::Freed(reg) => ("sync", reg.to_string()),
            Signal::Token(token) => ("token", token.to_string()),
        };
        Wait { from: from - first, to: to - first, kind: kind.into(), register }
    };
    let bundles = translation.bundles_of(index).iter().map(|bundle| {
        let template = machine.templates.get(usize::from(bundle.template));
        let slots = (0..template.map_or(bundle.slots().count(), |it| it.slots.len())).map(|slot| bundle.slot(slot));
        Bundle {
            template: template.map(|template| template.letters()).unwrap_or_default(),
            slots: slots.clone().map(|slot| slot.op.map(|op| op - first)).collect(),
            stops: slots.enumerate().filter(|(_, slot)| slot.has_stop).map(|(position, _)| position).collect(),
        }
    });
    Trace {
        address: code.traces[index].guest.map(|address| address.wrapping_sub(bias)),
        count,
        cycles: translation.schedules[index].cycles,
        operations: (first..ops.end as usize).map(operation).collect(),
        waits: strand::crossings(translation, index).into_iter().map(wait).collect(),
        bundles: bundles.collect(),
    }
}
