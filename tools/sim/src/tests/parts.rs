//! What each part costs or saves, on the in-order core.

use Cause::*;
use plait_frontend::ir::Access;

use super::*;
use crate::stream::{Branch, BranchKind, Stream};

/// A loop of two cycles, with a branch of that kind in the first.
fn with_branch(branch: Branch, settings: &[(&str, &str)]) -> TestLoop {
    let mut test_loop = TestLoop::new(&[add(Reg::RAX, 1), add(Reg::RAX, 1)], settings);
    test_loop.steps[0].branch = Some(branch);
    test_loop
}

fn of_kind(kind: BranchKind) -> Branch {
    Branch { kind, is_likely: false, returns_to: None }
}

#[test]
fn each_predictor_misses_what_it_should_and_a_miss_costs_six_cycles() {
    // The branch is taken once in every `period` rounds.
    let cases = [
        ("simple-btb", 4, 2.0),
        ("counter-btb", 4, 1.0),
        ("forward-semantic", 4, 1.0),
        ("forward-semantic", 1, 1.0),
        ("history", 4, 0.0),
        ("history", 20, 0.0),
        ("perfect", 4, 0.0),
    ];
    for (predictor, period, misses) in cases {
        let test_loop = with_branch(of_kind(BranchKind::Conditional), &[("branch.predictor", predictor)]);
        let execute =
            |round, op| ended(if op == 0 && round % period == 0 { OpOutcome::Taken } else { OpOutcome::Done });
        let round = test_loop.round("in-order", execute);
        let lost = 6.0 * misses / period as f64;
        assert_eq!((round.0[Mispredict as usize], round.cycles()), (lost, 2.0 + lost), "{predictor}");
    }
}

#[test]
fn only_history_follows_an_indirect_branch_round_its_targets() {
    for (predictor, lost) in [("counter-btb", 6.0), ("history", 0.0)] {
        let test_loop = with_branch(of_kind(BranchKind::Indirect), &[("branch.predictor", predictor)]);
        let execute = |round, op| {
            if op == 0 { Executed { address: 0x40 + round % 5, ..ended(OpOutcome::Taken) } } else { done(0) }
        };
        assert_eq!(test_loop.round("in-order", execute).0[Mispredict as usize], lost, "{predictor}");
    }
}

#[test]
fn deep_recursion_spills_frames_and_outruns_the_return_stack() {
    let mut test_loop = with_branch(Branch { returns_to: Some(0x40), ..of_kind(BranchKind::Jump) }, &[]);
    test_loop.steps[1].branch = Some(of_kind(BranchKind::Return));
    let execute = |round, op| Executed {
        address: 0x40,
        ..ended(if (round % 40 < 20) == (op == 0) { OpOutcome::Taken } else { OpOutcome::Done })
    };
    let round = test_loop.round("in-order", execute);
    // 96 registers hold the first function's frame and 11 more. Each of the other 9 takes 8 / 2 cycles, both ways.
    assert_eq!([round.0[Spill as usize], round.0[Fill as usize]], [9.0 * 4.0 / 40.0; 2]);

    test_loop.design.setup.parts.return_stack = 20;
    let saved = round.0[Mispredict as usize] - test_loop.round("in-order", execute).0[Mispredict as usize];
    assert_eq!((saved * 40.0).round(), (20.0 - 8.0) * 6.0);
}

#[test]
fn a_prepared_branch_is_free_once_its_target_is_held() {
    let prepared = [("branch.predictor", "prepared")];
    let taken = |_, op| ended(if op == 0 { OpOutcome::Taken } else { OpOutcome::Done });
    with_branch(of_kind(BranchKind::Jump), &prepared).round("in-order", taken).is(&[(Issuing, 2.0)]);
    let indirect = with_branch(of_kind(BranchKind::Indirect), &prepared);
    indirect.round("in-order", taken).is(&[(Issuing, 2.0), (UnpreparedBranch, 9.0)]);
    // With one register, each of the two branches evicts the other.
    let crowded = with_branch(of_kind(BranchKind::Jump), &[prepared[0], ("prepared.registers", "1")]);
    assert_eq!(crowded.round("in-order", taken).cycles(), 2.0 * (1.0 + 5.0));
}

#[test]
fn an_alat_miss_costs_its_penalty_and_the_reload() {
    let hoisted = |access| Op { access, ..load(Reg::RAX, Reg::RSI) };
    let body = [hoisted(Access::Advanced), hoisted(Access::Check), add(Reg::RBX, Reg::RAX)];
    let test_loop = TestLoop::new(&body, &[]);
    let checked =
        |outcome| move |_, op| Executed { outcome: if op == 1 { outcome } else { OpOutcome::Done }, ..done(DATA) };
    test_loop.round("in-order", checked(OpOutcome::Skipped)).is(&[(Issuing, 3.0)]);
    test_loop.round("in-order", checked(OpOutcome::Done)).is(&[(Issuing, 3.0), (Recovery, 8.0)]);
}

#[test]
fn a_chase_through_many_pages_pays_for_each_level_of_the_tlb() {
    for (pages, penalty) in [(32, 0.0), (100, 9.0), (200, 23.0)] {
        let test_loop = TestLoop::new(&[load(Reg::RSI, Reg::RSI)], &[("tlb.l1-entries", "32")]);
        let round = test_loop.round("in-order", |round, _| done(DATA + round % pages * 4096 + round % pages % 64 * 64));
        assert_eq!(round.0[DataTlb as usize], penalty, "{pages} pages");
    }
}

#[test]
fn a_loop_larger_than_the_instruction_cache_waits_for_each_line() {
    // A group of one takes a bundle of 16 bytes, so a line lasts four cycles, and the second level takes five.
    let test_loop = TestLoop::new(&[add(Reg::RAX, 1); 64], &[("l1i.size", "512"), ("l2.latency", "40")]);
    let round = test_loop.round("in-order", |_, _| done(0));
    assert_eq!(round.0[Issuing as usize], 64.0);
    assert!(round.0[InstructionCache as usize] >= 4.0 * (40.0 - 4.0), "{round:?}");
}

#[test]
fn labelled_loads_save_their_lead() {
    let cycles = |body: &[Op], stride: u64, entries| {
        let test_loop = TestLoop::new(body, &[("l1d.latency", "3"), ("early-address.entries", entries)]);
        test_loop.round("in-order", |round, _| done(DATA + round * stride % 4096)).cycles()
    };
    let strided = [load(Reg::RAX, Reg::RSI), add(Reg::RBX, Reg::RAX)];
    assert_eq!([cycles(&strided, 0, "0"), cycles(&strided, 0, "256")], [4.0, 3.0]);
    // The link is ready long before it is followed, or only just.
    let slow = [load(Reg::RSI, Reg::RSI), add(Reg::RBX, Reg::RSI), add(Reg::RBX, 1), add(Reg::RBX, 1)];
    assert_eq!(cycles(&slow, 8, "256"), 1.0 + 3.0);
    assert_eq!(cycles(&slow[..1], 8, "256"), 3.0);
}

#[test]
fn the_prefetch_buffer_hides_memory_from_a_stream() {
    let cycles = |size| {
        let body = [load(Reg::RAX, Reg::RSI), add(Reg::RBX, Reg::RAX)];
        let mut test_loop = TestLoop::new(&body, &[("prefetch-buffer.size", size), ("l1d.line", "128")]);
        test_loop.steps[0].stream = Some(Stream { stride: 8, number: 0, count: 1 });
        test_loop.warm_up = 1600;
        test_loop.round("in-order", |round, _| done(DATA + round * 8)).cycles()
    };
    assert_eq!([cycles("0"), cycles("4K")], [2.0 + 209.0 / 16.0, 2.0]);
}
