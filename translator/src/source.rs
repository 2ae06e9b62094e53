//! Reads the files that people write, however their editors have saved them.

use std::io::{self, Read};

/// The text of at most `limit` bytes, a whole number of MiB, of UTF-8 or of UTF-16 with a byte-order mark. Every line of
/// it ends in `\n`. Bytes that are neither become U+FFFD, which a comment may hold and no syntax does.
pub fn read_source(input: impl Read, limit: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    if input.take(limit as u64 + 1).read_to_end(&mut bytes)? > limit {
        return Err(io::Error::other(format!("the file may not exceed {} MiB", limit >> 20)));
    }
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect::<Vec<_>>())
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        // With no byte-order mark, the first letter shows the order, as every format starts in ASCII.
        [1..=0x7f, 0, ..] => wide(&bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => wide(&bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::read_source;

    #[test]
    fn encodings_and_line_ends_make_no_difference() {
        let forms: [&[u8]; 4] = [b"a\r\nb\n", b"a\rb\r", b"\xff\xfea\0\r\0\n\0b\0\n\0", b"\xfe\xff\0a\0\n\0b\0\n"];
        let more: [&[u8]; 3] = [b"\xef\xbb\xbfa\nb\n", b"a\0\n\0b\0\n\0", b"\0a\0\n\0b\0\n"];
        for form in forms.into_iter().chain(more) {
            assert_eq!(read_source(form, 1 << 20).unwrap(), "a\nb\n");
        }
        assert_eq!(read_source(&b"# caf\xe9"[..], 1 << 20).unwrap(), "# caf\u{fffd}");
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert_eq!(read_source(std::io::repeat(0), 1 << 20).unwrap_err().to_string(), "the file may not exceed 1 MiB");
    }
}
