//! Holds a region with one vector of operations for each trace, so that traces can grow, shrink and be added.

use plait_frontend::ir::{Exit, Op, Opcode, Pending, Region, Site, SiteId, Size, Target, Trace, TraceId};

use crate::Counts;
use crate::dependence::ends_trace;

/// Every body ends in a jump, so the order of traces does not matter until [`RegionEditor::flush`].
pub(crate) struct RegionEditor<'a> {
    /// Its operations are out of date.
    pub region: &'a mut Region,
    pub bodies: Vec<Vec<Op>>,
    pub motions: Counts,
}

/// A fraction of a trace's runs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fraction {
    part: u32,
    whole: u32,
}

impl Fraction {
    pub fn one_in(whole: u32) -> Fraction {
        Fraction { part: 1, whole }
    }
}

impl<'a> RegionEditor<'a> {
    pub fn new(region: &'a mut Region) -> RegionEditor<'a> {
        let bodies = region.traces.iter().map(|trace| region.ops_of(trace).to_vec()).collect();
        let mut editor = RegionEditor { region, bodies, motions: Counts::default() };
        for next in 1..editor.bodies.len() {
            let body = &mut editor.bodies[next - 1];
            if let Some(end) = body.iter().position(ends_trace) {
                body.truncate(end + 1);
                continue;
            }
            let left: u32 =
                body.iter().filter_map(|op| Some(editor.region[op.exit?].weight)).fold(0, u32::saturating_add);
            let weight = editor.region.traces[next - 1].weight;
            let site = body.last().map_or(SiteId(0), |op| op.site);
            let jump = editor.jump(TraceId(next as u32), weight.saturating_sub(left), site);
            editor.bodies[next - 1].push(jump);
        }
        editor
    }

    pub fn traces(&self) -> impl Iterator<Item = TraceId> + use<> {
        (0..self.bodies.len() as u32).map(TraceId)
    }

    pub fn body(&self, trace: TraceId) -> &[Op] {
        &self.bodies[trace.0 as usize]
    }

    pub fn body_mut(&mut self, trace: TraceId) -> &mut Vec<Op> {
        &mut self.bodies[trace.0 as usize]
    }

    /// Adds a trace at whose head guest state need not be whole.
    pub fn add_trace(&mut self, body: Vec<Op>, weight: u32) -> TraceId {
        self.bodies.push(body);
        self.region.add_trace(Trace { ops: 0..0, guest: None, is_entry: false, weight })
    }

    /// A copy of `site` that has these pending writes.
    pub fn site_with_pending(&mut self, site: SiteId, pending: impl IntoIterator<Item = Pending>) -> SiteId {
        let start = self.region.pending.len() as u32;
        self.region.pending.extend(pending);
        self.region.add_site(Site { pending: start..self.region.pending.len() as u32, ..self.region[site] })
    }

    /// `op`, with an exit of its own to `target`.
    pub fn redirect(&mut self, op: Op, target: TraceId, weight: u32) -> Op {
        Op { exit: Some(self.region.add_exit(Exit { weight, ..Exit::to(Target::Trace(target)) })), ..op }
    }

    pub fn jump(&mut self, target: TraceId, weight: u32, site: SiteId) -> Op {
        self.redirect(Op { site, ..Op::new(Opcode::Jump, Size::B64) }, target, weight)
    }

    /// Takes `runs` off a trace's weight, for a copy of it that will have them.
    pub fn take_weight(&mut self, trace: TraceId, runs: u32) -> Fraction {
        let whole = self.region[trace].weight.max(runs);
        self.region[trace].weight = whole - runs;
        Fraction { part: runs, whole }
    }

    /// A copy of `op` with an exit of its own, which takes a share of the original's weight.
    pub fn clone_exit(&mut self, op: Op, Fraction { part, whole }: Fraction) -> Op {
        let Some(exit) = op.exit else { return op };
        let weight = (u64::from(self.region[exit].weight) * u64::from(part) / u64::from(whole.max(1))) as u32;
        self.region[exit].weight -= weight;
        Op { exit: Some(self.region.add_exit(Exit { weight, ..self.region[exit] })), ..op }
    }

    /// The same, and the exit leads to a copy of its trace, unless that has a guest address.
    pub fn clone_exit_and_target(&mut self, op: Op, share: Fraction) -> Op {
        let op = self.clone_exit(op, share);
        let (Some(exit), Some(target)) = (op.exit, self.successor(&op)) else { return op };
        if self.region[target].guest.is_none() {
            let share = self.take_weight(target, self.region[exit].weight);
            let body = self.body(target).to_vec().into_iter().map(|op| self.clone_exit(op, share)).collect();
            self.region[exit].target = Target::Trace(self.add_trace(body, share.part));
        }
        op
    }

    /// Whether the operation just goes somewhere fixed, so that any branch could take its exit instead.
    pub fn is_plain_jump(&self, op: &Op) -> bool {
        let is_fixed = |exit: Exit| exit.call.is_none() && matches!(exit.target, Target::Trace(_) | Target::Guest(_));
        ends_trace(op) && op.exit.is_some_and(|exit| is_fixed(self.region[exit]))
    }

    /// The trace that the operation's exit leads to, unless it leaves the region or makes a call.
    pub fn successor(&self, op: &Op) -> Option<TraceId> {
        match self.region[op.exit?] {
            Exit { target: Target::Trace(trace), call: None, .. } => Some(trace),
            _ => None,
        }
    }

    /// Runs `attempt`, which may add traces and change the body of `trace`. If it gives up, all that is undone.
    pub fn transaction<T>(&mut self, trace: TraceId, attempt: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let Region { traces, exits, sites, pending, .. } = &*self.region;
        let [traces, exits, sites, pending] = [traces.len(), exits.len(), sites.len(), pending.len()];
        let body = self.body(trace).to_vec();
        let motions = self.motions;
        let result = attempt(self);
        if result.is_none() {
            *self.body_mut(trace) = body;
            self.motions = motions;
            self.bodies.truncate(traces);
            self.region.traces.truncate(traces);
            self.region.exits.truncate(exits);
            self.region.sites.truncate(sites);
            self.region.pending.truncate(pending);
        }
        result
    }

    /// Brings the region's operations up to date. A jump to the next trace becomes a fall into it.
    pub fn flush(&mut self) {
        self.region.ops.clear();
        for trace in self.traces() {
            let falls = |op: &Op| ends_trace(op) && self.successor(op) == Some(TraceId(trace.0 + 1));
            let body = &self.bodies[trace.0 as usize];
            let kept = body.len() - usize::from(body.last().is_some_and(falls));
            let start = self.region.ops.len() as u32;
            self.region.ops.extend_from_slice(&body[..kept]);
            self.region[trace].ops = start..start + kept as u32;
        }
    }
}
