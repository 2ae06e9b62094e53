//! Random streams give the same figures however they are cut into batches, and through a trace file.

use super::*;
use crate::measurement::Scope;
use crate::report::{Format, Report};
use crate::trace::{Replay, TraceError, TraceWriter};

/// The magic and the version.
const HEADER: usize = 16;

fn random_run(seed: u64, rounds: u64) -> (TestLoop, Batch) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut op = || {
        let [one, other] = [(); 2].map(|()| Reg::from_index(random.usize(..8)));
        [load(one, other), add(one, other), apply(Opcode::Multiply, one, other), store(other, one)][random.usize(..4)]
    };
    let machine = ["itanium2", "strands"][seed as usize % 2];
    let test_loop =
        TestLoop::on(machine, &[(); 12].map(|()| op()), &[("tlb.l1-entries", "4"), ("runahead.queue", "40")]);
    let mut batch = test_loop.batch(rounds, &|_, _| done(0));
    for op in &mut batch.ops {
        let outcome = op.outcome;
        let step = &test_loop.steps[op.step as usize];
        op.outcome =
            if random.u8(..16) > 0 { outcome } else { [OpOutcome::Done, OpOutcome::Skipped][random.usize(..2)] };
        let reach = 1 << random.u8(6..24);
        op.address = if step.has_address(op.outcome) { DATA + random.u64(..reach) } else { 0 };
    }
    (test_loop, batch)
}

fn cut(mut whole: Batch, length: usize) -> Vec<Batch> {
    let ops = std::mem::take(&mut whole.ops);
    let pieces = ops.chunks(length).map(|ops| Batch { ops: ops.to_vec(), ..Batch::default() });
    let end = Batch { then: std::mem::take(&mut whole.then), ..Batch::default() };
    [whole].into_iter().chain(pieces).chain([end]).collect()
}

fn live(design: &Design, batches: Vec<Batch>) -> String {
    let mut simulator = Simulator::new(design.clone(), CoreKind::ALL, Default::default(), None);
    for batch in batches {
        simulator.feed(0, &batch);
    }
    Report::new(design, CoreKind::ALL, &simulator.measurement(), Scope::default()).render(Format::Json)
}

fn recorded(design: &Design, batches: &[Batch]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = TraceWriter::begin(file.path().into(), design, CoreKind::ALL).unwrap();
    for batch in batches {
        writer.record(0, batch).unwrap();
    }
    writer.finish(&Scope::default()).unwrap();
    std::fs::read(file).unwrap()
}

fn replayed(bytes: &[u8]) -> Result<String, TraceError> {
    Ok(Replay::open(bytes)?.run()?.render(Format::Json))
}

#[test]
fn neither_batches_nor_a_trace_file_change_the_figures() {
    for seed in 0..12 {
        let (TestLoop { design, .. }, whole) = random_run(seed, 300);
        let expected = live(&design, vec![whole.clone()]);
        let batches = cut(whole, 1 + 7 * seed as usize);
        assert_eq!(replayed(&recorded(&design, &batches)).unwrap(), expected, "seed {seed}");
        assert_eq!(live(&design, batches), expected, "seed {seed}");
    }
}

#[test]
fn every_prefix_is_truncated_and_every_changed_byte_is_noticed() {
    let (TestLoop { design, .. }, whole) = random_run(1, 3);
    let bytes = recorded(&design, &[whole]);
    let intact = replayed(&bytes).unwrap();
    for position in 0..bytes.len() {
        assert!(matches!(replayed(&bytes[..position]), Err(TraceError::Truncated(_))), "cut at {position}");
        let mut changed = bytes.clone();
        changed[position] ^= 0x10;
        // A few bits of a zlib stream are only padding.
        assert!(replayed(&changed).is_err() || replayed(&changed).unwrap() == intact, "changed at {position}");
    }
    assert!(matches!(replayed(b"#!/bin/sh\necho not a trace\n"), Err(TraceError::NotATrace)));
    assert!(matches!(replayed(b"plait trace\n\x09\0\0\0"), Err(TraceError::Version(9))));
}

#[test]
fn a_trace_that_names_what_no_machine_has_is_damaged() {
    let (TestLoop { design, .. }, whole) = random_run(2, 3);
    let corruptions: [fn(&mut Batch); 4] = [
        |batch| batch.steps[0].units = 0,
        |batch| batch.steps[0].centre = 1,
        |batch| batch.steps[0].rotates = [600..800, 0..1].into(),
        |batch| batch.retired.push((1, 1)),
    ];
    for corrupt in corruptions {
        let mut batch = whole.clone();
        corrupt(&mut batch);
        assert!(matches!(replayed(&recorded(&design, &[batch])), Err(TraceError::Damaged(_))));
    }
}

/// The frames of a trace, unpacked.
fn frames(trace: &[u8]) -> Vec<Vec<u8>> {
    let mut rest = &trace[HEADER..];
    let mut frames = Vec::new();
    while let Some((length, tail)) = rest.split_first_chunk() {
        let frame;
        (frame, rest) = tail.split_at(u32::from_le_bytes(*length) as usize);
        frames.push(miniz_oxide::inflate::decompress_to_vec_zlib(frame).unwrap());
    }
    frames
}

#[test]
fn mutations_behind_a_valid_checksum_are_timed_or_refused() {
    let (TestLoop { design, .. }, whole) = random_run(3, 20);
    let intact = recorded(&design, &cut(whole, 100));
    let mut random = fastrand::Rng::with_seed(3);
    let mut timed = 0;
    let mut refused = 0;
    for _ in 0..600 {
        let mut frames = frames(&intact);
        for _ in 0..random.usize(1..4) {
            let frame = random.choice(&mut frames).unwrap();
            let position = random.usize(..frame.len());
            match random.u8(..8) {
                0 => {
                    frame.splice(position..position, [0xff; 4]);
                }
                1 => frame[position] = random.u8(..),
                _ => frame[position] ^= 1 << random.u8(..7),
            }
        }
        let mut bytes = intact[..HEADER].to_vec();
        for frame in frames.iter().map(|frame| miniz_oxide::deflate::compress_to_vec_zlib(frame, 0)) {
            bytes.extend((frame.len() as u32).to_le_bytes().into_iter().chain(frame));
        }
        if replayed(&bytes).is_ok() {
            timed += 1;
        } else {
            refused += 1;
        }
    }
    assert!(timed > 60 && refused > 60, "{timed} timed and {refused} refused");
}
