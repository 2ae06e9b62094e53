//! The side table that gives exact guest state at host instructions, so that running code pays nothing for it.

mod stored;

use std::num::NonZeroU64;
use std::ops::Range;

use plait_frontend::ir::{Pending, Reg, SiteId};

use super::placement::{Placement, VectorPlacement};
use crate::cpu::Path;

/// Where guest state is at one moment of translated code. What it does not name is in its slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RegisterState {
    pub integers: Placement,
    pub vectors: VectorPlacement,
    /// The flags register that EFLAGS holds.
    pub flags: Option<Reg>,
    /// Whether the clock is in its [register](super::placement::CLOCK).
    pub holds_clock: bool,
    /// The blocks that have yet to be counted.
    pub path: Path,
    /// The x87's instruction pointer, while its slot is out of date.
    pub x87_pointer: Option<NonZeroU64>,
}

impl RegisterState {
    /// The convention between regions.
    pub const SHARED: RegisterState = RegisterState {
        integers: Placement::SHARED,
        vectors: VectorPlacement::SHARED,
        flags: Some(Reg::FLAGS),
        holds_clock: false,
        path: Path::EMPTY,
        x87_pointer: None,
    };
    pub const WITH_CLOCK: RegisterState =
        RegisterState { integers: Placement::WITH_CLOCK, holds_clock: true, ..RegisterState::SHARED };
    pub const IN_MEMORY: RegisterState = RegisterState {
        integers: Placement::NOTHING_PINNED,
        vectors: VectorPlacement::NOTHING_PINNED,
        flags: None,
        ..RegisterState::SHARED
    };
}

/// Guest state before one host instruction.
pub struct Snapshot<'a> {
    pub rip: u64,
    pub state: RegisterState,
    pub pending: &'a [Pending],
    /// As [`Site::run`](plait_frontend::ir::Site::run).
    pub block: u32,
    /// Whether a thread comes here only because a guard has failed.
    pub is_blamed: bool,
    /// Present if this is not guest state, but that from which the EPIC core carries on: the site in the lowered region.
    pub deoptimisation: Option<SiteId>,
}

#[derive(Clone)]
struct Point {
    rip: u64,
    /// The host address, as an offset from [`StateMap::start`].
    host: u32,
    /// Most points differ in their addresses alone, so the rest is shared.
    detail: u32,
}

/// Set in [`Point::detail`] if the point [is blamed](Snapshot::is_blamed).
const BLAMED: u32 = 1 << 31;

#[derive(Clone, PartialEq)]
struct Detail {
    state: RegisterState,
    pending: Range<u32>,
    block: u32,
    deoptimisation: Option<SiteId>,
}

/// The exact points of some code, in address order.
#[derive(Clone, Default)]
pub struct StateMap {
    start: u64,
    points: Vec<Point>,
    details: Vec<Detail>,
    pending: Vec<Pending>,
}

impl StateMap {
    /// Whether its last point is at that address.
    pub fn ends_at(&self, host: u64) -> bool {
        self.points.last().is_some_and(|last| self.start + u64::from(last.host) == host)
    }

    pub fn add(&mut self, host: u64, snapshot: Snapshot) {
        if self.points.is_empty() {
            self.start = host;
        }
        let same = |detail: &Detail| {
            (detail.state, detail.block, detail.deoptimisation)
                == (snapshot.state, snapshot.block, snapshot.deoptimisation)
                && self.pending_of(detail) == snapshot.pending
        };
        if !self.details.last().is_some_and(same) {
            let first = self.pending.len() as u32;
            self.pending.extend_from_slice(snapshot.pending);
            self.details.push(Detail {
                state: snapshot.state,
                pending: first..self.pending.len() as u32,
                block: snapshot.block,
                deoptimisation: snapshot.deoptimisation,
            });
        }
        let host = (host - self.start) as u32;
        // Of two points at one address, the later is that of the instruction which is there.
        self.points.pop_if(|last| last.host == host);
        self.points.push(Point {
            rip: snapshot.rip,
            host,
            detail: (self.details.len() as u32 - 1) | if snapshot.is_blamed { BLAMED } else { 0 },
        });
    }

    /// Adds the points of code that comes later.
    pub fn append(&mut self, later: &StateMap) {
        if self.points.is_empty() {
            self.start = later.start;
        }
        let offset = later.start.wrapping_sub(self.start) as u32;
        // Regions mostly begin as the one before ended.
        let shared = match (self.details.last(), later.details.first()) {
            (Some(last), Some(first)) => usize::from(last == first && first.pending.is_empty()),
            _ => 0,
        };
        let first_detail = (self.details.len() - shared) as u32;
        let first_pending = self.pending.len() as u32;
        let moved = |point: &Point| Point { host: point.host + offset, detail: point.detail + first_detail, ..*point };
        self.points.extend(later.points.iter().map(moved));
        for detail in &later.details[shared..] {
            let Range { start, end } = detail.pending;
            let pending = if start == end { 0..0 } else { start + first_pending..end + first_pending };
            self.details.push(Detail { pending, ..*detail });
        }
        self.pending.extend_from_slice(&later.pending);
    }

    pub fn clear(&mut self) {
        self.points.clear();
        self.details.clear();
        self.pending.clear();
    }

    pub fn at(&self, host: u64) -> Option<Snapshot<'_>> {
        let host = u32::try_from(host.checked_sub(self.start)?).ok()?;
        let point = &self.points[self.points.binary_search_by_key(&host, |point| point.host).ok()?];
        let detail = &self.details[(point.detail & !BLAMED) as usize];
        Some(Snapshot {
            rip: point.rip,
            state: detail.state,
            pending: self.pending_of(detail),
            block: detail.block,
            is_blamed: point.detail & BLAMED != 0,
            deoptimisation: detail.deoptimisation,
        })
    }

    /// The host addresses of the points in `range`.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = u64> {
        let address = |point: &Point| self.start + u64::from(point.host);
        let first = self.points.partition_point(|point| address(point) < range.start);
        self.points[first..].iter().map(address).take_while(move |host| *host < range.end)
    }

    fn pending_of(&self, detail: &Detail) -> &[Pending] {
        &self.pending[detail.pending.start as usize..detail.pending.end as usize]
    }
}
