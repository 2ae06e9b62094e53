//! Takes the builder through the nodes in order, and merges its states where paths join.
//!
//! A loop's header starts by assuming that nothing changes. Each back edge tests that, and where it does not hold, the
//! assumption is given up and the loop is built again.

use plait_frontend::ir::{Op, Opcode, Reg, Size};

use super::build::Builder;
use super::cfg::{Graph, NodeId};
use super::ssa::*;
use super::state::{Flags, Place, Slot, State};
use crate::PassCounts;

/// How many times over the operations may be run, before the region is given up.
const MAX_PASSES: usize = 12;

struct Arrival {
    edge: EdgeId,
    state: State,
    weight: u32,
}

/// What differs between the paths into a node.
#[derive(Clone, Default, PartialEq)]
struct Differences {
    /// They share nothing, not even a stack pointer.
    is_total: bool,
    /// One bit each.
    registers: u16,
    flags: bool,
    privacy: bool,
    /// Slots that all paths know, with different values.
    changed: Vec<Place>,
    /// Slots that some path does not know.
    lost: Vec<Place>,
}

impl Differences {
    fn add(&mut self, one: &State, other: &State) {
        let stack_pointer = |state: &State| (state.stack, state.registers[Reg::RSP.index()]);
        self.is_total |= stack_pointer(one) != stack_pointer(other);
        for (number, (one, other)) in one.registers.iter().zip(&other.registers).enumerate() {
            self.registers |= u16::from(one != other) << number;
        }
        self.flags |= one.flags != other.flags;
        self.privacy |= other.private_below < one.private_below;
        for slot in &one.slots {
            let is_alike = |its: &&Slot| its.area == slot.area && its.is_written >= slot.is_written;
            let list = match other.slot_at(&slot.place).filter(is_alike) {
                None => &mut self.lost,
                Some(its) if its.value != slot.value => &mut self.changed,
                Some(_) => continue,
            };
            if !list.contains(&slot.place) {
                list.push(slot.place);
            }
        }
    }
}

/// How far the function had got.
#[derive(Clone, Copy)]
struct Checkpoint {
    values: usize,
    blocks: usize,
    edges: usize,
    snapshot_writes: usize,
    counts: PassCounts,
}

/// A node that has been entered.
#[derive(Clone)]
struct Join {
    block: BlockId,
    state: State,
    differences: Differences,
}

pub struct Joins {
    order: Vec<NodeId>,
    position: Vec<usize>,
    is_header: Vec<bool>,
    arrivals: Vec<Vec<Arrival>>,
    /// For each header, what its back edges have been seen to change.
    changed_by_loop: Vec<Differences>,
    headers: Vec<Option<(Join, Checkpoint)>>,
    /// The earliest header whose assumptions have just proved wrong.
    to_rebuild: Option<NodeId>,
    is_wanted: Vec<bool>,
    next: usize,
}

impl Joins {
    pub fn new(graph: &Graph) -> Joins {
        let (order, count) = (graph.reverse_postorder(), graph.nodes.len());
        let mut position = vec![usize::MAX; count];
        let mut is_header = vec![false; count];
        for (index, &node) in order.iter().enumerate() {
            position[node] = index;
            for successor in graph.nodes[node].successors().filter(|&successor| position[successor] <= index) {
                is_header[successor] = true;
            }
        }
        Joins {
            order,
            position,
            is_header,
            arrivals: (0..count).map(|_| Vec::new()).collect(),
            changed_by_loop: vec![Differences::default(); count],
            headers: vec![None; count],
            to_rebuild: None,
            is_wanted: (0..count).map(|node| node == 0).collect(),
            next: 0,
        }
    }

    /// None if the root has been passed over, because nothing wanted it then.
    pub fn want_root(&mut self, root: NodeId) -> Option<()> {
        let was_wanted = std::mem::replace(&mut self.is_wanted[root], true);
        (was_wanted || self.position[root] >= self.next).then_some(())
    }
}

impl Builder<'_> {
    pub fn run_nodes(&mut self) -> Option<()> {
        let mut budget = MAX_PASSES * self.region.ops.len();
        while let Some(&id) = self.joins.order.get(self.joins.next) {
            self.joins.next += 1;
            self.joins.headers[id] = None;
            let node = &self.graph.nodes[id];
            if !self.joins.is_wanted[id] && self.joins.arrivals[id].is_empty() {
                continue;
            }
            budget = budget.checked_sub(node.ops.len())?;
            self.node = id;
            self.weight = self.scaled(node.weight);
            if node.is_root {
                self.enter_root()?;
            } else {
                self.enter_node()?;
            }
            self.run_operations()?;
            if let Some(header) = self.joins.to_rebuild.take() {
                self.roll_back_to(header)?;
            }
        }
        Some(())
    }

    fn enter_root(&mut self) -> Option<()> {
        let trace = self.graph.nodes[self.node].trace?;
        self.function.roots[trace.0 as usize] = Some(self.new_block(self.weight));
        self.start_whole();
        self.state.dominators = Default::default();
        self.current().whole = Some((trace, self.region[trace].is_entry));
        Some(())
    }

    fn enter_node(&mut self) -> Option<()> {
        let id = self.node;
        let arrivals = std::mem::take(&mut self.joins.arrivals[id]);
        if let ([only], false) = (&arrivals[..], self.joins.is_header[id]) {
            self.state.clone_from(&only.state);
            self.function.edges[only.edge] = self.new_block(self.weight);
        } else {
            let checkpoint = self.checkpoint();
            let mut join = self.merge(&arrivals)?;
            let address = self.graph.address_of(id)?;
            for Arrival { edge, state, weight } in &arrivals {
                self.state.clone_from(state);
                self.function.edges[*edge] = self.new_block(*weight);
                self.conform_to(&join, address);
            }
            // The join's own block comes after its edges, whose values its parameters would rather be named after.
            let block = std::mem::take(&mut self.function.blocks[join.block]);
            let placeholder = std::mem::replace(&mut join.block, self.new_block(self.weight));
            *self.current() = Block { is_header: self.joins.is_header[id], ..block };
            for edge in &mut self.function.blocks[placeholder + 1..join.block] {
                edge.end = End::Jump(join.block);
            }
            self.state.clone_from(&join.state);
            self.joins.headers[id] = self.joins.is_header[id].then_some((join, checkpoint));
        }
        self.state.dominators.insert(id);
        self.joins.arrivals[id] = arrivals;
        Some(())
    }

    /// Makes a block whose state stands for that of each arrival.
    fn merge(&mut self, arrivals: &[Arrival]) -> Option<Join> {
        let node = &self.graph.nodes[self.node];
        let mut differences = self.joins.changed_by_loop[self.node].clone();
        let mut state = arrivals.first()?.state.clone();
        for Arrival { state: other, .. } in &arrivals[1..] {
            differences.add(&state, other);
            state.touched = state.touched.start.max(other.touched.start)..state.touched.end.min(other.touched.end);
            state.dominators = state.dominators.intersection(&other.dominators);
            state.has_passed_snapshot &= other.has_passed_snapshot;
        }
        state.has_passed_snapshot &= !self.joins.is_header[self.node];
        self.state = state;
        let block = self.new_block(self.weight);
        if differences.is_total {
            // A loop needs a point where a signal can stop it.
            if node.trace.is_none() && self.joins.is_header[self.node] {
                return None;
            }
            self.start_whole();
            self.current().whole = node.trace.map(|trace| (trace, self.region[trace].is_entry && !node.is_peeled));
        } else {
            self.add_parameters(&differences, arrivals);
        }
        Some(Join { block, state: self.state.clone(), differences })
    }

    fn add_parameters(&mut self, differences: &Differences, arrivals: &[Arrival]) {
        let mut parameters = Vec::new();
        let mut parameter = |builder: &mut Self, naming| {
            parameters.push(builder.new_value(naming));
            parameters[parameters.len() - 1]
        };
        for number in (0..GUEST_REGISTERS).filter(|number| differences.registers >> number & 1 == 1) {
            self.state.registers[number] = parameter(self, Naming::Preferred(Reg::from_index(number))).into();
        }
        if differences.flags {
            self.state.flags = Flags::Value(parameter(self, Naming::Fixed(Reg::FLAGS)));
        }
        if differences.privacy {
            self.state.private_below = i64::MIN;
            self.state.slots.clear();
        }
        let mut slots = std::mem::take(&mut self.state.slots);
        slots.retain(|slot| !differences.lost.contains(&slot.place));
        for slot in &mut slots {
            let is_changed = differences.changed.contains(&slot.place);
            let may_sink = self.state.touched.start <= slot.place.offset && slot.place.end() <= self.state.touched.end;
            let is_sunk = |arrival: &Arrival| arrival.state.slot_at(&slot.place).is_some_and(|its| its.is_sunk);
            slot.is_sunk = !is_changed && may_sink && slot.is_written && arrivals.iter().any(is_sunk);
            if is_changed {
                slot.value = parameter(self, Naming::Free).into();
            }
        }
        self.state.slots = slots;
        self.current().parameters = parameters;
    }

    /// Ends the current block by going to `join`, whose guest address is given.
    fn conform_to(&mut self, join: &Join, address: u64) {
        let (point, wanted) = (GuestPoint::Address(address), &join.state);
        self.current().end = End::Jump(join.block);
        if join.differences.is_total {
            return self.make_whole(point);
        }
        self.store_sunk(point, |slot| !wanted.slot_at(&slot.place).is_some_and(|its| its.is_sunk));
        let mut moves = Vec::new();
        if let (true, Flags::Value(parameter)) = (join.differences.flags, wanted.flags) {
            moves.push((parameter, self.flags_in_register().into()));
        }
        let registers = (0..GUEST_REGISTERS).filter(|number| join.differences.registers >> number & 1 == 1);
        moves.extend(
            registers.filter_map(|number| Some((wanted.registers[number].base?, self.state.registers[number]))),
        );
        let slots = wanted.slots.iter().filter(|slot| join.differences.changed.contains(&slot.place));
        moves.extend(slots.filter_map(|slot| Some((slot.value.base?, self.state.slot_at(&slot.place)?.value))));
        self.current().moves = moves;
    }

    /// Gives the edge to another node.
    pub fn go_to(&mut self, node: NodeId, weight: u32) -> Option<EdgeId> {
        let edge = self.new_edge();
        if self.joins.position[node] >= self.joins.next {
            self.joins.arrivals[node].push(Arrival { edge, state: self.state.clone(), weight });
            return Some(edge);
        }
        let (join, _) = self.joins.headers[node].as_ref()?;
        let (assumed, state) = (&join.state, &self.state);
        let mut differences = join.differences.clone();
        if !differences.is_total {
            differences.add(assumed, state);
            // A loop with a second way in need not have passed what came before its header.
            differences.is_total |= assumed.dominators.intersection(&state.dominators) != assumed.dominators
                || !assumed.touched.is_empty()
                    && (state.touched.start > assumed.touched.start || state.touched.end < assumed.touched.end);
        }
        if differences != join.differences {
            self.joins.changed_by_loop[node] = differences;
            let position = |&node: &NodeId| self.joins.position[node];
            self.joins.to_rebuild = self.joins.to_rebuild.into_iter().chain([node]).min_by_key(position);
            return Some(edge);
        }
        let (join, address) = (join.clone(), self.region[self.graph.nodes[node].trace?].guest?);
        self.along_edge(edge, weight, |builder| {
            if !builder.state.has_passed_snapshot && !join.differences.is_total {
                // A signal must be able to stop the loop.
                let mut safe_point = Instruction::new(Op::new(Opcode::SafePoint, Size::B64));
                safe_point.snapshot = Some(builder.snapshot(GuestPoint::Address(address)));
                builder.emit(safe_point);
            }
            builder.conform_to(&join, address);
        });
        Some(edge)
    }

    fn checkpoint(&self) -> Checkpoint {
        let Function { values, blocks, edges, snapshot_writes, .. } = &self.function;
        Checkpoint {
            values: values.len(),
            blocks: blocks.len(),
            edges: edges.len(),
            snapshot_writes: snapshot_writes.len(),
            counts: self.counts,
        }
    }

    fn roll_back_to(&mut self, header: NodeId) -> Option<()> {
        let (_, checkpoint) = self.joins.headers[header].take()?;
        let function = &mut self.function;
        function.values.truncate(checkpoint.values);
        function.blocks.truncate(checkpoint.blocks);
        function.edges.truncate(checkpoint.edges);
        function.snapshot_writes.truncate(checkpoint.snapshot_writes);
        self.counts = checkpoint.counts;
        self.available.forget_from(Value(checkpoint.values as u32));
        self.guards.forget_from(checkpoint.blocks);
        for arrivals in &mut self.joins.arrivals {
            arrivals.retain(|arrival| arrival.edge < checkpoint.edges);
        }
        self.joins.next = self.joins.position[header];
        Some(())
    }
}
