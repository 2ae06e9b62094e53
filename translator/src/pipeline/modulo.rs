//! Rau's iterative modulo scheduling: places each operation in turn, tallest first, and evicts whatever is in its way.
//!
//! Operations whose times differ by a multiple of the interval share a row of the modulo reservation table. A row is one
//! cycle of the kernel.

use std::cmp::Reverse;

use plait_frontend::ir::Class;

use super::body::{Body, Use};
use super::bounds::heights;
use crate::machine::Demand;
use crate::schedule::{Automata, Bundling, Group, Member};

/// How many placements to try, for each operation, before giving up on an interval.
const BUDGET_RATIO: usize = 12;

pub(super) struct ModuloSchedule {
    pub interval: u32,
    /// When each operation issues, from the start of its iteration.
    pub times: Vec<u32>,
    /// The operations of each row, in slot order. The loop's branch comes after the last.
    pub rows: Vec<Vec<usize>>,
}

impl ModuloSchedule {
    pub fn stage(&self, op: usize) -> u32 {
        self.times[op] / self.interval
    }

    /// How many rounds of the kernel pass between the definition of a value and its use.
    pub fn age(&self, user: usize, used: &Use) -> u32 {
        self.stage(user) + used.distance - self.stage(used.value.op)
    }

    /// Each operation of the kernel with its cycle, in slot order.
    pub fn in_slot_order(&self) -> impl Iterator<Item = (u32, usize)> {
        (0..).zip(&self.rows).flat_map(|(cycle, row)| row.iter().map(move |&op| (cycle, op)))
    }

    pub fn stages(&self) -> u32 {
        (0..self.times.len()).map(|op| self.stage(op) + 1).fold(1, u32::max)
    }
}

struct ModuloReservationTable<'a> {
    body: &'a Body,
    automata: &'a mut Automata,
    interval: u32,
    times: Vec<Option<u32>>,
    /// For each operation, the edges that lead to it, as indices.
    incoming: Vec<Vec<usize>>,
    group: Group,
}

pub(super) fn schedule(body: &Body, interval: u32, automata: &mut Automata) -> Option<ModuloSchedule> {
    let heights = heights(body, interval)?;
    let count = body.ops.len();
    let mut incoming = vec![Vec::new(); count];
    for (index, edge) in body.edges.iter().enumerate() {
        incoming[edge.to].push(index);
    }
    let mut table = ModuloReservationTable {
        body,
        automata,
        interval,
        times: vec![None; count],
        incoming,
        group: Group::default(),
    };
    let mut last_tried: Vec<Option<u32>> = vec![None; count];
    for _ in 0..count * BUDGET_RATIO {
        let waiting = (0..count).filter(|&op| table.times[op].is_none());
        let Some(op) = waiting.max_by_key(|&op| (heights[op], Reverse(op))) else {
            let rows = (0..interval).map(|row| table.arrange(row)).collect::<Option<_>>()?;
            return Some(ModuloSchedule { interval, times: table.times.into_iter().flatten().collect(), rows });
        };
        let earliest = table.earliest(op);
        // Never going back to the same time keeps two operations from evicting each other for ever.
        let forced = last_tried[op].map_or(earliest, |time| earliest.max(time + 1));
        let time = (earliest..earliest + interval).find(|&time| table.place(op, time)).unwrap_or(forced);
        table.force(op, time, &heights)?;
        last_tried[op] = Some(time);
    }
    None
}

impl ModuloReservationTable<'_> {
    fn earliest(&self, op: usize) -> u32 {
        let edges = self.incoming[op].iter().map(|&edge| &self.body.edges[edge]).filter(|edge| edge.from != op);
        edges.filter_map(|edge| Some(i64::from(self.times[edge.from]?) + edge.gap(self.interval))).fold(0, i64::max)
            as u32
    }

    /// Puts the operation at that time, and says whether its row still fits.
    fn place(&mut self, op: usize, time: u32) -> bool {
        self.times[op] = Some(time);
        self.arrange(time % self.interval).is_some()
    }

    /// Places the operation, and evicts its successors that are now too early, and then others until its row fits.
    fn force(&mut self, op: usize, time: u32, heights: &[i64]) -> Option<()> {
        for edge in self.body.edges.iter().filter(|edge| edge.from == op && edge.to != op) {
            if self.times[edge.to].is_some_and(|later| i64::from(later) < i64::from(time) + edge.gap(self.interval)) {
                self.times[edge.to] = None;
            }
        }
        while !self.place(op, time) {
            let machine = self.automata.units.machine();
            let units = |op: usize| machine.units_meeting(self.body.demands[op]);
            let others = self.members(time % self.interval).filter(|&other| other != op);
            let victim = others.min_by_key(|&other| (units(other) & units(op) == 0, heights[other]))?;
            self.times[victim] = None;
        }
        Some(())
    }

    fn members(&self, row: u32) -> impl Iterator<Item = usize> {
        (0..self.times.len()).filter(move |&op| self.times[op].is_some_and(|time| time % self.interval == row))
    }

    /// A slot order for a row, if its operations fit in a cycle.
    fn arrange(&mut self, row: u32) -> Option<Vec<usize>> {
        let mut members: Vec<usize> = self.members(row).collect();
        // Older iterations first, which puts the two ends of every edge in order.
        members.sort_by_key(|&op| (Reverse(self.times[op]), op));
        self.group.clear();
        for (position, &op) in members.iter().enumerate() {
            let edges = self.incoming[op].iter().map(|&edge| &self.body.edges[edge]);
            let at_once = edges.filter(|edge| {
                self.times[edge.from] == self.times[op].map(|time| time + edge.distance * self.interval)
            });
            let positions = at_once.filter_map(|edge| members[..position].iter().position(|&other| other == edge.from));
            let follows = positions.fold(0, |mask, position| mask | 1 << position);
            let literal_halves = self.automata.units.machine().literal_halves(&self.body.ops[op]);
            self.admit(op, self.body.demands[op], literal_halves, follows)?;
        }
        let branch = self.times.len();
        if row == self.interval - 1 {
            self.admit(branch, Demand::Class(Class::Branch), 0, (1 << members.len()) - 1)?;
        }
        Some(self.group.in_slot_order().map(|member| member.op as usize).filter(|&op| op != branch).collect())
    }

    fn admit(&mut self, op: usize, demand: Demand, literal_halves: u32, follows: u64) -> Option<()> {
        let member = Member { op: op as u32, unit_set: self.automata.units.unit_set(demand), literal_halves, follows };
        self.group.admit(self.automata, member, Bundling::WhileScheduling).then_some(())
    }
}
