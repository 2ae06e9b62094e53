//! The side table that gives exact guest state at host instructions, so that running code pays nothing for it.

use std::num::NonZeroU64;
use std::ops::Range;

use plait_frontend::ir::{Pending, Reg};

use super::placement::Placement;
use crate::counting::Path;

/// Where guest state is at one moment of translated code. What it does not name is in its slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub integers: Placement,
    /// Bit n says that the host's vector register n holds the guest's.
    pub vectors: u16,
    /// The flags register that EFLAGS holds.
    pub flags: Option<Reg>,
    /// What has yet to be added to the guest's RSP.
    pub stack_lag: i16,
    /// Whether the profiler's clock is in its [register](super::placement::CLOCK).
    pub holds_clock: bool,
    /// The runs that have yet to be counted.
    pub path: Path,
    /// The x87's instruction pointer, while its slot is out of date.
    pub x87_pointer: Option<NonZeroU64>,
}

impl Layout {
    /// The convention between regions.
    pub const SHARED: Layout = Layout {
        integers: Placement::SHARED,
        vectors: u16::MAX,
        flags: Some(Reg::FLAGS),
        stack_lag: 0,
        holds_clock: false,
        path: Path::EMPTY,
        x87_pointer: None,
    };
    pub const COUNTED: Layout = Layout { integers: Placement::COUNTED, holds_clock: true, ..Layout::SHARED };
    pub const IN_MEMORY: Layout =
        Layout { integers: Placement::NOTHING_PINNED, vectors: 0, flags: None, ..Layout::SHARED };
}

/// Guest state before one host instruction.
pub struct Exact<'a> {
    pub rip: u64,
    pub layout: Layout,
    pub pending: &'a [Pending],
    /// As [`Site::run`](plait_frontend::ir::Site::run).
    pub run: u32,
}

struct Point {
    rip: u64,
    /// The low half of the host address, which is enough within one area of code.
    host: u32,
    /// Most points differ in their addresses alone, so the rest is shared.
    detail: u32,
}

struct Detail {
    layout: Layout,
    pending: Range<u32>,
    run: u32,
}

/// The exact points of one area of code, in address order.
#[derive(Default)]
pub struct Points {
    start: u64,
    points: Vec<Point>,
    details: Vec<Detail>,
    pending: Vec<Pending>,
    /// The instructions of speculative loads, where state is not exact, and where each goes if it faults.
    deferrals: Vec<(u64, u64)>,
}

impl Points {
    pub fn add(&mut self, host: u64, exact: Exact) {
        if self.points.is_empty() {
            self.start = host;
        }
        let same = |detail: &Detail| {
            (detail.layout, detail.run) == (exact.layout, exact.run) && self.pending_of(detail) == exact.pending
        };
        if !self.details.last().is_some_and(same) {
            let first = self.pending.len() as u32;
            self.pending.extend_from_slice(exact.pending);
            self.details.push(Detail {
                layout: exact.layout,
                pending: first..self.pending.len() as u32,
                run: exact.run,
            });
        }
        let host = (host - self.start) as u32;
        // Of two points at one address, the later is that of the instruction which is there.
        self.points.pop_if(|last| last.host == host);
        self.points.push(Point { rip: exact.rip, host, detail: self.details.len() as u32 - 1 });
    }

    pub fn defer(&mut self, host: u64, onward: u64) {
        self.deferrals.push((host, onward));
    }

    pub fn deferral_at(&self, host: u64) -> Option<u64> {
        self.deferrals.binary_search_by_key(&host, |&(at, _)| at).ok().map(|found| self.deferrals[found].1)
    }

    pub fn at(&self, host: u64) -> Option<Exact<'_>> {
        let host = u32::try_from(host.checked_sub(self.start)?).ok()?;
        let point = &self.points[self.points.binary_search_by_key(&host, |point| point.host).ok()?];
        let detail = &self.details[point.detail as usize];
        Some(Exact { rip: point.rip, layout: detail.layout, pending: self.pending_of(detail), run: detail.run })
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
