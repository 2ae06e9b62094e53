//! What each core makes of dependences and misses.

use Cause::*;

use super::*;

fn cores() -> impl Iterator<Item = &'static str> {
    CoreKind::ALL.iter().map(|kind| kind.name)
}

#[test]
fn a_dependent_chain_takes_the_sum_of_its_latencies_on_every_core() {
    let test_loop = TestLoop::new(&[apply(Opcode::Multiply, Reg::RAX, Reg::RBX); 5], &[]);
    for core in cores() {
        assert_eq!(test_loop.round(core, |_, _| done(0)).cycles(), 5.0 * 4.0, "{core}");
    }
    test_loop.round("in-order", |_, _| done(0)).is(&[(Issuing, 5.0), (Operation, 15.0)]);
}

#[test]
fn independent_operations_fill_the_slots() {
    let body: Vec<Op> = (0..17).map(|number| add(Reg::from_index(32 + number), 1)).collect();
    let test_loop = TestLoop::new(&body, &[]);
    for core in ["in-order", "out-of-order"] {
        test_loop.round(core, |_, _| done(0)).is(&[(Issuing, 18.0 / 6.0)]);
    }
}

#[test]
fn a_pointer_chase_takes_the_latency_of_the_level_that_holds_it_on_every_core() {
    for (bytes, latency, cause) in
        [(4 << 10, 1.0, L1), (128 << 10, 5.0, L2), (1 << 20, 12.0, L3), (1 << 40, 210.0, Memory)]
    {
        let lines = bytes / LINE;
        let test_loop = TestLoop { warm_up: lines.min(8192) + 600, ..TestLoop::new(&[load(Reg::RSI, Reg::RSI)], &[]) };
        let chase = |round, _| done(DATA + round % lines * LINE);
        for core in cores().filter(|&core| core != "strands" || latency > 1.0) {
            assert_eq!(test_loop.round(core, chase).cycles(), latency, "{core} in {bytes} bytes");
        }
        assert_eq!(test_loop.round("in-order", chase).0[cause as usize], latency - 1.0);
    }
}

#[test]
fn two_misses_overlap_unless_only_one_may_be_outstanding() {
    let body = [load(Reg::RAX, Reg::RSI), load(Reg::RBX, Reg::RDI), add(Reg::RAX, Reg::RBX)];
    TestLoop::new(&body, &[]).round("in-order", fresh_line).is(&[(Issuing, 2.0), (Memory, 209.0)]);
    let alone = TestLoop::new(&body, &[("memory.outstanding-misses", "1")]);
    alone.round("in-order", fresh_line).is(&[(Issuing, 3.0), (MissLimit, 209.0), (Memory, 209.0)]);
}

#[test]
fn misses_of_later_rounds_start_early_as_far_as_each_core_can_see() {
    let body = [load(Reg::RAX, Reg::RSI), add(Reg::RSI, 64), add(Reg::RBX, Reg::RAX)];
    let cycles = |core, settings| TestLoop::new(&body, settings).round(core, fresh_line).cycles();
    assert_eq!(cycles("in-order", &[]), 211.0);
    // Sixteen misses are in flight at once.
    assert_eq!(cycles("out-of-order", &[]), 210.0 / 16.0);
    // These come within a few cycles of that, since they also issue each round again.
    for core in ["runahead", "multipass"] {
        assert!((210.0 / 16.0..210.0 / 16.0 + 4.0).contains(&cycles(core, &[])), "{core}: {}", cycles(core, &[]));
    }
    // Each of four traces in flight takes a miss and then its last two cycles.
    assert_eq!(cycles("strands", &[]), (210.0 + 2.0) / 4.0);
    assert_eq!(cycles("strands", &[("strands.traces", "1")]), 210.0 + 2.0);
    assert_eq!(cycles("out-of-order", &[("out-of-order.window", "8")]), 210.0 / 2.0);
}

/// Two loads that are each used at once.
fn two_uses() -> [Op; 4] {
    [load(Reg::RAX, Reg::RSI), add(Reg::RCX, Reg::RAX), load(Reg::RBX, Reg::RDI), add(Reg::RDX, Reg::RBX)]
}

#[test]
fn dependency_bits_let_a_second_miss_pass_the_first_ones_user() {
    let test_loop = TestLoop::new(&two_uses(), &[]);
    assert_eq!(test_loop.round("in-order", fresh_line).cycles(), 2.0 * 210.0 + 1.0);
    // The next round's first load is a barrier, and follows the first user into its cycle.
    assert_eq!(test_loop.round("dependency-bits", fresh_line).cycles(), 210.0);
}

#[test]
fn strands_wait_for_one_another_only_through_the_scoreboard() {
    let arranged = |arrange: fn(&mut [Step])| {
        let mut test_loop = TestLoop::new(&two_uses(), &[("strands.traces", "1")]);
        for step in &mut test_loop.steps[2..] {
            step.strand = 1;
        }
        arrange(&mut test_loop.steps);
        test_loop.design.setup.crossing_latency = 3;
        test_loop.round("strands", fresh_line).cycles()
    };
    assert_eq!(arranged(|_| {}), 212.0, "the misses overlap, and the branch follows the second user");
    assert_eq!(arranged(|steps| steps[2].waits = [1].into()), 211.0 + 212.0, "a token");
    assert_eq!(arranged(|steps| steps[3].cluster = 1), 212.0 + 3.0, "a value that crosses clusters");
    let recycled = |steps: &mut [Step]| {
        let last_use = crate::stream::Operand::new(Reg::RAX).with_sync_bit(true);
        steps[1].sources = vec![last_use].into();
        steps[2].destinations = vec![last_use].into();
        steps[3].sources = vec![last_use].into();
    };
    assert_eq!(arranged(recycled), 211.0 + 212.0, "a destination that waits to be freed");
}

#[test]
fn multipass_keeps_the_work_that_runahead_does_twice() {
    let mut body = vec![load(Reg::RSI, Reg::RSI), add(Reg::RSI, 8)];
    body.extend([add(Reg::RBX, 1); 28]);
    let cycles = |core, regrouping| {
        let settings = [("multipass.regrouping", regrouping), ("runahead.queue", "31")];
        TestLoop::new(&body, &settings).round(core, fresh_line).cycles()
    };
    // The chain of 28 ends with the branch in its last group. Regrouped, 30 operations take five cycles.
    assert_eq!(cycles("runahead", "on"), 210.0 + 28.0);
    assert_eq!(cycles("multipass", "off"), 210.0 + 28.0);
    assert_eq!(cycles("multipass", "on"), 210.0 + 5.0);
}

#[test]
fn restarting_follows_a_short_miss_in_the_shadow_of_a_long_one() {
    // A list that lives in the second level, whose payloads are in memory.
    let body = [load(Reg::RAX, Reg::RSI), add(Reg::RBX, Reg::RAX), load(Reg::RSI, Reg::RSI), add(Reg::RSI, 8)];
    let execute = |round, op| if op == 2 { done(DATA / 2 + round % 256 * LINE) } else { done(DATA + round * LINE) };
    let cycles = |restart| TestLoop::new(&body, &[("multipass.restart", restart)]).round("multipass", execute).cycles();
    assert!(cycles("off") > 210.0 && cycles("on") < 210.0 / 4.0, "{} and {}", cycles("off"), cycles("on"));
}

#[test]
fn a_poisoned_address_starts_no_miss() {
    let body = [load(Reg::RSI, Reg::RSI), load(Reg::RAX, Reg::RSI), add(Reg::RSI, Reg::RAX)];
    for core in cores() {
        assert_eq!(TestLoop::new(&body, &[]).round(core, fresh_line).cycles(), 2.0 * 210.0 + 1.0, "{core}");
    }
}
