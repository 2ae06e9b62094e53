//! The cost of each stage of translation. Criterion's elements are guest instructions.

use std::fs;
use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use iced_x86::{Decoder, DecoderOptions, Instruction};
use plait_frontend::features::Features;
use plait_frontend::form::{BlockCounts, RegionBuilder};
use plait_frontend::ir::Region;
use plait_frontend::lift::{LiftOptions, lift};
use plait_runtime::host::HostCompiler;
use plait_translator::machine::Machine;
use plait_translator::{Hints, Techniques, Translation, Translator};

const ORIGIN: u64 = 0x1000;
const OPTIONS: LiftOptions = LiftOptions { features: Features::V3 };

/// Every branch target of one piece of code, taken to be equally hot.
struct EvenCounts(Vec<u64>);

impl BlockCounts for EvenCounts {
    fn count(&self, address: u64) -> u32 {
        if self.0.contains(&address) { 1 << 20 } else { 0 }
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}

fn hot_blocks() -> Vec<Vec<u8>> {
    let files =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/hot_blocks")).expect("the hot blocks are there");
    let texts = files.flatten().flat_map(|file| fs::read_to_string(file.path()));
    let words = |text: &str| {
        text.lines()
            .flat_map(|line| line.split('#').take(1))
            .flat_map(str::split_whitespace)
            .flat_map(|word| u8::from_str_radix(word, 16))
            .collect()
    };
    texts.map(|text| words(&text)).collect()
}

fn decoder(bytes: &[u8]) -> Decoder<'_> {
    Decoder::with_ip(64, bytes, ORIGIN, DecoderOptions::NONE)
}

fn frontend(criterion: &mut Criterion) {
    let bytes = hot_blocks().concat();
    let instructions: Vec<Instruction> = decoder(&bytes).into_iter().collect();
    let mut group = criterion.benchmark_group("frontend");
    group.throughput(Throughput::Elements(instructions.len() as u64));
    group.bench_function("decode", |bench| bench.iter(|| decoder(black_box(&bytes)).into_iter().count()));
    let mut region = Region::default();
    group.bench_function("lift", |bench| {
        bench.iter(|| {
            region.clear();
            for instruction in &instructions {
                lift(black_box(instruction), &OPTIONS, &mut region);
            }
        })
    });
}

fn region_of(bytes: &[u8]) -> Region {
    let branches = decoder(bytes).into_iter().filter(|instruction| instruction.near_branch_target() != 0);
    let labels = branches.flat_map(|branch| [branch.near_branch_target(), branch.next_ip()]).chain([ORIGIN]);
    let counts = EvenCounts(labels.filter(|label| (ORIGIN..ORIGIN + bytes.len() as u64).contains(label)).collect());
    let mut region = Region::default();
    RegionBuilder::new(OPTIONS).region(&mut (ORIGIN, bytes), &counts, ORIGIN, &mut region);
    region
}

fn back_end(criterion: &mut Criterion) {
    let regions: Vec<Region> = hot_blocks().iter().map(|bytes| region_of(bytes)).collect();
    for name in ["host", "itanium2"] {
        let machine = Machine::named(name).expect("it is built in");
        let mut compiler = HostCompiler::new(machine.alat_entries).expect("there is memory for code");
        let techniques = Techniques::default_for(&machine).expect("a built-in machine is valid");
        let mut translator = Translator::new(machine, techniques);
        let mut translations = vec![Translation::default(); regions.len()];
        let mut translate_all = |route: &mut dyn FnMut(&mut Translation)| {
            for (translation, region) in translations.iter_mut().zip(&regions) {
                translation.code.clone_from(region);
                route(translation);
            }
        };

        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(regions.iter().map(Region::instruction_count).sum::<usize>() as u64));
        group.bench_function("pack", |bench| bench.iter(|| translate_all(&mut |cold| translator.pack(cold))));
        for (stage, omit_sync_bits) in [("strands, schedule and sync bits", false), ("strands and schedule", true)] {
            let hints = Hints { omit_sync_bits, ..Hints::default() };
            group.bench_function(stage, |bench| {
                bench.iter(|| translate_all(&mut |hot| translator.optimise(hot, &hints)))
            });
        }
        translate_all(&mut |hot| translator.optimise(hot, &Hints { omit_sync_bits: true, ..Hints::default() }));
        group.bench_function("emit", |bench| {
            bench.iter(|| {
                translations.iter().map(|translation| compiler.compile(&translation.code).len()).sum::<usize>()
            })
        });
    }
}

criterion_group!(stages, frontend, back_end);
criterion_main!(stages);
