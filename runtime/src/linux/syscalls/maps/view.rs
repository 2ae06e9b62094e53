//! Turns the kernel's list of mappings into the guest's: without plait's, and with the protections that were asked for.

use std::io::Write;
use std::ops::Range;

use crate::linux::page_ceiling;
use crate::linux::syscalls::{AddressLayout, host_protection};

/// The kernel pads a line to this width before a name.
const NAME_COLUMN: usize = 73;
const PERMISSIONS: [(i32, char); 3] = [(libc::PROT_READ, 'r'), (libc::PROT_WRITE, 'w'), (libc::PROT_EXEC, 'x')];
/// What the kernel maps for a process by itself.
const FROM_KERNEL: [&[u8]; 3] = [b"[vsyscall]", b"[uprobes", b"/[aio]"];
const WITH_VDSO: [&[u8]; 2] = [b"[vdso]", b"[vvar"];

/// One mapping in `maps` or `smaps`.
#[derive(Clone)]
struct Entry<'a> {
    range: Range<u64>,
    protection: i32,
    sharing: char,
    offset: u64,
    device: &'a str,
    inode: &'a str,
    name: &'a [u8],
    /// The lines that `smaps` adds.
    details: Vec<String>,
    /// Whether plait has taken a permission away, and so has split the guest's mapping.
    is_write_protected: bool,
}

pub fn of(host_text: &[u8], layout: &AddressLayout) -> Vec<u8> {
    let mut host_entries: Vec<Entry> = Vec::new();
    let mut text = Vec::new();
    for line in host_text.split_inclusive(|&byte| byte == b'\n') {
        let words = String::from_utf8_lossy(line);
        if let Some(entry) = Entry::parse(line.strip_suffix(b"\n").unwrap_or(line)) {
            host_entries.push(entry);
        } else if let Some(entry) = host_entries.last_mut() {
            entry.details.push(words.into_owned());
        } else if words
            .split(' ')
            .next()
            .and_then(hexadecimal)
            .is_some_and(|start| layout.parts(start..start + 1).next().is_some())
        {
            // A line of `numa_maps` has only a start.
            text.extend(line);
        }
    }
    let mut entries: Vec<Entry> = Vec::new();
    for part in host_entries.iter().flat_map(|entry| entry.guests_parts(layout)) {
        match entries.last_mut() {
            Some(last) if last.was_split_from(&part) => last.join(part),
            _ => entries.push(part),
        }
    }
    for entry in entries {
        entry.write(layout, &mut text).expect("a vector takes any write");
    }
    text
}

fn hexadecimal(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok()
}

/// The name and the number in a line such as `Rss:   12 kB`.
fn amount(detail: &str) -> Option<(&str, u64)> {
    let (name, number) = detail.strip_suffix(" kB\n")?.split_once(' ')?;
    Some((name, number.trim().parse().ok()?))
}

fn amount_line(name: &str, kibibytes: u64) -> String {
    format!("{name:<16}{kibibytes:>8} kB\n")
}

impl<'a> Entry<'a> {
    fn parse(line: &'a [u8]) -> Option<Entry<'a>> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut word = || str::from_utf8(fields.next()?).ok();
        let (start, end) = word()?.split_once('-')?;
        let access = word()?;
        Some(Entry {
            range: hexadecimal(start)?..hexadecimal(end)?,
            protection: PERMISSIONS.iter().filter(|(_, letter)| access.contains(*letter)).map(|(bit, _)| bit).sum(),
            sharing: access.chars().last()?,
            offset: hexadecimal(word()?)?,
            device: word()?,
            inode: word()?,
            name: fields.next().unwrap_or_default().trim_ascii_start(),
            details: Vec::new(),
            is_write_protected: false,
        })
    }

    fn has_file(&self) -> bool {
        self.inode != "0"
    }

    /// The kernel may have merged mappings that are plait's, or that only the guest tells apart.
    fn guests_parts(&self, layout: &AddressLayout) -> Vec<Entry<'a>> {
        let is_among = |names: &[&[u8]]| names.iter().any(|name| self.name.starts_with(name));
        if is_among(&FROM_KERNEL) || is_among(&WITH_VDSO) && layout.fixed.is_none() {
            return vec![self.clone()];
        }
        let mut parts: Vec<Entry> = Vec::new();
        // All of a mapping that grows down may lie below what was asked for, if plait has split it there.
        let above = layout.parts(self.range.end..self.range.end.saturating_add(1)).filter(|(_, it)| it.grows_down);
        let grown = above.map(|(_, attributes)| (self.range.clone(), attributes));
        let is_unknown = layout.parts(self.range.clone()).next().is_none() && !self.has_file();
        for (mut range, attributes) in layout.parts(self.range.clone()).chain(grown.filter(|_| is_unknown)) {
            if attributes.grows_down && parts.is_empty() {
                range.start = self.range.start;
            }
            let protection = attributes.protection;
            match parts.last_mut() {
                Some(last) if last.range.end == range.start && last.protection == protection => {
                    last.range.end = range.end
                }
                _ => parts.push(Entry {
                    offset: if self.has_file() { self.offset + (range.start - self.range.start) } else { self.offset },
                    range,
                    protection,
                    is_write_protected: host_protection(protection as u64) as i32 != self.protection,
                    ..self.clone()
                }),
            }
        }
        parts
    }

    fn was_split_from(&self, next: &Entry) -> bool {
        let length = self.range.end - self.range.start;
        (self.is_write_protected || next.is_write_protected)
            && self.range.end == next.range.start
            && (self.protection, self.sharing, self.device, self.inode)
                == (next.protection, next.sharing, next.device, next.inode)
            && (!self.has_file() || self.offset + length == next.offset)
    }

    fn join(&mut self, next: Entry) {
        self.range.end = next.range.end;
        self.is_write_protected = next.is_write_protected;
        for (detail, other) in self.details.iter_mut().zip(&next.details) {
            if let (Some((name, first)), Some((_, second))) = (amount(detail), amount(other))
                && !name.ends_with("PageSize:")
            {
                *detail = amount_line(name, first + second);
            }
        }
    }

    fn write(&self, layout: &AddressLayout, out: &mut Vec<u8>) -> std::io::Result<()> {
        let Entry { range, offset, device, inode, sharing, .. } = self;
        let access = PERMISSIONS.map(|(bit, letter)| if self.protection & bit != 0 { letter } else { '-' });
        let access = String::from_iter(access);
        let fields = format!("{:08x}-{:08x} {access}{sharing} {offset:08x} {device} {inode} ", range.start, range.end);
        let name = match self.name {
            _ if self.has_file() => self.name,
            _ if range.end == layout.stack.end => b"[stack]",
            b"" if range.start < page_ceiling(layout.heap.end)
                && layout.heap.start < range.end
                && !layout.heap.is_empty() =>
            {
                b"[heap]"
            }
            b"[stack]" | b"[heap]" => b"",
            name => name,
        };
        write!(out, "{fields:<width$}", width = if name.is_empty() { 0 } else { NAME_COLUMN })?;
        out.extend(name);
        out.push(b'\n');
        for detail in &self.details {
            match amount(detail) {
                Some((name @ "Size:", _)) => out.extend(amount_line(name, (range.end - range.start) >> 10).bytes()),
                _ => out.extend(detail.bytes()),
            }
        }
        Ok(())
    }
}
