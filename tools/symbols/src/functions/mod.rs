//! Divides an object's addresses into functions, and gathers the names of each.

mod ifuncs;
mod stubs;
mod table;

use std::ops::Range;
use std::path::Path;

pub use stubs::stub_sections;
pub use table::Table;

use crate::debug::find_debug_file;
use crate::elf::{Elf, Slots, Symbol};

pub fn read_functions(elf: &Elf, path: &Path) -> Table {
    let slots = Slots::read(elf);
    let mut symbols = elf.symbols();
    let more = find_debug_file(elf, path).map(|debug| debug.elf).filter(Elf::has_all_symbols);
    symbols.extend(more.or_else(|| elf.embedded_symbol_file()).iter().flat_map(Elf::symbols));
    stubs::name_stubs(elf, &slots, &mut symbols);
    sort(&mut symbols);
    let starts = divide(&symbols, elf.unwind_ranges().into_iter().chain(elf.code_sections()));
    ifuncs::name_implementations(elf, &slots, &starts, &mut symbols);
    sort(&mut symbols);
    Table::new(&starts, symbols.iter().map(|symbol| (symbol.range.start, symbol.name.as_str())))
}

/// By address, with the best name first and no name twice.
fn sort(symbols: &mut Vec<Symbol>) {
    symbols.sort_by(|a, b| a.range.start.cmp(&b.range.start).then_with(|| a.rank().cmp(&b.rank())));
    symbols.dedup_by(|a, b| a.range.start == b.range.start && a.name == b.name);
}

/// Where functions start. Symbols with sizes are trusted most. Labels and `other` ranges divide up what they leave.
fn divide(sorted: &[Symbol], other: impl IntoIterator<Item = Range<u64>>) -> Vec<u64> {
    let mut starts = vec![0];
    let mut sized = Vec::<Range<u64>>::new();
    for Symbol { range, .. } in sorted {
        if sized.last().is_none_or(|last| last.end <= range.start) {
            starts.push(range.start);
            if !range.is_empty() {
                sized.push(range.clone());
            }
        }
    }
    let is_free = |address: &u64| {
        sized[..sized.partition_point(|range| range.start <= *address)].last().is_none_or(|last| last.end <= *address)
    };
    starts.extend(sized.iter().map(|range| range.end));
    starts.extend(other.into_iter().flat_map(|range| [range.start, range.end]).filter(is_free));
    starts.sort();
    starts.dedup();
    starts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::elf::SymbolKind;

    #[test]
    fn sized_symbols_win_and_unwind_entries_split_the_rest() {
        let named =
            [(16..32, "__libc_malloc"), (16..32, "malloc"), (16..32, "malloc"), (20..20, "in"), (64..64, "label")];
        let symbol =
            |(range, name): (_, &str)| Symbol { range, name: name.into(), kind: SymbolKind::Function, is_minor: false };
        let mut symbols = named.map(symbol).to_vec();
        sort(&mut symbols);
        assert_eq!(
            symbols.iter().map(Symbol::plain_name).collect::<Vec<_>>(),
            ["malloc", "__libc_malloc", "in", "label"]
        );
        assert_eq!(divide(&symbols, [16..24, 24..32, 40..48, 8..80]), [0, 8, 16, 32, 40, 48, 64, 80]);
    }
}
