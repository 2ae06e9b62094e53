//! Says why a guest has died of SIGILL, if it is because an instruction is newer than its CPU.

use iced_x86::{Decoder, DecoderOptions, Instruction};
use plait_frontend::features::{Feature, Features, extension_of};
use plait_frontend::form::LONGEST_INSTRUCTION;
use plait_runtime::assists::{Model, ModelName};
use plait_runtime::linux::MappedFile;
use plait_runtime::memory::access;
use plait_symbols::Symbols;

pub(crate) fn explain(model: &Model, address: u64, prepare: &dyn Fn() -> Option<MappedFile>) {
    let instruction = instruction_at(address);
    let code = instruction.code();
    // `ud2`, bytes that mean nothing and the kernel's instructions fail on any CPU.
    if instruction.is_invalid() || code.is_privileged() || model.features().admit(code) {
        return;
    }
    let (lacking, advice) = match Features::needed_by(code) {
        Some(needed) => {
            let lacking = needed.difference(model.features());
            let titles: Vec<_> = lacking.iter().map(Feature::title).collect();
            (titles.join(" and "), advice(model, lacking))
        }
        None => (extension_of(code), "plait does not implement it".into()),
    };
    let place = prepare().map_or(format!("{address:#x}"), |file| {
        let mut symbols = Symbols::default();
        symbols.map(file.range, &file.path, file.offset);
        symbols.locate_in_own_source(address).to_string()
    });
    log::error!("`{instruction}` needs {lacking}, which the CPU {} lacks\n  at {place}\n  {advice}", model.name());
}

/// It may end just before a page that cannot be read.
fn instruction_at(address: u64) -> Instruction {
    let addresses = (0..LONGEST_INSTRUCTION as u64).map(|offset| address.wrapping_add(offset));
    let bytes: Vec<_> = addresses.map_while(|at| access::load(at, 1).ok()).map(|byte| byte as u8).collect();
    Decoder::with_ip(64, &bytes, address, DecoderOptions::NONE).decode()
}

/// Names the first CPU that has all that this one has and what it lacks, and the least change to this one.
fn advice(model: &Model, lacking: Features) -> String {
    let runnable = |name| Model::named(name, Vec::new()).ok();
    let Some(adjusted) = runnable(model.name().clone().with(lacking)) else {
        return "plait cannot run it on this host".into();
    };
    let wanted = adjusted.features();
    match ModelName::all().filter_map(runnable).find(|other| other.features().includes(wanted)) {
        Some(whole) => format!("try --cpu {}, or --cpu {}", whole.name(), adjusted.name()),
        None => format!("try --cpu {}", adjusted.name()),
    }
}
