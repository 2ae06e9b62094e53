//! Cycle-driven list scheduling: fills each cycle with the most urgent operations that are ready.
//!
//! A chain takes its cluster when its head issues, from those where the head's operands have arrived.

use std::cmp::Reverse;

use super::Issue;
use super::group::{Automata, Group, Member};
use crate::dependence::{Dependence, Graph, Node};
use crate::op_list::{OpList, OpLists};
use crate::strand::Chains;

#[derive(Clone, Copy, Default)]
struct OpState {
    priority: u64,
    /// How many of its edges come from operations that have not issued.
    unmet: u32,
    /// In [`ListScheduler::successors`].
    successors: OpList,
    cycle: u32,
    cluster: u8,
    /// Its index among the members of its group.
    member: u8,
}

#[derive(Clone, Default)]
pub(super) struct ListScheduler {
    states: Vec<OpState>,
    successors: OpLists,
    /// Operations whose predecessors have all issued, most urgent first.
    ready: Vec<u32>,
    group: Group,
}

impl ListScheduler {
    /// `reach` says, for each operation, how often control gets to it.
    pub fn schedule(
        &mut self,
        graph: &Graph,
        chains: &Chains,
        reach: impl Iterator<Item = u32>,
        automata: &mut Automata,
        out: &mut Vec<Issue>,
    ) {
        self.prepare(graph, chains, reach);
        let mut cycle = 0;
        while !self.ready.is_empty() {
            self.group.clear();
            let mut position = 0;
            while let Some(&op) = self.ready.get(position) {
                if self.try_issue(graph, chains, automata, op, cycle) {
                    self.ready.remove(position);
                    position = position.min(self.release_successors(op));
                } else {
                    position += 1;
                }
            }
            out.extend(self.group.in_slot_order().map(|Member { op, unit_set, .. }| Issue {
                op,
                unit_set,
                cycle,
                cluster: self.states[op as usize].cluster,
            }));
            cycle += 1;
        }
    }

    fn prepare(&mut self, graph: &Graph, chains: &Chains, reach: impl Iterator<Item = u32>) {
        self.states.clear();
        self.successors.clear();
        for ((op, link), reach) in (0..).zip(&chains.links).zip(reach) {
            let edges = graph.edges_to(op as usize);
            let priority = u64::from(link.height + 1) * (u64::from(reach) + 1);
            self.states.push(OpState { priority, unmet: edges.len() as u32, ..OpState::default() });
            for edge in edges {
                self.successors.push(&mut self.states[edge.from as usize].successors, op);
            }
            if edges.is_empty() {
                self.make_ready(op);
            }
        }
    }

    /// Returns its position in the ready list.
    fn make_ready(&mut self, op: u32) -> usize {
        let rank = |op: u32| (Reverse(self.states[op as usize].priority), op);
        let position = self.ready.partition_point(|&other| rank(other) < rank(op));
        self.ready.insert(position, op);
        position
    }

    /// Returns the first position in the ready list that has changed.
    fn release_successors(&mut self, op: u32) -> usize {
        let mut successors = self.states[op as usize].successors;
        let mut first_change = usize::MAX;
        while let Some(successor) = self.successors.pop(&mut successors) {
            self.states[successor as usize].unmet -= 1;
            if self.states[successor as usize].unmet == 0 {
                first_change = first_change.min(self.make_ready(successor));
            }
        }
        first_change
    }

    fn try_issue(&mut self, graph: &Graph, chains: &Chains, automata: &mut Automata, op: u32, cycle: u32) -> bool {
        let Node { demand, literal_halves, .. } = graph.nodes[op as usize];
        let edges = graph.edges_to(op as usize);
        let machine = automata.units.machine();
        let clusters = machine.clusters as u8;
        let crossing = machine.crossing_latency;
        // A chain leaves its cluster only for want of a unit there, or when it would otherwise wait.
        let home = chains.links[op as usize].follows.map_or(0, |previous| self.states[previous as usize].cluster);
        for cluster in (0..clusters).map(|step| (home + step) % clusters) {
            let Some(unit_set) = automata.units.unit_set_on(demand, cluster) else { continue };
            let has_operands = || {
                edges.iter().all(|edge| {
                    let earlier = &self.states[edge.from as usize];
                    let crosses = earlier.cluster != cluster && matches!(edge.kind, Dependence::Flow(_));
                    earlier.cycle + edge.latency + if crosses { crossing } else { 0 } <= cycle
                })
            };
            if !self.group.has_unit_for(automata, unit_set) || !has_operands() {
                continue;
            }
            let same_cycle =
                edges.iter().map(|edge| &self.states[edge.from as usize]).filter(|state| state.cycle == cycle);
            let follows = same_cycle.fold(0, |mask, state| mask | 1 << state.member);
            let member = self.group.members.len() as u8;
            if self.group.admit(automata, Member { op, unit_set, literal_halves, follows }, automata.bundling) {
                let state = &mut self.states[op as usize];
                state.cycle = cycle;
                state.cluster = cluster;
                state.member = member;
                return true;
            }
        }
        false
    }
}
