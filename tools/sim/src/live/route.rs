//! Counts guest instructions exactly, by following a region's itinerary wherever its executed branches say.
//!
//! However a region is scheduled, the guest's branches are decided in order. So the count depends on neither the machine
//! nor the techniques, and costs the translation no operations of its own.

use plait_frontend::form::MapEntry;
use plait_frontend::ir::{Op, Opcode, Target, TraceId};
use plait_runtime::engine::Watched;
use plait_runtime::interpret::Outcome;

/// Where a walk is once it has left the region.
const OUTSIDE: usize = usize::MAX;

#[derive(Clone, Copy)]
enum Stage {
    Instruction { address: u64, place: u32 },
    Branch { address: u64, opcode: Opcode, to: usize },
    Jump { to: usize },
}

/// What an operation of the translation tells about the guest's path.
#[derive(Clone, Copy, Default)]
pub struct Clue {
    /// It is the first of a trace that has no branch to show each round of a loop.
    head: Option<u32>,
    /// It decides the guest's branch at this address, as this opcode.
    decides: Option<(u64, Opcode)>,
    /// Its exit leaves the region.
    leaves: bool,
}

impl Clue {
    #[inline]
    pub fn is_telling(&self) -> bool {
        self.head.is_some() || self.decides.is_some() || self.leaves
    }
}

pub struct Route {
    stages: Vec<Stage>,
    heads: Vec<usize>,
    /// One for each operation.
    pub clues: Vec<Clue>,
}

impl Route {
    pub fn new(Watched { itinerary, translation, .. }: &Watched, mut place_of: impl FnMut(u64) -> u32) -> Route {
        let heads: Vec<usize> =
            itinerary.iter().scan(0, |next, trace| Some(std::mem::replace(next, *next + trace.len()))).collect();
        let stage_at =
            |target| if let Target::Trace(TraceId(trace)) = target { heads[trace as usize] } else { OUTSIDE };
        let stage = |&waypoint: &MapEntry| match waypoint {
            MapEntry::Instruction(address) => Stage::Instruction { address, place: place_of(address) },
            MapEntry::Exit { opcode: Opcode::Jump, target, .. } => Stage::Jump { to: stage_at(target) },
            MapEntry::Exit { address, opcode, target } => Stage::Branch { address, opcode, to: stage_at(target) },
        };
        let stages: Vec<Stage> = itinerary.iter().flatten().map(stage).collect();

        let code = &translation.code;
        let is_branch_at =
            |site| stages.iter().any(|it| matches!(it, Stage::Branch { address, .. } if *address == site));
        let clue = |op: &Op| Clue {
            head: None,
            decides: Some((code[op.site].address, op.opcode)).filter(|&(site, _)| decides(op) && is_branch_at(site)),
            leaves: op.exit.is_some_and(|exit| !matches!(code[exit].target, Target::Trace(_))),
        };
        let mut clues: Vec<Clue> = code.ops.iter().map(clue).collect();
        for ((trace, waypoints), &head) in code.traces.iter().zip(itinerary).zip(&heads) {
            let has_branch = stages[head..][..waypoints.len()].iter().any(|it| matches!(it, Stage::Branch { .. }));
            if !has_branch && !trace.ops.is_empty() {
                clues[trace.ops.start as usize].head = Some(head as u32);
            }
        }
        Route { stages, heads, clues }
    }
}

fn decides(op: &Op) -> bool {
    match op.opcode {
        Opcode::Branch(_) | Opcode::BranchIfEqual | Opcode::BranchIfDifferent | Opcode::CountDown => true,
        Opcode::SafePoint => op.address.base.is_some(),
        _ => false,
    }
}

/// One run through a region. Its methods tell `retire` the place of each instruction that they pass.
pub struct Walk<'a> {
    route: &'a Route,
    next: usize,
    /// Whether it stands at a head that no clue has mentioned yet.
    is_early: bool,
}

impl<'a> Walk<'a> {
    pub fn new(route: &'a Route, entry: TraceId) -> Walk<'a> {
        Walk { route, next: route.heads[entry.0 as usize], is_early: true }
    }

    #[inline]
    pub fn follow(&mut self, clue: &Clue, outcome: Outcome, retire: &mut impl FnMut(u32)) {
        if let Some(head) = clue.head.map(|head| head as usize) {
            if !(self.is_early && self.next == head) {
                self.advance(|_| false, head, retire);
            }
            self.is_early = false;
        }
        if let Some((address, opcode)) = clue.decides {
            self.decide(address, opcode, outcome, retire);
        }
        if clue.leaves && outcome == Outcome::Taken {
            while self.advance(|_| false, OUTSIDE, retire).is_some() {
                self.next += 1;
            }
        }
    }

    #[inline]
    fn decide(&mut self, site: u64, opcode: Opcode, outcome: Outcome, retire: &mut impl FnMut(u32)) {
        if !matches!(outcome, Outcome::Done { .. } | Outcome::Taken) {
            return;
        }
        while let Some((address, original, to)) = self.advance(|_| false, OUTSIDE, retire) {
            // A branch that no operation decides has been proved never to be taken.
            self.next += 1;
            if address == site {
                let is_taken = match (opcode, original, outcome) {
                    (Opcode::SafePoint, Opcode::Branch(condition), Outcome::Done { address }) => {
                        condition.holds(address)
                    }
                    _ => (outcome == Outcome::Taken) == (opcode == original),
                };
                (self.next, self.is_early) = (if is_taken { to } else { self.next }, is_taken);
                return;
            }
        }
    }

    /// Ends the walk before the instruction at `rip`, unless it has left the region already.
    pub fn stop_at(&mut self, rip: u64, retire: &mut impl FnMut(u32)) {
        self.advance(|address| address == rip, OUTSIDE, retire);
    }

    /// Goes on to the next branch, and gives it. It gives up at an instruction that `is_goal`, or after a jump to `head`.
    #[inline]
    fn advance(
        &mut self,
        is_goal: impl Fn(u64) -> bool,
        head: usize,
        retire: &mut impl FnMut(u32),
    ) -> Option<(u64, Opcode, usize)> {
        // No path between branches is longer than this, but an endless loop has no branch to find.
        for _ in 0..self.route.stages.len() {
            match *self.route.stages.get(self.next)? {
                Stage::Instruction { address, .. } if is_goal(address) => break,
                Stage::Instruction { place, .. } => {
                    retire(place);
                    self.next += 1;
                }
                Stage::Branch { address, opcode, to } => return Some((address, opcode, to)),
                Stage::Jump { to } => {
                    self.next = to;
                    if to == head {
                        break;
                    }
                }
            }
        }
        None
    }
}
