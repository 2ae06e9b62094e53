//! The list scheduler: fills each cycle with the most urgent operations that are ready.
//!
//! A chain takes its cluster when its head issues, from those where the head's operands have arrived.

use std::cmp::Reverse;

use super::Issue;
use super::group::{Automata, Group, Member};
use crate::dependence::{Dependence, Graph};
use crate::strand::Chains;

#[derive(Clone, Copy, Default)]
struct Task {
    priority: u64,
    /// How many of its edges come from operations that have not issued.
    unmet: u32,
    /// The head of a list in [`ListScheduler::successors`].
    successors: Option<u32>,
    cycle: u32,
    cluster: u8,
    /// Its index among the members of its group.
    seat: u8,
}

#[derive(Clone, Default)]
pub(super) struct ListScheduler {
    tasks: Vec<Task>,
    /// Linked lists: an operation, and the rest.
    successors: Vec<(u32, Option<u32>)>,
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
            out.extend(self.group.in_slot_order().map(|Member { op, need, .. }| Issue {
                op,
                need,
                cycle,
                cluster: self.tasks[op as usize].cluster,
            }));
            cycle += 1;
        }
    }

    fn prepare(&mut self, graph: &Graph, chains: &Chains, reach: impl Iterator<Item = u32>) {
        self.tasks.clear();
        self.successors.clear();
        for ((op, link), reach) in (0..).zip(&chains.links).zip(reach) {
            let edges = graph.edges_to(op as usize);
            let priority = u64::from(link.height + 1) * (u64::from(reach) + 1);
            self.tasks.push(Task { priority, unmet: edges.len() as u32, ..Task::default() });
            for edge in edges {
                let rest = self.tasks[edge.from as usize].successors.replace(self.successors.len() as u32);
                self.successors.push((op, rest));
            }
            if edges.is_empty() {
                self.make_ready(op);
            }
        }
    }

    /// Returns its position in the ready list.
    fn make_ready(&mut self, op: u32) -> usize {
        let rank = |op: u32| (Reverse(self.tasks[op as usize].priority), op);
        let position = self.ready.partition_point(|&other| rank(other) < rank(op));
        self.ready.insert(position, op);
        position
    }

    /// Returns the first position in the ready list that has changed.
    fn release_successors(&mut self, op: u32) -> usize {
        let (mut link, mut first_change) = (self.tasks[op as usize].successors, usize::MAX);
        while let Some((successor, rest)) = link.map(|link| self.successors[link as usize]) {
            self.tasks[successor as usize].unmet -= 1;
            if self.tasks[successor as usize].unmet == 0 {
                first_change = first_change.min(self.make_ready(successor));
            }
            link = rest;
        }
        first_change
    }

    fn try_issue(&mut self, graph: &Graph, chains: &Chains, automata: &mut Automata, op: u32, cycle: u32) -> bool {
        let (class, edges) = (graph.nodes[op as usize].class, graph.edges_to(op as usize));
        let machine = automata.units.machine();
        let (clusters, crossing) = (machine.clusters as u8, machine.crossing_latency);
        // A chain leaves its cluster only for want of a unit there, or when it would otherwise wait.
        let home = chains.links[op as usize].follows.map_or(0, |previous| self.tasks[previous as usize].cluster);
        for cluster in (0..clusters).map(|step| (home + step) % clusters) {
            let Some(need) = automata.units.need_on(class, cluster) else { continue };
            let has_operands = || {
                edges.iter().all(|edge| {
                    let earlier = &self.tasks[edge.from as usize];
                    let crosses = earlier.cluster != cluster && matches!(edge.kind, Dependence::Flow(_));
                    earlier.cycle + edge.latency + if crosses { crossing } else { 0 } <= cycle
                })
            };
            if !self.group.has_unit_for(automata, need) || !has_operands() {
                continue;
            }
            let companions =
                edges.iter().map(|edge| &self.tasks[edge.from as usize]).filter(|task| task.cycle == cycle);
            let follows = companions.fold(0, |mask, task| mask | 1 << task.seat);
            let seat = self.group.members.len() as u8;
            if self.group.admit(automata, Member { op, need, follows }) {
                let task = &mut self.tasks[op as usize];
                (task.cycle, task.cluster, task.seat) = (cycle, cluster, seat);
                return true;
            }
        }
        false
    }
}
