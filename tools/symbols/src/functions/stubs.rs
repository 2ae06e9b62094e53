//! Names the stubs through which code calls other objects and ifuncs.
//!
//! Each linker has its own layouts, and few give the size of an entry. So the code is decoded.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Mnemonic};

use crate::elf::{Elf, Slot, Slots, Symbol, SymbolKind};
use crate::names::STUB_SUFFIX;

const SECTIONS: [&str; 4] = [".plt", ".plt.sec", ".plt.got", ".iplt"];

pub fn stub_sections(elf: &Elf) -> Vec<Range<u64>> {
    SECTIONS.into_iter().filter_map(|name| elf.section(name)).map(|section| section.addresses()).collect()
}

/// Replaces whatever symbols the linker gave to stubs with `name@plt`.
pub fn name_stubs(elf: &Elf, slots: &Slots, symbols: &mut Vec<Symbol>) {
    let sections = stub_sections(elf);
    let is_stub = |symbol: &mut Symbol| sections.iter().any(|section| section.contains(&symbol.range.start));
    let labels: Vec<_> = symbols.extract_if(.., is_stub).collect();
    let ifuncs: Vec<_> = symbols.iter().filter(|symbol| symbol.kind == SymbolKind::Ifunc).cloned().collect();
    for (range, slot) in sections.iter().flat_map(|section| find_stubs(elf, slots, section)) {
        let name = match slot {
            Slot::Named { name, .. } => Some(name),
            Slot::Resolved(resolver) => {
                // When the address of an ifunc is taken, lld moves its symbols from the resolver to the stub.
                let moved = symbols_at(&labels, range.start).map(|label| as_ifunc(label, resolver));
                let names: Vec<_> = moved.chain(symbols_at(&ifuncs, resolver).cloned()).collect();
                let best = names.iter().min_by_key(|name| name.rank()).map(|name| name.plain_name().to_owned());
                symbols.extend(names);
                best
            }
            Slot::Address(_) => None,
        };
        let stub = |name| Symbol { range, name: name + STUB_SUFFIX, kind: SymbolKind::Function, is_minor: true };
        symbols.extend(name.map(stub));
    }
}

fn symbols_at(symbols: &[Symbol], address: u64) -> impl Iterator<Item = &Symbol> {
    symbols.iter().filter(move |symbol| symbol.range.start == address)
}

fn as_ifunc(label: &Symbol, resolver: u64) -> Symbol {
    // mold writes `name$plt` and `name$pltgot`.
    let name = label.name.rsplit_once("$plt").map_or(&*label.name, |(name, _)| name);
    Symbol { range: resolver..resolver, name: name.to_owned(), kind: SymbolKind::Ifunc, is_minor: label.is_minor }
}

/// A stub starts after a jump and its padding, uses a relocated slot, and lasts until the next.
fn find_stubs(elf: &Elf, slots: &Slots, section: &Range<u64>) -> Vec<(Range<u64>, Slot)> {
    let code = elf.code(section.clone()).unwrap_or_default();
    let mut stubs = Vec::<(Range<u64>, Slot)>::new();
    let mut after_jump = None;
    for instruction in Decoder::with_ip(64, &code, section.start, DecoderOptions::NONE) {
        if matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3) {
            continue;
        }
        let start = *after_jump.get_or_insert(instruction.ip());
        if instruction.is_ip_rel_memory_operand()
            && let Some(slot @ (Slot::Named { .. } | Slot::Resolved(_))) = slots.at(instruction.ip_rel_memory_address())
        {
            if let Some((previous, _)) = stubs.last_mut() {
                previous.end = start;
            }
            stubs.push((start..section.end, slot));
        }
        if instruction.mnemonic() == Mnemonic::Jmp {
            after_jump = None;
        }
    }
    stubs
}
