//! The two cores that retire in order, on `strands`: eight wide, with loads of two cycles and multiplies of three.

use Cause::*;
use plait_frontend::ir::{Bank, VectorOp};

use super::*;
use crate::events::Event;
use crate::stream::Operand as StepOperand;

const CORES: [&str; 2] = ["strands", "superscalar"];

fn on_strands(body: &[Op], settings: &[(&str, &str)]) -> TestLoop {
    TestLoop::on("strands", body, settings)
}

fn multiply(dst: Reg, source: Reg) -> Op {
    apply(Opcode::Multiply, dst, source)
}

impl TestLoop {
    /// How often an event happens in a round, once the loop is warm.
    fn rate(&self, core: &str, event: Event, execute: impl Fn(u64, usize) -> Executed) -> f64 {
        const ROUNDS: u64 = 1000;
        let count = |rounds| self.measure(core, self.batch(rounds, &execute)).events[0][event];
        (count(self.warm_up + ROUNDS) - count(self.warm_up)) as f64 / ROUNDS as f64
    }
}

#[test]
fn a_chain_takes_the_sum_of_its_latencies_and_needs_fewer_heads_than_entries() {
    let test_loop = on_strands(&[multiply(Reg::RAX, Reg::RBX); 5], &[("window.size", "18")]);
    for core in CORES {
        assert_eq!(test_loop.round(core, |_, _| done(0)).cycles(), 5.0 * 3.0, "{core}");
    }
    let [heads, entries] = [("strands", Event::HeadCycles), ("superscalar", Event::SchedulerCycles)]
        .map(|(core, event)| test_loop.rate(core, event, |_, _| done(0)));
    assert!(heads > 0.0 && 3.0 * heads < entries, "{heads} and {entries}");
    let [few, many] = CORES.map(|core| test_loop.rate(core, Event::DestinationToSource, |_, _| done(0)));
    assert!(few > 0.0 && 10.0 * few < many, "{few} and {many}");
}

#[test]
fn misses_overlap_as_far_as_the_smallest_structure_allows() {
    let body = [load(Reg::RAX, Reg::RSI), add(Reg::RBX, Reg::RAX)];
    let misses_at_once =
        |core, key, size| (210.0 / on_strands(&body, &[(key, size)]).round(core, fresh_line).cycles()).round() as u32;
    for core in CORES {
        assert_eq!(misses_at_once(core, "memory.outstanding-misses", "8"), 8, "{core}");
        assert_eq!(misses_at_once(core, "window.size", "12"), 4, "{core}");
        assert_eq!(misses_at_once(core, "window.loads", "3"), 3, "{core}");
    }
    assert_eq!(misses_at_once("strands", "strands.traces", "5"), 5);
    // Each load has issued, and its user waits.
    assert_eq!(misses_at_once("strands", "strands.heads", "4"), 4);
    assert_eq!(misses_at_once("superscalar", "superscalar.scheduler", "4"), 4);
}

#[test]
fn a_full_scheduler_is_charged_by_name() {
    let body = [load(Reg::RAX, Reg::RSI), add(Reg::RBX, Reg::RAX)];
    for (core, key, cause) in
        [("strands", "strands.heads", FullHeads), ("superscalar", "superscalar.scheduler", FullScheduler)]
    {
        let charged = |size| on_strands(&body, &[(key, size)]).round(core, fresh_line).0[cause as usize];
        assert!(charged("1") > 200.0 && charged("256") == 0.0, "{core}: {} and {}", charged("1"), charged("256"));
    }
}

#[test]
fn a_store_keeps_its_entry_until_its_line_has_come() {
    for core in CORES {
        let round = on_strands(&[store(Reg::RSI, Reg::RAX)], &[("window.stores", "2")]).round(core, fresh_line);
        assert_eq!(round.cycles(), (1.0 + 210.0) / 2.0, "{core}");
    }
}

#[test]
fn launching_and_renaming_have_their_widths() {
    let body = [Reg::RAX, Reg::RBX, Reg::RCX, Reg::RDX, Reg::RSI].map(|reg| apply(Opcode::Xor, reg, 1));
    let cycles = |key, width| on_strands(&body, &[(key, width)]).round("strands", |_, _| done(0)).cycles();
    // With the branch, there are six strands, six live-ins and five results.
    assert_eq!(cycles("strands.launches", "1"), 6.0);
    assert_eq!(cycles("strands.renames", "1"), 11.0);
    assert_eq!(cycles("strands.renames", "8"), 2.0);
}

#[test]
fn a_load_is_replayed_until_its_store_is_predicted() {
    let body = [multiply(Reg::RAX, Reg::RBX), store(Reg::RSI, Reg::RAX), load(Reg::RCX, Reg::RDI)];
    let at = |distance| move |_, op| done(if op == 2 { DATA + distance } else { DATA });
    for core in CORES {
        let unpredicted = on_strands(&body, &[("window.store-sets", "0")]);
        assert_eq!(unpredicted.rate(core, Event::Replays, at(7)), 1.0, "{core}");
        assert_eq!(unpredicted.round(core, at(7)).0[Replay as usize], 7.0, "{core}");
        assert_eq!(unpredicted.rate(core, Event::Replays, at(8)), 0.0, "{core}");
        assert_eq!(on_strands(&body, &[]).rate(core, Event::Replays, at(7)), 0.0, "{core}");
    }
}

#[test]
fn an_operation_that_is_skipped_still_waits_for_its_predicate() {
    let mut test_loop =
        on_strands(&[multiply(Reg::RAX, Reg::RBX), apply(Opcode::Xor, Reg::RBX, 1)], &[("window.size", "12")]);
    let guard = StepOperand::new(Reg::RAX);
    test_loop.steps[1].guard = Some(guard);
    test_loop.steps[1].sources = vec![guard].into();
    let execute = |_, op| if op == 1 { ended(OpOutcome::Skipped) } else { done(0) };
    for core in CORES {
        assert_eq!(test_loop.round(core, execute).cycles(), 3.0 + 1.0, "{core}");
    }
}

#[test]
fn only_a_use_of_the_upper_half_waits_for_what_a_legacy_move_replaces() {
    let [quotient, divisor, wide] = [0, 1, 2].map(|number| Bank::Vector.reg(number));
    let vector = |operation, size, dst| Op::new(Opcode::Vector(operation), size).to(dst).a(quotient).b(divisor);
    let body = [VectorOp::Move, VectorOp::Divpd].map(|operation| vector(operation, Size::Low128, quotient));
    for core in CORES {
        let cycles = |body: &[Op]| on_strands(body, &[]).round(core, |_, _| done(0)).cycles();
        assert!(cycles(&body) < 3.0, "{core}: divisions of 16 cycles overlap");
        assert!(cycles(&[body[0], body[1], vector(VectorOp::Mulpd, Size::V256, wide)]) >= 4.0, "{core}");
    }
}

#[test]
fn a_value_crosses_clusters_only_if_its_own_has_no_room() {
    let body = [multiply(Reg::RAX, Reg::RBX)];
    let crossings =
        |heads| on_strands(&body, &[("strands.heads", heads)]).rate("strands", Event::Crossings, |_, _| done(0));
    assert!(crossings("64") == 0.0 && crossings("4") > 0.0, "{} and {}", crossings("64"), crossings("4"));
}

#[test]
fn sync_bits_and_tokens_are_charged_by_name() {
    let body =
        [load(Reg::RAX, Reg::RSI), add(Reg::RAX, Reg::RDX), apply(Opcode::Xor, Reg::RBX, 1), add(Reg::RAX, Reg::RCX)];
    let mut test_loop = on_strands(&body, &[("strands.traces", "1")]);
    assert_eq!(test_loop.round("strands", fresh_line).0[SyncBit as usize], 0.0);
    let last_use = StepOperand::new(Reg::RDX).with_sync_bit(true);
    test_loop.steps[1].sources = vec![test_loop.steps[1].sources[0], last_use].into();
    test_loop.steps[2].destinations = vec![last_use].into();
    assert_eq!(test_loop.round("strands", fresh_line).0[SyncBit as usize], 209.0);
    for event in [Event::FreedToClaimed, Event::FreedToSource, Event::DestinationToDestination] {
        assert!(test_loop.rate("strands", event, fresh_line) > 0.0, "{event:?}");
    }

    let fenced = on_strands(&[Op::new(Opcode::Fence, Size::B64)], &[]);
    assert_eq!(fenced.round("strands", |_, _| done(0)).0[Token as usize], 12.0 - 1.0);
}
