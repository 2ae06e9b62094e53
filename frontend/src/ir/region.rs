//! Regions: the unit of translation.

use std::ops::{Index, IndexMut, Range};

use super::{Event, Op, Reg};

/// Traces that may branch to one another. Its vectors are reused from one translation to the next.
#[derive(Debug, Default, PartialEq)]
pub struct Region {
    /// The first is the region's head.
    pub traces: Vec<Trace>,
    pub ops: Vec<Op>,
    pub exits: Vec<Exit>,
    pub sites: Vec<Site>,
    pub pending: Vec<Pending>,
}

/// The derived `clone_from` would not reuse the vectors.
impl Clone for Region {
    fn clone(&self) -> Region {
        let mut copy = Region::default();
        copy.clone_from(self);
        copy
    }

    fn clone_from(&mut self, Region { traces, ops, exits, sites, pending }: &Region) {
        self.traces.clone_from(traces);
        self.ops.clone_from(ops);
        self.exits.clone_from(exits);
        self.sites.clone_from(sites);
        self.pending.clone_from(pending);
    }
}

/// A straight run of operations with one entrance and any number of exits. If its last operation lets control through,
/// the next trace follows.
#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    pub ops: Range<u32>,
    /// The guest address, if guest state is whole at the entrance: no write is pending and no temporary is live.
    pub guest: Option<u64>,
    /// Whether other regions may enter here. It implies `guest`.
    pub is_entry: bool,
    /// How often it ran before it was translated.
    pub weight: u32,
}

/// A guest instruction, and what remains to be done to see the state before it.
#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub address: u64,
    pub length: u8,
    pub pending: Range<u32>,
    /// The number of the [instrumented block](crate::instrument) that has counted the instruction in advance, or 0.
    pub run: u32,
}

impl Site {
    pub fn new(address: u64, length: u8) -> Site {
        Site { address, length, pending: 0..0, run: 0 }
    }
}

/// A write to guest state that has been deferred: `guest = source + addend`. Those of one site happen at once.
/// [`Reg::ZERO`] and those after it let it have a constant, make flags, or store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pending {
    pub guest: Reg,
    pub source: Reg,
    pub addend: i32,
}

/// Where a control operation goes. Guest state is whole at every exit that leaves the region.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exit {
    pub target: Target,
    /// Present if a return is expected to come back. It is only a hint: the guest's stack decides.
    pub call: Option<Call>,
    /// How often it was taken, on the scale of [`Trace::weight`].
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Call {
    pub return_address: u64,
    /// The trace that stands for the return address, if this region has one.
    pub continuation: Option<TraceId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Trace(TraceId),
    Guest(u64),
    /// The guest address in operand `b`.
    Indirect,
    /// The same, and it is probably the return address of the latest [`Call`].
    Return,
    /// The runtime, on behalf of the operation's site.
    Event(Event),
}

impl Exit {
    pub fn to(target: Target) -> Exit {
        Exit { target, call: None, weight: 0 }
    }
}

macro_rules! indices {
    ($($id:ident -> $field:ident: $item:ident, $add:ident;)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $id(pub u32);

        impl Index<$id> for Region {
            type Output = $item;

            fn index(&self, id: $id) -> &$item {
                &self.$field[id.0 as usize]
            }
        }

        impl IndexMut<$id> for Region {
            fn index_mut(&mut self, id: $id) -> &mut $item {
                &mut self.$field[id.0 as usize]
            }
        }

        impl Region {
            pub fn $add(&mut self, item: $item) -> $id {
                self.$field.push(item);
                $id(self.$field.len() as u32 - 1)
            }
        }
    )*};
}

indices! {
    TraceId -> traces: Trace, add_trace;
    ExitId -> exits: Exit, add_exit;
    SiteId -> sites: Site, add_site;
}

impl Region {
    pub fn clear(&mut self) {
        self.traces.clear();
        self.ops.clear();
        self.exits.clear();
        self.sites.clear();
        self.pending.clear();
    }

    pub fn ops_of(&self, trace: &Trace) -> &[Op] {
        &self.ops[trace.ops.start as usize..trace.ops.end as usize]
    }

    /// How many guest instructions were lifted to make it.
    pub fn instruction_count(&self) -> usize {
        self.sites.iter().filter(|site| site.length > 0).count()
    }

    pub fn pending_at(&self, site: SiteId) -> &[Pending] {
        let range = &self[site].pending;
        &self.pending[range.start as usize..range.end as usize]
    }
}
