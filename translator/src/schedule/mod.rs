//! Schedules the strands of each trace into bundles.

mod group;
mod list;

pub(crate) use group::{Automata, Bundling, Group, Member};
use list::ListScheduler;
use plait_frontend::ir::{Class, Op, Region, Trace};

use crate::bundle::{Automaton, Bundle, UnitSetId, Writer};
use crate::dependence::{Graph, ends_trace};
use crate::strand::Chains;

/// An operation's place in a schedule.
#[derive(Clone, Copy)]
pub(crate) struct Issue {
    /// Its index in the trace, before scheduling.
    pub op: u32,
    pub unit_set: UnitSetId,
    pub cycle: u32,
    pub cluster: u8,
}

#[derive(Clone, Default)]
pub(crate) struct Scheduler {
    /// The latest trace's operations, in slot order.
    pub issues: Vec<Issue>,
    list: ListScheduler,
    ops: Vec<Op>,
}

impl Scheduler {
    /// Issues operations in program order, each as soon as it can. Hardware that reorders for itself gains nothing from
    /// any other order, and would pay for it in registers.
    pub fn keep_order(&mut self, graph: &Graph, automaton: &mut Automaton, first: u32, bundles: &mut Vec<Bundle>) {
        self.issues.clear();
        let mut writer = Writer::new(automaton, bundles, first);
        let mut cycle = 0;
        for (op, node) in graph.nodes.iter().enumerate() {
            let arrivals = graph.edges_to(op).iter().map(|edge| self.issues[edge.from as usize].cycle + edge.latency);
            let earliest = arrivals.fold(cycle, u32::max);
            if earliest > cycle {
                writer.stop();
            }
            let unit_set = writer.automaton.unit_set(node.demand);
            cycle = earliest + u32::from(writer.add(unit_set, node.literal_halves));
            self.issues.push(Issue { op: op as u32, unit_set, cycle, cluster: 0 });
        }
        writer.stop();
    }

    /// List-schedules a trace, and leaves its operations in slot order.
    pub fn reorder(
        &mut self,
        graph: &Graph,
        chains: &Chains,
        automata: &mut Automata,
        region: &mut Region,
        trace: &Trace,
        bundles: &mut Vec<Bundle>,
    ) {
        self.issues.clear();
        let reach = execution_counts(region, region.ops_of(trace), trace.weight).map(|count| count.arriving);
        self.list.schedule(graph, chains, reach, automata, &mut self.issues);
        write_bundles(graph, &mut self.issues, &mut automata.templates, trace.ops.start, bundles);
        let ops = &mut region.ops[trace.ops.start as usize..trace.ops.end as usize];
        self.ops.clear();
        self.ops.extend(self.issues.iter().map(|issue| ops[issue.op as usize]));
        ops.copy_from_slice(&self.ops);
    }

    /// How many operations of the latest trace come before a branch that they used to follow.
    pub fn hoisted_over_branches(&self, graph: &Graph) -> u64 {
        let mut first_branch_to_come = u32::MAX;
        let mut hoisted = 0;
        for issue in self.issues.iter().rev() {
            if graph.nodes[issue.op as usize].class == Class::Branch {
                first_branch_to_come = issue.op;
            }
            hoisted += u64::from(issue.op > first_branch_to_come);
        }
        hoisted
    }

    /// Bundles a trace whose operations have their cycles already, and are in slot order.
    pub fn adopt(
        &mut self,
        graph: &Graph,
        cycles: &[u32],
        automaton: &mut Automaton,
        first: u32,
        bundles: &mut Vec<Bundle>,
    ) {
        self.issues.clear();
        for ((op, node), &cycle) in (0..).zip(&graph.nodes).zip(cycles) {
            let clusters = 0..automaton.machine().clusters as u8;
            let cluster = clusters
                .into_iter()
                .find(|&cluster| automaton.unit_set_on(node.demand, cluster).is_some())
                .unwrap_or(0);
            self.issues.push(Issue { op, unit_set: automaton.unit_set(node.demand), cycle, cluster });
        }
        write_bundles(graph, &mut self.issues, automaton, first, bundles);
    }
}

/// Where the templates cannot hold a cycle's operations, it is split, and all that follow are put back.
fn write_bundles(
    graph: &Graph,
    issues: &mut [Issue],
    automaton: &mut Automaton,
    first: u32,
    bundles: &mut Vec<Bundle>,
) {
    let mut writer = Writer::new(automaton, bundles, first);
    let mut delay = 0;
    for group in issues.chunk_by_mut(|one, other| one.cycle == other.cycle) {
        for issue in group {
            delay += u32::from(writer.add(issue.unit_set, graph.nodes[issue.op as usize].literal_halves));
            issue.cycle += delay;
        }
        writer.stop();
    }
}

/// How often control arrives at an operation, and how often it leaves by the operation's exit.
#[derive(Clone, Copy)]
pub(crate) struct ExecutionCount {
    pub arriving: u32,
    pub leaving: u32,
}

pub(crate) fn execution_counts<'a>(
    region: &'a Region,
    ops: &'a [Op],
    weight: u32,
) -> impl Iterator<Item = ExecutionCount> + use<'a> {
    ops.iter().scan(weight, |remaining, op| {
        let arriving = *remaining;
        let leaving =
            op.exit.map_or(0, |exit| if ends_trace(op) { arriving } else { region[exit].weight.min(arriving) });
        *remaining -= leaving;
        Some(ExecutionCount { arriving, leaving })
    })
}
