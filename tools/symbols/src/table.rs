//! Divides addresses into ranges, each with a text and a number. It is flat, so that it is quick to save and to load.

use std::collections::HashMap;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

const NO_TEXT: u32 = u32::MAX;

/// It lasts until the next.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Row {
    start: u64,
    /// Where its text starts. A zero byte ends it.
    text: u32,
    number: u32,
}

pub struct Table {
    rows: Vec<Row>,
    texts: String,
}

impl Table {
    /// The rows must be in order, and the first start at 0.
    pub fn new<'a>(rows: impl IntoIterator<Item = (u64, Option<(&'a str, u32)>)>) -> Table {
        let (mut texts, mut places) = (String::new(), HashMap::new());
        let mut place_of = |text: &'a str| {
            *places.entry(text).or_insert_with(|| {
                let place = texts.len() as u32;
                texts.extend([text, "\0"]);
                place
            })
        };
        let row = |(start, value): (u64, Option<_>)| {
            let (text, number) = value.map_or((NO_TEXT, 0), |(text, number)| (place_of(text), number));
            Row { start, text, number }
        };
        Table { rows: rows.into_iter().map(row).collect(), texts }
    }

    fn row_at(&self, address: u64) -> (Range<u64>, Row) {
        let next = self.rows.partition_point(|row| row.start <= address);
        (self.rows[next - 1].start..self.rows.get(next).map_or(u64::MAX, |row| row.start), self.rows[next - 1])
    }

    pub fn range_at(&self, address: u64) -> Range<u64> {
        self.row_at(address).0
    }

    pub fn at(&self, address: u64) -> (Range<u64>, Option<(&str, u32)>) {
        let (range, Row { text, number, .. }) = self.row_at(address);
        let text = self.texts.get(text as usize..).and_then(|rest| Some(&rest[..rest.find('\0')?]));
        (range, text.map(|text| (text, number)))
    }

    pub fn starts(&self) -> impl Iterator<Item = u64> {
        self.rows.iter().map(|row| row.start)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.rows.len().to_le_bytes(), bytemuck::cast_slice(&self.rows), self.texts.as_bytes()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Table> {
        let (count, rest) = bytes.split_first_chunk()?;
        let (rows, texts) = rest.split_at_checked(usize::from_le_bytes(*count).checked_mul(size_of::<Row>())?)?;
        let rows: Vec<Row> = rows.chunks_exact(size_of::<Row>()).map(bytemuck::pod_read_unaligned).collect();
        let is_valid = rows.first()?.start == 0 && rows.is_sorted_by_key(|row| row.start);
        is_valid.then_some(Table { rows, texts: String::from_utf8(texts.to_vec()).ok()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_back_from_its_bytes_and_not_from_part_of_its_rows() {
        let bytes =
            Table::new([(0, None), (8, Some(("a.c", 3))), (12, Some(("é.c", 4))), (20, Some(("a.c", 9)))]).to_bytes();
        let table = Table::from_bytes(&bytes).unwrap();
        let expected =
            [(0..8, None), (8..12, Some(("a.c", 3))), (12..20, Some(("é.c", 4))), (20..u64::MAX, Some(("a.c", 9)))];
        assert_eq!([7, 8, 19, 99].map(|address| table.at(address)), expected);
        assert!(Table::from_bytes(&bytes[..40]).is_none());
    }
}
