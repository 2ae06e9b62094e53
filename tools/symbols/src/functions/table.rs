//! Divides addresses into ranges, each with its names. It is flat, so that it is quick to save and to load.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

/// It lasts until the next, and so do its names.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Row {
    start: u64,
    names: usize,
}

pub struct Table {
    rows: Vec<Row>,
    /// A zero byte ends each.
    names: String,
}

impl Table {
    /// Both must be in order, and `starts` begin with 0. A name for any other address is left out.
    pub fn new<'a>(starts: &[u64], names: impl IntoIterator<Item = (u64, &'a str)>) -> Table {
        let mut table = Table { rows: Vec::with_capacity(starts.len()), names: String::new() };
        let mut names = names.into_iter().peekable();
        for &start in starts {
            table.rows.push(Row { start, names: table.names.len() });
            while let Some((address, name)) = names.next_if(|&(address, _)| address <= start) {
                if address == start {
                    table.names.extend([name, "\0"]);
                }
            }
        }
        table
    }

    fn index_at(&self, address: u64) -> usize {
        self.rows.partition_point(|row| row.start <= address) - 1
    }

    fn names_of(&self, index: usize) -> impl Iterator<Item = &str> {
        let end = self.rows.get(index + 1).map_or(self.names.len(), |next| next.names);
        self.names.get(self.rows[index].names..end).unwrap_or_default().split_terminator('\0')
    }

    pub fn range_at(&self, address: u64) -> Range<u64> {
        let index = self.index_at(address);
        self.rows[index].start..self.rows.get(index + 1).map_or(u64::MAX, |next| next.start)
    }

    /// The first of its names.
    pub fn name_at(&self, address: u64) -> Option<&str> {
        self.names_of(self.index_at(address)).next()
    }

    /// The start and the names of each range.
    pub fn iter(&self) -> impl Iterator<Item = (u64, impl Iterator<Item = &str>)> {
        self.rows.iter().enumerate().map(|(index, row)| (row.start, self.names_of(index)))
    }

    pub fn starts(&self) -> impl Iterator<Item = u64> {
        self.rows.iter().map(|row| row.start)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.rows.len().to_le_bytes(), bytemuck::cast_slice(&self.rows), self.names.as_bytes()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Table> {
        let (count, rest) = bytes.split_first_chunk()?;
        let (rows, names) = rest.split_at_checked(usize::from_le_bytes(*count).checked_mul(size_of::<Row>())?)?;
        let rows: Vec<Row> = rows.chunks_exact(size_of::<Row>()).map(bytemuck::pod_read_unaligned).collect();
        let is_valid = rows.first()?.start == 0 && rows.is_sorted_by_key(|row| row.start);
        is_valid.then_some(Table { rows, names: String::from_utf8(names.to_vec()).ok()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_back_from_its_bytes_and_not_from_part_of_its_rows() {
        let bytes = Table::new(&[0, 8, 12, 20], [(8, "a"), (8, "alias"), (9, "inner"), (20, "é")]).to_bytes();
        let table = Table::from_bytes(&bytes).unwrap();
        let expected = [(0..8, None), (8..12, Some("a")), (12..20, None), (20..u64::MAX, Some("é"))];
        assert_eq!([7, 8, 19, 99].map(|address| (table.range_at(address), table.name_at(address))), expected);
        assert_eq!(table.iter().flat_map(|(_, names)| names).collect::<Vec<_>>(), ["a", "alias", "é"]);
        assert!(Table::from_bytes(&bytes[..40]).is_none());
    }
}
